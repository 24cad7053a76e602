import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian
from tests.rates.reference import common_rates, search_split, user_rates

LINK = mb.LinkBudget(snr_db=7)


def alike_pair(seed):
    first, second = gaussian(np.random.default_rng(seed), 2, 2)
    return np.array([first, 0.7 * (first + 0.5 * second)])


def check(result, channels):
    beams, shares = result.beamformers[0], result.common_shares[0]
    assert result.verify() and shares.sum() <= common_rates(channels, beams).min() * (1 + 1e-9)
    assert result.rates == pytest.approx(user_rates(channels, range(2), beams[:-1]) + shares)


@pytest.mark.parametrize(
    ("objective", "worth"),
    [
        (mb.SumRate(30, weights=[1, 1.3]), lambda rates, _: rates @ [1, 1.3]),
        (mb.ProportionalFairness(30), lambda rates, _: np.log(abs(rates)).sum()),
        (
            mb.EnergyEfficiency(30, circuit_power=20),
            lambda rates, power: rates.sum() / (power + 20),
        ),
    ],
)
def test_two_users_agree_with_an_independent_search(objective, worth):
    channels, rng = alike_pair(0), np.random.default_rng(0)
    best = search_split(channels, worth, lambda _, power: [30 - power], rng)
    result = mb.solve(mb.RateSplittingProblem(channels, range(2)), objective=objective, seed=0)
    check(result, channels)
    assert result.value == pytest.approx(best, rel=1e-3) and best < result.upper_bound


def test_the_least_power_of_two_users_agrees_with_an_independent_search():
    channels, asked = alike_pair(1), np.log2(1 + LINK.snr)
    rng = np.random.default_rng(0)
    best = -search_split(channels, lambda _, power: -power, lambda rates, _: rates - asked, rng)
    result = mb.solve(mb.RateSplittingProblem(channels, range(2), link=LINK), seed=0)
    beams = result.beamformers[0]
    lacking = np.maximum(asked - user_rates(channels, range(2), beams[:-1]), 0)
    assert 0 < lacking.sum() <= common_rates(channels, beams).min() + 1e-8
    assert result.power == pytest.approx(best, rel=1e-3)
    assert result.verify() and 0.5 * best < result.lower_bound < best


def test_users_with_one_channel_need_the_power_of_one_who_asks_for_both_rates():
    result = mb.solve(mb.RateSplittingProblem([[1.0], [1.0]], [0, 1], link=LINK), seed=0)
    assert result.power == pytest.approx((1 + LINK.snr) ** 2 - 1, rel=1e-4)
    assert result.ratio < 1.002


@pytest.mark.parametrize(
    "objective",
    [mb.SumRate(50), mb.MaxMinRate(50), mb.SumRate(50, keep_targets=True), mb.LeastPower()],
)
def test_it_is_never_worse_than_without_the_common_stream(objective):
    channels, groups = gaussian(np.random.default_rng(2), 4, 3), [0, 1, 2, 2]
    without, split = (
        mb.solve(
            kind(channels, groups, antenna_limit=20), objective=objective, effort="low", seed=0
        )
        for kind in (mb.MultiGroupProblem, mb.RateSplittingProblem)
    )
    gain = split.value - without.value
    assert (-gain if objective == mb.LeastPower() else gain) > -1e-9 * without.value


def test_evaluate_shares_the_common_rate_as_the_objective_likes():
    problem = mb.RateSplittingProblem(np.eye(2), [0, 1])
    beams = np.sqrt([[3, 0], [0, 0], [28, 7]])  # The rates are 2 and 0, and 3 for both.
    assert mb.evaluate(problem, beams, objective=mb.MaxMinRate(40)).rates == pytest.approx(
        [2.5, 2.5]
    )
    weighted = mb.SumRate(40, weights=[2, 1])
    assert mb.evaluate(problem, beams, objective=weighted).rates == pytest.approx([5, 0])
    kept = mb.SumRate(40, weights=[2, 1], keep_targets=True)
    assert mb.evaluate(problem, beams, objective=kept).rates == pytest.approx([4, 1])


def test_a_proof_for_separate_streams_says_nothing_about_split_ones():
    channels = alike_pair(1)
    split = mb.RateSplittingProblem(channels, range(2), link=LINK)
    separate = mb.solve(split.formulate().with_streams(range(2), n_streams=3), seed=0)
    assert separate.lower_bound > mb.solve(split, seed=0).power
    assert not separate.certificate.verify(split)
