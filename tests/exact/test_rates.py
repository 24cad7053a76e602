"""The exact solver under the objectives on the rates."""

import csv
import itertools

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.exact._rates import search as _search
from mbqcqp.io import ResultFileError, load_result, save_result
from tests.oracles import DATA

with (DATA / "rates.csv").open() as table:
    ROWS = {row["name"]: row for row in csv.DictReader(table)}
PROVEN = [name for name, row in ROWS.items() if row["kind"] == "sum" and row["proven"] == "1"]


def unicast(channels, **options):
    return mb.MultiGroupProblem(channels, range(len(channels)), **options)


def case(name):
    """The channels, the weights, the budget and the best known value."""
    with np.load(DATA / "rates.npz") as arrays:
        channels, weights = arrays[name + "_h"], arrays[name + "_weights"]
    row = ROWS[name]
    return channels, weights, 10 ** (float(row["budget_db"]) / 10), float(row["best_value"])


def solved(problem, objective, gap=1e-3):
    return mb.solve(problem, objective=objective, gap=gap, effort="low", seed=0)


def reloaded(result, folder):
    save_result(result, folder / "proved.npz")
    return load_result(folder / "proved.npz")


@pytest.mark.parametrize("name", PROVEN)
def test_the_reference_cases_close(name):
    channels, weights, budget, best = case(name)
    gap = 1e-3 if len(channels) <= 8 else 1e-2
    result = solved(unicast(channels), mb.SumRate(budget, weights=weights), gap)
    assert result.status is mb.Status.OPTIMAL
    assert best * (1 - 1e-6) <= result.upper_bound <= result.value * (1 + gap)
    assert result.verify(unicast(channels))


@pytest.fixture(scope="module")
def proved():
    channels, weights, budget, _ = case("sum13")
    return solved(unicast(channels), mb.SumRate(budget, weights=weights))


def test_the_proof_is_saved_and_holds_for_its_own_claim_alone(proved, tmp_path):
    loaded = reloaded(proved, tmp_path)
    assert (loaded.upper_bound, loaded.status) == (proved.upper_bound, mb.Status.OPTIMAL)
    assert "by a tree" in str(loaded)
    view, tree = proved.tree
    fewer = view.listeners & (np.arange(8) > 0)[:, None]
    for change in (
        {"tree": None},
        {"upper_bound": proved.value},
        {"power_budget": 1.1 * proved.power_budget},
        {"tree": proved.tree._replace(view=view._replace(weights=view.weights / 2))},
        {"tree": proved.tree._replace(view=view._replace(listeners=fewer))},
        {"tree": proved.tree._replace(view=view._replace(multipliers=view.multipliers + 1))},
        {"tree": proved.tree._replace(tree=attrs.evolve(tree, node_weights=tree.node_points))},
    ):
        assert not attrs.evolve(proved, **change).verify(), change


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("tree_branch_boxes", lambda boxes: boxes / 2),
        ("tree_branch_nodes", np.zeros_like),
        ("tree_node_prices", lambda prices: prices[:-2]),
        ("tree_format", lambda _: 1),
        ("tree_listeners", None),
    ],
)
def test_a_file_with_an_edited_tree_is_refused(proved, name, edit, tmp_path):
    save_result(proved, tmp_path / "proved.npz")
    with np.load(tmp_path / "proved.npz") as stored:
        arrays = dict(stored)
    original = arrays.pop(name)
    np.savez(tmp_path / "edited.npz", **arrays, **({name: edit(original)} if edit else {}))
    with pytest.raises(ResultFileError):
        load_result(tmp_path / "edited.npz")


def test_the_tree_finds_what_a_poor_start_has_missed(monkeypatch):
    channels, weights, budget, best = case("sum07")
    problem, objective = unicast(channels), mb.SumRate(budget, weights=weights)
    default = mb.solve(problem, objective=objective, seed=0)
    poor = attrs.evolve(default, beamformers=default.beamformers / 10)
    monkeypatch.setattr(mb.RateUtility, "_search", lambda *_: poor)
    result = solved(problem, objective)
    assert poor.value < 0.6 * best
    assert result.value == pytest.approx(best, rel=1e-6)
    assert result.status is mb.Status.OPTIMAL
    assert result.verify()


@pytest.mark.parametrize("scale", [1e-7, 1e4])
def test_units_and_targets_change_nothing(proved, scale):
    channels, weights, budget, _ = case("sum13")
    link = mb.LinkBudget(noise=scale**2 * 1e-3, snr_db=np.arange(8))
    objective = mb.SumRate(budget * 1e-3, weights=weights * scale)
    result = solved(unicast(scale * channels, link=link), objective)
    assert result.value == pytest.approx(proved.value * scale, rel=1e-6)
    assert result.ratio <= 1.001
    assert result.verify()


def test_a_user_without_weight_is_as_good_as_absent(draw):
    channels = draw(0, (4, 3))
    without = solved(unicast(channels[:3]), mb.SumRate(30), 1e-6)
    result = solved(unicast(channels), mb.SumRate(30, weights=[1, 1, 1, 0]), 1e-6)
    assert result.upper_bound == pytest.approx(without.upper_bound, rel=1e-6)
    assert result.verify()


@pytest.mark.parametrize(("name", "most"), [("antenna40", 1.006), ("cell_free48", 1.001)])
def test_under_limits_the_bound_is_that_of_the_best_mix(name, most, tmp_path):
    channels, weights, budget, best = case(name)
    limit = budget / channels.shape[1]
    if name == "antenna40":
        problem, status = unicast(channels, antenna_limit=limit), mb.Status.RELAXATION_GAP
    else:
        problem = mb.MultiCellProblem(channels, range(len(channels)), cell_power_limit=limit)
        status = mb.Status.OPTIMAL
    result = reloaded(solved(problem, mb.SumRate(weights=weights)), tmp_path)
    assert best <= result.upper_bound <= most * best
    assert result.status is status


def test_two_slots_are_worth_the_best_split_of_the_budget(draw):
    channels = draw(2, (2, 2), "complex")
    one = [solved(unicast(channels), mb.SumRate(p), 1e-5).value for p in np.linspace(1, 19, 19)]
    result = solved(unicast(channels, n_slots=2), mb.SumRate(20))
    best = max(np.add(one, one[::-1])) / 2
    assert best <= result.upper_bound <= best * 1.002
    assert result.verify()


class RootRates(mb.RateUtility):
    def utility(self, rates):
        return np.sqrt(rates).sum()

    def gradient(self, rates):
        return 0.5 / np.sqrt(rates)


@pytest.mark.parametrize(
    "objective",
    [
        mb.EnergyEfficiency(10, circuit_power=2, weights=[1, 3]),
        mb.ProportionalFairness(10, weights=[1, 3]),
        mb.MaxMinRate(10, weights=[1, 3]),
        RootRates(10),
    ],
    ids=lambda objective: type(objective).__name__,
)
def test_other_utilities_against_a_grid_of_powers(objective, tmp_path):
    """With one antenna, two powers say everything."""
    gains, steps = np.array([4.0, 1.0]), np.linspace(0, 1, 61)[1:-1]
    powers = np.array([[p * s, p * (1 - s)] for p in (*10 * steps**2, 10) for s in steps])
    rates = np.log2(1 + gains * powers / (1 + gains * powers[:, ::-1]))
    values = np.array([objective.utility(row) for row in rates])
    if isinstance(objective, mb.EnergyEfficiency):
        values /= powers.sum(axis=1) + 2
    problem = unicast(np.sqrt(gains)[:, None])
    result = solved(problem, objective)
    default = mb.solve(problem, objective=objective, seed=0)
    assert values.max() <= result.upper_bound <= default.upper_bound
    # The others are bounded by a tangent, which taking turns would reach.
    closes = isinstance(objective, mb.EnergyEfficiency | mb.ProportionalFairness)
    assert result.status is (mb.Status.OPTIMAL if closes else mb.Status.RELAXATION_GAP)
    assert result.tree is not None
    assert reloaded(result, tmp_path).upper_bound == result.upper_bound


@pytest.mark.parametrize("objective", [mb.MaxMinRate(100), RootRates(100)], ids=["least", "own"])
def test_a_tangent_closes_where_taking_turns_gains_nothing(objective, draw):
    result = solved(unicast(draw(0, (3, 6), "complex")), objective)
    assert result.status is mb.Status.OPTIMAL
    assert result.tree is not None
    assert result.verify()


def test_one_member_stands_for_each_group(draw):
    problem = mb.MultiGroupProblem(draw(3, (4, 2), "complex"), [0, 0, 1, 1])
    result = solved(problem, mb.SumRate(100))
    default = mb.solve(problem, objective=mb.SumRate(100), effort="high", seed=1)
    assert default.value <= result.upper_bound < default.upper_bound
    assert result.verify()


@pytest.mark.parametrize("objective", [mb.SumRate(10), mb.LeastPower()], ids=["rate", "power"])
def test_a_model_without_a_tree_gets_the_default_s_result(objective, draw):
    problem = mb.RateSplittingProblem(draw(0, (3, 2), "complex"), range(3))
    result = solved(problem, objective)
    default = mb.solve(problem, objective=objective, effort="low", seed=0)
    assert result.status is mb.Status.NO_TREE
    assert (result.value, result.bound) == pytest.approx((default.value, default.bound))
    assert result.verify()


@pytest.fixture(scope="module")
def hard():
    channels, weights, budget, best = case("sum25")
    problem, objective = unicast(channels), mb.SumRate(budget, weights=weights)
    return problem, objective, mb.solve(problem, objective=objective, seed=0), best


def test_the_memory_limit_leaves_a_bound_below_the_default_s(hard):
    problem, objective, default, best = hard
    result = mb.ExactSolver(memory_limit=2e6).solve(problem, objective=objective, seed=0)
    assert result.status is mb.Status.MEMORY_LIMIT
    assert default.value <= result.value
    assert best <= result.upper_bound < default.upper_bound
    assert result.verify()
    bounds = [progress.bound for progress in result.history]
    assert bounds[-2] == pytest.approx(result.upper_bound, rel=0.01)


@pytest.mark.parametrize("n_calls", [0, 1, 2])
def test_ctrl_c_between_the_kernel_and_its_check(hard, n_calls, monkeypatch):
    (problem, objective, default, best), calls = hard, itertools.count()
    original = _search.node_bounds

    def interrupted(*arguments):
        if next(calls) == n_calls:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(_search, "node_bounds", interrupted)
    result = mb.ExactSolver().solve(problem, objective=objective, seed=0)
    assert result.status is mb.Status.INTERRUPTED
    assert best <= result.upper_bound <= default.upper_bound
    assert result.verify()


def test_a_time_limit_too_short_for_anything_still_gives_a_result(hard):
    result = mb.solve(hard[0], objective=hard[1], gap=0.01, time_limit=1e-9, seed=0)
    assert result.status is mb.Status.TIME_LIMIT
    assert result.verify()


def test_the_replay_runs_no_kernel(proved, monkeypatch):
    from mbqcqp._kernels.compiling import kernel

    monkeypatch.delattr(kernel, "__call__")
    assert proved.verify()
