"""Each hint of an error, followed as it is written, does what was asked."""

import re

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp import io
from mbqcqp._support import slips
from tests.oracles import gaussian

H, GROUPS = gaussian(np.random.default_rng(0), 4, 6), [0, 0, 1, 1]
PROBLEM = mb.MultiGroupProblem(H, GROUPS)
# What stands for the dots after each option, and for each bare name.
VALUES = {
    "effort": "low",
    "n_samples": 5,
    "gap": 0.5,
    "rounder": mb.GaussianRounder(n_samples=5),
    "relaxation": mb.StructuredRelaxation(),
    "time_limit": 9,
    "channels": H,
    "groups": GROUPS,
    "n_slots": 2,
    "n_served": 3,
    "common_snr_db": -5,
    "whole_groups": True,
    "max_users_per_group": 1,
    "cells": [0, 1],
    "cell_costs": 1,
    "cell_power_limit": 9,
    "priorities": 2,
    "power_budget": 9,
    "weights": [1, 2],
    "circuit_power": 1,
    "problem": PROBLEM,
}


def hint(call, *arguments, **keywords):
    with pytest.raises((TypeError, ValueError)) as caught:
        call(*arguments, **keywords)
    return str(caught.value)


def followed(message, **values):
    """The first call that the message spells out, after its first sentence."""
    call = re.search(r"[\w.]+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)", message.split(". ", 1)[1])[
        0
    ]
    names = {name: getattr(mb, name) for name in mb.__all__} | {"mbqcqp": mb}
    return eval(re.sub(r"(\w+)=\.\.\.", r"\1=\1", call), names, VALUES | values)


@pytest.mark.parametrize("name", slips._PROBLEMS)
def test_an_option_of_another_problem_leads_to_one_that_has_it(name):
    channels = H.reshape(4, 2, 3) if name.startswith("cell") else H
    problem = followed(hint(mb.MultiSlotProblem, H, **{name: VALUES[name]}), channels=channels)
    assert np.all(getattr(problem, name) == VALUES[name])
    assert problem.formulate().n_streams > 1


@pytest.mark.parametrize("name", slips._SOLVERS)
def test_an_option_of_the_solver_does_not_lose_the_objective(name):
    message = hint(mb.maximize_margin, PROBLEM, power_budget=9, **{name: VALUES[name]})
    assert "give solver=" in message
    assert mb.maximize_margin(PROBLEM, power_budget=9, solver=followed(message), seed=0).verify()


@pytest.mark.parametrize("name", slips._OBJECTIVES)
def test_an_option_of_the_objective_leads_to_one_that_has_it(name):
    objective = followed(hint(mb.solve, PROBLEM, **{name: 1}))
    assert np.all(getattr(objective, name) == VALUES.get(name, True))
    assert mb.solve(PROBLEM, objective=objective, effort="low", seed=0).power <= 9.001


def test_an_option_that_a_class_lacks_is_not_taken_for_a_typo():
    assert followed(hint(mb.TwoSlotProblem, H, priorities=2)).priorities.tolist() == [2] * 4
    assert "Leave it out" in hint(mb.SubbandProblem, [H, H], n_slots=2)
    assert "belongs to the problem" in hint(mb.solve, PROBLEM, n_slots=2)
    assert "with_rule(users=[...], at_least=1, per_user=True)" in hint(
        mb.AdmissionProblem, H, 1, priorities=[0, 0, 0, 1]
    )
    insisting = (
        mb.AdmissionProblem(H, 1).formulate().with_rule(users=[3], at_least=1, per_user=True)
    )
    assert mb.solve(insisting, seed=0).assignment[3].all()


@pytest.mark.parametrize(
    ("kind", "zeros"),
    [
        (mb.SubbandProblem, np.s_[:, 1]),
        (mb.MimoProblem, np.s_[1]),
        (mb.WidebandProblem, np.s_[1, 0]),
    ],
)
def test_users_without_a_channel_are_left_out_along_the_axes_named(kind, zeros):
    channels = H.reshape(4, 3, 2).copy()
    channels[zeros] = 0
    axes = {name: int(axis) for name, axis in re.findall(r"(\w+_axis)=(\d)", hint(kind, channels))}
    reachable = io.ReachableUsers(channels, **axes)
    assert reachable.skipped.tolist() == [1]
    assert kind(reachable.channels).n_users == len(reachable.users)


@pytest.mark.parametrize("groups", [[0, 0, 2, 2], [1, 1, 3, 3]])
def test_labels_with_gaps_are_numbered_anew(groups):
    message = hint(mb.MultiGroupProblem, H, groups)
    assert "subtract 1" not in message
    mended = eval(re.search(r"numpy\S+ \S+", message)[0], {"numpy": np, "groups": groups})
    assert mb.MultiGroupProblem(H, mended).groups.tolist() == GROUPS


def test_a_design_without_users_can_be_stated_as_advised():
    formulation = followed(
        hint(mb.MultiSlotProblem, np.zeros((0, 3))).split(". ", 1)[1], numpy=np, n_antennas=3
    )
    assert mb.solve(formulation.with_floor(2, antennas=[0]), seed=0).power == pytest.approx(2)
