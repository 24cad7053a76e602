"""A user's program, written for the third release, which brought networks and designs.

Every later release must run it, so never edit it. Run as a script, it works in the current folder
and prints "done".
"""

import contextlib
import json
import pickle
from io import StringIO

import attrs
import numpy as np
import scipy.io

import mbqcqp as mb
from mbqcqp import io
from mbqcqp.cli import main

# NumPy keeps the stream of its older generator the same in every release.
DRAWS = np.random.RandomState(3)
H, CELLS, REFLECTED, INCIDENT = (
    DRAWS.standard_normal((*shape, 2)) @ [1, 1j] for shape in [(4, 6), (4, 2, 3), (4, 8), (8, 6)]
)
GROUPS, LINK = np.arange(4) % 2, mb.LinkBudget(snr_db=3)


def grouped(channels=H, **options):
    return mb.MultiGroupProblem(channels, GROUPS, link=LINK, **options)


def lit():
    return grouped().formulate().with_floor(2.0, vectors=np.ones(6))


def stored_problems():
    return {
        "cells": mb.MultiCellProblem(CELLS, GROUPS, link=LINK, cell_costs=0.5, cell_power_limit=9),
        "layered": mb.LayeredProblem(H, GROUPS, common_snr_db=0, link=LINK),
        "errors": grouped(error_radius=0.1),
        "exact_selection": mb.MultiGroupProblem(H, range(4), link=LINK, max_active_antennas=4),
        "margin_errors": grouped(error_radius=0.1),
        "margin_floors": lit(),
        "ris": grouped,
        "hybrid": grouped(),
    }


def solved(name, problem):
    if name == "ris":
        return mb.optimize_ris(problem, H, REFLECTED, INCIDENT, 2, 0, effort="low")
    if name == "hybrid":
        return mb.optimize_hybrid(problem, 2, None, 0, effort="low")
    if name.startswith("margin"):
        of = "floors" if name.endswith("floors") else "targets"
        return mb.maximize_margin(problem, power_budget=10, seed=0, of=of)
    return (mb.ExactSolver(gap=1e-3) if name.startswith("exact") else mb.Solver()).solve(
        problem, seed=0
    )


class Logged(mb.Solver):
    """A solver of the user's own, which knows the least power only."""

    def solve(self, problem, *, seed=None):
        result = super().solve(problem, seed=seed)
        self.ratios = [*getattr(self, "ratios", []), result.certificate.ratio]
        return result


class Wrapped:
    """Max-min in a batch, as it had to be written."""

    def solve(self, problem, *, seed=None):
        return mb.maximize_margin(problem, power_budget=10, seed=seed)


class Polished(mb.Rounder):
    def round(self, formulation, relaxed, control):
        found = mb.polish(formulation, relaxed.sample(1, control.rng)[0])
        if found is not None:
            control.report(power=formulation.cost(found.beamformers))
        return found


def worst_sinr(beams, channels=H):
    received = abs(channels.conj() @ beams[0].T) ** 2
    signals = received[np.arange(4), GROUPS]
    return (signals / (1 + received.sum(axis=1) - signals)).min()


def command(line, status=0):
    with contextlib.redirect_stdout(StringIO()) as printed:
        assert main(line.split()) == status
    return printed.getvalue()


def results_and_files():
    for name, problem in stored_problems().items():
        found = pickle.loads(pickle.dumps(solved(name, problem)))
        io.save_result(found, f"{name}.npz")
        io.export_mat(found, f"{name}.mat")
        loaded, exported = io.load_result(f"{name}.npz"), scipy.io.loadmat(f"{name}.mat")
        assert type(loaded) is type(found) and loaded.verify(problem) and str(loaded)
        result = getattr(loaded, "result", loaded)
        assert np.isclose(exported["power"].item(), result.power)
        assert result.snr_db.shape == (4, 1) and result.active_antennas.shape == (1, 6)
        if name == "ris":
            assert worst_sinr(result.beamformers, loaded.channels) > 0.999 * LINK.snr
            assert exported["phases"].size == 8 and loaded.bits == 2
        if name == "hybrid":
            assert np.allclose(loaded.digital @ loaded.analog.swapaxes(1, 2), result.beamformers)
            assert isinstance(result, mb.Result) and result.lower_bound <= result.power
        if name.startswith("margin"):
            assert np.isclose(10 ** (exported["common_margin_db"].item() / 10), loaded.margin)


def fairness():
    fair = mb.maximize_margin(grouped(), power_budget=10, seed=0)
    assert np.isclose(worst_sinr(fair.beamformers), fair.margin * LINK.snr)
    assert not isinstance(fair, mb.Result) and attrs.evolve(fair, status=fair.status).verify()
    for solver in (Logged(), mb.Solver(rounder=Polished()), mb.ExactSolver(gap=1e-2)):
        other = mb.maximize_margin(grouped(), power_budget=10, solver=solver, seed=0)
        assert other.verify() and 0.7 * fair.margin < other.margin <= fair.upper_bound
    labels = mb.stack([*mb.solve_many([grouped()] * 2, solver=Wrapped(), seed=0), None])
    assert labels.beamformers.shape == (3, 1, 2, 6) and np.isnan(labels.lower_bound).all()
    assert labels.solved.tolist() == [True, True, False] and np.allclose(labels.power[:2], 10)


def judging():
    seen = []
    result = mb.Solver().solve(grouped(), seed=0, callback=seen.append)
    assert seen[-1] == mb.Progress(
        stage="rounding",
        elapsed=seen[-1].elapsed,
        lower_bound=seen[-1].lower_bound,
        power=result.power,
    )
    report = mb.evaluate(grouped(), 2 * result.beamformers)
    assert report.feasible and np.isclose(report.ratio, 4 * result.ratio, rtol=1e-4)
    assert np.isclose(report.rescaled.power, result.power) and report.violations == ()
    assert result.power_gradient().shape == H.shape


def the_command():
    np.save("h.npy", H)
    line = "solve h.npy --groups 0,1,0,1 --snr-db 3 --seed 0 --json"
    fair = json.loads(command(f"{line} --power-budget 10 --output command.npz"))
    assert fair["common_margin_db"] <= fair["common_margin_bound_db"] + 1e-9
    assert 0 < fair["lower_bound"] <= fair["power"] and fair["ratio"] >= 1 and fair["gap_db"] >= 0
    assert {"status", "timings", "assignment", "beamformers", "group_powers"} <= fair.keys()
    stored = io.load_result("command.npz")
    assert stored.verify() and np.isclose(10 * np.log10(stored.margin), fair["common_margin_db"])
    assert isinstance(stored, mb.Result) and stored.lower_bound <= stored.power
    assert json.loads(command("verify command.npz ris.npz --json"))["verified"]


if __name__ == "__main__":
    for part in (results_and_files, fairness, judging, the_command):
        part()
    print("done")
