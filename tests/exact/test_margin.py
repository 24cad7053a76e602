"""The exact solver under the objective of the largest margin."""

import itertools

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.exact import _power
from mbqcqp.io import load_result, save_result
from tests.network_cases import ROWS, problem_of

SELECTION = [row for row in ROWS if row["kind"] == "selection" and row["proven"] == "1"]


def solved(problem, budget, gap=1e-3, **options):
    objective = mb.MaxMargin(budget, **options)
    return mb.solve(problem, objective=objective, gap=gap, effort="low", seed=0)


def reloaded(result, folder):
    save_result(result, folder / "proved.npz")
    return load_result(folder / "proved.npz")


@pytest.mark.parametrize("row", SELECTION[:2], ids=lambda row: row["name"])
def test_the_least_power_as_the_budget_gives_a_margin_of_one(row, tmp_path):
    problem = problem_of(row)
    result = solved(problem, float(row["best_power"]))
    assert result.status is mb.Status.OPTIMAL
    assert result.ratio <= 1.001
    assert result.margin <= 1 + 1e-6 <= result.upper_bound * (1 + 2e-6)
    loaded = reloaded(result, tmp_path)
    assert loaded.upper_bound == result.upper_bound
    assert loaded.tree is not None
    assert loaded.verify(problem)


@pytest.mark.parametrize("budget", [0.3, 300])
def test_selection_agrees_with_trying_every_subset(budget, draw):
    channels = draw(3, (3, 6), "complex")
    subsets = [channels[:, on] for on in itertools.combinations(range(6), 3)]
    optimum = max(
        mb.maximize_margin(mb.MultiGroupProblem(h, range(3)), power_budget=budget).margin
        for h in subsets
    )
    result = solved(mb.MultiGroupProblem(channels, range(3), max_active_antennas=3), budget)
    assert result.margin <= optimum * (1 + 1e-6) <= result.upper_bound * (1 + 2e-6)
    assert result.ratio <= 1.001


@pytest.fixture(scope="module")
def multicast(draw):
    problem = mb.TwoSlotProblem(draw(0, (12, 4)))
    return problem, mb.maximize_margin(problem, power_budget=5, solver=mb.ExactSolver(), seed=0)


def test_for_one_stream_the_margin_is_the_budget_over_the_least_power(multicast):
    problem, result = multicast
    optimum = 5 / mb.solve(problem, gap=1e-8, seed=0).power
    assert mb.maximize_margin(problem, power_budget=5, seed=0).ratio > 1.01
    assert result.margin == pytest.approx(optimum, rel=1e-4)
    assert optimum <= result.upper_bound <= result.margin * (1 + 1e-4)
    assert result.verify(problem)


def test_the_proof_holds_for_its_own_claim_alone(multicast, draw):
    _, result = multicast
    assert not attrs.evolve(result, tree=None).verify()
    assert not attrs.evolve(result, upper_bound=result.margin * (1 - 1e-6)).verify()
    assert not attrs.evolve(result, power_budget=5.1).verify()
    lower = result.tree._replace(margin=result.tree.margin / 2)
    assert not attrs.evolve(result, tree=lower, upper_bound=lower.margin * 1.01).verify()
    assert not result.verify(mb.TwoSlotProblem(1.01 * draw(0, (12, 4))))


def test_the_tree_finds_what_a_poor_start_has_missed(draw, monkeypatch):
    problem = mb.MultiGroupProblem(draw(2, (6, 3), "complex"), range(6), n_slots=2)
    in_turn = problem.formulate().with_assignment(np.eye(2, dtype=bool)[[0, 0, 0, 1, 1, 1]])
    poor = mb.maximize_margin(in_turn, power_budget=30, seed=0)
    default = mb.maximize_margin(problem, power_budget=30, seed=0)
    beams = {"beamformers": poor.beamformers, "assignment": poor.assignment}
    start = attrs.evolve(default, margin=poor.margin, **beams)
    monkeypatch.setattr(mb.MaxMargin, "_search", lambda *_: start)
    result = solved(problem, 30)
    assert 1.1 * poor.margin < default.margin <= result.upper_bound <= 1.001 * result.margin
    assert result.verify()


def test_floors(draw, tmp_path):
    channels, target = draw(4, (2, 4), "complex"), draw(5, (1, 4), "complex")

    def problem(on, **options):
        users = mb.MultiGroupProblem(channels[:, on], range(2), **options)
        return users.formulate().with_floor(1.0, vectors=target[:, on])

    optimum = max(
        mb.maximize_margin(problem(list(on)), power_budget=20, of="floors", seed=0).margin
        for on in itertools.combinations(range(4), 3)
    )
    result = solved(problem(range(4), max_active_antennas=3), 20, 0.01, of="floors")
    assert optimum <= result.upper_bound <= 1.01 * result.margin
    assert reloaded(result, tmp_path).verify()


def test_under_channel_errors_the_samples_are_saved_with_the_tree(draw, tmp_path):
    channels = draw(1, (4, 2), "complex")
    problem = mb.MultiGroupProblem(channels, range(4), n_slots=2, error_radius=0.05)
    result = solved(problem, 20, 0.02)
    assert result.upper_bound < mb.maximize_margin(problem, power_budget=20, seed=0).upper_bound
    assert reloaded(result, tmp_path).verify(problem)


def test_ctrl_c_keeps_what_an_unfinished_tree_proves(reference):
    problem, least_power = reference["small079"]
    default = mb.maximize_margin(problem, power_budget=5, seed=0)

    def stop(progress):
        if progress.stage == "search" and progress.bound < 0.999 * default.upper_bound:
            raise KeyboardInterrupt

    result = mb.ExactSolver().solve(problem, objective=mb.MaxMargin(5), seed=0, callback=stop)
    assert result.status is mb.Status.INTERRUPTED
    assert 5 / least_power < result.upper_bound < default.upper_bound
    assert result.verify()


def test_a_limit_before_any_tree_leaves_the_default_s_proof(multicast, monkeypatch):
    monkeypatch.setattr(_power, "branch_and_bound", lambda *_: mb.Status.TIME_LIMIT)
    result = solved(multicast[0], 5)
    assert (result.status, result.tree) == (mb.Status.TIME_LIMIT, None)
    assert result.verify()
