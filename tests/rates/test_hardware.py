"""Rates under channel errors, switches and phase-only beams, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import mbqcqp as mb
from tests.oracles import gaussian


def solved(problem, objective, effort="low"):
    result = mb.solve(problem, objective=objective, effort=effort, seed=0)
    assert result.verify()
    return result


def sum_rates(channels, beams):
    """For unicast beams (..., M, N)."""
    heard = np.abs(beams @ channels.conj().T) ** 2
    own = np.einsum("...mm->...m", heard)
    return np.log2(1 + own / (1 + heard.sum(axis=-2) - own)).sum(axis=-1)


def test_an_error_shortens_the_channel_of_a_lone_user():
    result = solved(mb.MultiSlotProblem([[3, 4j]], error_radius=1), mb.SumRate(10))
    assert result.value == pytest.approx(np.log2(1 + 10 * 4**2))
    assert result.ratio == pytest.approx(1)


def test_the_least_worst_case_rate_is_that_of_the_largest_margin():
    channels = gaussian(np.random.default_rng(0), 3, 4)
    problem = mb.MultiGroupProblem(channels, range(3), error_radius=0.15)
    fair = mb.maximize_margin(problem, power_budget=100, seed=0)
    result = solved(problem, mb.MaxMinRate(100))
    assert result.value == pytest.approx(np.log2(1 + fair.margin), rel=5e-3)


def test_the_active_antennas_are_the_best_of_all_choices():
    channels, goal = gaussian(np.random.default_rng(1), 4, 6), mb.SumRate(100)
    best = max(
        solved(mb.MultiGroupProblem(channels[:, on], range(4)), goal).value
        for on in itertools.combinations(range(6), 3)
    )
    result = solved(mb.MultiGroupProblem(channels, range(4), max_active_antennas=3), goal, "normal")
    assert result.value == pytest.approx(best, rel=1e-3)


def test_the_costs_of_cells_count_against_the_budget():
    channels, costs = gaussian(np.random.default_rng(2), 3, 3, 2), np.array([4.0, 9, 25])
    best = max(
        solved(
            mb.MultiCellProblem(channels[:, on], range(3)), mb.SumRate(20 - costs[on].sum())
        ).value
        for on in ([0], [1], [0, 1])
    )
    result = solved(mb.MultiCellProblem(channels, range(3), cell_costs=costs), mb.SumRate(20))
    assert result.value == pytest.approx(best, rel=1e-3)


def test_phase_only_beams_match_a_search_over_their_angles():
    rng = np.random.default_rng(3)
    channels = gaussian(rng, 2, 3)

    def loss(x):
        amplitudes = np.sqrt(30 / 3) * np.array([[np.cos(x[0])], [np.sin(x[0])]])
        return -sum_rates(channels, amplitudes * np.exp(1j * x[1:].reshape(2, 3)))

    best = -min(minimize(loss, start).fun for start in rng.uniform(0, 6, (8, 7)))
    result = solved(mb.MultiGroupProblem(channels, [0, 1], phase_only=True), mb.SumRate(30))
    assert result.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("is_complex", "levels"), [(True, [1, 1j, -1, -1j]), (False, [1, -1])])
def test_phases_on_a_grid_are_the_best_of_all(is_complex, levels):
    channels = gaussian(np.random.default_rng(4), 2, 3, is_complex=is_complex)
    grid = [(1, *rest) for rest in itertools.product(levels, repeat=2)]
    shares = np.linspace(0, 1, 201)[:, None, None, None]
    beams = np.array(list(itertools.product(grid, grid))) * np.sqrt(10 * abs(shares - [[0], [1]]))
    options = {"phase_bits": 2} if is_complex else {"phase_only": True, "field": "real"}
    result = solved(mb.MultiGroupProblem(channels, [0, 1], **options), mb.SumRate(30))
    assert result.value == pytest.approx(sum_rates(channels, beams).max(), rel=1e-3)
