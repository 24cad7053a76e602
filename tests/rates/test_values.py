"""The beams that the search finds, against closed forms, reference cases and other routes."""

import itertools

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian
from tests.rates.reference import CASES, case, group_rates, share_of_best

GAINS = np.array([4.0, 1.0, 0.25, 0.01])
ORTHOGONAL = mb.MultiGroupProblem(np.diag(np.sqrt(GAINS)), range(4))


def solve(problem, objective):
    result = mb.solve(problem, objective=objective, seed=0)
    assert result.verify(problem)
    return result


def test_the_sum_cases_reach_the_best_values_under_the_capacity():
    shares = []
    for name in (name for name, row in CASES.items() if row["kind"] == "sum"):
        problem, objective = case(name)
        result = solve(problem, objective)
        rates = group_rates(problem.channels, problem.groups, result.beamformers, result.assignment)
        assert result.value == pytest.approx(objective.weights @ rates, rel=1e-9)
        assert 0.9999 < result.upper_bound / float(CASES[name]["capacity"]) < 1.002
        shares.append(share_of_best(name, result.value))
    assert np.mean(shares) > 0.998 and min(shares) > 0.98


@pytest.mark.parametrize(
    "name", [name for name, row in CASES.items() if row["kind"] not in ("sum", "mimo")]
)
def test_the_other_cases_reach_the_best_values(name):
    result = solve(*case(name))
    assert share_of_best(name, result.value) > 0.99
    assert result.upper_bound >= float(CASES[name]["best_value"])


@pytest.mark.parametrize("limit", [None, 1e3])
def test_orthogonal_users_get_the_water_filling_rates(limit):
    weights, level = np.array([1, 2, 1, 1]), 5.0
    powers = np.maximum(weights * level - 1 / GAINS, 0)
    problem = mb.MultiGroupProblem(ORTHOGONAL.channels, range(4), antenna_limit=limit)
    result = solve(problem, mb.SumRate(powers.sum(), weights=weights))
    assert result.rates == pytest.approx(np.log2(1 + GAINS * powers), abs=2e-3)
    assert result.ratio < 1.0005 and not result.beamformers[0, 3].any()


def test_limits_take_the_place_of_a_budget():
    problem = mb.MultiGroupProblem(ORTHOGONAL.channels, range(4), 2, antenna_limit=[1, 2, 3, 4])
    result = solve(problem, mb.SumRate())
    assert result.rates == pytest.approx(np.log2(1 + GAINS * [1, 2, 3, 4]), rel=1e-4)
    assert result.ratio < 1.002


def test_the_least_rate_follows_the_weights():
    weights = np.array([2, 1, 1, 0])
    powers = (2.0 ** (1.5 * weights) - 1) / GAINS
    result = solve(ORTHOGONAL, mb.MaxMinRate(powers.sum(), weights=weights))
    assert result.value == pytest.approx(1.5, rel=1e-4) and result.ratio < 1.005


@pytest.mark.parametrize(("n_users", "n_groups", "n"), [(24, 24, 24), (12, 3, 8), (30, 1, 8)])
def test_the_least_rate_of_one_slot_is_that_of_the_largest_margin(n_users, n_groups, n):
    channels = gaussian(np.random.default_rng(1), n_users, n)
    problem = mb.MultiGroupProblem(channels, np.arange(n_users) % n_groups)
    fair = solve(problem, mb.MaxMargin(200))
    result = solve(problem, mb.MaxMinRate(200))
    assert np.log2(1 + fair.margin) * 0.995 < result.value <= np.log2(1 + fair.upper_bound)


@pytest.mark.parametrize("budget", [0.5, 1e6])
def test_one_link_is_most_efficient_at_its_known_power(budget):
    powers = np.linspace(0, min(budget, 10), 100_001)
    best = (np.log2(1 + 4 * powers) / (powers + 2)).max()
    result = solve(mb.MultiSlotProblem([[2j]]), mb.EnergyEfficiency(budget, circuit_power=2))
    assert result.value == pytest.approx(best, rel=1e-6) and result.ratio < 1.005


def test_an_own_utility_gets_the_beams_and_the_bound_of_its_built_in_twin():
    class Logarithms(mb.RateUtility):
        def utility(self, rates):
            return np.log(rates).sum()

        def gradient(self, rates):
            return 1 / rates

    problem = mb.MultiGroupProblem(gaussian(np.random.default_rng(2), 3, 4), range(3))
    own, built_in = solve(problem, Logarithms(30)), solve(problem, mb.ProportionalFairness(30))
    assert own.rates == pytest.approx(built_in.rates, rel=1e-3)
    assert own.upper_bound == pytest.approx(built_in.upper_bound, rel=1e-3)


def test_kept_targets_take_their_power_first():
    problem = mb.MultiGroupProblem(ORTHOGONAL.channels, range(4), link=mb.LinkBudget(snr=0.5))
    result = solve(problem, mb.SumRate(58.75, keep_targets=True))
    assert result.value == pytest.approx(np.log2([16, 4, 1.5, 1.5]).sum(), rel=1e-5)
    assert result.margin_db.min() > -1e-8


@pytest.mark.parametrize("seed", range(4))
def test_links_that_interfere_do_as_well_as_any_pattern_of_on_and_off(seed):
    channels, limit = gaussian(np.random.default_rng(seed), 10, 10), 10.0 ** (1 + seed)
    powers, gains = np.array(list(itertools.product([0, limit], repeat=10))), abs(channels) ** 2
    signals = powers * gains.diagonal()
    best = np.log2(1 + signals / (1 + powers @ gains.T - signals)).sum(axis=1).max()
    problem = mb.MultiCellProblem(channels[..., None], range(10), range(10), cell_power_limit=limit)
    assert solve(problem, mb.SumRate()).value > 0.997 * best


def test_the_units_and_the_convention_change_nothing():
    channels, groups = gaussian(np.random.default_rng(3), 4, 3), [0, 1, 2, 2]
    plain = solve(mb.MultiGroupProblem(channels, groups), mb.SumRate(20))
    link = mb.LinkBudget(noise_dbm=-100, snr_db=[3, 7, -2, 11], convention="Hw")
    physical = mb.MultiGroupProblem(1e-6 * channels.conj(), groups, link=link)
    result = solve(physical, mb.SumRate(2))
    assert result.value == pytest.approx(plain.value, rel=1e-5)
    assert result.upper_bound == pytest.approx(plain.upper_bound, rel=1e-3)


def test_frames_are_as_good_as_the_best_of_all_partitions():
    channels, groups = gaussian(np.random.default_rng(4), 8, 3), np.arange(8) // 4
    halves = [np.isin(range(4), pair) for pair in itertools.combinations(range(4), 2)]
    values = []
    for first in map(np.concatenate, itertools.product(halves[:3], halves)):
        given = mb.MultiGroupProblem(channels, groups, 2, assignment=np.c_[first, ~first])
        values.append(mb.solve(given, objective=mb.SumRate(60), effort="low", seed=0).value)
    result = solve(mb.MultiGroupProblem(channels, groups, 2, max_users_per_group=2), mb.SumRate(60))
    assert 0.99 * max(values) < result.value and max(values) < result.upper_bound
    assert result.rates == pytest.approx(
        group_rates(channels, groups, result.beamformers, result.assignment)
    )


def test_sub_bands_share_the_budget_by_water_filling():
    problem = mb.SubbandProblem(np.sqrt(GAINS)[:, None, None], groups=[0])
    result = solve(problem, mb.SumRate(9.75))
    assert result.slot_powers == pytest.approx([4.75, 4, 1, 0], abs=1e-4)
    assert result.status is mb.Status.OPTIMAL and result.assignment.sum() == 3


def test_a_floor_holds_and_costs_rate():
    lit = mb.MultiGroupProblem([[1.0, 0]], [0]).formulate().with_floor(3, antennas=[1])
    assert solve(lit, mb.SumRate(10)).value == pytest.approx(3, rel=1e-4)


def test_the_least_rate_of_many_near_and_far_users_is_that_of_balanced_sinrs():
    channels = gaussian(np.random.default_rng(0), 46, 61) * np.geomspace(1, 10**-1.5, 46)[:, None]
    problem = mb.MultiGroupProblem(channels, range(46))
    best = np.log2(1 + solve(problem, mb.MaxMargin(3e3)).value)
    assert solve(problem, mb.MaxMinRate(3e3)).value == pytest.approx(best, rel=1e-3)
