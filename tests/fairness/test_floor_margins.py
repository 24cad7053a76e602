import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import load_result, save_result
from tests.oracles import gaussian


def sensing(seed=0, **options):
    rng = np.random.default_rng(seed)
    users = mb.MultiGroupProblem(
        gaussian(rng, 3, 6), range(3), link=mb.LinkBudget(snr_db=8), **options
    )
    targets = np.exp(1j * np.pi * np.outer([-0.5, 0.3], np.arange(6)))
    return users.formulate().with_floor([1, 2], vectors=targets, separately=True), targets


def test_what_the_user_leaves_of_the_budget_goes_to_the_floor():
    problem = mb.Formulation(demands=[[0.5, 0]], n_slots=1).with_floor(2.0, antennas=[1])
    fair = mb.maximize_margin(problem, power_budget=10, of="floors", seed=0)
    assert [fair.margin, fair.upper_bound] == pytest.approx([3, 3], rel=1e-3)
    assert fair.margin <= 3 * (1 + 1e-8) <= fair.upper_bound * (1 + 2e-8)


@pytest.mark.parametrize(
    "options", [{}, {"antenna_limit": 3.5}, {"error_radius": 0.05}, {"n_slots": 2}]
)
def test_the_targets_hold_while_the_floors_rise(options, tmp_path):
    problem, targets = sensing(**options)
    fair = mb.maximize_margin(problem, power_budget=20, of="floors", seed=0)
    beams = fair.beamformers.reshape(-1, 6)
    assert ((np.abs(beams @ targets.conj().T) ** 2).sum(axis=0) / [1, 2]).min() == pytest.approx(
        fair.margin
    )
    assert problem.gains(fair.beamformers)[fair.assignment].min() >= 1 - 1e-8
    assert np.linalg.norm(beams) ** 2 <= 20 * (1 + 1e-8)
    assert fair.upper_bound < (1.01 if "n_slots" not in options else 1.2) * fair.margin
    save_result(fair, tmp_path / "floors.npz")
    assert load_result(tmp_path / "floors.npz").verify()


def test_a_lower_bound_than_the_proved_one_is_refused():
    fair = mb.maximize_margin(sensing()[0], power_budget=20, of="floors", seed=0)
    assert fair.verify()
    assert not attrs.evolve(fair, margin=0.9 * fair.margin, upper_bound=0.99 * fair.margin).verify()


def test_a_budget_too_small_for_the_targets_says_so():
    with pytest.raises(mb.NoSolutionFoundError, match="The targets alone need"):
        mb.maximize_margin(sensing()[0], power_budget=0.1, of="floors")


def test_it_needs_floors():
    with pytest.raises(ValueError, match="has none"):
        mb.maximize_margin(mb.TwoSlotProblem(np.eye(2)), power_budget=1, of="floors")
