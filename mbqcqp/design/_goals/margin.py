"""Designs for the largest margin.

At a margin m, the beams need some least multiple t of the budget and of the limits, their *load*.
The largest margin has t = 1. By the implicit function theorem, the slopes of its logarithm are
those of t over the slope of t in log m. Both come from the multipliers of one solve.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import attrs

from mbqcqp._support.validation import Array
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.design._easing import Eased, Easing, with_paths
from mbqcqp.design._goals.goal import Goal, InnerSolve
from mbqcqp.design._goals.local import slopes_at, steering_effort
from mbqcqp.design._goals.unicast import UnicastSolve, is_plain_unicast
from mbqcqp.design._shifters import Paths, Slopes, Solved
from mbqcqp.fairness import MarginResult, MaxMargin
from mbqcqp.fairness._bracket import FloorsBracket, TargetsBracket
from mbqcqp.fairness._raising import raise_margin
from mbqcqp.fairness.result import RAISED, margin_of
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import floors_of
from mbqcqp.formulation._measures import demand_powers, stacked_beams
from mbqcqp.formulation._rates import refuse_rate_targets
from mbqcqp.formulation._samples import on_samples
from mbqcqp.objectives._budget import budget_for
from mbqcqp.rounders._polish.point import FINE, Effort
from mbqcqp.rounders._stationary import Stationary, stationary_point
from mbqcqp.solver import Solver

# Newton's method ends at a step of this share of the margin, and errs by about its square. Unicast
# levels are reported as true ones, and where the beams are wanted the last step must be taken.
_STEERING_STEP, _UNICAST_STEP, _FINE_STEP = 1e-2, 1e-3, 1e-6
_MAX_SOLVES = 8
# No step changes the margin by more than this factor.
_LONGEST_STEP = 10.0
# Beams that lean on a floor cannot be scaled down, so the last ones aim at a load a little below 1.
_SAFE_LOAD = 1 - 1e-5

_Point = TypeVar("_Point")


class Load(NamedTuple):
    margin: float
    load: float
    elasticity: float  # the slope of log t in log m


def balanced(
    load_at: Callable[[float], tuple[Load, _Point] | None], margin: float, last_step: float
) -> tuple[float, _Point] | None:
    """The margin with a load of 1 as the last solve predicts it, and what that solve found.

    It is Newton's method on 1 / t as a function of 1 / m, which is a line for fixed directions.
    """
    low, high = 0.0, math.inf
    for _ in range(_MAX_SOLVES):
        if (found := load_at(margin)) is None:
            high, margin = margin, math.sqrt(low * margin) or margin / _LONGEST_STEP
            continue
        (margin, load, elasticity), point = found
        low, high = (margin, high) if load <= 1 else (low, margin)
        step = (load - 1) / elasticity if elasticity > 0 else math.copysign(math.inf, load - 1)
        if abs(step) < last_step:
            return margin / (1 + step), point
        margin /= min(max(1 + step, 1 / _LONGEST_STEP), _LONGEST_STEP)
        if not low < margin < high:
            margin = math.sqrt(low * high)
    return None


class MarginGoal(Goal):
    serves = MaxMargin

    @property
    def keeps_targets(self) -> bool:
        return bool(self.objective.of == "floors")

    def inner_solve(
        self, template: Formulation, first: Paths, easing: Easing, control: Control
    ) -> InnerSolve:
        refuse_rate_targets(template, "MaxMargin")
        problem = with_paths(template, first) or template
        budget, of = budget_for(problem, self.objective.power_budget), self.objective.of
        if of == "targets" and is_plain_unicast(template, first, easing):
            return UnicastMargin(template, budget)
        return LocalMargin(template, first, easing, budget, of, control)

    def polished(self, formulation: Formulation, start: Solved, control: Control) -> Solved | None:
        budget, of = budget_for(formulation, self.objective.power_budget), self.objective.of
        if (start.assignment & ~formulation.reachable).any():
            return None
        # The bracket scales beams to the limits, and checks them.
        kind = TargetsBracket if of == "targets" else FloorsBracket
        bracket = kind(formulation, budget, Control())
        loads = _Loads(formulation, budget, of, start, Control(rng=0), FINE)

        def load_at(margin: float) -> tuple[Load, None] | None:
            if (found := loads.at(margin)) is None:
                return None
            beams = found[1].point.beams.reshape(formulation.beam_shape)
            bracket.offer_beams(beams, start.assignment)
            return found[0]._replace(load=found[0].load / _SAFE_LOAD), None

        is_scalable = of == "targets" and not formulation.caps.is_signed
        balanced(load_at, math.exp(-start.level), _STEERING_STEP if is_scalable else _FINE_STEP)
        if not bracket.margin:
            return None
        beams = stacked_beams(formulation, bracket.beams)
        return Solved(self.level(bracket.margin), beams, bracket.assignment)

    def proved(self, formulation: Formulation, solved: Solved, control: Control) -> MarginResult:
        budget, of = budget_for(formulation, self.objective.power_budget), self.objective.of
        found = solved.candidate(formulation)
        return raise_margin(formulation, budget, of, Solver(), control, found=found)

    def with_beams(self, ideal: MarginResult, beams: Array, assignment: Array) -> MarginResult:
        stacked = stacked_beams(ideal.formulation, beams)
        margin = margin_of(ideal.formulation, stacked, assignment, ideal.of) * (1 - 1e-9)
        is_optimal = ideal.upper_bound <= margin * (1 + OPTIMALITY_GAP)
        return attrs.evolve(
            ideal,
            margin=margin,
            upper_bound=max(ideal.upper_bound, margin),
            beamformers=beams,
            assignment=assignment,
            status=Status.OPTIMAL if is_optimal else Status.FINISHED,
        )


class _Raised(NamedTuple):
    """A solve at one margin."""

    formulation: Formulation
    point: Stationary
    in_margin: float  # the Lagrangian's slope in log m


class _Loads:
    """The load of one problem at any margin. Each solve starts from the last one's beams."""

    def __init__(
        self,
        formulation: Formulation,
        budget: float,
        of: str,
        start: Solved,
        control: Control,
        effort: Effort,
    ) -> None:
        self.formulation, self.budget, self.of = formulation, budget, of
        self.beams, self.assignment = start.beams, start.assignment
        self.control, self.effort = control, effort

    def at(self, margin: float) -> tuple[Load, _Raised] | None:
        raised = RAISED[self.of](self.formulation, margin)
        given = self.beams, self.assignment, self.control, self.effort
        if (point := stationary_point(raised, *given, budget=self.budget)) is None:
            return None
        self.beams, in_margin = point.beams, self._in_margin(raised, point)
        load = Load(margin, point.load, in_margin / point.objective)
        return load, _Raised(raised, point, in_margin)

    def _in_margin(self, raised: Formulation, point: Stationary) -> float:
        """The margin multiplies each floor's limit, or divides each demand's signal."""
        if self.of == "floors":
            return float(-point.cap_multipliers @ (raised.caps.limits * floors_of(raised)))
        signals = demand_powers(on_samples(raised, point.samples), point.beams)[0]
        return float((point.multipliers * signals).sum())


class LocalMargin(InnerSolve):
    def __init__(
        self,
        template: Formulation,
        first: Paths,
        easing: Easing,
        budget: float,
        of: str,
        control: Control,
    ) -> None:
        self.template, self._first_paths, self.easing = template, first, easing
        self.budget, self.of, self.control = budget, of, control
        self._hard = Eased(template, first, easing._replace(softness=0.0))
        self._soft: Eased | None = None

    def formulation(self, paths: Paths) -> Formulation | None:
        return self._restored(self._hard.formulation(paths))

    def _restored(self, eased: Formulation | None) -> Formulation | None:
        """An easing lowers what must be met. What is raised stays, so that levels compare."""
        if eased is None or self.easing.margin == 1:
            return eased
        return RAISED[self.of](eased, 1 / self.easing.margin)

    def _softened(self, beams: Array) -> Eased:
        """Budget that the limits leave unused is free for the spare antennas, so they weaken."""
        if self._soft is None:
            softness, true = self.easing.softness, beams[..., : self.template.n_antennas]
            if softness and self.template.caps.upper().any():
                power = (self.formulation(self._first_paths) or self.template).cost(true)
                softness /= 1 + max(self.budget / power - 1, 0) / softness
            self._soft = Eased(
                self.template, self._first_paths, self.easing._replace(softness=softness)
            )
        return self._soft

    def solve(self, paths: Paths, start: Solved) -> Slopes | None:
        eased, assignment = self._softened(start.beams), start.assignment
        formulation = self._restored(eased.formulation(paths))
        if formulation is None or (assignment & ~formulation.reachable).any():
            return None
        start = start._replace(beams=eased.beams_from(start.beams))
        effort = steering_effort(formulation)
        loads = _Loads(formulation, self.budget, self.of, start, self.control, effort)
        # One stream under limits alone has a load that is proportional to the margin.
        is_linear = formulation.n_streams == 1 and not formulation.caps.is_signed
        last_step = math.inf if is_linear else _STEERING_STEP
        if (found := balanced(loads.at, math.exp(-start.level), last_step)) is None:
            return None
        margin, (raised, point, in_margin) = found
        solved = Solved(-math.log(margin), point.beams / math.sqrt(point.load), assignment)
        return slopes_at(raised, point, eased.n_antennas, solved, per=in_margin)


class UnicastMargin(UnicastSolve):
    def __init__(self, template: Formulation, budget: float) -> None:
        super().__init__(template)
        self.budget = budget

    def solve(self, paths: Paths, start: Solved) -> Slopes | None:
        def load_at(margin: float) -> tuple[Load, Any] | None:
            if (found := self.slots.solve(paths, start.assignment, margin, self.budget)) is None:
                return None
            return Load(
                found.margin, found.power / self.budget, found.in_margin / found.power
            ), found

        # At an infinite margin, a single slot gets all that the budget allows in one solve.
        margin = math.inf if self.template.n_slots == 1 else math.exp(-start.level)
        if (found := balanced(load_at, margin, _UNICAST_STEP)) is None:
            return None
        margin, optimum = found
        return optimum.slopes(-math.log(margin), start.assignment, per=optimum.in_margin)
