"""Counting dimensions: infeasibility, and the fixed costs that cannot be avoided."""

import pickle

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp import io
from mbqcqp.certificate._dimensions import find_shortage, least_fixed_cost
from tests.oracles import gaussian, outer

H = gaussian(np.random.default_rng(0), 6, 12)
LINK = mb.LinkBudget(snr_db=10)


def unicast(n_users, n_on, n_slots=1, link=LINK, **options):
    return mb.MultiGroupProblem(
        H[:n_users], range(n_users), n_slots, link=link, max_active_antennas=n_on, **options
    )


@pytest.mark.parametrize(
    ("n_users", "n_slots", "options", "n_needed"),
    [
        (4, 1, {}, 4),  # 4 * 10 / 11 = 3.6
        (4, 1, {"link": None}, 3),  # The sum is exactly 2, and 2 antennas are too few.
        (6, 2, {}, 3),  # 5.5 in two slots
        (3, 3, {"priorities": 2}, 2),
        (6, 2, {"assignment": (np.arange(6) < 4)[:, None] == [True, False]}, 4),
    ],
)
def test_one_antenna_too_few_is_proved_infeasible(n_users, n_slots, options, n_needed):
    short, enough = (unicast(n_users, n, n_slots, **options) for n in (n_needed - 1, n_needed))
    with pytest.raises(mb.InfeasibleError, match=r"antennas.*max_active_antennas") as caught:
        mb.solve(short, seed=0)
    proof = pickle.loads(pickle.dumps(caught.value)).proof
    assert proof.verify(short)
    assert not proof.verify(enough)
    assert mb.solve(enough, seed=0, effort="low").verify()


def test_the_array_itself_may_be_too_small_for_any_schedule():
    problem = mb.MultiGroupProblem(H[:, :2], range(6), 2, link=LINK)
    for solve in (mb.solve, mb.ExactSolver().solve):
        with pytest.raises(mb.InfeasibleError, match="6 antennas summed over the 2 slots"):
            solve(problem)
    assert mb.evaluate(problem, np.ones((2, 6, 2))).lower_bound == np.inf


def test_interference_that_is_cancelled_takes_no_dimension():
    """With successive cancellation, one antenna carries any number of streams."""
    formulation = unicast(4, 1).formulate()
    successive = formulation.with_streams(range(4), interference=10 * np.tri(4, k=-1))
    weakened = formulation.with_streams(range(4), interference=0.1)
    for lowered in (successive, weakened):
        assert find_shortage(lowered) is None
        assert mb.solve(lowered, seed=0, effort="low").verify()


def test_a_common_stream_takes_no_dimension_and_hides_none():
    def layered(n_on):
        options = {"common_snr_db": 10, "link": LINK, "max_active_antennas": n_on}
        return mb.LayeredProblem(H[:3], range(3), **options).formulate()

    assert find_shortage(layered(2)) is not None
    assert find_shortage(layered(3)) is None
    assert mb.solve(layered(3), seed=0, effort="low").verify()


def test_rate_splitting_is_not_held_to_the_count():
    shared = mb.RateSplittingProblem([[1.0], [1.0]], range(2))
    assert find_shortage(shared.formulate()) is None
    assert mb.evaluate(shared, [[0], [0], [3**0.5]]).feasible  # The common stream carries all.


def test_no_beams_beat_the_count_whatever_the_rank_of_the_demands():
    rng = np.random.default_rng(1)
    for rank in (1, 1, 2, 3) * 5:
        covariances = outer(gaussian(rng, 5, rank, 3)).sum(axis=1)
        beams = 1e3 * np.linalg.eigh(covariances)[1][..., -1] * [1, 1, 0]
        heard = np.einsum("ga,iab,gb->ig", beams.conj(), covariances, beams).real
        link = mb.LinkBudget(snr=heard.diagonal() / (1 + heard.sum(axis=1) - heard.diagonal()))
        problem = mb.CovarianceProblem(
            covariances, groups=range(5), link=link, max_active_antennas=2
        )
        assert find_shortage(problem.formulate()) is None


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({}, 1 + 2),  # Six users need six antennas, which two cells have.
        ({"n_slots": 2}, 1 + 1),
        ({"n_slots": 2, "priorities": 2}, 2 * (1 + 2)),
        ({"cells": [0, 0, 2, 2, 3, 3]}, 1 + 3 + 4),
        ({"cell_costs": [0, 5, 5, 5]}, 5),
        ({"cell_costs": [0, 0, 5, 5]}, 0),
    ],
)
def test_the_cells_that_must_be_on(options, cost):
    options = {"cell_costs": [1, 2, 3, 4], "link": LINK} | options
    problem = mb.MultiCellProblem(H.reshape(6, 4, 3), range(6), **options)
    assert least_fixed_cost(problem.formulate()) == pytest.approx(cost)


@pytest.mark.parametrize("solver", [mb.Solver(), mb.ExactSolver(gap=0.9), mb.ExactSolver()])
def test_the_fixed_costs_are_in_the_bound_and_are_checked(solver, tmp_path):
    problem = mb.MultiCellProblem(10 * H.reshape(6, 4, 3), range(6), link=LINK, cell_costs=7)
    io.save_result(solver.solve(problem, seed=0), tmp_path / "cells.npz")
    result = io.load_result(tmp_path / "cells.npz")
    certificate = result.certificate
    assert 14 < result.lower_bound <= result.power < 21
    assert result.verify()
    assert mb.evaluate(problem, result).lower_bound > 14
    assert not attrs.evolve(certificate, fixed_cost_bound=14.001).verify(problem)
    assert not attrs.evolve(certificate, fixed_cost_bound=0).verify(problem)
    assert not certificate.verify(attrs.evolve(problem, cell_costs=6.9))
