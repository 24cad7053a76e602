"""The manual's table of models, objectives and entry points: each cell works or is refused."""

import contextlib
import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import mbqcqp as mb
from mbqcqp.cli import main
from mbqcqp.io import export_mat, load_result, save_result
from mbqcqp.plotting import plot_bounds, plot_power
from mbqcqp.studies import Study, read_table
from tests.oracles import gaussian

PAGE = (Path(__file__).parents[2] / "docs/objectives.rst").read_text("utf-8")
COLUMNS = ("LeastPower", "MaxMargin", "rates", "optimize_ris", "optimize_hybrid")
TABLE = {
    name: dict(zip(COLUMNS, re.split(r"  +", cells)))
    for name, cells in re.findall(r"(?m)^(\w.*?)  +((?:yes|no).*)$", PAGE)
}
# A word that the message must have for each of the manual's reasons.
REASONS = {
    "1": "MaxMargin",
    "2": "linear",
    "3": "grid",
    "4": "phase|switch|antennas",
    "5": "does not take",
}

RNG = np.random.default_rng(0)
H, REFLECTED, INCIDENT = gaussian(RNG, 2, 4), gaussian(RNG, 2, 2), 0.3 * gaussian(RNG, 2, 4)
PAIR = partial(mb.MultiGroupProblem, groups=[0, 1])


def twice(h):
    return np.stack([h, np.roll(h, 1, axis=1)], axis=1)


MODELS = {
    "One group": mb.MultiSlotProblem,
    "Groups and frames": lambda h: mb.MultiGroupProblem(
        twice(h).reshape(4, -1), [0, 0, 1, 1], 2, max_users_per_group=1
    ),
    "Cells": lambda h: mb.MultiCellProblem(h.reshape(2, 2, 2), [0, 1], cell_power_limit=9),
    "Layers": partial(mb.LayeredProblem, groups=[0, 1], common_snr_db=-3),
    "Wideband": lambda h: mb.WidebandProblem(twice(h)),
    "Sub-bands": lambda h: mb.SubbandProblem(twice(h).swapaxes(0, 1), groups=[0, 1]),
    "Admission": partial(mb.AdmissionProblem, n_served=1, groups=[0, 1]),
    "Several antennas": lambda h: mb.MimoProblem(twice(h)),
    "Covariances": lambda h: mb.CovarianceProblem(twice(h).swapaxes(1, 2) @ twice(h).conj()),
    "Limits and floors": lambda h: PAIR(h, antenna_limit=4).formulate().with_floor(0.2, antennas=0),
    "Channel errors": partial(PAIR, error_radius=0.05),
    "Selection": partial(PAIR, max_active_antennas=3),
    "Phase-only": partial(PAIR, phase_only=True),
    "Phases of few bits": partial(mb.MultiSlotProblem, phase_bits=2),
    "Rate splitting": partial(mb.RateSplittingProblem, groups=[0, 1]),
    "Several streams": lambda h: mb.MultiUserMimoProblem(twice(h)),
}
OBJECTIVES = {
    "least-power": mb.LeastPower(),
    "max-min": mb.MaxMargin(10),
    "sum-rate": mb.SumRate(10),
    "max-min-rate": mb.MaxMinRate(10),
    "proportional-fairness": mb.ProportionalFairness(10),
    "energy-efficiency": mb.EnergyEfficiency(10, circuit_power=2),
}
QUICK = {"effort": "low", "seed": 0}
SOLVER = mb.Solver(rounder=mb.AnnealingRounder(effort="low"))


def expecting(objective, *cells):
    """A context in which a call must raise for one of the cells' reasons, if there are any."""
    refusals = ("no (", "no rates (") if isinstance(objective, mb.RateUtility) else "no ("
    reasons = [REASONS[cell[-2]] for cell in cells if cell.startswith(refusals)]
    return (
        pytest.raises(ValueError, match="|".join(reasons)) if reasons else contextlib.nullcontext()
    )


def check(result, problem, objective, folder):
    """Everything that takes a result takes this one."""
    report = mb.evaluate(problem, result, objective=objective)
    assert result.verify(problem) and report.feasible and str(result)
    assert report.value == pytest.approx(result.value, rel=1e-5, abs=1e-7)
    save_result(result, folder / "result.npz", overwrite=True)
    export_mat(result, folder / "result.mat", overwrite=True)
    loaded = load_result(folder / "result.npz")
    assert mb.stack([loaded]).value[0] == pytest.approx(result.value, rel=1e-9)
    assert loaded.bound == pytest.approx(result.bound, rel=1e-9) and result.ratio >= 1 - 1e-9


def test_the_manual_lists_these_models():
    assert list(TABLE) == list(MODELS)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("model", MODELS)
def test_every_entry_point(model, name, tmp_path):
    make, objective, row = MODELS[model], OBJECTIVES[name], TABLE[model]
    cell, problem = row.get(type(objective).__name__, row["rates"]), make(H)
    with expecting(objective, cell):
        check(
            result := mb.solve(problem, objective=objective, **QUICK), problem, objective, tmp_path
        )
        plot_bounds(result, ax=Figure().subplots())
        plot_power(result, ax=Figure().subplots())
    with expecting(objective, cell):
        exact = mb.solve(problem, objective=objective, gap=0.3, **QUICK)
        check(exact, problem, objective, tmp_path)
        assert exact.value == pytest.approx(result.value, rel=0.3, abs=0.01)
    with expecting(objective, cell, row["optimize_ris"]):
        design = mb.optimize_ris(make, H, REFLECTED, INCIDENT, objective=objective, **QUICK)
        check(design, make(design.channels), objective, tmp_path)
    with expecting(objective, cell, row["optimize_hybrid"]):
        design = mb.optimize_hybrid(problem, 3, objective=objective, shared_analog=False, **QUICK)
        check(design, problem, objective, tmp_path)
    if cell == "yes":
        [batched] = mb.solve_many([problem], solver=SOLVER, objective=objective, seed=0)
        assert batched.verify(problem) and type(batched) is type(result)
        sizes = {"n_users": 2, "n_antennas": 4, "n_slots": result.formulation.n_slots, "n_draws": 1}
        study = Study(
            **sizes,
            problem=lambda channels: problem,
            objective=objective,
            solvers={"kept": lambda _: batched},
        )
        study.run(tmp_path / "rows.jsonl")
        [measured] = read_table(tmp_path / "rows.jsonl")
        assert measured["power"] == pytest.approx(batched.power) and not measured["error"]


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_command(name, tmp_path, capsys):
    np.save(tmp_path / "h.npy", H)
    flags = ["--power-budget", "10"] * (name != "least-power")
    flags += ["--circuit-power", "2"] * (name == "energy-efficiency")
    line = ["solve", str(tmp_path / "h.npy"), "--unicast", "--objective", name, *flags]
    assert main([*line, "--json", "--output", str(tmp_path / "result.npz")]) == 0
    expected = mb.solve(PAIR(H), objective=OBJECTIVES[name], seed=0)
    assert json.loads(capsys.readouterr().out)["power"] == pytest.approx(expected.power, rel=0.02)
    assert load_result(tmp_path / "result.npz").value == pytest.approx(expected.value, rel=1e-3)
