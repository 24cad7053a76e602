"""The schedules that the descent starts on, and the changes that it tries.

A user that is scheduled alone on its stream costs nothing, since its beam may stay off. A further
member of a group can only lower its rate. So without targets a schedule has as few users as the
priorities allow, and beyond those one on each stream that would be idle.
"""

import functools

import numpy as np
from scipy import sparse

from mbqcqp._scaled import scale
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import demand_groups, with_plain_decoding
from mbqcqp.rounders._scheduling.proposals import low_conflict_schedules
from mbqcqp.rounders._scheduling.scheduler import Scheduler

# A change is drawn so many times at most before it is given up as against the rules.
_MAX_DRAWS = 30


class Schedules:
    """A schedule has the shape (decisions, Q)."""

    def __init__(self, formulation: Formulation, keeps_targets: bool, control: Control) -> None:
        self.formulation, self.control, self.keeps_targets = formulation, control, keeps_targets
        self.decisions = decisions = formulation.decisions
        #: The stream of each decision, or its first.
        self.streams = decisions.by_decision(demand_groups(formulation), np.minimum)
        is_alone = len(set(self.streams.tolist())) == len(decisions) == len(decisions.owners)
        #: Whether serving everybody everywhere is as good as any schedule.
        self.is_settled = not len(formulation.rules) and (
            not decisions.has_choice or (is_alone and not keeps_targets)
        )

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

    def first(self, count: int, wishes: Array | None = None) -> list[Array]:
        """Up to so many legal schedules. ``wishes`` (decisions, Q) rank the pairs, if known."""
        if self.is_settled:
            return [self.decisions.reachable]
        found, rng = [], self.control.rng
        if wishes is not None:
            costs = 1.01 - wishes / (wishes.max() or 1)
            if (schedule := self._scheduler.cheapest(costs)) is not None:
                found.append(self.filled(schedule, wishes + 1e-30))
        for schedule in low_conflict_schedules(self._scheduler.scaled, self.control, count):
            found.append(self.filled(schedule, self.strengths * rng.random(schedule.shape)))
        return found

    def filled(self, schedule: Array, wishes: Array) -> Array:
        """The schedule with a user on each idle stream, by the wishes and within the rules."""
        schedule, n_slots, rules = schedule.copy(), schedule.shape[1], self.formulation.rules
        is_busy = np.zeros((self.formulation.n_streams, n_slots), dtype=bool)
        np.logical_or.at(is_busy, self.streams, schedule)
        (pairs,) = (
            (self.decisions.reachable & (wishes > 0) & ~is_busy[self.streams]).ravel().nonzero()
        )
        slacks = schedule.ravel() @ self._rules - rules.bounds if len(rules) else np.zeros(0)
        for pair in pairs[np.argsort(-wishes.ravel()[pairs])] if not self.keeps_targets else ():
            decision, slot = divmod(pair, n_slots)
            terms = slice(*self._rules.indptr[pair : pair + 2]) if len(rules) else slice(0)
            rows, weights = self._rules.indices[terms], self._rules.data[terms]
            if (
                not is_busy[self.streams[decision], slot]
                and (slacks[rows] + weights >= np.minimum(slacks[rows], 0)).all()
            ):
                slacks[rows] += weights
                schedule[decision, slot] = is_busy[self.streams[decision], slot] = True
        return schedule

    def changed(self, schedule: Array, burdens: Array) -> Array | None:
        """A legal schedule in which a scheduled pair, drawn by its burden, has given way.

        It leaves, goes to another slot, trades slots with another decision, or is replaced by one.
        Or else some pair joins.
        """
        rng, (n_decisions, n_slots) = self.control.rng, schedule.shape
        chances = (burdens + 0.1 * burdens.mean() + 1e-300) * schedule
        pairs = np.searchsorted(chances.cumsum(), chances.sum() * rng.random(_MAX_DRAWS))
        for pair, kind in zip(pairs.clip(max=schedule.size - 1), rng.integers(6, size=_MAX_DRAWS)):
            (decision, slot), trial = divmod(pair, n_slots), schedule.copy()
            is_mate = self.streams == self.streams[decision]
            others = ~schedule[:, slot] & (is_mate | (is_mate.sum() == 1 or rng.random() < 0.2))
            other = (
                rng.choice(np.flatnonzero(others)) if others.any() else rng.integers(n_decisions)
            )
            slots = np.flatnonzero(~schedule[decision] & (schedule[other] | (kind == 1)))
            trial[decision, slot] = kind == 5 and schedule[decision, slot]
            trial[other, slot] |= kind > 1
            if 0 < kind < 4 and len(slots):
                trial[decision, target := rng.choice(slots)] = True
                trial[other, target] &= kind == 1
            if (trial != schedule).any() and self.allows(trial):
                return self.filled(
                    trial, self.strengths * (1 + rng.random(trial.shape)) * (1.01 - schedule)
                )
        return None

    def without_idle(self, schedule: Array, is_idle: Array) -> Array:
        """The schedule without those of the idle pairs that no priority or rule needs."""
        kept = schedule & ~is_idle
        lacking = self.decisions.priorities - kept.sum(axis=1)
        kept |= schedule & is_idle & ((schedule & is_idle).cumsum(axis=1) <= lacking[:, None])
        return kept if self.allows(kept) else schedule
