"""Given schedules, limits on a group's users, and groups in every problem."""

import pickle

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp import io
from tests.oracles import gaussian, outer

RNG = np.random.default_rng(0)
H, STACK = gaussian(RNG, 6, 4), gaussian(RNG, 6, 2, 4)
GROUPS, LINK = np.arange(6) // 2, mb.LinkBudget(snr_db=3)
TURNS = np.arange(6)[:, None] % 2 == np.arange(2)
PROBLEMS = {
    "subband": lambda **rest: mb.SubbandProblem(STACK.swapaxes(0, 1), **rest),
    "admission": lambda **rest: mb.AdmissionProblem(H, 6, n_slots=2, **rest),
    "covariance": lambda **rest: mb.CovarianceProblem(outer(H), 2, **rest),
    "mimo": lambda **rest: mb.MimoProblem(STACK, 2, **rest),
    "wideband": lambda **rest: mb.WidebandProblem(STACK, 2, **rest),
    "groups": lambda **rest: mb.MultiGroupProblem(H, n_slots=2, **rest),
    "cells": lambda **rest: mb.MultiCellProblem(H.reshape(6, 2, 2), n_slots=2, **rest),
    "layered": lambda **rest: mb.LayeredProblem(H, common_snr_db=-9, n_slots=2, **rest),
}


def test_a_given_schedule_costs_what_its_slots_cost_alone_and_the_bound_sees_it(tmp_path):
    alone = [mb.MultiGroupProblem(H[users], range(3), link=LINK) for users in TURNS.T]
    power = sum(mb.solve(problem, seed=0).power for problem in alone)
    result = mb.solve(mb.MultiGroupProblem(H, GROUPS, 2, link=LINK, assignment=TURNS), seed=0)
    assert (result.power, result.lower_bound) == pytest.approx((power, power), rel=1e-5)
    io.save_result(result, tmp_path / "given.npz")
    loaded = io.load_result(tmp_path / "given.npz")
    assert loaded.verify()
    assert np.array_equal(loaded.formulation.assignment, TURNS)
    assert np.array_equal(mb.stack([result]).assignment[0], TURNS)


def test_the_exact_solver_does_not_take_slots_with_other_users_for_equal():
    problem = mb.MultiSlotProblem(H[:, :2], 2, assignment=~TURNS)
    parts = [mb.ExactSolver().solve(mb.MultiSlotProblem(H[users, :2])) for users in TURNS.T]
    result = mb.ExactSolver().solve(problem, seed=0)
    assert result.power == pytest.approx(sum(part.power for part in parts), rel=1e-3)
    assert result.verify()


def test_another_schedule_is_a_violation():
    problem = mb.MultiSlotProblem(np.eye(2), 2, assignment=np.eye(2))
    beams, every = np.ones((2, 2)), np.ones((2, 2), bool)
    assert "differ from the problem's assignment" in problem.formulate().violations(beams, every)[0]
    assert not mb.evaluate(problem, beams, assignment=every).feasible
    assert mb.evaluate(problem, beams).feasible


def test_a_given_schedule_leaves_users_out_only_at_a_priority_of_zero():
    with pytest.raises(ValueError, match=r"user 1 .* set the priorities to 0"):
        mb.MultiSlotProblem(np.eye(2), assignment=[1, 0])
    problem = mb.MultiSlotProblem(np.eye(2), assignment=[1, 0], priorities=0)
    assert mb.solve(problem, seed=0).power == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assignment": TURNS.T}, "transposed"),
        ({"assignment": np.ones((6, 3))}, "as many slots"),
        ({"assignment": 2 * TURNS}, "other than 0 and 1"),
        ({"assignment": 0 * TURNS}, "nobody"),
        ({"assignment": TURNS, "whole_groups": True}, "whole group"),
        ({"assignment": TURNS, "max_users_per_slot": 2}, "max_users_per_slot is exceeded"),
        ({"assignment": np.ones((6, 2)), "max_users_per_group": [2, 1, 2]}, "at group 1 in slots"),
        ({"max_users_per_group": 0}, "max_users_per_group"),
        ({"max_users_per_group": 1.5}, "max_users_per_group"),
        ({"max_users_per_group": [1, 1]}, "each of the 3 groups"),
    ],
)
def test_options_that_contradict_the_problem_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mb.MultiGroupProblem(H, GROUPS, 2, **options)


@pytest.mark.parametrize("make", PROBLEMS.values(), ids=PROBLEMS)
def test_every_problem_takes_groups_frames_and_a_schedule(make):
    options = {"groups": GROUPS, "link": mb.LinkBudget(snr_db=-6)}
    framed = pickle.loads(pickle.dumps(make(max_users_per_group=1, **options)))
    assert "at most 1 user of a group a slot" in repr(framed)
    assert framed.n_groups == 3
    assert np.array_equal(framed.groups, GROUPS)
    result = mb.solve(framed, seed=0, effort="low")
    assert (result.assignment.reshape(3, 2, 2).sum(axis=1) == 1).all()
    given = attrs.evolve(framed, assignment=TURNS)
    assert not given.formulate().decisions.has_choice
    assert np.array_equal(mb.solve(given, seed=0).assignment, TURNS)


def test_unicast_on_all_subbands_costs_what_each_costs_alone():
    bands = gaussian(RNG, 3, 4, 5)
    power = sum(mb.solve(mb.MultiGroupProblem(h, range(4)), seed=0).power for h in bands)
    result = mb.solve(mb.SubbandProblem(bands, groups=range(4), priorities=3), seed=0)
    assert (result.power, result.lower_bound) == pytest.approx((power, power), rel=1e-5)


def test_too_small_frames_are_named_as_the_cause():
    with pytest.raises(mb.InfeasibleError, match="max_users_per_group"):
        mb.solve(mb.MultiGroupProblem(H, GROUPS, max_users_per_group=1))
    with pytest.raises(ValueError, match="max_users_per_group needs groups"):
        mb.MimoProblem(STACK, max_users_per_group=1)


class SetsItFirst(mb.MimoProblem):
    def __init__(self, channels, groups):
        self.groups = groups
        super().__init__(channels)


class SetsItLast(mb.MimoProblem):
    def __init__(self, channels, groups):
        super().__init__(channels)
        self.groups = self.n_groups = groups


@attrs.frozen
class HasItsOwnField(mb.MimoProblem):
    groups: str = "none"
    assignment: str = "mine"


@pytest.mark.parametrize("kind", [SetsItFirst, SetsItLast, HasItsOwnField])
def test_a_subclass_keeps_its_own_meaning_of_a_new_options_name(kind):
    problem = pickle.loads(pickle.dumps(kind(STACK, groups="by floor")))
    assert problem.groups == "by floor"
    assert problem.formulate().streams is None


def test_a_given_schedule_takes_the_methods_for_one_slot(caplog):
    caplog.set_level("DEBUG", "mbqcqp.methods")
    mb.solve(mb.MultiGroupProblem(H, range(6), 2, assignment=TURNS), seed=0)
    assert caplog.text.count("The method Duality applies, and converged") == 2


def test_one_hopeless_slot_proves_the_whole_schedule_infeasible():
    twins = H[[0, 1, 2, 1, 4, 5]]
    problem = mb.MultiGroupProblem(twins, GROUPS, 2, link=LINK, assignment=TURNS)
    with pytest.raises(mb.InfeasibleError, match="interfere") as caught:
        mb.solve(problem, seed=0)
    assert caught.value.proof.verify(problem)
