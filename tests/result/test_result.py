import pickle

import attrs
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


@pytest.mark.parametrize(
    ("problem", "formula"),
    [
        (
            mb.MultiGroupProblem(np.eye(2), [0, 1], link=mb.LinkBudget(convention="Hw")),
            "|(H w_g)_i|^2 / (noise_i + sum_(j != g) |(H w_j)_i|^2) >= sinr_i",
        ),
        (
            mb.Formulation(demands=np.eye(2), n_slots=1).with_streams([0, 1], interference=2),
            "(1 + weight_i sum_(j != g) |h_i^H w_j|^2) >= 1",
        ),
        (mb.WidebandProblem([np.eye(2)]), "|h_ik^H w|^2 >= 1, on every subcarrier k"),
        (mb.MimoProblem([np.eye(2)], link=mb.LinkBudget(convention="Hw")), "||H_i w||^2 / noise_i"),
    ],
)
def test_the_summary_states_the_model(problem, formula):
    assert formula in str(mb.solve(problem, seed=0))


def test_the_summary_goes_by_group():
    problem = mb.MultiGroupProblem(np.diag([1.0, 0.5]), [1, 0], link=mb.LinkBudget(snr_db=10))
    text = str(mb.solve(problem, seed=0))
    assert "Group 0      power 40 in slot 0; SINR 10.00 to 10.00 dB; users 1\n" in text
    fair = str(mb.maximize_margin(problem, power_budget=5, seed=0))
    assert "common margin -10.00 dB, and at most -10.00 dB, proved; within" in fair


def test_the_table_for_notebooks_keeps_text_as_text():
    result = mb.solve(mb.TwoSlotProblem([[1, 1j]]), seed=0)
    page = attrs.evolve(result, timings={"<b>mine</b>": 1.0})._repr_html_()
    assert "&lt;b&gt;mine&lt;/b&gt; 1.000 s" in page
    assert "&gt;= 1" in page
