import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.fairness._bracket import TargetsBracket
from mbqcqp.fairness._searching import follow_beams
from tests.oracles import gaussian, variant


def test_without_caps_the_margin_is_the_budget_over_the_least_power():
    problem = mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 10, 3))
    least = mb.Solver().solve(problem, seed=0)
    fair = mb.maximize_margin(problem, power_budget=7, seed=0)
    assert fair.margin == pytest.approx(7 / least.power)
    assert fair.upper_bound == pytest.approx(7 / least.certificate.lower_bound)
    assert fair.verify(problem)


@pytest.mark.parametrize("scale", [1e-6, 1.0])
@pytest.mark.parametrize(
    ("budget", "margin"),
    [(0.5, 2.5), (1.6, (2 + 0.6**0.5) ** 2), (2.0, 9.0), (100.0, 9.0)],
)
def test_one_user_under_antenna_limits(budget, margin, scale):
    problem = mb.MultiSlotProblem([[2.0 * scale, scale]], 1, antenna_limit=1)
    fair = mb.maximize_margin(problem, power_budget=budget, seed=0)
    assert fair.margin == pytest.approx(margin * scale**2, rel=3e-3, abs=0)
    assert fair.upper_bound == pytest.approx(margin * scale**2, rel=1e-5, abs=0)
    assert fair.verify(problem)


@pytest.mark.parametrize("name", ["antenna", "interference", "everything"])
def test_against_the_relaxation_and_enumeration(name):
    problem, statement = variant(name, np.random.default_rng(2))
    budget = statement.optimum()  # so that the best margin is 1
    fair = mb.maximize_margin(problem, power_budget=budget, seed=0)
    assert fair.verify(problem)
    assert fair.margin == pytest.approx(1, rel=0.01)
    statement.demands = statement.demands / fair.upper_bound
    assert statement.relaxation() == pytest.approx(budget, rel=1e-5)


def test_false_claims_do_not_verify():
    problem = mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 6, 3), antenna_limit=1)
    fair = mb.maximize_margin(problem, power_budget=4, seed=0)
    assert not attrs.evolve(fair, upper_bound=0.999 * fair.upper_bound).verify(problem)
    assert not attrs.evolve(fair, multipliers=1.001 * fair.multipliers).verify(problem)
    for change in ({"margin": 1.001 * fair.margin}, {"beamformers": 1.001 * fair.beamformers}):
        with pytest.raises(ValueError, match="infeasible"):
            attrs.evolve(fair, **change)
        assert not attrs.evolve(fair, formulation=None, **change).verify(problem)


@pytest.mark.parametrize("budget", [0, -1, np.inf, np.nan])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(ValueError, match="power_budget"):
        mb.maximize_margin(mb.TwoSlotProblem([[1]]), power_budget=budget)


@pytest.mark.parametrize("limit", [1e-3, 1e-9])
def test_a_tight_interference_limit_costs_only_its_direction(limit):
    problem = mb.MultiSlotProblem(
        [[1.0, 1]], 1, protected_channels=[1, 0], interference_limit=limit
    )
    fair = mb.maximize_margin(problem, power_budget=10, seed=0)
    assert fair.margin == pytest.approx((limit**0.5 + (10 - limit) ** 0.5) ** 2, rel=3e-3)
    assert fair.verify(problem)


def test_a_budget_far_beyond_the_caps():
    problem = mb.MultiSlotProblem([[2.0, 1]], 1, antenna_limit=1)
    fair = mb.maximize_margin(problem, power_budget=1e90, seed=0)
    assert (fair.margin, fair.upper_bound) == pytest.approx((9, 9), rel=3e-3)


def test_infeasible_rules_are_proved_for_the_problem_with_its_caps():
    problem = mb.MultiSlotProblem(np.eye(2), 1, max_users_per_slot=1, antenna_limit=1)
    with pytest.raises(mb.InfeasibleError) as caught:
        mb.maximize_margin(problem, power_budget=1)
    assert caught.value.proof.verify(problem)


@pytest.mark.parametrize("budget", [4.0, 4.001, 50.0])
def test_a_power_that_an_equality_pins_does_not_end_the_search(budget):
    """Two orthogonal users share a power of exactly 4, so each gets an SINR of 2."""
    problem = mb.MultiGroupProblem(np.eye(2) + 0j, [0, 1]).formulate().with_cap(4).with_floor(4)
    bracket = TargetsBracket(problem, budget, mb.Control(rng=0))
    follow_beams(bracket, np.diag([0.3, 3.91**0.5])[None] + 0j, np.ones((2, 1), bool), 0.05)
    assert bracket.margin == pytest.approx(2, rel=1e-3)
