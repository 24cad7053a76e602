"""Stacked results are feasible, and the same whatever phases and order a solver chose."""

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import ReachableUsers
from mbqcqp.stacking._symmetry import interchangeable_slots
from tests.oracles import gaussian

THREE = gaussian(np.random.default_rng(0), 6, 2, 3)
H, GROUPS = THREE[:, 0], [0, 1, 0, 1, 0, 1]
PLAIN = mb.MultiSlotProblem(H, 3).formulate()
EQUAL_SLOTS = {
    "plain": mb.MultiSlotProblem(H, 3),
    "real": mb.MultiSlotProblem(H.real, 3),
    "real beams": mb.MultiSlotProblem(H, 3, field="real"),
    "twice": mb.MultiSlotProblem(H, 3, priorities=2),
    "limits": mb.MultiSlotProblem(H, 3, antenna_limit=9, max_users_per_slot=3),
    "grid": mb.MultiSlotProblem(H, 3, phase_bits=2, max_active_antennas=2),
    "groups": mb.MultiGroupProblem(H, GROUPS, 3, error_radius=0.01),
    "cells": mb.MultiCellProblem(THREE, GROUPS, [1, 0], n_slots=3),
    "layers": mb.LayeredProblem(H, GROUPS, common_snr_db=-3, n_slots=3),
    "wideband": mb.WidebandProblem(THREE, 3),
    "mimo": mb.MimoProblem(THREE, 3),
}


@pytest.mark.parametrize("name", EQUAL_SLOTS)
def test_phases_and_the_order_of_slots_make_no_difference(name):
    result = mb.solve(EQUAL_SLOTS[name], seed=0, effort="low")
    formulation, rng = result.formulation, np.random.default_rng(0)
    turns = [-1, 1j, -1j] if formulation.is_complex else [1, -1]
    phases = rng.choice(turns, (*formulation.beam_shape[:-1], 1))
    other = attrs.evolve(
        result,
        beamformers=(result.beamformers * phases)[[2, 0, 1]],
        assignment=result.assignment[:, [2, 0, 1]],
    )
    labels = mb.stack([result, other])
    np.testing.assert_allclose(*labels.beamformers, atol=1e-12)
    np.testing.assert_array_equal(*labels.assignment)
    assert labels.beamformers.dtype == result.beamformers.dtype
    assert not formulation.violations(labels.beamformers[1], labels.assignment[1])
    assert formulation.cost(labels.beamformers[1]) == pytest.approx(result.power)


def test_the_form_is_the_documented_one():
    link = mb.LinkBudget(convention="Hw")
    problem = mb.MultiSlotProblem(H, 3, link=link, max_users_per_slot=2)
    labels = mb.stack([mb.solve(problem, seed=1)])
    firsts = labels.assignment[0].argmax(axis=0)
    assert firsts.tolist() == sorted(firsts)
    received = (H[firsts] * labels.beamformers[0]).sum(axis=1)
    np.testing.assert_allclose(received, np.abs(received))
    analog = mb.stack([mb.solve(mb.MultiSlotProblem(H, phase_only=True), seed=0)]).beamformers
    assert analog[0, 0, 0] == pytest.approx(abs(analog[0, 0, 0]))


def test_labels_follow_the_channels_where_an_antenna_fades_out():
    channels = [[[fade, 1j]] for fade in np.linspace(-0.1, 0.1, 11)]
    beams = mb.stack(mb.solve(mb.MultiSlotProblem(h), seed=0) for h in channels).beamformers
    assert np.abs(np.diff(beams, axis=0)).max() < 0.03


@pytest.mark.parametrize(
    ("formulation", "sets"),
    [
        (PLAIN.with_costs([1, 2, 1]), [[0, 2], [1]]),
        (mb.Formulation(demands=[H, H, -H], n_slots=3), [[0, 1], [2]]),
        (PLAIN.with_cap([1e-13, 2e-13, 2e-13], per_slot=True), [[0], [1, 2]]),
        (PLAIN.with_cap(1, slots=[0, 2]), [[0, 2], [1]]),
        (PLAIN.with_cap(1).with_rule(at_most=1, per_user=True), [[0, 1, 2]]),
        (PLAIN.with_cap(1, vectors=H[:3, None], per_slot=True), [[0], [1], [2]]),
        (PLAIN.with_rule(users=[0], slots=[1], at_most=0), [[0, 2], [1]]),
        # A shift by one slot keeps these rules, but no exchange of two slots does.
        (
            PLAIN.with_rule(users=[0, 1], weights=[[1, 0, 0], [0, 1, 0]], at_most=1)
            .with_rule(users=[0, 1], weights=[[0, 1, 0], [0, 0, 1]], at_most=1)
            .with_rule(users=[0, 1], weights=[[0, 0, 1], [1, 0, 0]], at_most=1),
            [[0], [1], [2]],
        ),
    ],
)
def test_only_truly_equal_slots_trade_places(formulation, sets):
    assert sorted(interchangeable_slots(formulation)) == sets


def test_unequal_slots_keep_their_places():
    result = mb.solve(mb.MultiSlotProblem(H, 2, slot_costs=[100, 1]), seed=0)
    assert mb.stack([result]).assignment[0].tolist() == [[False, True]] * 6


def test_failures_are_masked():
    problems = [mb.MultiSlotProblem(H, antenna_limit=limit) for limit in (1e-3, 50)]
    with pytest.raises(mb.BatchError) as failure:
        mb.solve_many(problems, seed=0)
    labels, result = mb.stack(failure.value.results), failure.value.results[1]
    assert labels.solved.tolist() == [False, True]
    np.testing.assert_array_equal(labels.power, [np.nan, result.power])
    np.testing.assert_array_equal(labels.lower_bound, [np.nan, result.lower_bound])
    assert np.isnan(labels.beamformers[0]).all() and not labels.assignment[0].any()
    assert mb.stack([None]).beamformers.shape == (1, 0, 0) and len(mb.stack([])) == 0
    with pytest.raises(TypeError, match="its attribute results"):
        mb.stack(failure.value)


def test_max_min_results_and_skipped_users():
    reachable = ReachableUsers(H * [[1], [0], [1], [1], [1], [1]])
    fewer = reachable.numbered(mb.solve(mb.MultiSlotProblem(reachable.channels), seed=0))
    labels = mb.stack([fewer, mb.maximize_margin(mb.MultiSlotProblem(H), power_budget=2, seed=0)])
    assert labels.assignment[:, 1, 0].tolist() == [False, True]
    assert labels.power[1] == pytest.approx(2) and np.isnan(labels.lower_bound[1])


def test_what_cannot_be_stacked_is_named():
    first, second = (mb.solve(mb.MultiSlotProblem(h), seed=0) for h in (H, H[:4]))
    with pytest.raises(ValueError, match=r"results\[0\] has 6 users.*results\[2\] has 4 users"):
        mb.stack([first, None, second])
    with pytest.raises(TypeError, match=r"results\[1\] must be a Result.*ndarray"):
        mb.stack([first, H])
    with pytest.raises(TypeError, match="a list of results"):
        mb.stack(first)
