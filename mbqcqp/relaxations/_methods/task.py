"""One relaxation to be solved, and what a method must offer to take it on."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import attrs

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.unicast import is_unicast
from mbqcqp._support.limits import MAX_WORKSPACE_BYTES
from mbqcqp._support.memory import fits
from mbqcqp.certificate._bound import repair
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.control import Control
from mbqcqp.relaxations._program.program import Program
from mbqcqp.relaxations._rays import find_ray, may_be_infeasible
from mbqcqp.relaxations.solution import ScaledSolution, is_one_schedule

_Value = TypeVar("_Value")

# The default tolerances, up to and beyond so many demands. Beyond them a Newton matrix is dear.
FINE_TOLERANCE, COARSE_TOLERANCE, MANY_DEMANDS = 1e-7, 1e-3, 500


def has_room_for(n_bytes: float) -> bool:
    """Whether a method may allocate so much, and leave as much again to the rest of the solve."""
    return fits(2 * n_bytes, 2 * MAX_WORKSPACE_BYTES)


@attrs.define(eq=False, slots=False)
class Task:
    scaled: Scaled
    control: Control
    given_tolerance: float | None = None
    max_iterations: int = 100
    # Whether its multipliers are valid for the formulation. After a reduction they may not be.
    is_provable: bool = True
    # Whether a method has left out work for lack of time. No other method starts after that.
    is_cut_short: bool = attrs.field(default=False, init=False)
    _kept: dict[Hashable, Any] = attrs.field(factory=dict, init=False)

    @functools.cached_property
    def program(self) -> Program:
        return Program(self.scaled)

    @property
    def has_many_demands(self) -> bool:
        return len(self.scaled.needs) > MANY_DEMANDS

    @property
    def tolerance(self) -> float:
        return self.given_tolerance or (
            COARSE_TOLERANCE if self.has_many_demands else FINE_TOLERANCE
        )

    def once(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """What ``make`` returns, kept for the other methods that ask for it."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def is_ray(self, found: ScaledSolution) -> bool:
        """Whether the multipliers prove that nothing is feasible."""
        formulation = self.scaled.formulation
        if not (self.is_provable and may_be_infeasible(formulation)) or self.control.ledger.hurried:
            return False
        return find_ray(formulation, multipliers_of(found.unscaled(self.scaled))) is not None

    def proves_more(self, first: ScaledSolution, second: ScaledSolution) -> bool:
        if not self.is_provable:
            return True
        one, other = (
            repair(self.scaled.formulation, multipliers_of(found.unscaled(self.scaled)))[1]
            for found in (first, second)
        )
        return one >= other

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether the relaxed solution is the answer, which leaves nothing to the rounder."""
        scaled = self.scaled
        return scaled.n_streams > 1 and is_one_schedule(scaled) and is_unicast(scaled)

    def lacks_time(self, seconds: float) -> bool:
        """Whether work of this length must be left out.

        An exact relaxation has the whole limit, with the time that is reserved for a first answer.
        """
        ledger = self.control.ledger
        if ledger.time_limit < math.inf and self.is_exact:
            is_late = ledger.would_overrun(seconds - ledger.reserved)
        else:
            is_late = ledger.lacks_time(seconds)
        self.is_cut_short |= is_late
        return is_late

    def is_over(self, next_step: float = 0.0) -> bool:
        """Report, and tell whether a step of so many seconds would end too late."""
        self.control.report()
        return self.lacks_time(next_step / 2)


class Method(ABC):
    """A way to solve some relaxations. Its answers are never trusted, so it may fail freely."""

    @abstractmethod
    def applies(self, task: Task) -> bool:
        """Whether it suits the task. It is asked only if the methods before it did not finish."""

    @abstractmethod
    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        """A solution, or None if it gave up. ``earlier`` is the best that others have left."""

    def is_last(self, task: Task) -> bool:
        """Whether its answer stands even if it did not converge."""
        return False
