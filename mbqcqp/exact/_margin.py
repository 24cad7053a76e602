"""The largest margin, proved: a tree shows that a slightly larger one would exceed the budget."""

import math

import attrs
import numpy as np

from mbqcqp.certificate._margin_tree import ROUNDING, MarginTree, limit_from_power, scales_down
from mbqcqp.control import Control, Progress, Status
from mbqcqp.exact._incumbent import Incumbent
from mbqcqp.exact._loop import SEARCH_SHARE, Limits
from mbqcqp.exact._power import PowerTree, model_of, with_worst_channels
from mbqcqp.fairness import MarginResult, MaxMargin
from mbqcqp.fairness._bracket import FloorsBracket, TargetsBracket
from mbqcqp.fairness.result import RAISED
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import NO_SAMPLES, Samples, drawn_inside, samples_of
from mbqcqp.objectives.objective import Stages
from mbqcqp.rounders.polishing import polish_within

# A tree also looks for beams that exceed the budget by this share of the gap, since they raise the
# margin once they are scaled down. Where they cannot be, the share is the second.
_OVER_SCALABLE, _OVER_OTHERWISE = 0.5, 0.05
# Local steps raise the margin until they gain less than this share of the gap, and grow or shrink
# by this factor.
_LEAST_STEP, _STEP_FACTOR = 0.1, 4
# Where a gap remains, further trees narrow it until they could gain no more than this share of it.
_LEAST_GAIN = 0.05
# Local steps may take this share of the time that is left.
_CLIMB_SHARE = 0.25
_MAX_TREES, _MAX_STEPS = 40, 60


def prove_margin(
    formulation: Formulation, objective: MaxMargin, stages: Stages, limits: Limits, control: Control
) -> MarginResult:
    start, began = objective._search(formulation, stages, control), control.elapsed()
    search = _MarginSearch(start, limits, control)
    try:
        status = search.run()
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    bracket = search.bracket
    last = Progress.rising("search", control.elapsed(), bracket.margin, search.upper_bound)
    return attrs.evolve(
        start,
        margin=bracket.margin,
        upper_bound=search.upper_bound,
        beamformers=bracket.beams,
        assignment=bracket.assignment,
        tree=search.proof[1],
        status=Status.OPTIMAL if search.is_closed else status,
        timings={**start.timings, "tree": last.elapsed - began},
        history=(*control.ledger.history, last),
    )


class _MarginSearch:
    def __init__(self, start: MarginResult, limits: Limits, control: Control) -> None:
        self._start, self._limits, self._control = start, limits, control
        kind = TargetsBracket if start.of == "targets" else FloorsBracket
        bracket = self.bracket = kind(start.formulation, start.power_budget, control)
        bracket.margin, bracket.beams = start.margin, start.beamformers
        bracket.assignment = start.assignment
        # The limit and its tree change together, so that Ctrl-C cannot part them.
        self.proof: tuple[float, MarginTree | None] = start.upper_bound, None

    @property
    def upper_bound(self) -> float:
        return max(self.proof[0], self.bracket.margin)

    @property
    def is_closed(self) -> bool:
        return self.upper_bound <= self.bracket.margin * (1 + self._limits.gap)

    def run(self) -> Status:
        """Try to rule out the margin at the gap. If no tree can, bisect for one that a tree can."""
        bracket, gap = self.bracket, self._limits.gap
        self._control.ledger.begin("search", share=SEARCH_SHARE)
        status, unproved, climbed = Status.FINISHED, 0.0, 0.0
        for _ in range(_MAX_TREES):
            if bracket.margin > climbed:
                self._climb()
                climbed = bracket.margin
            margin, bound = bracket.margin * (1 + gap) * (1 - 10 * ROUNDING), self.upper_bound
            if self.is_closed:
                break
            if margin <= unproved * (1 + _LEAST_STEP * gap):
                gain = math.log(bound / unproved)
                if gain < max(gap, _LEAST_GAIN * math.log(bound / bracket.margin)):
                    break
                margin = unproved * min(math.exp(gain / 2), _STEP_FACTOR)
            status = self._grow_tree(margin)
            if status not in (Status.FINISHED, Status.RANK_GAP):
                break
            if self.upper_bound > margin * (1 + 2 * ROUNDING):
                unproved = margin
        return status

    def _raised(self, margin: float) -> Formulation:
        return RAISED[self._start.of](self._start.formulation, margin)

    def _climb(self) -> None:
        """Raise the margin by polishing the best beams for ever higher ones."""
        bracket, step = self.bracket, self._limits.gap
        control = self._control.for_part(_CLIMB_SHARE)
        for _ in range(_MAX_STEPS):
            if self.is_closed or step < _LEAST_STEP * self._limits.gap or control.out_of_time():
                return
            margin = min(bracket.margin * (1 + step), self.upper_bound)
            if found := polish_within(self._raised(margin), bracket.beams, control):
                bracket.offer_beams(found.beamformers, found.assignment)
            is_reached = bracket.margin >= margin * (1 - _LEAST_STEP * step)
            step = step * _STEP_FACTOR if is_reached else step / _STEP_FACTOR

    def _samples(self, raised: Formulation, margin: float) -> Samples:
        """Those of the start's proof, and the worst channels for the best beams."""
        if raised.error_radii is None:
            return NO_SAMPLES
        samples = samples_of(self._start)
        if not samples.demands.size:
            samples = Samples.weakest(raised)
        elif self._start.of == "targets":
            errors = samples.errors / math.sqrt(margin)
            samples = drawn_inside(raised, samples._replace(errors=errors))
        return with_worst_channels(raised, samples, self.bracket.beams, self.bracket.assignment)

    def _grow_tree(self, margin: float) -> Status:
        """Search for beams that reach the margin within the budget, and keep what that proves."""
        start, bracket, control = self._start, self.bracket, self._control
        formulation, of, budget = start.formulation, start.of, start.power_budget
        share = _OVER_SCALABLE if scales_down(formulation, of) else _OVER_OTHERWISE
        limits = self._limits._replace(gap=share * min(self._limits.gap, 1))
        raised = self._raised(margin)
        samples = self._samples(raised, margin)
        # With this for its best beams, the search closes a node once its bound exceeds the budget.
        offered = Incumbent(budget * (1 + limits.gap) * (1 + ROUNDING), np.zeros(0), np.zeros(0))
        tree = PowerTree(raised, model_of(raised), samples, offered, limits, control)

        def offer_beams() -> None:
            nonlocal offered
            if tree.incumbent is not offered:
                offered = tree.incumbent
                bracket.offer_beams(offered.beamformers, offered.assignment)

        def report(least_power: float) -> None:
            offer_beams()
            limit = limit_from_power(formulation, of, budget, margin, least_power)
            control.report_value(bracket.margin, max(min(limit, self.proof[0]), bracket.margin))

        status, grown, least_power = tree.grow(report)
        limit = limit_from_power(formulation, of, budget, margin, least_power)
        if limit < self.proof[0]:
            self.proof = limit, MarginTree(margin, grown, samples)
        offer_beams()
        return status
