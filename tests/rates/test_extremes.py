"""Rates at the ends of what can be asked."""

import numpy as np
import pytest
from scipy.linalg import null_space

import mbqcqp as mb
from tests.oracles import gaussian


def test_a_slot_that_no_beam_can_use_meets_no_priority():
    """Parking the weak member there would lift its group above the bound."""
    problem = mb.SubbandProblem([[[1.0], [0.0]], [[9.0], [0.1]]], groups=[0, 0])
    goal, beams = mb.SumRate(1), np.array([0.0, 1.0]).reshape(2, 1, 1)
    parked = mb.evaluate(problem, beams, assignment=[[0, 1], [1, 0]], objective=goal)
    assert parked.value > mb.solve(problem, objective=goal, effort="low", seed=0).upper_bound
    assert parked.violations == ("no beam can reach user 1 in a scheduled slot",)


@pytest.mark.parametrize("kind", [mb.MaxMinRate, mb.ProportionalFairness])
def test_a_group_out_of_reach_is_named_where_every_group_counts(kind):
    problem = mb.AdmissionProblem([[1.0], [0.0]], 1, groups=[0, 1])
    with pytest.raises(mb.NoSolutionFoundError, match=r"reach group 1.*weight of 0"):
        mb.solve(problem, objective=kind(3))
    result = mb.solve(problem, objective=kind(3, weights=[1, 0]), effort="low", seed=0)
    assert result.rates == pytest.approx([2, 0])


def test_the_tangent_of_the_logarithms_holds_at_the_faintest_rates():
    problem = mb.MultiGroupProblem(np.eye(2), [0, 1])
    result = mb.solve(problem, objective=mb.ProportionalFairness(2e-15), effort="low", seed=0)
    assert result.upper_bound == pytest.approx(2 * np.log(1e-15 / np.log(2)), abs=1e-3)


def test_ctrl_c_leaves_the_best_beams_so_far():
    def interrupt(progress):
        raise KeyboardInterrupt

    channels = gaussian(np.random.default_rng(0), 4, 4)
    problem = mb.MultiGroupProblem(channels, [0, 0, 1, 2], error_radius=0.1, phase_bits=2)
    with pytest.raises(KeyboardInterrupt) as caught:
        mb.Solver().solve(problem, objective=mb.MaxMinRate(10), seed=0, callback=interrupt)
    assert caught.value.result.status is mb.Status.INTERRUPTED
    assert caught.value.result.verify()


def test_a_warm_start_keeps_its_value_with_the_schedule_that_suits_it():
    channels, goal = gaussian(np.random.default_rng(1), 6, 3), mb.SumRate(90, keep_targets=True)
    problem = mb.MultiGroupProblem(channels, range(6), 3)
    cold = mb.solve(problem, objective=goal, effort="low", seed=0)
    warm = mb.Solver(time_limit=0.05).solve(problem, objective=goal, seed=1, warm_start=cold)
    assert warm.value >= cold.value * (1 - 1e-9)


@pytest.mark.parametrize("limit", [1e-6, 1e-14])
def test_a_tight_cap_costs_no_more_than_a_null(limit):
    channels = gaussian(np.random.default_rng(2), 4, 3)
    capped = mb.MultiGroupProblem(channels, range(4)).formulate()
    capped = capped.with_cap(limit, vectors=np.ones((1, 3)))
    nulled = mb.MultiGroupProblem(channels @ null_space(np.ones((1, 3))), range(4))
    result, least = (mb.solve(one, objective=mb.SumRate(10), seed=0) for one in (capped, nulled))
    assert result.verify()
    assert result.value >= 0.999 * least.value
