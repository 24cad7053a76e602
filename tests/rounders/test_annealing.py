import numpy as np
import pytest
from scipy import optimize

import mbqcqp as mb
from mbqcqp.formulation._scaled import scale
from mbqcqp.rounders import _search
from mbqcqp.rounders._anneal import Annealer
from mbqcqp.rounders._least_distance import least_distance
from mbqcqp.rounders._moves import improve
from mbqcqp.rounders.polishing import ROUGH, Polisher
from tests.oracles import gaussian


def power(problem, effort="normal"):
    return mb.Solver(rounder=mb.AnnealingRounder(effort=effort)).solve(problem, seed=0).power


@pytest.mark.parametrize("exponent", [1.0, 2.5])
def test_the_soft_margin_solves_its_equation(exponent):
    priorities = np.array([1, 2, 3, 4, 2])
    scaled = scale(mb.Formulation(demands=np.ones((5, 1)), n_slots=4, priorities=priorities))
    logs = 2 * np.random.default_rng(0).standard_normal((4, 20, 5)).astype(np.float32)
    margins = Annealer(scaled, 0, 0)._user_margins(logs.copy(), exponent)[0]

    def served(at):
        return np.minimum(1, np.exp(exponent * (logs - at))).sum(axis=0)

    assert np.allclose(served(margins), priorities, atol=1e-4)
    assert (served(margins + 0.01) < priorities).all()


@pytest.mark.parametrize("n_rows", [3, 10, 80])
def test_least_distance_against_a_general_optimiser(n_rows):
    rng = np.random.default_rng(n_rows)
    rows, rhs = rng.standard_normal((n_rows, 6)), rng.random(n_rows)
    rows *= np.sign(rows[:, :1])
    x = least_distance(rows, rhs, rhs > 0.5, rhs > 0.4) @ rows
    constraint = {"type": "ineq", "fun": lambda v: rows @ v - rhs, "jac": lambda v: rows}
    general = optimize.minimize(lambda v: v @ v, x + 1, constraints=constraint, tol=1e-10)
    assert x @ x == pytest.approx(general.fun)
    assert (rows @ x >= rhs - 1e-9).all()


def test_contradictory_rows_have_no_least_distance():
    everything = np.ones(2, dtype=bool)
    assert least_distance(np.array([[1.0], [-1.0]]), np.ones(2), everything, everything) is None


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


def test_a_local_move_leaves_a_point_that_the_polish_cannot():
    scaled = scale(mb.TwoSlotProblem([[1.0, 0], [1.0, 0.1], [0, 1.0], [0.1, 1.0]]).formulate())
    polisher = Polisher(scaled, mb.Control(), None)
    schedule = np.array([[1, 0], [1, 0], [0, 1], [0, 1]], dtype=bool)
    stuck = polisher.polish(np.array([[1.0, -30], [0, 1]]), ROUGH, schedule)
    moved = improve(polisher, stuck, 10, 40, 0)
    assert stuck.power > 10
    assert moved.power == pytest.approx(2)


def test_more_slots_do_not_cost_more():
    channels = gaussian(np.random.default_rng(2), 30, 60)
    assert power(mb.MultiSlotProblem(channels, 4)) <= 1.003 * power(
        mb.MultiSlotProblem(channels, 1)
    )


def test_more_effort_finds_less_power():
    problem = mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 90, 8), 4)
    assert power(problem, "high") < 0.999 * power(problem, "low")


def test_a_tight_relaxation_needs_no_annealing(monkeypatch):
    monkeypatch.delattr(_search, "Annealer")
    result = mb.Solver().solve(mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 3, 6)), seed=0)
    assert result.status is mb.Status.OPTIMAL
