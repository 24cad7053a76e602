"""Whole solves within a design, and a first feasible trial from phases alone."""

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.design._descent import Landscape, Trial, descend
from mbqcqp.design._goals import Goal
from mbqcqp.design._settings import EffortName, Pace, stages_for
from mbqcqp.design._shifters import Solved
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.formulation import Formulation

# One whole solve may take this share of the time that its stage has left.
_SOLVE_SHARE = 0.4
# An infeasible start is tried with its targets lowered by these factors.
_LOWERED = (0.5, 0.1, 1e-2, 1e-4, 1e-8)
# It climbs back in at most so many descents. After each, the targets rise by the first of these
# shares of the way left, in decibels, that is feasible.
_MAX_CLIMBS, _RISES = 10, (0.5, 0.25, 0.1, 0.03)
_CLIMBING = Pace(1e-3, 4, 40)


class WholeSolves:
    def __init__(self, goal: Goal, control: Control) -> None:
        self.goal, self.control = goal, control
        #: The message of the last solve that was infeasible or found nothing.
        self.failure = ""

    def solve(self, formulation: Formulation | None, effort: EffortName) -> Solved | None:
        if formulation is None:
            return None
        try:
            part = self.control.for_part(_SOLVE_SHARE)
            return self.goal.search(formulation, stages_for(effort), part)
        except (InfeasibleError, NoSolutionFoundError) as error:
            self.failure = str(error)
            return None

    def first_trial(self, landscape: Landscape, phases: Array) -> Trial | None:
        """A trial from scratch, with the schedule that a quick whole solve chooses."""
        if (trial := landscape.first(phases)) is not None:
            return trial
        solved = self.solve(landscape.formulation(phases), "low")
        return solved and landscape.trial(phases, solved)

    def trial_near(self, landscape: Landscape, trial: Trial, phases: Array) -> Trial | None:
        return landscape.near(trial, phases) or self.first_trial(landscape, phases)

    def climbed(self, wanted: Landscape, phases: Array) -> Trial | None:
        """A feasible trial from an infeasible start, by descents at rising targets."""

        def at(margin: float) -> Landscape:
            easing = wanted.easing._replace(margin=margin)
            return Landscape(wanted.shifters, self.goal, phases, easing, self.control)

        for landscape in map(at, _LOWERED):
            if (trial := self.first_trial(landscape, phases)) is not None:
                break
        for _ in range(_MAX_CLIMBS):
            if trial is None or self.control.ledger.would_overrun():
                break
            top = descend(landscape, trial, _CLIMBING)
            phases, reached = top.phases, landscape.easing.margin
            if (found := self.trial_near(wanted, top, phases)) is not None:
                return found
            for landscape in (at(reached ** (1 - rise)) for rise in _RISES):
                if (trial := landscape.near(top, phases)) is not None:
                    break
        return None
