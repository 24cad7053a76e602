"""What the steps of one search share: the problem, its tools, and the best points so far."""

import functools
from abc import ABC, abstractmethod

import attrs

from mbqcqp._scaled import Scaled
from mbqcqp._support.validation import Array
from mbqcqp.control import OPTIMALITY_GAP, Control
from mbqcqp.rounders._annealing.annealer import Annealer
from mbqcqp.rounders._annealing.plan import Plan, plan
from mbqcqp.rounders._annealing.selection import selects_while_annealing
from mbqcqp.rounders._candidates import report_power
from mbqcqp.rounders._efforts import SearchSettings
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.point import Point, rank
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._polish.subspaces import View, has_small_groups, optimal_spans

_N_KEPT = 4
# A rough polish this near the bound may well meet it when finished.
_NEAR_BOUND = 2e-3
# An annealing is long beyond so many microseconds.
_LONG_SEARCH = 100_000
# A slot's solve of fewer microseconds than the first number is mostly overhead, so its last digits
# come for free. Beyond the second, a rough polish will do unless it nears the bound.
_CHEAP_SOLVE, _DEAR_SOLVE = 200, 20_000


class Search:
    def __init__(
        self,
        scaled: Scaled,
        guide: Guide,
        settings: SearchSettings,
        control: Control,
        warm_beams: Array | None = None,
    ) -> None:
        self.scaled, self.guide, self.settings, self.control = scaled, guide, settings, control
        self.rng, self.warm_beams = control.rng, warm_beams
        self.polisher = Polisher(scaled, control, guide)
        self.scheduler = self.polisher.scheduler
        #: The best points so far, the best first.
        self.points: list[Point] = []
        #: Whether a step has left nothing that the later ones could gain.
        self.is_settled = False

    @functools.cached_property
    def first_schedule(self) -> Array | None:
        """A legal schedule near the relaxation's, or None if none was found under the rules."""
        return self.scheduler.near(self.guide.fractions, self.settings.attempts)

    @functools.cached_property
    def annealer(self) -> Annealer:
        """Where the relaxation has seen the interference, it anneals in the spans that it found."""
        scaled, served = self.scaled, self.scaled.decisions.by_demand(self.scaled.decisions.forced)
        if scaled.decisions.has_choice or not has_small_groups(scaled, served):
            return self._annealer_in(View(scaled))
        # Within them there is little but the users' phases to choose, and the starts differ less.
        spans = optimal_spans(scaled, served, self.guide.multipliers[:, 0])
        lighter = attrs.evolve(
            self.settings,
            budget=0.45,
            polished=-(-self.settings.polished // 2),
        )
        return self._annealer_in(spans, lighter if self.has_dear_solves else None)

    def _annealer_in(self, view: View, settings: SearchSettings | None = None) -> Annealer:
        selects = view.bases is None and selects_while_annealing(view.scaled)
        sizes = plan(view.scaled, settings or self.settings, selects=selects)
        return Annealer(view, self.guide, sizes, self.control)

    @property
    def has_cheap_solves(self) -> bool:
        return self.polisher.solvers[0].microseconds < _CHEAP_SOLVE

    @property
    def has_dear_solves(self) -> bool:
        return self.polisher.solvers[0].microseconds > _DEAR_SOLVE

    @property
    def plan(self) -> Plan:
        return self.annealer.plan

    @property
    def is_long(self) -> bool:
        return self.plan.microseconds > _LONG_SEARCH

    @property
    def is_feasible(self) -> bool:
        return bool(self.points) and not self.points[0].excess

    def is_within(self, share: float) -> bool:
        return self.is_feasible and self.points[0].power <= self.guide.bound * (1 + share)

    def is_done(self) -> bool:
        """Whether the best point is as good as can be told, or there is one and time is up."""
        if not self.points:
            return False
        # A relaxation solved coarsely cannot show a power any nearer than its own accuracy.
        share = max(OPTIMALITY_GAP, min(self.guide.accuracy, _NEAR_BOUND / 2))
        if self.is_within(share) or self.control.out_of_time():
            return True
        return self.is_within(share + self.settings.enough) and self.is_long

    def offer(self, point: Point | None) -> None:
        """Keep a point if it is among the best."""
        if point is None or any(rank(point) == rank(other) for other in self.points):
            return
        self.points[:] = sorted([point, *self.points], key=rank)[:_N_KEPT]
        if self.is_within(_NEAR_BOUND):
            self.finish()
        if self.is_feasible:
            report_power(self.scaled, self.control, self.points[0].power)

    def finish(self) -> None:
        """Polish the best point to the last digit that is worth having."""
        if not self.points or self.is_done():
            return
        is_dear = self.has_dear_solves and not self.polisher.is_exact
        if not (is_dear and self.is_feasible) or self.is_within(_NEAR_BOUND):
            self.points[0] = self.polisher.finish(self.points[0])


class Step(ABC):
    """One way to find better points. It offers them to the search."""

    @abstractmethod
    def applies(self, search: Search) -> bool:
        """Whether it can gain anything on this problem, given the points so far."""

    @abstractmethod
    def run(self, search: Search) -> None: ...
