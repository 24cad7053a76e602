"""Designs for the least power."""

import math
from typing import Any, ClassVar

import attrs

from mbqcqp._support.validation import Array
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.design._easing import Eased, Easing
from mbqcqp.design._goals.goal import Goal, InnerSolve
from mbqcqp.design._goals.local import slopes_at, steering_effort
from mbqcqp.design._goals.unicast import UnicastSolve, is_plain_unicast
from mbqcqp.design._shifters import Paths, Slopes, Solved
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives._run import solve_within
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome
from mbqcqp.rounders import Candidate, Rounder, polish
from mbqcqp.rounders._stationary import stationary_point
from mbqcqp.solver import Solver

# A problem may ask for nothing, and this power then stands for zero in the logarithm.
_NEXT_TO_NOTHING = 1e-300


class PowerGoal(Goal):
    serves: ClassVar[type[Objective]] = LeastPower
    remedy = "lower the targets, or loosen the limits"

    def inner_solve(
        self, template: Formulation, first: Paths, easing: Easing, control: Control
    ) -> InnerSolve:
        if is_plain_unicast(template, first, easing):
            return UnicastPower(template)
        return LocalPower(Eased(template, first, easing), control)

    def polished(self, formulation: Formulation, start: Solved, control: Control) -> Solved | None:
        if (found := polish(formulation, start.beams.reshape(formulation.beam_shape))) is None:
            return None
        beams = stacked_beams(formulation, found.beamformers)
        return Solved(self.level(formulation.cost(beams)), beams, found.assignment)

    def proved(self, formulation: Formulation, solved: Solved, control: Control) -> Any:
        stages = Solver(rounder=_Found(solved.candidate(formulation)))
        return solve_within(control, 1.0, formulation, stages, self.objective)

    def with_beams(self, ideal: Result, beams: Array, assignment: Array) -> Result:
        power = ideal.formulation.cost(beams)
        bound = min(ideal.lower_bound, power)
        return Result(
            beamformers=beams,
            assignment=assignment,
            certificate=attrs.evolve(
                ideal.certificate, power=power, lower_bound=bound, worst_case_probability=None
            ),
            formulation=ideal.formulation,
            status=Status.OPTIMAL if power <= bound * (1 + OPTIMALITY_GAP) else Status.FINISHED,
        )

    def level(self, value: float) -> float:
        return math.log(value or _NEXT_TO_NOTHING)

    def report(self, control: Control, level: float = math.inf) -> None:
        control.report(power=math.exp(level))

    def report_result(self, control: Control, result: Outcome) -> None:
        control.report(power=result.power)

    def report_bound(self, control: Control, bound: float) -> None:
        control.ledger.begin(control.ledger.stage, lower_bound=bound)

    def with_budget_of(self, formulation: Formulation) -> Goal:
        return self


@attrs.frozen
class _Found(Rounder):
    """The search has the beams already, and the solver is to check them and prove the bound."""

    candidate: Candidate

    def round(
        self, formulation: Formulation, relaxed: RelaxedSolution, control: Control
    ) -> Candidate:
        return self.candidate


class LocalPower(InnerSolve):
    def __init__(self, eased: Eased, control: Control) -> None:
        self.eased, self.control = eased, control

    def formulation(self, paths: Paths) -> Formulation | None:
        return self.eased.formulation(paths)

    def solve(self, paths: Paths, start: Solved) -> Slopes | None:
        formulation, assignment = self.formulation(paths), start.assignment
        if formulation is None or (assignment & ~formulation.reachable).any():
            return None
        beams, effort = self.eased.beams_from(start.beams), steering_effort(formulation)
        point = stationary_point(formulation, beams, assignment, self.control, effort)
        if point is None:
            return None
        power = point.power or _NEXT_TO_NOTHING
        solved = Solved(math.log(power), point.beams, assignment)
        return slopes_at(formulation, point, self.eased.n_antennas, solved, per=power)


class UnicastPower(UnicastSolve):
    def solve(self, paths: Paths, start: Solved) -> Slopes | None:
        if (found := self.slots.solve(paths, start.assignment, 1.0)) is None:
            return None
        power = found.power or _NEXT_TO_NOTHING
        return found.slopes(math.log(power), start.assignment, per=power)
