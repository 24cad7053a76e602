"""Problems within the stated sizes that cannot fit the memory or the time limit."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._support import memory
from tests.oracles import gaussian


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "memory_at_hand", lambda: 2**28)


def many_slots():
    return mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 8000, 2), 1000)


@pytest.mark.parametrize(
    "solve", [mb.solve, mb.ExactSolver(time_limit=None).solve, mb.StructuredRelaxation().solve]
)
def test_too_little_memory_is_refused_by_name(solve, small_machine):
    with pytest.raises(ValueError, match=r"8,000 users in 1,000 slots, would need about 1\.9 GiB"):
        solve(many_slots())


def test_limits_on_very_many_antennas_are_refused_as_they_are_stated(small_machine):
    with pytest.raises(ValueError, match="on 4,096 antennas would need"):
        mb.MultiSlotProblem(np.ones((2, 4096)), 1, antenna_limit=1)


def test_too_short_a_time_limit_is_refused_by_name():
    with pytest.raises(ValueError, match=r"time_limit is too short.*8,000 users in 1,000 slots"):
        mb.solve(many_slots(), time_limit=1)
    with pytest.raises(ValueError, match="time_limit is too short"):
        mb.maximize_margin(many_slots(), power_budget=1, solver=mb.Solver(time_limit=1))


def test_no_time_limit_is_too_short_for_an_ordinary_problem():
    problem = mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 2000, 64), 4)
    assert mb.solve(problem, time_limit=1e-9, seed=0).verify()


def test_the_memory_at_hand_is_a_sane_number():
    assert memory.memory_at_hand() > 2**27


def test_cells_in_equal_slots_keep_one_copy_of_the_relaxed_solution():
    channels = np.random.default_rng(0).standard_normal((4, 2, 3))
    problem = mb.MultiCellProblem(channels, [0, 0, 1, 1], [0, 1], n_slots=50)
    factors = mb.StructuredRelaxation().solve(problem).factors
    assert len(factors) == 50 and np.shares_memory(factors[0], factors[-1])
