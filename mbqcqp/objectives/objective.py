"""The abstract objective."""

import math
from abc import ABC, abstractmethod
from typing import Any, Protocol

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import group_rates
from mbqcqp.relaxations import Relaxation
from mbqcqp.result.outcome import Outcome
from mbqcqp.rounders import Rounder


class Stages(Protocol):
    """The two stages of a :class:`Solver`, which is all that an objective needs of it."""

    @property
    def relaxation(self) -> Relaxation: ...

    @property
    def rounder(self) -> Rounder: ...


class Objective(ABC):
    """What is wanted of the beams. A problem says what is possible.

    Every solver, design, batch and study takes one as ``objective``, and the default is
    :class:`LeastPower`. For an objective of your own, subclass :class:`RateUtility`.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem([[1, 1j]])
    >>> for objective in (mb.LeastPower(), mb.MaxMargin(power_budget=10)):
    ...     print(round(mb.solve(problem, objective=objective, seed=0).value, 4))
    0.5
    20.0
    """

    __slots__ = ()

    @abstractmethod
    def value(self, formulation: Formulation, beamformers: Array, assignment: Array) -> float:
        """What beams and a schedule (M, Q) are worth, whether or not they are feasible."""

    @property
    def _keeps_targets(self) -> bool:
        """Whether a scheduled user must meet its target for the beams to be feasible."""
        return True

    def _required(self, formulation: Formulation) -> Formulation:
        """The problem with just those limits that must hold as they are."""
        return formulation

    def _schedule(
        self, formulation: Formulation, beams: Array, least: Array, tolerance: float
    ) -> Array:
        """The schedule for beams (Q, G, N), given the best one that serves no more than it must."""
        return least

    def _rates(self, formulation: Formulation, beams: Array, assignment: Array) -> Array:
        return group_rates(formulation, beams, assignment).mean(axis=0)

    def _ratio(self, value: float, bound: float, n_groups: int) -> float:
        """How many times as good the optimum of a maximised objective may be."""
        if value > 0:
            return bound / value
        return 1.0 if bound == value else 1 + (bound - value) / abs(value) if value else math.inf

    def _in_words(self, value: float) -> str:
        return f"{value:.6g}"

    @property
    def _name(self) -> str:
        """What the value is called in a summary."""
        return type(self).__name__

    def _search(self, formulation: Formulation, stages: Stages, control: Control) -> Outcome:
        """Find beams and prove a bound. It tells ``control.ledger`` what to return on Ctrl-C."""
        raise TypeError(
            f"No search knows the objective {type(self).__name__}, so only evaluate takes it. "
            "Subclass RateUtility, which brings a search and a bound."
        )


def as_objective(value: Any) -> Objective:
    if isinstance(value, Objective):
        return value
    hint = "Pass one such as MaxMargin(power_budget=10) or SumRate(power_budget=10)."
    if isinstance(value, type) and issubclass(value, Objective):
        hint = f"Call it to make one, as in {value.__name__}(...)."
    raise TypeError(f"objective must be an Objective, got {value!r}. {hint}")
