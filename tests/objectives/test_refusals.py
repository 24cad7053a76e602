"""An objective that cannot be served is refused with its cause."""

import numpy as np
import pytest

import mbqcqp as mb

PAIR = mb.MultiGroupProblem(np.eye(2), [0, 1], link=mb.LinkBudget(snr_db=10))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mb.SumRate(1, weights=[1, -1]), "weights must not be negative"),
        (lambda: mb.MaxMinRate(1, weights=[0, 0]), "weights are all zero"),
        (lambda: mb.SumRate(1, weights=[1, np.nan]), "weights"),
        (lambda: mb.ProportionalFairness(1, weights=[1, 1, 1]), "3 entries, but .* 2 groups"),
        (lambda: mb.SumRate(-3), "power_budget"),
        (lambda: mb.EnergyEfficiency(1, circuit_power=0), "circuit_power"),
        (mb.SumRate, "power_budget is missing"),
        (mb.MaxMargin, "power_budget is missing"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        mb.solve(PAIR, objective=make())


@pytest.mark.parametrize(("objective", "hint"), [(mb.SumRate, "Call it"), ("sum", "such as")])
def test_what_is_no_objective(objective, hint):
    with pytest.raises(TypeError, match=f"objective must be an Objective.*{hint}"):
        mb.solve(PAIR, objective=objective)


def test_limits_that_leave_an_antenna_a_direction_or_a_slot_free_are_no_budget():
    two_slots = mb.MultiSlotProblem(np.eye(2), 2).formulate()
    for free in ({"antennas": [0]}, {"vectors": [[1, 1]]}, {"slots": [1]}):
        with pytest.raises(ValueError, match="power_budget is missing"):
            mb.solve(two_slots.with_cap(1, **free), objective=mb.MaxMargin())
    turned = two_slots.with_cap(4, vectors=[[1, 1], [1, -1]], separately=True)
    assert mb.solve(turned, objective=mb.MaxMargin(), seed=0).value == pytest.approx(2, rel=1e-3)


def test_targets_that_cannot_be_kept():
    with pytest.raises(mb.NoSolutionFoundError, match=r"keep_targets.* at least (20|19\.9)"):
        mb.solve(PAIR, objective=mb.SumRate(19, keep_targets=True))
    drowned = mb.MultiGroupProblem([[1.0], [1.0]], [0, 1], link=PAIR.link)
    with pytest.raises(mb.InfeasibleError) as raised:
        mb.solve(drowned, objective=mb.SumRate(19, keep_targets=True))
    assert raised.value.proof.verify(drowned)


@pytest.mark.parametrize(
    "stage", [{"rounder": mb.GaussianRounder()}, {"relaxation": mb.PicosSDPRelaxation()}]
)
def test_a_stage_that_cannot_serve_the_rates_is_named(stage):
    [name] = [type(one).__name__ for one in stage.values()]
    with pytest.raises(ValueError, match=f"{name} cannot serve SumRate"):
        mb.Solver(**stage).solve(PAIR, objective=mb.SumRate(1))


@pytest.mark.parametrize(
    ("utility", "gradient", "message"),
    [
        (lambda r: (r**2).sum(), lambda r: 2 * r, "not concave"),
        (lambda r: np.log(r).sum(), lambda r: 2 / r, "not the derivative"),
        (lambda r: -r.sum(), lambda r: -np.ones(2), "must never fall"),
        (np.sqrt, lambda r: 0.5 / np.sqrt(r), "must return one number"),
    ],
)
def test_a_utility_that_would_make_the_bound_false(utility, gradient, message):
    methods = {"utility": staticmethod(utility), "gradient": staticmethod(gradient)}
    with pytest.raises(ValueError, match=message):
        mb.solve(PAIR, objective=type("Mine", (mb.RateUtility,), methods)(5))


def test_an_objective_without_a_search_is_for_evaluate_alone():
    class Peak(mb.Objective):
        def value(self, formulation, beamformers, assignment):
            return np.abs(beamformers).max()

    assert mb.evaluate(PAIR, 4 * np.eye(2), objective=Peak()).value == 4
    with pytest.raises(TypeError, match="Subclass RateUtility"):
        mb.solve(PAIR, objective=Peak())
