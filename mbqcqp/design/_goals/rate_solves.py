"""The beams for an objective on the rates on any paths, with the slopes of their level."""

import copy
import math
from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.design._easing import with_paths
from mbqcqp.design._goals.goal import InnerSolve
from mbqcqp.design._goals.local import cap_gradient
from mbqcqp.design._settings import stages_for
from mbqcqp.design._shifters import Paths, Slopes, Solved
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import BITS, demand_targets
from mbqcqp.objectives._budget import most_power
from mbqcqp.rates._best import Best
from mbqcqp.rates._dual import has_dual
from mbqcqp.rates._following import Followed, begun, uplink_slopes
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._searching import RateSearch
from mbqcqp.rates._solving import Finder
from mbqcqp.rates._uplink import Uplink


class Scale:
    """Levels for the values of one design, which may have any sign and any unit.

    A unit of level is about what a neper more power is worth at the first rates that are seen.
    """

    def __init__(self, objective: RateGoal) -> None:
        self.objective, self._unit = objective, 0.0

    def level(self, value: float, rates: Array) -> float:
        if not self.objective._values_rates:  # The value is minus the power.
            return math.log(max(-value, 1e-300))
        if not self._unit:
            slopes = self.objective._worth(rates[None], np.ones(1), np.ones(1)).per_rate[0]
            if self.objective._is_least:  # Only one of them counts at a time.
                slopes = slopes / np.count_nonzero(slopes)
            if self.objective._prices_power:  # The power that divides them is not known here.
                slopes = slopes * abs(value) / (slopes @ rates or 1.0)
            self._unit = float(slopes @ -np.expm1(-rates / BITS)) * BITS or 1.0
        return -value / self._unit

    def value(self, level: float) -> float:
        return -level * (self._unit or 1.0)

    def per_level(self, value: float) -> float:
        """How far the value falls as the level rises by a unit."""
        return self._unit if self.objective._values_rates else max(-value, 1e-300)


class _RateSolve(InnerSolve):
    def __init__(
        self, template: Formulation, scale: Scale, budget: float, margin: float, control: Control
    ) -> None:
        self.template, self.scale, self.objective = template, scale, scale.objective
        self.budget, self.control = budget, control
        #: Lower targets are stronger channels here, by this amplitude.
        self.gain = margin**-0.5

    def formulation(self, paths: Paths) -> Formulation | None:
        return with_paths(self.template, paths._replace(demands=self.gain * paths.demands))


class LocalRates(_RateSolve):
    """The local optimum nearest to the last beams, which takes any problem."""

    def _search(self, paths: Paths) -> tuple[RateSearch, Schedules] | None:
        if (formulation := self.formulation(paths)) is None:
            return None
        objective, budget = self.objective, self.budget
        power = min(budget, most_power(formulation), objective._likely_power(formulation))
        schedules = Schedules(formulation, objective.keep_targets, self.control)
        best = Best(formulation, objective, budget, self.control)
        return RateSearch(best, schedules, power, stages_for("low"), 1.0), schedules

    def first(self, paths: Paths) -> Slopes | None:
        """All streams start on, since one that is off has no gradient to bring it back."""
        if (made := self._search(paths)) is None or not (legal := made[1].first(1)):
            return None
        search = made[0]
        beams, chosen = search.moves.starts(legal, 1)
        with np.errstate(all="ignore"):
            batch = search.descent.begin(search._within_limits(beams), chosen)
            return self._slopes(begun(search.descent, batch))

    def solve(self, paths: Paths, start: Solved) -> Slopes | None:
        with np.errstate(all="ignore"):
            if isinstance(start.state, Followed):
                return self._slopes(start.state.moved_to(self._unchecked(paths)))
            if (made := self._search(paths)) is None:
                return None
            search, schedule = made[0], start.assignment[self.template.decisions.leaders]
            batch = search.descent.begin(search.network.enter(start.beams[None]), schedule[None])
            return self._slopes(begun(search.descent, batch))

    def settled(self, solved: Solved) -> Slopes | None:
        with np.errstate(all="ignore"):
            return self._slopes(solved.state.settled())

    def _unchecked(self, paths: Paths) -> Formulation:
        """To check the problem at each step would take longer than to solve it."""
        moved, caps = copy.copy(self.template), self.template.caps
        caps = attrs.evolve(caps, vectors=paths.cap_vectors) if len(caps) else caps
        object.__setattr__(moved, "demands", self.gain * paths.demands)
        object.__setattr__(moved, "caps", caps)
        object.__setattr__(moved, "costs", paths.costs)
        return moved

    def _slopes(self, found: Followed) -> Slopes | None:
        if not math.isfinite(merit := found.merit):
            return None
        formulation, reading, beams = found.descent.network.formulation, found.reading, found.beams
        level, per = self.scale.level(merit, reading.rates[0]), self.scale.per_level(merit)
        assignment = found.batch.schedules[0][formulation.decisions.of_users]
        in_demands, prices = found.in_demands() * (-self.gain / per), reading.per_use[0] / per
        in_vectors = cap_gradient(formulation, beams, prices[1:])
        solved = Solved(level, beams, assignment, found)
        return Slopes(solved, in_demands, in_vectors, float(prices[0]))


class _Dual(NamedTuple):
    uplink: Uplink
    powers: Array


class UplinkRates(_RateSolve):
    """A weighted sum rate of unicast users under one budget, from the powers of the dual uplink.

    Users are dropped, added and swapped only between descents. Before the phases have adapted to a
    user, it would often seem better to leave that one out.
    """

    @staticmethod
    def applies(template: Formulation, objective: RateGoal) -> bool:
        finder = Finder(template, objective, 1.0, stages_for("low"), Control())
        has_stream_each = template.n_streams == template.demands.shape[1]
        return has_stream_each and has_dual(template) and finder._is_solved_by_dual()

    def __init__(
        self, template: Formulation, scale: Scale, budget: float, margin: float, control: Control
    ) -> None:
        super().__init__(template, scale, budget, margin, control)
        self.streams, decisions = template.stream_layout.of_demands, template.decisions
        self.weights = self.objective._urgency(np.ones(len(self.streams)))[self.streams]
        #: (Q, 1, 1), the amplitude of the whole budget in each slot.
        self.amplitudes = np.sqrt(budget / template.costs)[:, None, None]
        heard = np.sqrt(demand_targets(template)) * decisions.by_demand(decisions.reachable).T
        self.gains = self.gain * self.amplitudes * heard[..., None]

    def first(self, paths: Paths) -> Slopes | None:
        uplink = self._uplink(paths)
        return self._slopes(uplink, uplink.starts(1)[0])

    def solve(self, paths: Paths, start: Solved) -> Slopes | None:
        if isinstance(start.state, _Dual):
            return self._slopes(self._uplink(paths), start.state.powers.copy())
        sent = np.linalg.norm(start.beams[:, self.streams] / self.amplitudes, axis=2) ** 2
        return self._slopes(self._uplink(paths), sent / (sent.sum() or 1))

    def settled(self, solved: Solved) -> Slopes | None:
        uplink, powers = solved.state.uplink, solved.state.powers.copy()
        uplink.search(powers)
        return self._slopes(uplink, powers)

    def _uplink(self, paths: Paths) -> Uplink:
        return Uplink(paths.demands[..., 0].conj() * self.gains, self.weights, self.control)

    def _slopes(self, uplink: Uplink, powers: Array) -> Slopes | None:
        uplink.descend(powers)
        rates, in_rows = uplink_slopes(uplink, powers)
        template, to_bits = self.template, BITS / self.template.n_slots
        by_group = np.bincount(self.streams, rates.sum(axis=0) * to_bits)
        value = float(self.weights @ by_group[self.streams])
        level = self.scale.level(value, by_group)
        beams = np.zeros((len(powers), template.n_streams, template.n_antennas), in_rows.dtype)
        beams[:, self.streams] = uplink.beams(powers) * self.amplitudes
        factor = -to_bits * self.weights.max() / self.scale.per_level(value)
        in_demands = (factor * self.gains * in_rows.conj())[..., None]
        solved = Solved(level, beams, template.reachable, _Dual(uplink, powers))
        return Slopes(solved, in_demands, template.caps.vectors, 0.0)
