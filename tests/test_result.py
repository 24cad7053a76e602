import pickle

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian


def test_the_summary_shows_what_a_reader_needs():
    problem = mb.MultiSlotProblem([[1.0], [2.0]], 3, priorities=[1, 2])
    text = str(mb.Solver().solve(problem, seed=0))
    assert "2 users, 1 antenna, 3 slots, real" in text
    assert "Power        1.25\n" in text
    assert "Lower bound  1, proved" in text
    assert "25.000 % (0.969 dB)" in text
    assert "power 1; users 0, 1" in text
    assert "empty" in text
    assert "|h_i^H w|^2 >= 1" in text
    assert "relaxation 0." in text
    assert "rounding 0." in text


def test_costs_and_left_out_users_are_named():
    problem = mb.AdmissionProblem(np.diag([1.0, 0.1]), n_served=1, slot_costs=3)
    result = mb.Solver().solve(problem, seed=0)
    assert (result.power, *result.slot_powers) == pytest.approx((3, 1))
    assert "Not served   users 1" in str(result)
    assert "Cost         3," in str(result)
    assert result.power_dbm is None


def test_results_are_frozen_short_and_pickle():
    problem = mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 40, 3))
    result = mb.Solver().solve(problem, seed=0)
    for array in (result.beamformers, result.assignment, result.certificate.multipliers):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    assert max(len(repr(item)) for item in (problem, result, result.certificate)) < 100
    copy = pickle.loads(pickle.dumps(result))
    assert copy.power == result.power
    assert copy.verify(pickle.loads(pickle.dumps(problem)))
