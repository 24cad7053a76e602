import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._scaled import scale
from mbqcqp.rounders._annealing import annealer as _annealer
from mbqcqp.rounders._polish.point import ROUGH
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._sets.judge import PolishJudge
from mbqcqp.rounders._sets.local_search import LocalSearch
from tests.oracles import gaussian


def power(problem, effort="normal"):
    return mb.Solver(rounder=mb.AnnealingRounder(effort=effort)).solve(problem, seed=0).power


def test_polish_never_makes_feasible_beams_worse():
    problem = mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 30, 6), 3, priorities=2)
    for rounder in (mb.GaussianRounder(), mb.AnnealingRounder()):
        result = mb.Solver(rounder=rounder).solve(problem, seed=0)
        polished = mb.polish(problem, result.beamformers)
        assert not problem.formulate().violations(polished.beamformers, polished.assignment)
        assert np.linalg.norm(polished.beamformers) ** 2 <= result.power * (1 + 1e-9)


def test_polish_recovers_from_beams_that_miss_users():
    problem = mb.MultiSlotProblem([[1.0, 0], [0, 1.0], [0, -1.0]], 1)
    for start in ([[1.0, 0]], [[0.0, 0.0]]):
        assert np.linalg.norm(mb.polish(problem, start).beamformers) ** 2 == pytest.approx(2)


def test_a_move_leaves_a_point_that_the_polish_cannot():
    channels = np.array([[1, 0], [1, 0.1], [0, 1], [0.1, 1]], dtype=complex)
    polisher = Polisher(scale(mb.Formulation(demands=channels, n_slots=2)), mb.Control(rng=0))
    schedule = np.array([[1, 0], [1, 0], [0, 1], [0, 1]], dtype=bool)
    stuck = polisher.descend(
        np.array([[[1, -30 + 0j]], [[0, 1]]]), schedule, ROUGH._replace(max_steps=1)
    )
    assert stuck.power > 10
    assert LocalSearch(PolishJudge(polisher)).run(
        stuck, 40, is_thorough=False
    ).power == pytest.approx(2, rel=0.01)


def test_more_slots_do_not_cost_more():
    channels = gaussian(np.random.default_rng(2), 30, 60)
    assert power(mb.MultiSlotProblem(channels, 4)) <= 1.003 * power(
        mb.MultiSlotProblem(channels, 1)
    )


def test_more_effort_finds_less_power():
    problem = mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 90, 8), 4)
    assert power(problem, "high") < 0.999 * power(problem, "low")


def test_a_tight_relaxation_needs_no_annealing(monkeypatch):
    monkeypatch.delattr(_annealer, "Landscape")
    result = mb.Solver().solve(mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 3, 6)), seed=0)
    assert result.status is mb.Status.OPTIMAL
