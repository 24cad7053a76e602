"""The search for any model: race a batch of starts, and then batches of changes to the best."""

import math

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.rates._best import Best
from mbqcqp.rates._descent import Batch, Descent
from mbqcqp.rates._network import Network
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._steering import Steering

# A batch is as large as takes about so many microseconds a step, within these sizes.
_BATCH_MICROSECONDS, _LEAST_BATCH, _MOST_BATCH = 500, 1, 32
# A step takes this long even for the smallest batch, and all races together about this long.
_STEP_MICROSECONDS, _SEARCH_MICROSECONDS = 300, 10_000
# All starts get so many rounds. After each further round, the worse half drops out.
_OPENING_ROUNDS = 2
# The tolerance and the most rounds for the winner of a race, and for the best of all.
_ROUGH, _FINE = (2e-4, 10), (1e-7, 40)
# The search ends once so many races in a row have gained less than this share.
_PATIENCE, _LEAST_GAIN = 2, 3e-4
# A stream whose SINR is below about this is off.
_FAINT = 1e-5
# Beams that are not quite feasible aim inside the constraints by these shares in turn.
_ROOMS = (1e-8, 1e-6, 1e-4, 1e-2)


class RateSearch:
    def __init__(self, best: Best, schedules: Schedules, power: float, effort: float) -> None:
        """``power`` is about the cost of good beams, and ``effort`` is 1 normally."""
        self.best, self.schedules, self.control = best, schedules, best.control
        self.formulation, self.goal, self.rng = best.formulation, best.goal, best.control.rng
        self.network = network = Network(best.formulation)
        self.descent = Descent(network, best.goal, best.budget, power, best.control)
        costs = best.formulation.costs
        mean_cost = costs.mean() if costs.ndim == 1 else np.einsum("qnn->qn", costs).real.mean()
        self.steering = Steering(network, power / mean_cost, self.rng)
        (n_slots, n_streams, n), n_rows = (
            network.shape,
            network.rows.shape[1] + network.limits.rows.shape[1],
        )
        each = n_slots * n_streams * (0.02 * n_rows + 0.08 * n + 1e-3 * n * n_rows)
        self.size = int(
            np.clip(
                effort**0.5 * _BATCH_MICROSECONDS / each, _LEAST_BATCH, _MOST_BATCH * max(effort, 1)
            )
        )
        self.n_races = int(effort * _SEARCH_MICROSECONDS / (_STEP_MICROSECONDS + self.size * each))
        self.patience = math.ceil(_PATIENCE * effort * (1 if schedules.is_settled else 3))
        self.leader: Batch | None = None
        self._leading = (False, -math.inf)

    def run(self, schedules: list[Array], given: list[tuple[Array, Array]]) -> None:
        """``given`` has starts as beams (Q, G, N) with their schedules."""
        beams, chosen = self._starts(
            schedules, max(self.size - len(given), not given, len(schedules) * (len(schedules) > 1))
        )
        if given:
            known, own = map(np.array, zip(*given))
            beams, chosen = (
                np.concatenate([self.network.enter(known), beams]),
                np.concatenate([own, chosen]),
            )
        self._offer(beams[0], chosen[0])
        self._race(beams, chosen)
        n_stale = 0
        for _ in range(self.n_races):
            if n_stale >= self.patience or self.control.out_of_time():
                break
            n_stale = 0 if self._race(*self._changes()) else n_stale + 1
        if self.leader is not None:
            self._keep(self._converged(self.leader, *_FINE))

    def _in_use(self, schedules: Array) -> Array:
        """The streams, (B, Q, G), that somebody listens to or that a constraint may need."""
        network = self.network
        is_heard = network.served(schedules) @ network.own.T
        is_heard &= (
            (np.arange(len(network.own)) < network.n_groups * network.n_each)
            | network.splits
            | self.goal.keep_targets
        )
        return is_heard | (
            self.formulation.caps.is_signed & ~is_heard.any(axis=2, keepdims=True)
            | self.formulation.caps.is_signed & ~network.own.any(axis=1)
        )

    def _may_rest(self) -> bool:
        """Whether the best beams may leave a scheduled stream off."""
        return (
            self.network.splits
            or self.network.n_each > 1
            or not (
                self.goal.keep_targets or (self.goal._needs_everyone and self.network.shape[0] == 1)
            )
        )

    def _starts(self, schedules: list[Array], count: int) -> tuple[Array, Array]:
        """Each schedule first has all its streams on, and then random choices of them."""
        chosen = np.array([schedules[number % len(schedules)] for number in range(max(count, 1))])
        is_on = in_use = self._in_use(chosen)
        if self._may_rest():
            draws = self.rng.random(is_on.shape) + ~in_use
            most = (
                min(self.network.shape[1:]) if self.network.masks is None else self.network.shape[1]
            )
            counts = self.rng.integers(most + self.network.splits, size=(len(chosen), 1, 1)) + 1
            is_on = in_use & (draws.argsort(axis=2).argsort(axis=2) < counts)
            is_on[: len(schedules)] = in_use[: len(schedules)]
            is_on = self._with_the_needed(is_on, in_use)
        return self._within_limits(self.steering.beams(self.network.served(chosen), is_on))[
            :count
        ], chosen[:count]

    def _with_the_needed(self, is_on: Array, in_use: Array) -> Array:
        """A group that must have a rate keeps a stream, and a common stream stays on to help it."""
        network, is_on = self.network, is_on.copy()
        if network.splits:
            is_on[..., -1] = in_use[..., -1]
        elif self.goal.keep_targets:
            is_on[..., :: network.n_each] = in_use[..., :: network.n_each]
        elif self.goal._needs_everyone:
            by_group = is_on.reshape(*is_on.shape[:2], -1, network.n_each).any(axis=(1, 3))
            is_on |= in_use & ~by_group.repeat(network.n_each, axis=1)[:, None]
        return is_on

    def _within_limits(self, beams: Array) -> Array:
        constraints = self.descent.constraints
        is_upper = np.append(True, self.formulation.caps.upper()) & (constraints.levels == 1)
        loads = (self.network.limits.usage(beams)[0] / constraints.sizes)[:, is_upper]
        return beams / np.sqrt(loads.max(axis=1, initial=1))[:, None, None, None]

    def _changes(self) -> tuple[Array, Array]:
        """A batch of neighbours of the leader: with streams turned off or on, or users moved."""
        leader, network, rng = self.leader, self.network, self.rng
        assert leader is not None
        old, schedule = self.descent.beams(leader), leader.schedules[0]
        chosen = leader.schedules.repeat(self.size, axis=0)
        if not self.schedules.is_settled:
            burdens = self._burdens(leader)
            for number in np.flatnonzero(rng.random(self.size) < 0.8):
                if (changed := self.schedules.changed(schedule, burdens)) is not None:
                    chosen[number] = changed
        in_use, powers = self._in_use(chosen), abs2(old).sum(axis=3)
        was_on = powers > _FAINT * powers.max()
        is_on = in_use & (was_on | ~self._in_use(leader.schedules))
        is_touched = (chosen != schedule).any(axis=1)
        for number in np.flatnonzero(~is_touched.any(axis=1)):
            slot = rng.integers(network.shape[0])
            is_touched[number, slot] = True
            if self._may_rest():
                self._flip(is_on[number, slot], in_use[number, slot], leader.stream_rates[0, slot])
        is_on = self._with_the_needed(is_on, in_use)
        # Some members get a new phase, which lets a group's beam find another local optimum.
        near = (
            old * is_on[..., None] * (rng.random(is_on.shape) > 1 / network.shape[1] / 2)[..., None]
        )
        fresh = self.steering.beams(network.served(chosen), is_on, near)
        fresh *= np.sqrt(
            np.maximum(powers.sum(axis=2), powers.sum(axis=2).mean() / 4) / self.steering.slot_power
        )[..., None, None]
        is_kept = ~is_touched[..., None] | (
            was_on & near.any(axis=3) & (rng.random((self.size, 1, 1)) < 0.4)
        )
        return np.where(is_kept[..., None], old * is_on[..., None], fresh), chosen

    def _flip(self, is_on: Array, in_use: Array, rates: Array) -> None:
        """Turn a stream off, one with a low rate more likely, or one on, or both."""
        rng, on, off = self.rng, np.flatnonzero(is_on), np.flatnonzero(in_use & ~is_on)
        kind = rng.integers(3) if len(off) else 0
        if kind != 1 and len(on) > (kind == 0):
            is_on[
                on[(rates[on // self.network.n_each] * rng.exponential(size=len(on))).argmin()]
            ] = False
        if kind:
            is_on[rng.choice(off)] = True

    def _burdens(self, leader: Batch) -> Array:
        """(decisions, Q): how much each scheduled pair holds its stream back."""
        network, prices = self.network, leader.prices
        weights = prices.members[0][:, network.groups, network.places][:, : len(network.targets)]
        on_targets = prices.targets[0] / (prices.targets.max() or 1)
        return self.formulation.decisions.by_decision((weights + on_targets).T, np.add)

    def _race(self, beams: Array, schedules: Array) -> bool:
        """Descend, drop the losers, and tell whether the winner is clearly the best so far."""
        batch = self.descent.begin(beams, schedules)
        while len(batch.points) > 1 and not self.control.out_of_time():
            batch = self.descent.round(batch, _ROUGH[0])
            if batch.n_rounds >= _OPENING_ROUNDS:
                batch = batch.take(
                    np.argsort(-batch.merits)[
                        : (len(batch.points) + 1) // 2
                        if len(batch.points) > 3
                        else len(batch.points) - 1
                    ]
                )
        batch = self._converged(batch.take([batch.merits.argmax()]), *_ROUGH)
        # The merit is what the value will be once the last small misses have been mended.
        rank, old = (self._keep(batch), float(batch.merits[0])), self._leading
        if self.leader is None or rank > old:
            self.leader, self._leading = batch, rank
        return rank > (old[0], old[1] + _LEAST_GAIN * float(batch.scales[0]))

    def _converged(self, batch: Batch, tolerance: float, n_rounds: int) -> Batch:
        for _ in range(n_rounds):
            if (
                self.control.out_of_time()
                or (batch := self.descent.round(batch, tolerance)).is_settled
            ):
                break
        return batch

    def _keep(self, batch: Batch) -> bool:
        """Offer the beams of a batch of one, and tell whether they could be made feasible."""
        reading = self.descent.lagrangian(batch).read(batch.points)
        prices = reading.slopes[0], batch.prices.limits[0] / self.descent.constraints.sizes
        for room in (0.0, *_ROOMS):
            batch = self.descent.restored(batch, room) if room else batch
            if self._offer(self.descent.beams(batch)[0], batch.schedules[0], *prices):
                return True
        return False

    def _offer(self, beams: Array, schedule: Array, *prices: Array) -> bool:
        assignment = schedule[self.formulation.decisions.of_users]
        return self.best.offer(self.network.leave(beams[None])[0], assignment, *prices)
