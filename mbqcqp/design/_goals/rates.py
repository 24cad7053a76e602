"""Designs for an objective on the rates, and for the least power where the targets are rates."""

import math
from typing import Any

import attrs

from mbqcqp._support.validation import Array
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.design._easing import Easing, with_paths
from mbqcqp.design._goals.goal import Goal, InnerSolve
from mbqcqp.design._goals.power import PowerGoal
from mbqcqp.design._goals.rate_solves import LocalRates, Scale, UplinkRates
from mbqcqp.design._settings import DesignSettings, stages_for
from mbqcqp.design._shifters import Paths, Shifters, Solved
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.objectives.objective import Stages
from mbqcqp.rates import RateResult, RateUtility
from mbqcqp.rates._best import Found
from mbqcqp.rates._following import Followed
from mbqcqp.rates._least_power import LeastPowerForRates
from mbqcqp.rates._searching import RateSearch
from mbqcqp.rates._solving import Finder

# The tolerance and the most rounds with which the beams of a design are finished.
_FINISHING = (1e-6, 15)


class _OnRates(Goal):
    """It finds the beams by the search and the descent of the rates."""

    def __init__(self, objective: Any) -> None:
        super().__init__(objective)
        self.scale = Scale(objective)

    @property
    def keeps_targets(self) -> bool:
        return bool(self.objective.keep_targets)

    @property
    def is_selective(self) -> bool:
        return not (self.objective.keep_targets or self.objective._needs_everyone)

    def check(self, formulation: Formulation) -> None:
        """Under these options the beams cannot follow a design's channels."""
        self.objective._check(formulation)
        unreached = {
            "channel errors (error_radius)": formulation.error_radii is not None,
            "switches (max_active_antennas or cell_costs)": formulation.switches is not None,
            "phase-only beams (phase_only or phase_bits)": formulation.phase_only,
        }
        other = ", or use MaxMargin, which raises the least SINR" * (not formulation.decoding)
        for model, is_present in unreached.items():
            if is_present:
                raise ValueError(
                    f"A design for {self.objective._title} does not take {model}. Leave that "
                    f"option out{other}."
                )

    def inner_solve(
        self, template: Formulation, first: Paths, easing: Easing, control: Control
    ) -> InnerSolve:
        """The method of multipliers is smooth, so of an easing only the margin counts."""
        budget = self.objective._budget(with_paths(template, first) or template)
        kind = UplinkRates if UplinkRates.applies(template, self.objective) else LocalRates
        # Rates on much stronger channels would give the other levels a wrong unit.
        scale = self.scale if easing.margin >= 1 else Scale(self.objective)
        return kind(template, scale, budget, easing.margin, control)

    def settings(self, usual: DesignSettings, shifters: Shifters) -> DesignSettings:
        usual = attrs.evolve(usual, softness=())
        if UplinkRates.applies(shifters.template, self.objective):
            # A descent takes a few milliseconds, and each may end with other users.
            count = 2 * usual.most_starts - 1
            return attrs.evolve(usual.for_rugged(), least_starts=count, most_starts=count)
        return attrs.evolve(usual, most_starts=(usual.most_starts + 1) // 2)

    def search(self, formulation: Formulation, stages: Stages, control: Control) -> Solved:
        return self._of(self._finder(formulation, stages, control).run())

    def polished(self, formulation: Formulation, start: Solved, control: Control) -> Solved | None:
        finder = self._finder(formulation, stages_for("low"), control)
        finder.best.offer(start.beams, start.assignment)
        if isinstance(start.state, Followed):
            power = formulation.cost(start.beams) or 1.0
            search = RateSearch(finder.best, finder.schedules, power, finder.stages, 1.0)
            batch = start.state.batch_with(search.network.enter(start.beams[None]))
            search._keep(search.descent.converged(batch, *_FINISHING))
        return finder.best.found and self._of(finder.finished())

    def _finder(self, formulation: Formulation, stages: Stages, control: Control) -> Finder:
        budget = self.objective._budget(formulation)
        return Finder(formulation, self.objective, budget, stages, control)

    def _of(self, found: Found) -> Solved:
        level = self.scale.level(found.judged.value, found.judged.rates)
        return Solved(level, found.beams, found.assignment, found)

    def proved(self, formulation: Formulation, solved: Solved, control: Control) -> Any:
        return self.objective._proved(formulation, solved.state, control)


class RatesGoal(_OnRates):
    serves = RateUtility

    def with_beams(self, ideal: RateResult, beams: Array, assignment: Array) -> Any:
        objective, stacked = self.objective, stacked_beams(ideal.formulation, beams)
        value, rates, shares = objective._judged(ideal.formulation, stacked, assignment)
        bound = max(ideal.upper_bound, value)
        is_optimal = objective._ratio(value, bound, len(rates)) <= 1 + OPTIMALITY_GAP
        return attrs.evolve(
            ideal,
            beamformers=beams,
            assignment=assignment,
            common_shares=shares,
            upper_bound=bound,
            status=Status.OPTIMAL if is_optimal else Status.FINISHED,
        )

    def report(self, control: Control, level: float = math.inf) -> None:
        control.report_value(self.scale.value(level))


class PowerForRatesGoal(_OnRates, PowerGoal):
    serves = LeastPowerForRates
