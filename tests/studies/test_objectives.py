"""Any objective in a batch and in a study, for our solvers and for beams from elsewhere."""

from functools import partial

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.studies import Study, read_table

# Orthogonal users of equal gain share a budget of 6 equally, so each has an SNR of 3.
ORTHOGONAL = mb.MultiGroupProblem(np.eye(2), [0, 1])
VALUES = [
    (mb.MaxMargin(6), 3),
    (mb.SumRate(6), 4),
    (mb.SumRate(6, weights=[2, 2]), 8),
    (mb.MaxMinRate(6), 2),
    (mb.ProportionalFairness(6), 2 * np.log(2)),
]


class Roots(mb.RateUtility):
    def utility(self, rates):
        return float(np.sqrt(rates + 1).sum())

    def gradient(self, rates):
        return 0.5 / np.sqrt(rates + 1)


class Old:
    def solve(self, problem, seed):
        return mb.solve(problem, seed=seed)


class Deaf:
    def solve(self, problem, **options):
        return mb.solve(problem, seed=0)


def equal_shares(problem, objective):
    return np.eye(2) * np.sqrt(objective.power_budget / 2)


def rows(tmp_path, **changes):
    sizes = {"n_users": 2, "n_antennas": 2, "n_draws": 1, "problem": lambda channels: ORTHOGONAL}
    Study(**sizes | changes).run(tmp_path / "rows.jsonl")
    return read_table(tmp_path / "rows.jsonl")


@pytest.mark.parametrize(("objective", "value"), [*VALUES, (Roots(6), 2 * np.sqrt(3))])
def test_a_batch_takes_any_objective_and_resumes(objective, value, tmp_path):
    for number, solver in enumerate([None, mb.solve, equal_shares]):
        solve = partial(
            mb.solve_many, [ORTHOGONAL], solver=solver, checkpoint=tmp_path / str(number)
        )
        for _ in range(2):
            [result] = solve(objective=objective)
            assert result.value == pytest.approx(value, rel=1e-4)
            assert isinstance(result, mb.Evaluation) == (solver is equal_shares)
        with pytest.raises(ValueError, match="another batch: objective"):
            solve(objective=mb.SumRate(7))


@pytest.mark.parametrize(("objective", "value"), VALUES)
def test_rows_hold_the_value_and_the_bound(objective, value, tmp_path):
    solvers = {
        "ours": mb.Solver(),
        "function": mb.solve,
        "beams": equal_shares,
        "over": lambda problem: 2 * np.eye(2),
        "larger budget": partial(mb.maximize_margin, power_budget=7),
        "least power": Old().solve,
    }
    table = rows(tmp_path, objective=objective, solvers=solvers)
    np.testing.assert_allclose(table["value"][:3], value, rtol=1e-4)
    np.testing.assert_allclose(table["bound"], value, rtol=1e-2)
    assert table["status"][3:5].tolist() == ["violated"] * 2 and np.isnan(table["value"][3:5]).all()
    at_targets = objective.value(ORTHOGONAL.formulate(), np.eye(2)[None], np.ones((2, 1), bool))
    assert table["value"][5] == pytest.approx(at_targets, abs=1e-6) and table["ratio"][5] > 1.5
    assert np.isnan(table["lower_bound"]).all() and len(set(table["quantity"])) == 1


def test_the_least_power_is_an_objective_too(tmp_path):
    solvers = {"old": Old(), "ours": mb.Solver(), "beams": lambda problem: np.eye(2)}
    table = rows(tmp_path, objective=mb.LeastPower(), solvers=solvers)
    for name in ("value", "bound", "power", "lower_bound"):
        np.testing.assert_allclose(table[name], 2, rtol=1e-5)


def test_an_outside_solver_is_refused_by_name_and_never_ignored(tmp_path):
    with pytest.raises(TypeError, match=r"solver is a Old.*cannot serve SumRate"):
        mb.solve_many([ORTHOGONAL], solver=Old(), objective=mb.SumRate(6))
    with pytest.raises(TypeError, match=r"solvers\['mine'\] is a Old.*cannot serve MaxMargin"):
        rows(tmp_path, solvers={"mine": Old()}, objective=mb.MaxMargin(6))
    with pytest.raises(mb.BatchError, match=r"Deaf.solve was asked for SumRate.*LeastPower"):
        mb.solve_many([ORTHOGONAL], solver=Deaf(), objective=mb.SumRate(6))
    [report] = mb.solve_many([ORTHOGONAL], solver=Old().solve, objective=mb.SumRate(6))
    assert report.value == pytest.approx(2)


@pytest.mark.parametrize("objective", [mb.MaxMargin(), mb.MaxMargin(4), mb.MaxMargin(1e6)])
def test_a_design_keeps_its_own_result(objective):
    problem = mb.MultiGroupProblem([[1, 1j, 0], [0, 1, 2]], [0, 1], slot_power_limit=6)
    hybrid = partial(mb.optimize_hybrid, n_chains=2, effort="low")
    for solver, kind in ((hybrid, mb.HybridResult), (mb.ExactSolver(gap=0.1), mb.MarginResult)):
        assert isinstance(mb.solve_many([problem], solver=solver, objective=objective)[0], kind)


def test_a_budget_is_swept_and_drawn(tmp_path):
    swept = {"objective": mb.SumRate, "parameters": {"power_budget": [2, 6]}}
    table = rows(tmp_path, **swept)
    np.testing.assert_allclose(table["value"], [2, 4], rtol=1e-5)
    with pytest.raises(ValueError, match=r"another study: objective\[0\]"):
        rows(tmp_path, **swept | {"objective": lambda power_budget: mb.SumRate(2 * power_budget)})
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    mb.plotting.plot_study(table, ax=ax)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[2, 4]] * 2, rtol=1e-3)
    assert ax.get_ylabel() == "Mean sum rate (bit/s/Hz)"


def test_objectives_may_be_the_values_of_a_parameter(tmp_path):
    goals = {"goal": [objective for objective, _ in VALUES]}
    table = rows(tmp_path, objective=lambda goal: goal, parameters=goals)
    np.testing.assert_allclose(table["value"], [value for _, value in VALUES], rtol=1e-4)


def test_a_function_may_bring_its_own_objective(tmp_path):
    [row] = rows(tmp_path, solvers={"rate": partial(mb.solve, objective=mb.SumRate(6))})
    assert (row["value"], row["error"]) == (pytest.approx(4), "")


def test_a_rate_on_other_channels_says_so(tmp_path):
    def stronger(problem, objective):
        return mb.solve(mb.MultiGroupProblem(10 * np.eye(2), [0, 1]), objective=objective)

    [row] = rows(tmp_path, objective=mb.SumRate(6), solvers={"own": stronger})
    assert row["value"] == pytest.approx(4) and "return the pair" in row["error"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": "sum rate"}, "must be an Objective"),
        ({"objective": mb.SumRate}, "Call it"),
        ({"objective": mb.SumRate(1), "parameters": {"power_budget": [1]}}, "or objective one"),
        ({"objective": lambda value: mb.SumRate(value), "parameters": {"value": [1]}}, "another"),
        ({"parameters": {"objective": [mb.SumRate(1)]}}, "lambda goal: goal"),
    ],
)
def test_a_bad_objective_fails_at_construction(tmp_path, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rows(tmp_path, **changes)
    assert not list(tmp_path.iterdir())
