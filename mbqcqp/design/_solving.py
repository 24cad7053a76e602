"""Whole solves within a design, and a first feasible trial from phases alone."""

import math

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.control import Control, Status
from mbqcqp.design._descent import Landscape, Trial, descend
from mbqcqp.design._settings import EffortName, Pace
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.result import Result
from mbqcqp.rounders import AnnealingRounder
from mbqcqp.solver import Solver

# One whole solve may take this share of the time that its stage has left.
_SOLVE_SHARE = 0.4
# An infeasible start is tried with its targets lowered by these factors.
_LOWERED = (0.5, 0.1, 1e-2, 1e-4, 1e-8)
# It climbs back in at most so many descents. After each, the targets rise by the first of these
# shares of the way left, in decibels, that is feasible.
_MAX_CLIMBS, _RISES = 10, (0.5, 0.25, 0.1, 0.03)
_CLIMBING = Pace(1e-3, 4, 40)


def solve_within(
    control: Control, share: float, formulation: Formulation, effort: EffortName
) -> Result:
    """A whole solve, in a share of the time that the stage has left."""
    limit = None if control.time_left() == math.inf else max(share * control.time_left(), 1e-9)
    solver = Solver(rounder=AnnealingRounder(effort=effort), time_limit=limit)
    result = solver.solve(formulation, seed=control.rng)
    control.ledger.hurried |= result.status is Status.TIME_LIMIT
    return result


class WholeSolves:
    def __init__(self, control: Control) -> None:
        self.control = control
        #: The message of the last solve that was infeasible or found nothing.
        self.failure = ""

    def solve(self, formulation: Formulation | None, effort: EffortName) -> Result | None:
        if formulation is None:
            return None
        try:
            return solve_within(self.control, _SOLVE_SHARE, formulation, effort)
        except (InfeasibleError, NoSolutionFoundError) as error:
            self.failure = str(error)
            return None

    def first_trial(self, landscape: Landscape, phases: Array) -> Trial | None:
        """A trial from scratch, with the schedule that a quick whole solve chooses."""
        if landscape.is_exact:
            template = landscape.shifters.template
            if trial := landscape.trial(phases, np.zeros(template.beam_shape), template.reachable):
                return trial
        if (result := self.solve(landscape.formulation(phases), "low")) is None:
            return None
        return landscape.trial(phases, result.beamformers, result.assignment)

    def trial_near(self, landscape: Landscape, trial: Trial, phases: Array) -> Trial | None:
        return landscape.near(trial, phases) or self.first_trial(landscape, phases)

    def climbed(self, goal: Landscape, phases: Array) -> Trial | None:
        """A feasible trial from an infeasible start, by descents at rising targets."""

        def at(margin: float) -> Landscape:
            easing = goal.easing._replace(margin=margin)
            return Landscape(goal.shifters, phases, easing, self.control)

        for landscape in map(at, _LOWERED):
            if (trial := self.first_trial(landscape, phases)) is not None:
                break
        for _ in range(_MAX_CLIMBS):
            if trial is None or self.control.ledger.would_overrun():
                break
            top = descend(landscape, trial, _CLIMBING)
            phases, reached = top.phases, landscape.easing.margin
            if (found := self.trial_near(goal, top, phases)) is not None:
                return found
            for landscape in (at(reached ** (1 - rise)) for rise in _RISES):
                if (trial := landscape.near(top, phases)) is not None:
                    break
        return None
