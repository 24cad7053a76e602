import itertools

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._scaled import scale
from mbqcqp.rounders._scheduling.proposals import Proposer
from mbqcqp.rounders._scheduling.scheduler import Scheduler
from tests.oracles import gaussian


def proposed(formulation, count=5):
    scaled = scale(formulation)
    scheduler = Scheduler(scaled, mb.Control(rng=0))
    start = scheduler.near(np.zeros(scaled.decisions.reachable.shape), 4)
    found = [] if start is None else Proposer(scheduler).proposals(start, count)
    return [schedule[scaled.decisions.of_users] for schedule in found]


def conflicts(channels, groups, assignment, exponent):
    unit = channels / np.linalg.norm(channels, axis=1, keepdims=True)
    cosines = abs(unit @ unit.conj().T) ** 2 * (groups[:, None] != groups)
    return np.einsum("iq,ij,jq", assignment, (cosines / (1 - cosines)) ** exponent, assignment)


def test_the_first_proposal_has_the_least_conflicts_of_all_frames():
    channels, groups = gaussian(np.random.default_rng(0), 12, 3), np.arange(12) // 4
    frames = mb.MultiGroupProblem(channels, groups, 2).formulate()
    for group in range(3):
        frames = frames.with_rule(users=np.flatnonzero(groups == group), at_most=2, per_slot=True)
    halves = set(itertools.permutations([0, 0, 1, 1]))
    every = [np.eye(2)[np.ravel(slots)] for slots in itertools.product(halves, repeat=3)]
    least = min(conflicts(channels, groups, one, 2) for one in every)
    assert conflicts(channels, groups, proposed(frames)[0] * 1.0, 2) == pytest.approx(least)


@pytest.mark.parametrize("seed", range(12))
def test_proposals_keep_priorities_bundles_and_rules(seed):
    rng = np.random.default_rng(seed)
    groups, priorities = np.arange(24) % 8, rng.integers(1, 3, 24)
    formulation = mb.MultiGroupProblem(
        gaussian(rng, 24, 4), groups, 4, priorities=priorities, whole_groups=bool(seed % 2)
    ).formulate()
    loads = rng.uniform(1, 3, 24)
    formulation = formulation.with_rule(weights=loads, at_most=0.65 * loads.sum(), per_slot=True)
    formulation = formulation.with_rule(users=[0, 1, 2], slots=[3], at_least=2)
    found = proposed(formulation)
    assert len(found) > 1
    for assignment in found:
        assert (assignment.sum(axis=1) >= priorities).all()
        assert (loads @ assignment <= 0.65 * loads.sum()).all()
        assert assignment[:3, 3].sum() >= 2
        assert seed % 2 == 0 or (assignment == assignment[groups]).all()


def test_admission_takes_the_orthogonal_users():
    channels = np.vstack([1 + 0.3 * gaussian(np.random.default_rng(0), 9, 3), np.eye(3)])
    admission = mb.AdmissionProblem(channels, n_served=3).formulate().with_streams(np.arange(12))
    assert np.flatnonzero(proposed(admission)[0]).tolist() == [9, 10, 11]


def test_rules_that_no_schedule_meets_give_no_proposal():
    problem = mb.MultiGroupProblem(np.eye(3), [0, 1, 2], 2, max_users_per_slot=1)
    assert proposed(problem.formulate()) == []
