"""The part of a design that depends on the objective.

The search lowers a *level*: the logarithm of the power, minus that of the margin, or minus a scaled
utility of the rates. Under each objective, a small difference of levels is about the share of the
power that it is worth, so one set of tolerances serves all.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import attrs

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.design._easing import Easing, has_kinks
from mbqcqp.design._settings import DesignSettings
from mbqcqp.design._shifters import Paths, Shifters, Slopes, Solved
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.objectives import Objective
from mbqcqp.objectives._budget import budget_for
from mbqcqp.objectives._run import solve_within
from mbqcqp.objectives.objective import Stages
from mbqcqp.result.outcome import Outcome


class InnerSolve(ABC):
    """The locally best beams on any paths, with the level's slopes by the envelope theorem."""

    #: Whether its beams are the optimum for the schedule, whatever the start.
    is_exact = False

    @abstractmethod
    def solve(self, paths: Paths, start: Solved) -> Slopes | None:
        """None if it ends nowhere feasible."""

    @abstractmethod
    def formulation(self, paths: Paths) -> Formulation | None:
        """The problem whose whole solve gives a start on these paths."""

    def first(self, paths: Paths) -> Slopes | None:
        """The same without a start, if it needs no whole solve to find one."""
        return None

    def settled(self, solved: Solved) -> Slopes | None:
        """A solve that holds prices during a descent updates them here. Others return None."""
        return None


class Goal(ABC):
    """By default the objective is maximised within a budget."""

    serves: ClassVar[type[Objective]]
    #: What to try if nothing feasible is found, besides better hardware.
    remedy = "raise the budget, lower what must be met, or loosen the limits"

    def __init__(self, objective: Any) -> None:
        self.objective = objective

    @abstractmethod
    def inner_solve(
        self, template: Formulation, first: Paths, easing: Easing, control: Control
    ) -> InnerSolve: ...

    @abstractmethod
    def polished(self, formulation: Formulation, start: Solved, control: Control) -> Solved | None:
        """Feasible beams for the problem as it is, near some that may be for an eased one."""

    @abstractmethod
    def proved(self, formulation: Formulation, solved: Solved, control: Control) -> Outcome:
        """The result for feasible beams, with a bound on any others."""

    @abstractmethod
    def with_beams(self, ideal: Any, beams: Array, assignment: Array) -> Outcome:
        """A result with other beams and the same bound. They raise ValueError if infeasible."""

    @property
    def keeps_targets(self) -> bool:
        """Whether the users' targets must be met as they are."""
        return True

    @property
    def is_selective(self) -> bool:
        """Whether the best design may leave users out."""
        return False

    def check(self, formulation: Formulation) -> None:  # noqa: B027
        """Raise ValueError if no design for this objective takes the problem."""

    def settings(self, usual: DesignSettings, shifters: Shifters) -> DesignSettings:
        """Many local optima make it pay to persist, unless channel errors make a solve too slow."""
        template = shifters.template
        is_kinked = has_kinks(template)
        has_choice = template.decisions.has_choice or template.switches is not None
        if (shifters.is_rugged or is_kinked or has_choice) and template.error_radii is None:
            usual = usual.for_rugged()
        return usual if is_kinked else attrs.evolve(usual, softness=())

    def level(self, value: float) -> float:
        return -math.log(value)

    def search(self, formulation: Formulation, stages: Stages, control: Control) -> Solved:
        """A whole solve, which need not prove a bound."""
        result = solve_within(control, 1.0, formulation, stages, self.objective)
        beams = stacked_beams(formulation, result.beamformers)
        return Solved(self.level(result.value), beams, result.assignment)

    def report(self, control: Control, level: float = math.inf) -> None:
        control.report_value(math.exp(-level) if level < math.inf else -math.inf)

    def report_result(self, control: Control, result: Outcome) -> None:
        control.report_value(result.value)

    def report_bound(self, control: Control, bound: float) -> None:
        control.report_value(upper_bound=bound)

    def with_budget_of(self, formulation: Formulation) -> "Goal":
        """A budget that was left out is filled in, as the limits of this problem imply it."""
        objective = copy.copy(self.objective)
        budget = budget_for(formulation, objective.power_budget)
        object.__setattr__(objective, "power_budget", budget)
        return type(self)(objective)
