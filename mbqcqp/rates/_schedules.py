"""The schedules that the descent starts on, and the changes that it tries.

A user that is scheduled alone on its stream costs nothing, since its beam may stay off. A further
member of a group can only lower its rate. So without targets a schedule has as few users as the
priorities allow, and beyond those one on each stream that would be idle.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbqcqp._scaled import scale
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.formulation._measures import demand_gains
from mbqcqp.formulation._rates import demand_groups, demand_rates, with_plain_decoding
from mbqcqp.rounders._scheduling.proposals import Proposer, has_conflicts
from mbqcqp.rounders._scheduling.scheduler import Scheduler

# The rounds of looking for a first legal schedule, and the share of the time left for better ones.
_N_ATTEMPTS, _PROPOSING_SHARE = 4, 0.2
# A change is drawn so many times at most before it is given up as against the rules.
_MAX_DRAWS = 30
# A pair without a burden is drawn as if it had this share of the mean.
_LEAST_BURDEN = 0.1
# The share of the changes whose partner may belong to another stream than the pair that gives way.
_STRANGERS = 0.2
# The range of the share of pairs that join under targets: as often none as some or all.
_JOINING = (-1.0, 2.0)
# That range shrinks by this factor each time that a race's winner cannot meet its targets.
_CAUTION = 0.4
# Even the most wished pair costs this much, so that a schedule has no more than it needs.
_LEAST_COST = 0.01


class _Change(NamedTuple):
    """What becomes of a scheduled pair, and of a partner that is not in its slot."""

    leaves: bool
    moves: bool  # to another slot
    partner_joins: bool  # and gives up that other slot for it


_LEAVE, _MOVE = _Change(True, False, False), _Change(True, True, False)
_TRADE, _REPLACE = _Change(True, True, True), _Change(True, False, True)
_CHANGES = _LEAVE, _MOVE, _TRADE, _TRADE, _REPLACE, _Change(False, False, True)


class Schedules:
    """A schedule has the shape (decisions, Q)."""

    def __init__(self, formulation: Formulation, keeps_targets: bool, control: Control) -> None:
        self.formulation, self.control, self.keeps_targets = formulation, control, keeps_targets
        self.decisions = decisions = formulation.decisions
        self._boldness = 1.0
        #: The stream of each decision, or its first.
        self.streams = decisions.by_decision(demand_groups(formulation), np.minimum)
        is_alone = len(set(self.streams.tolist())) == len(decisions) == len(decisions.owners)
        #: Whether serving everybody everywhere is as good as any schedule.
        self.is_settled = not len(formulation.rules) and (
            not decisions.has_choice or (is_alone and not keeps_targets)
        )

    def join_fewer(self) -> None:
        """For when the targets of so many could not be met."""
        self._boldness *= _CAUTION

    @functools.cached_property
    def _scheduler(self) -> Scheduler:
        return Scheduler(scale(with_plain_decoding(self.formulation)), self.control)

    @functools.cached_property
    def _rules(self) -> sparse.csr_array:
        """A row for each pair of a decision and a slot."""
        return sparse.csr_array(self.decisions.columns_joined(self.formulation.rules.matrix).T)

    @functools.cached_property
    def strengths(self) -> Array:
        """(decisions, Q), of each decision's weakest channel."""
        powers = abs2(self.formulation.demands).sum(axis=(2, 3)).T
        return self.decisions.by_decision(powers, np.minimum) * self.decisions.reachable

    def allows(self, schedule: Array) -> bool:
        decisions = self.decisions
        return not (
            (schedule > decisions.reachable).any()
            or (schedule.sum(axis=1) < decisions.priorities).any()
            or self.formulation.rules.broken(schedule[decisions.of_users]).any()
        )

    def first(self, count: int) -> list[Array]:
        """Some legal schedules to start from."""
        if self.is_settled:
            return [self.decisions.reachable]
        return [self._filled_at_random(schedule, schedule) for schedule in self.lean(count)]

    def lean(self, count: int) -> list[Array]:
        """Schedules with no more pairs than they need: so many with few conflicts, and one more.

        In that one whole groups take turns, which leaves each group's other slots to its strongest.
        """
        scaled = self._scheduler.scaled
        turns = self._scheduler.near(np.zeros(self.decisions.reachable.shape), _N_ATTEMPTS)
        if turns is None or not has_conflicts(scaled):
            return [] if turns is None else [turns]
        proposer = Proposer(Scheduler(scaled, self.control.for_part(_PROPOSING_SHARE)))
        best, *others = proposer.proposals(turns, count)
        return [best, turns, *others]

    def suiting(self, beams: Array) -> list[Array]:
        """The legal schedule that makes most of beams (Q, G, N), if there is a choice and one."""
        if self.is_settled:
            return []
        formulation, decisions = self.formulation, self.decisions
        rates = decisions.by_decision(demand_rates(formulation, beams), np.minimum)
        schedule = self._scheduler.cheapest(1 + _LEAST_COST - rates / (rates.max() or 1))
        wishes = rates + 1e-30
        if self.keeps_targets:
            gains = decisions.by_decision(demand_gains(formulation, beams), np.minimum)
            wishes *= gains >= 1 - FEASIBILITY_TOLERANCE
        return [] if schedule is None else [self.filled(schedule, wishes)]

    def _filled_at_random(self, schedule: Array, before: Array) -> Array:
        """Pairs that have just left come last. Under targets some may join where there is room."""
        rng = self.control.rng
        wishes = self.strengths * rng.random(schedule.shape) * np.where(before, _LEAST_COST, 1)
        if self.keeps_targets:
            all_fit = self.formulation.n_streams <= self.formulation.n_antennas
            has_room = all_fit | ~schedule.any(axis=0)
            share = rng.uniform(*_JOINING) * self._boldness
            wishes *= ~before & (rng.random(schedule.shape) < share * has_room)
        return self.filled(schedule, wishes)

    def filled(self, schedule: Array, wishes: Array) -> Array:
        """The schedule with a wished user on each idle stream, as far as the rules allow."""
        schedule, n_slots = schedule.copy(), schedule.shape[1]
        is_busy = np.zeros((self.formulation.n_streams, n_slots), dtype=bool)
        np.logical_or.at(is_busy, self.streams, schedule)
        pairs = np.flatnonzero(self.decisions.reachable & (wishes > 0) & ~is_busy[self.streams])
        slacks = self._slacks(schedule)
        for pair in pairs[np.argsort(-wishes.ravel()[pairs])].tolist():
            decision, slot = divmod(pair, n_slots)
            if not is_busy[self.streams[decision], slot] and self._fits(slacks, pair, 1):
                schedule[decision, slot] = is_busy[self.streams[decision], slot] = True
        return schedule

    def changed(self, schedule: Array, burdens: Array) -> Array | None:
        """A legal schedule with one of the changes, around a pair that is drawn by its burden."""
        rng = self.control.rng
        chances = ((burdens + _LEAST_BURDEN * burdens.mean() + 1e-300) * schedule).cumsum()
        pairs = np.searchsorted(chances, chances[-1] * rng.random(_MAX_DRAWS))
        for pair, kind in zip(pairs.tolist(), rng.integers(len(_CHANGES), size=_MAX_DRAWS)):
            decision, slot = divmod(pair, schedule.shape[1])
            trial = self._with_change(schedule, decision, slot, _CHANGES[kind])
            if (trial != schedule).any() and self.allows(trial):
                return self._filled_at_random(trial, schedule)
        return None

    def _with_change(self, schedule: Array, decision: int, slot: int, change: _Change) -> Array:
        trial, is_open = schedule.copy(), ~schedule[decision]
        trial[decision, slot] &= not change.leaves
        if change.partner_joins:
            partner = self._partner(schedule, decision, slot)
            trial[partner, slot], is_open = True, is_open & schedule[partner]
        if change.moves and is_open.any():
            trial[decision, other := self.control.rng.choice(np.flatnonzero(is_open))] = True
            if change.partner_joins:
                trial[partner, other] = False
        return trial

    def _partner(self, schedule: Array, decision: int, slot: int) -> int:
        """A decision that is not in the slot, and mostly one of the same stream."""
        rng, is_mate = self.control.rng, self.streams == self.streams[decision]
        takes_any = is_mate.sum() == 1 or rng.random() < _STRANGERS
        others = np.flatnonzero(~schedule[:, slot] & (is_mate | takes_any))
        return int(rng.choice(others) if len(others) else rng.integers(len(schedule)))

    def without_idle(self, schedule: Array, is_idle: Array) -> Array:
        """The schedule without those of the idle pairs that no priority or rule needs."""
        kept, spare = schedule.copy(), schedule.sum(axis=1) - self.decisions.priorities
        slacks = self._slacks(schedule)
        for pair in np.flatnonzero(schedule & is_idle)[::-1].tolist():
            decision, slot = divmod(pair, schedule.shape[1])
            if spare[decision] > 0 and self._fits(slacks, pair, -1):
                kept[decision, slot], spare[decision] = False, spare[decision] - 1
        return kept

    def _slacks(self, schedule: Array) -> Array:
        rules = self.formulation.rules
        return schedule.ravel() @ self._rules - rules.bounds if len(rules) else np.zeros(0)

    def _fits(self, slacks: Array, pair: int, sign: int) -> bool:
        """Whether the rules let a pair join or leave. If they do, their slacks are updated."""
        if not len(slacks):
            return True
        terms = slice(*self._rules.indptr[pair : pair + 2])
        rows, changes = self._rules.indices[terms], sign * self._rules.data[terms]
        if fits := bool((slacks[rows] + changes >= np.minimum(slacks[rows], 0)).all()):
            slacks[rows] += changes
        return fits
