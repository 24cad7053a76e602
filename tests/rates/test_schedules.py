"""Who is served where under the rates: for given beams, in the search, and where nobody can be."""

import itertools

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian

GROUPS = [0, 0, 0, 1, 1]
PROBLEMS = {
    "groups": lambda h: mb.MultiGroupProblem(h, GROUPS, 2),
    "full slots": lambda h: mb.MultiGroupProblem(h, GROUPS, 2, max_users_per_slot=3),
    "admission": lambda h: mb.AdmissionProblem(h, 3, n_slots=2, groups=GROUPS),
    "sub-bands": lambda h: mb.SubbandProblem(np.stack([h, h[::-1]]), groups=GROUPS),
    "rate splitting": lambda h: mb.RateSplittingProblem(h, GROUPS, 2),
}


def best_of_all_schedules(problem, beams, objective):
    formulation = problem.formulate()
    return max(
        objective.value(formulation, beams, schedule)
        for flat in itertools.product([False, True], repeat=10)
        if ((schedule := np.reshape(flat, (5, 2))).sum(axis=1) >= formulation.priorities).all()
        and not formulation.rules.broken(schedule).any()
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "objective"),
    [
        *[(name, mb.SumRate(1e3, weights=[1, 2])) for name in list(PROBLEMS)[:-1]],
        ("groups", mb.MaxMinRate(1e3)),
        ("sub-bands", mb.ProportionalFairness(1e3)),
        ("rate splitting", mb.SumRate(1e3)),
    ],
)
def test_evaluate_gives_beams_the_best_of_all_schedules(name, objective, seed):
    rng = np.random.default_rng(seed)
    problem = PROBLEMS[name](gaussian(rng, 5, 3))
    beams = gaussian(rng, *problem.formulate().beam_shape)
    report = mb.evaluate(problem, beams, objective=objective)
    assert report.feasible
    assert report.value == pytest.approx(best_of_all_schedules(problem, beams, objective), 1e-5)


def test_evaluate_schedules_no_user_below_a_target_that_is_kept():
    problem = mb.MultiGroupProblem(np.eye(2), [0, 1], 2)
    beams = [[[2, 0], [0, 0.5]], [[0.5, 0], [0, 2]]]
    report = mb.evaluate(problem, beams, objective=mb.SumRate(9, keep_targets=True))
    assert report.feasible and report.value == pytest.approx(np.log2(5))


def test_beams_that_leave_a_group_out_are_infinitely_unfair():
    problem, fairness = mb.MultiGroupProblem(np.eye(2), [0, 1]), mb.ProportionalFairness(9)
    report = mb.evaluate(problem, [[1, 0], [0, 0]], objective=fairness)
    assert report.ratio == np.inf and "Gap          infinite" in str(report)


def test_no_more_users_without_a_rate_are_admitted_than_must_be():
    problem = mb.AdmissionProblem(gaussian(np.random.default_rng(0), 8, 2), 6, groups=range(8))
    assert mb.solve(problem, objective=mb.SumRate(10), seed=0).assignment.sum() == 6


@pytest.mark.parametrize("kind", [mb.MultiGroupProblem, mb.RateSplittingProblem])
def test_rules_that_no_schedule_meets_are_named_and_refuted(kind):
    problem = kind(np.ones((5, 2)), GROUPS, 2, max_users_per_group=1)
    with pytest.raises(mb.InfeasibleError, match="max_users_per_group") as caught:
        mb.solve(problem, objective=mb.SumRate(9), seed=0)
    assert caught.value.proof.verify(problem)


@pytest.mark.parametrize("objective", [mb.LeastPower(), mb.MaxMargin(9), mb.SumRate(9)])
def test_a_search_that_has_ruled_out_all_schedules_asks_for_no_time_limit(objective):
    problem = mb.MultiGroupProblem(np.eye(5), GROUPS, 2, max_users_per_group=2, whole_groups=True)
    with pytest.raises(mb.NoSolutionFoundError, match=r"whole groups.*users_per_group") as caught:
        mb.solve(problem, objective=objective, seed=0, time_limit=60)
    assert "time_limit" not in str(caught.value)


@pytest.mark.parametrize("seed", [2, 3])
def test_targets_under_antenna_limits_leave_no_slot_empty(seed):
    h = gaussian(np.random.default_rng(seed), 5, 4)
    problem = mb.AdmissionProblem(h, 1, n_slots=3, groups=range(5), antenna_limit=2)
    result = mb.solve(problem, objective=mb.SumRate(25, keep_targets=True), seed=0)
    one_a_slot = np.sort(np.log2(1 + 2 * abs(h).sum(axis=1) ** 2))[-3:].mean()
    assert result.value >= one_a_slot


def test_an_empty_slot_takes_a_user_though_not_all_streams_would_fit():
    problem = mb.AdmissionProblem(np.ones((3, 1)), 1, n_slots=3, groups=range(3), antenna_limit=3)
    result = mb.solve(problem, objective=mb.SumRate(keep_targets=True), seed=0)
    assert result.value == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("objective", [mb.MaxMinRate(500), mb.ProportionalFairness(500)])
def test_many_users_on_few_antennas_take_turns_as_well_as_for_the_margin(objective):
    problem = mb.MultiGroupProblem(gaussian(np.random.default_rng(0), 54, 2), range(54), 8)
    turns = mb.solve(problem, objective=mb.MaxMargin(500), effort="low", seed=0)
    reached = mb.evaluate(problem, turns, objective=objective).value
    assert mb.solve(problem, objective=objective, seed=0).value >= reached
