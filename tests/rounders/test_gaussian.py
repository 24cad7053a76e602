import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mbqcqp as mb
from mbqcqp._scaled import scale
from mbqcqp.rounders._scheduling.scheduler import Scheduler
from tests.oracles import gaussian, outer


def schedule_for(fractions, priorities):
    fractions = np.array(fractions)
    formulation = mb.Formulation(
        demands=np.ones((len(fractions), 1)), n_slots=fractions.shape[1], priorities=priorities
    )
    return Scheduler(scale(formulation), mb.Control()).near(fractions, 1)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=8).filter(lambda row: sum(row) >= 1))
def test_lemma_1(row):
    for priority in range(1, int(sum(row)) + 1):
        chosen = np.array(row)[schedule_for([row], priority)[0]]
        assert len(chosen) == priority
        assert chosen.min() >= 1 / (len(row) - priority + 1) - 1e-12


def test_ties_give_exactly_the_priority_and_go_to_the_lowest_slot():
    schedule = schedule_for([[0.5] * 4, [0.25] * 4, [0.2, 0.6, 0.6, 0.6]], [2, 1, 2])
    assert schedule.astype(int).tolist() == [[1, 1, 0, 0], [1, 0, 0, 0], [0, 1, 1, 0]]


@pytest.mark.parametrize("is_complex", [False, True])
def test_samples_have_the_relaxed_covariance(is_complex):
    rng = np.random.default_rng(0)
    covariances = outer(gaussian(rng, 2, 2, 3, is_complex=is_complex)).sum(axis=1)
    relaxed = mb.RelaxedSolution.from_covariances(covariances, fractions=[], multipliers=[])
    samples = relaxed.sample(200_000, rng)
    assert np.iscomplexobj(samples) == is_complex
    assert np.allclose(outer(samples).mean(axis=0), covariances, atol=0.04)
    assert np.allclose(samples[:, 0].T @ samples[:, 1].conj() / len(samples), 0, atol=0.04)
    if is_complex:  # circular symmetry
        assert np.allclose(samples[:, 0].T @ samples[:, 0] / len(samples), 0, atol=0.04)


def test_the_rounder_is_table_2_written_as_a_loop():
    rng = np.random.default_rng(0)
    problem = mb.MultiSlotProblem(gaussian(rng, 9, 3), 2)
    fractions = np.tile([[0.6, 0.4], [0.3, 0.7], [0.5, 0.5]], (3, 1))
    relaxed = attrs.evolve(mb.StructuredRelaxation().solve(problem), fractions=fractions)
    first_slot = fractions[:, 0] >= 0.5
    powers = [
        sum(
            np.linalg.norm(draw) ** 2 / np.abs(problem.channels[users].conj() @ draw).min() ** 2
            for draw, users in zip(trial, (first_slot, ~first_slot))
        )
        for trial in relaxed.sample(50, np.random.default_rng(5))
    ]
    control = mb.Control(rng=np.random.default_rng(5))
    candidate = mb.GaussianRounder(n_samples=50).round(problem.formulate(), relaxed, control)
    assert np.linalg.norm(candidate.beamformers) ** 2 == pytest.approx(min(powers))
    assert np.array_equal(candidate.assignment[:, 0], first_slot)


def test_an_empty_slot_gets_the_zero_beam():
    problem = mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 6, 3), 3)
    result = mb.Solver(rounder=mb.GaussianRounder()).solve(problem, seed=0)
    assert not result.assignment[:, 1:].any()
    assert not result.beamformers[1:].any()
