"""The summary's bound for the schedule and the switches that were chosen."""

import re

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian

H, LINK = gaussian(np.random.default_rng(0), 6, 6), mb.LinkBudget(snr_db=5)
PROBLEMS = {
    "this schedule": mb.MultiGroupProblem(H[:, :3], range(6), 2, link=LINK),
    "these antennas": mb.MultiGroupProblem(H[:3], range(3), link=LINK, max_active_antennas=3),
    "this schedule and these cells": mb.MultiCellProblem(
        H[:4].reshape(4, 3, 2), range(4), n_slots=2, link=LINK, cell_costs=2
    ),
}


def figure(result, kept):
    return float(re.search(rf"As chosen +for {kept} only, \D*?(-?[\d.]+)", str(result))[1])


@pytest.mark.parametrize("kept", PROBLEMS)
def test_unicast_beams_meet_the_bound_for_their_choices(kept):
    result = mb.solve(PROBLEMS[kept], seed=0, effort="low")
    assert result.ratio > 1.1
    assert figure(result, kept) == pytest.approx(result.power, rel=1e-4)
    fair = mb.solve(PROBLEMS[kept], objective=mb.MaxMargin(30), seed=0, effort="low")
    assert fair.ratio > 1.1
    assert figure(fair, kept) == pytest.approx(10 * np.log10(fair.margin), abs=0.03)


def test_poor_beams_are_shown_to_be_poor():
    problem = PROBLEMS["this schedule"]
    best = mb.solve(problem, seed=0)
    noise = 0.05 * gaussian(np.random.default_rng(1), *best.beamformers.shape)
    beams = best.beamformers * (1 + noise)
    poor = mb.evaluate(problem, beams, assignment=best.assignment).rescaled
    assert figure(poor, "this schedule") == pytest.approx(best.power, rel=1e-4)
    assert poor.power > 1.002 * best.power


def test_a_bound_that_ignores_no_choice_stands_alone():
    assert "As chosen" not in str(mb.solve(mb.MultiSlotProblem(H[:, :2], 2), seed=0))
