"""Promises at the edges: deep nulls, tight rules, degenerate data and Ctrl-C."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import load_result
from tests.oracles import DATA, gaussian


def with_loads(channels, n_slots, loads, limit):
    formulation = mb.MultiSlotProblem(channels, n_slots).formulate()
    return formulation.with_rule(weights=loads, at_most=limit, per_slot=True)


@pytest.mark.parametrize("limit", [1e-14, 1e-16, 1e-18, 1e-20])
@pytest.mark.parametrize("seed", range(2))
def test_max_min_beams_keep_a_deep_null(seed, limit):
    rng = np.random.default_rng(seed)
    channels, protected = gaussian(rng, 6, 3), gaussian(rng, 1, 3)
    problem = mb.MultiSlotProblem(
        channels, 2, protected_channels=protected, interference_limit=limit
    )
    fair = mb.maximize_margin(problem, power_budget=10.0, seed=0)
    assert np.abs(fair.beamformers @ protected[0].conj()).max() <= limit**0.5 + 1e-15
    assert fair.verify(problem)
    in_null = channels @ np.linalg.svd(protected.conj())[2][1:].T
    least = mb.ExactSolver().solve(mb.TwoSlotProblem(in_null), seed=0).power
    assert fair.margin == pytest.approx(10 / least, rel=0.02)


def test_five_single_precision_fifths_do_not_fit_in_one():
    channels = np.random.default_rng(0).standard_normal((12, 3))
    result = mb.solve(with_loads(channels, 3, np.full(12, np.float32(0.2)), 1), seed=0)
    assert result.assignment.sum(axis=0).tolist() == [4, 4, 4]
    stricter = mb.ExactSolver().solve(with_loads(channels, 3, 1, 4), seed=0)
    assert result.power <= 1.02 * stricter.power


@pytest.mark.parametrize("solver", [mb.Solver(), mb.ExactSolver()])
def test_a_rule_that_holds_within_the_tolerance_is_not_proved_infeasible(solver):
    formulation = mb.Formulation(demands=np.eye(3), n_slots=1)
    result = solver.solve(formulation.with_rule(weights=0.3333333333, at_least=1), seed=0)
    assert result.power == pytest.approx(3)
    assert result.verify()
    with pytest.raises(mb.InfeasibleError):
        solver.solve(formulation.with_rule(weights=0.33333, at_least=1), seed=0)


@pytest.mark.parametrize("name", ["mixed_admission", "mixed_covariance"])
def test_rules_with_caps_end_near_the_best_known_power(name):
    known = load_result(DATA / f"{name}.npz")
    assert max(mb.solve(known.formulation, seed=s).power for s in range(8)) < 1.02 * known.power


@pytest.mark.parametrize("seed", [163, 106, 315, 508, *range(12)])
def test_the_exact_solver_closes_on_channels_of_signs(seed):
    rng = np.random.default_rng(seed)
    m, n, q = rng.integers(6, 18), rng.integers(4, 8), int(rng.integers(1, 3))
    result = mb.ExactSolver().solve(mb.MultiSlotProblem(rng.choice([-1.0, 1], (m, n)), q), seed=0)
    assert result.status is mb.Status.OPTIMAL
    assert result.verify()


@pytest.mark.parametrize("solver", [mb.Solver(), mb.ExactSolver()])
def test_blocked_users_are_not_admitted(solver):
    channels = gaussian(np.random.default_rng(0), 6, 4)
    blocked = mb.AdmissionProblem(np.vstack([channels, np.zeros((2, 4))]), n_served=6)
    result = solver.solve(blocked, seed=0)
    assert result.assignment[:, 0].tolist() == [True] * 6 + [False] * 2
    others = solver.solve(mb.MultiSlotProblem(channels, 1), seed=0)
    assert result.power == pytest.approx(others.power, rel=1e-3)
    with pytest.raises(ValueError, match="only 6 users"):
        mb.AdmissionProblem(blocked.channels, n_served=7)


@pytest.mark.parametrize("top", [10, 30])
@pytest.mark.parametrize("seed", range(3))
def test_whole_number_loads_that_fit_exactly_are_scheduled(seed, top):
    rng, capacity = np.random.default_rng(seed), 3 * top
    cuts = np.sort([rng.choice(np.arange(1, capacity), 5, replace=False) for _ in range(4)])
    loads = rng.permutation(np.diff(cuts, prepend=0, append=capacity).ravel())
    result = mb.solve(with_loads(gaussian(rng, 24, 4), 4, loads, capacity), seed=0)
    assert (loads @ result.assignment).tolist() == [capacity] * 4


def pressing_at(count, seen):
    def callback(progress):
        seen.append(progress)
        if len(seen) == count:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize("kind", ["plain", "limits", "groups"])
def test_ctrl_c_carries_the_best_result_so_far(kind):
    channels = gaussian(np.random.default_rng(0), 24, 6)
    problem = {
        "plain": mb.MultiSlotProblem(channels, 2),
        "limits": mb.MultiSlotProblem(channels, 2, antenna_limit=0.5, max_users_per_slot=13),
        "groups": mb.MultiGroupProblem(channels, np.arange(24) % 3, 2),
    }[kind]
    reports = []
    mb.Solver().solve(problem, seed=0, callback=reports.append)
    for count in np.unique(np.linspace(1, len(reports), 8).astype(int)):
        seen = []
        with pytest.raises(KeyboardInterrupt) as caught:
            mb.Solver().solve(problem, seed=0, callback=pressing_at(count, seen))
        result = caught.value.result
        if result is None:
            assert seen[-1].power == np.inf
        else:
            assert result.status is mb.Status.INTERRUPTED
            assert result.power <= seen[-1].power * (1 + 1e-6)
            assert result.verify(problem)
    assert result is not None


def test_ctrl_c_during_max_min_carries_its_best_result():
    class Pressed(mb.Rounder):
        calls = 0

        def round(self, formulation, relaxed, control):
            self.calls += 1
            if self.calls == 2:
                raise KeyboardInterrupt
            return mb.AnnealingRounder().round(formulation, relaxed, control)

    problem = mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 12, 4), antenna_limit=0.5)
    with pytest.raises(KeyboardInterrupt) as caught:
        mb.maximize_margin(problem, power_budget=10, solver=mb.Solver(rounder=Pressed()), seed=0)
    assert caught.value.result.status is mb.Status.INTERRUPTED
    assert caught.value.result.verify(problem)
