"""Designs for the rates, against closed forms, enumeration and the designs for the least power."""

from functools import partial

import numpy as np
import pytest

import mbqcqp as mb
from tests.design.networks import every_setting, grouped, links, rayleigh

H = rayleigh(0, 4, 12)


class RootRates(mb.RateUtility):
    def utility(self, rates):
        return np.sqrt(rates).sum()

    def gradient(self, rates):
        return 0.5 / np.sqrt(rates)


def sum_rate(channels, beams):
    received = abs(channels.conj() @ beams.T) ** 2
    totals = 1 + received.sum(axis=1)
    return np.log2(totals / (totals - received.diagonal())).sum()


@pytest.mark.parametrize(
    "objective", [mb.SumRate(2), mb.MaxMinRate(2), mb.ProportionalFairness(2), RootRates(2)]
)
def test_one_antenna_and_one_user_align_every_path(objective):
    direct, reflected, incident = given = links(1, 1, 1, 20)
    gain = (abs(direct) + abs(reflected) @ abs(incident)).item() ** 2
    design = mb.optimize_ris(grouped, *given, objective=objective, effort="low")
    assert design.result.rates == pytest.approx([np.log2(1 + 2 * gain)], rel=1e-3)


def test_energy_efficiency_finds_its_power_along_aligned_paths():
    direct, reflected, incident = given = links(1, 1, 1, 20)
    gain, powers = (
        (abs(direct) + abs(reflected) @ abs(incident)).item() ** 2,
        np.linspace(0, 9, 9999),
    )
    goal = mb.EnergyEfficiency(9, circuit_power=1)
    design = mb.optimize_ris(grouped, *given, objective=goal, effort="low")
    assert design.value == pytest.approx(
        (np.log2(1 + powers * gain) / (1 + powers)).max(), rel=1e-3
    )


def test_with_one_antenna_the_surface_turns_to_the_best_user_alone():
    direct, reflected, incident = given = links(5, 4, 1, 20)
    gains = (abs(direct) + abs(reflected) @ abs(incident)).ravel() ** 2
    design = mb.optimize_ris(grouped, *given, objective=mb.SumRate(3))
    expected = np.log2(1 + 3 * gains) * (gains == gains.max())
    np.testing.assert_allclose(design.result.rates, expected, rtol=1e-4)


def test_a_grid_matches_enumeration():
    direct, reflected, incident = given = links(2, 2, 2, 5)
    goal, every = mb.SumRate(10), direct + (reflected * every_setting(5, 1)[:, None]) @ incident
    best = max(mb.solve(grouped(h), objective=goal, seed=0).value for h in every)
    design = mb.optimize_ris(grouped, *given, bits=1, objective=goal)
    assert design.value == pytest.approx(best, rel=1e-6)
    assert design.value == pytest.approx(sum_rate(design.channels, design.beamformers[0]))


def test_one_chain_serves_the_user_with_the_best_equal_gain_beam():
    design = mb.optimize_hybrid(grouped(H), 1, objective=mb.SumRate(5))
    assert design.value == pytest.approx(np.log2(1 + 5 * abs(H).sum(axis=1).max() ** 2 / 12), 1e-5)
    assert design.verify() and np.count_nonzero(design.result.rates) == 1


def test_one_chain_drives_every_antenna_to_its_limit():
    problem = grouped(H[:1], antenna_limit=0.5)
    design = mb.optimize_hybrid(problem, 1, objective=mb.SumRate(), effort="low")
    assert design.value == pytest.approx(np.log2(1 + 0.5 * abs(H[0]).sum() ** 2), rel=1e-3)


def test_a_link_fills_water_over_orthogonal_columns_of_phases():
    channel = np.array([[2.0], [1.0]]) * np.fft.fft(np.eye(8))[[1, 3]] / np.sqrt(8)
    problem = mb.MultiUserMimoProblem(channel[None])
    design = mb.optimize_hybrid(problem, 2, objective=mb.SumRate(4), effort="low")
    level = (4 + 1 / 4 + 1) / 2
    assert design.value == pytest.approx(np.log2(4 * level) + np.log2(level), rel=1e-5)
    assert design.verify(problem)


def test_the_least_rate_is_that_of_the_largest_margin():
    design = partial(mb.optimize_ris, grouped, *links(0, 3, 4, 12))
    margin = design(objective=mb.MaxMargin(5)).value
    assert design(objective=mb.MaxMinRate(5)).value == pytest.approx(np.log2(1 + 10 * margin), 3e-3)


def test_targets_are_kept_on_a_budget_that_no_start_can_meet():
    design = partial(mb.optimize_ris, grouped, *links(0, 3, 4, 12), effort="low")
    kept = design(objective=mb.SumRate(1.05 * design().power, keep_targets=True))
    assert kept.verify(grouped) and kept.result.rates.min() >= np.log2(11) - 1e-8


def test_users_with_one_antenna_need_the_power_of_unicast():
    def as_links(h):
        return mb.MultiUserMimoProblem(h[:, None], link=mb.LinkBudget(snr_db=10))

    given = links(0, 3, 4, 12)
    design = mb.optimize_ris(as_links, *given, effort="low")
    assert isinstance(design.result, mb.Result) and design.verify(as_links)
    assert design.power == pytest.approx(mb.optimize_ris(grouped, *given, effort="low").power, 0.01)


def test_a_common_stream_lets_two_users_share_one_chain():
    """Equal channels share the rate of one, though no SINRs of theirs could both exceed 1."""
    problem, gain = mb.RateSplittingProblem(H[[0, 0]], [0, 1]), abs(H[0]).sum() ** 2 / 12
    fair = mb.optimize_hybrid(problem, 1, objective=mb.MaxMinRate(5), effort="low")
    assert fair.value == pytest.approx(np.log2(1 + 5 * gain) / 2, rel=1e-3) and fair.verify(problem)
    least = mb.optimize_hybrid(problem, 1, effort="low")
    assert least.power == pytest.approx(3 / gain, rel=3e-3) and least.verify(problem)


@pytest.mark.parametrize(
    ("make_problem", "objective", "message"),
    [
        (grouped, mb.SumRate(), "power_budget is missing"),
        (grouped, mb.SumRate(1, weights=[1, 2, 3]), "weights has 3 entries"),
        (partial(grouped, error_radius=0.01), mb.SumRate(1), "error_radius"),
        (lambda h: mb.RateSplittingProblem(h, [0, 1]), mb.MaxMargin(1), "MaxMargin cannot serve"),
    ],
)
def test_an_objective_that_does_not_fit_is_named(make_problem, objective, message):
    with pytest.raises(ValueError, match=message):
        mb.optimize_ris(make_problem, *links(0, 2, 2, 4), objective=objective)
    with pytest.raises(ValueError, match=message):
        mb.optimize_hybrid(make_problem(H[:2]), 2, objective=objective)


def test_at_a_very_low_snr_the_sum_rate_is_that_of_the_best_user_at_its_least_power():
    """A rate is then linear in the SNR, so the search must not take small gains for none."""
    direct, reflected, incident = given = links(3, 2, 4, 24)
    alone = [mb.optimize_ris(grouped, direct[[k]], reflected[[k]], incident).power for k in (0, 1)]
    design = mb.optimize_ris(grouped, *given, objective=mb.SumRate(1e-9))
    assert design.value == pytest.approx(1e-9 * 10 / min(alone) / np.log(2), rel=1e-3)
