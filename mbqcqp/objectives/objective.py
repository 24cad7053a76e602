"""The abstract objective."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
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
