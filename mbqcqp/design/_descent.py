"""L-BFGS on the level of the best beams, as a function of the phases' angles."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from mbqcqp._support import lbfgs
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.design._easing import Easing
from mbqcqp.design._goals import Goal
from mbqcqp.design._settings import Pace
from mbqcqp.design._shifters import Shifters, Slopes, Solved
from mbqcqp.formulation import Formulation

# The pairs that L-BFGS remembers. More made no descent shorter.
_MEMORY = 10
# A descent gives up if so many more windows at its present pace would not catch up with a rival.
_HOPE = 2
# It ends after so many solves in a row that gain nothing.
_MOST_FAILURES = 10
# The radians by which the first step turns a typical phase.
_FIRST_TURN = 0.3
# A slope below this is rounding.
_FLAT = 1e-10


class Trial(NamedTuple):
    """The locally best beams at some phases."""

    phases: Array
    gradient: Array  # of the level in the phases, as complex numbers
    solved: Solved

    @property
    def level(self) -> float:
        return self.solved.level


class Landscape:
    """The level of an eased problem at any phases, with a schedule held."""

    def __init__(
        self, shifters: Shifters, goal: Goal, phases: Array, easing: Easing, control: Control
    ) -> None:
        self.shifters, self.easing, self.control = shifters, easing, control
        template = shifters.template
        self._inner = goal.inner_solve(template, shifters.paths(phases), easing, control)
        #: Whether a trial has the best beams for its phases, which no whole solve could improve.
        self.is_exact = self._inner.is_exact and not template.decisions.has_choice
        #: The best trial that was made here, for when Ctrl-C ends a descent.
        self.lowest: Trial | None = None

    def formulation(self, phases: Array) -> Formulation | None:
        return self._inner.formulation(self.shifters.paths(phases))

    def trial(self, phases: Array, start: Solved) -> Trial | None:
        """Solve from these beams. None if that ends nowhere feasible."""
        return self._judged(phases, self._inner.solve(self.shifters.paths(phases), start))

    def first(self, phases: Array) -> Trial | None:
        """A trial without a start, if the inner solve can make one."""
        return self._judged(phases, self._inner.first(self.shifters.paths(phases)))

    def settled(self, trial: Trial) -> Trial | None:
        """The trial at new prices, if the inner solve has held any."""
        return self._judged(trial.phases, self._inner.settled(trial.solved))

    def _judged(self, phases: Array, slopes: Slopes | None) -> Trial | None:
        if slopes is None:
            return None
        trial = Trial(phases, self.shifters.gradient(phases, slopes), slopes.solved)
        if self.lowest is None or trial.level < self.lowest.level:
            self.lowest = trial
        return trial

    def near(self, trial: Trial, phases: Array) -> Trial | None:
        return self.trial(phases, trial.solved)


class _Ended(Exception):
    """The descent is over, which may be in the middle of a line search."""


class _Progress:
    """The best trial of a descent, and whether the descent is worth going on with."""

    def __init__(self, start: Trial, pace: Pace, rival: float) -> None:
        self.pace, self.rival = pace, rival
        self.best = start
        self._levels, self._n_solves, self._n_failures = [start.level], 0, 0

    def record(self, trial: Trial | None) -> None:
        self._n_solves += 1
        self._n_failures += 1
        if trial is not None and trial.level < self.best.level:
            self.best, self._n_failures = trial, 0
            self._levels.append(trial.level)

    def is_over(self) -> bool:
        """Steps that fail do not count as slow, since a narrow valley takes several to enter."""
        (least_gain, window, max_solves, _), level = self.pace, self.best.level
        gain = self._levels[-1 - window] - level if len(self._levels) > window else math.inf
        is_slow = gain < window * least_gain or level - _HOPE * gain > self.rival
        return is_slow or self._n_solves >= max_solves or self._n_failures >= _MOST_FAILURES


def descend(landscape: Landscape, start: Trial, pace: Pace, rival: float = math.inf) -> Trial:
    """The best trial of a descent, which may give up behind a rival's level.

    Where the inner solve holds prices, it goes on for as long as new prices change the level.
    """
    for _ in range(pace.n_prices):
        end = _at_fixed_prices(landscape, start, pace, rival)
        if (settled := landscape.settled(end)) is None:
            return end
        start = settled
        if abs(settled.level - end.level) < pace.window * pace.least_gain or settled.level > rival:
            break
    return start


def _at_fixed_prices(landscape: Landscape, start: Trial, pace: Pace, rival: float) -> Trial:
    progress = _Progress(start, pace, rival)

    def slope(trial: Trial) -> Array:
        return (trial.gradient * trial.phases.conj()).imag

    def objective(turns: Array) -> tuple[float, Array]:
        if not turns.any():
            return 0.0, slope(start)
        if progress.is_over() or landscape.control.out_of_time():
            raise _Ended
        trial = landscape.near(progress.best, start.phases * np.exp(1j * turns))
        progress.record(trial)
        return (math.inf, 0 * turns) if trial is None else (trial.level - start.level, slope(trial))

    if (steepness := math.sqrt(np.mean(slope(start) ** 2))) > _FLAT:
        with contextlib.suppress(_Ended):
            lbfgs.descend(
                objective,
                np.zeros(len(start.phases)),
                pace.max_solves,
                math.inf,
                memory=_MEMORY,
                first_length=_FIRST_TURN / steepness,
            )
    return progress.best
