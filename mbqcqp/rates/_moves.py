"""The batches that a search tries: fresh starts, and neighbours of the best beams.

Local optima differ in which streams are on and in who is scheduled. A descent cannot turn on a
stream that is off, and seldom turns one off at a high SNR, so those choices are drawn here. A
stream that must carry something is never off, but only weak.
"""

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.rates._descent import Batch
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._network import Network
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._steering import Steering

# A weak stream starts with this share of a strong one's power.
_WEAK = 0.02
# The range of the logarithm of a common stream's first power, over that of a strong stream.
_COMMON_LEVELS = (-1.0, 4.0)
# In the best beams, a stream with less than this share of its slot's highest rate counts as off.
_LEAST_RATE = 0.15
# The share of the neighbours that change the schedule, where there is a choice.
_RESCHEDULED = 0.8
# The share of the neighbours whose other beams stay as they are, and are not steered anew.
_WARM = 0.4


class Moves:
    def __init__(
        self, network: Network, goal: RateGoal, schedules: Schedules, steering: Steering
    ) -> None:
        self.network, self.goal, self.schedules = network, goal, schedules
        self.steering, self.rng = steering, steering.rng

    def starts(self, schedules: list[Array], count: int) -> tuple[Array, Array]:
        """Beams and schedules. Each schedule has all streams on once, and then random ones."""
        network, chosen = self.network, np.array(schedules)[np.arange(count) % len(schedules)]
        in_use, (_, n_streams, n) = self._in_use(chosen), network.shape
        most = n_streams if network.masks is not None else min(n_streams, n + network.splits)
        ranks = (self.rng.random(in_use.shape) + ~in_use).argsort(axis=2).argsort(axis=2)
        # The best number of streams is mostly small, or else near the most that fit.
        is_on = ranks < most * self.rng.beta(0.6, 0.8, size=(count, 1, 1))
        is_on[: len(schedules)] = True
        return self.steering.beams(network.served(chosen), self._levels(is_on, in_use)), chosen

    def neighbours(self, best: Batch, count: int) -> tuple[Array, Array]:
        """Each has a user moved, or in one slot a stream turned off or on, or both."""
        network, rng, old = self.network, self.rng, self.network.beams_of(best.points)
        chosen, rates = (
            self._rescheduled(best, count),
            best.stream_rates[0].repeat(network.n_each, axis=1),
        )
        in_use, powers = self._in_use(chosen), abs2(old).sum(axis=3)
        was_on = (rates > _LEAST_RATE * rates.max(axis=1, keepdims=True)) & (
            powers > 1e-5 * powers.max()
        )
        is_on, is_changed = (
            was_on | in_use & ~self._in_use(best.schedules),
            (chosen != best.schedules).any(axis=1),
        )
        for number in np.flatnonzero(~is_changed.any(axis=1)):
            slot = rng.integers(network.shape[0])
            is_changed[number, slot] = True
            self._flip(is_on[number, slot], in_use[number, slot], rates[slot])
        # Now and then a group's members get new phases, with which its beam finds another optimum.
        keeps_phases = is_on & was_on & (rng.random(is_on.shape) * network.shape[1] > 0.5)
        fresh = self.steering.beams(
            network.served(chosen), self._levels(is_on, in_use), old * keeps_phases[..., None]
        )
        slot_powers = np.maximum(powers.sum(axis=2), powers.sum(axis=2).mean() / 4)
        fresh *= np.sqrt(slot_powers / self.steering.slot_power)[..., None, None]
        is_kept = ~is_changed[..., None] | keeps_phases & (rng.random((count, 1, 1)) < _WARM)
        return np.where(is_kept[..., None], old * in_use[..., None], fresh), chosen

    def _in_use(self, schedules: Array) -> Array:
        """The streams, (B, Q, G), whose rate or target counts, or that a floor may need."""
        network = self.network
        in_use = network.served(schedules) @ network.own.T
        if not (network.splits or self.goal.keep_targets):
            in_use[..., network.n_groups * network.n_each :] = False
        if network.formulation.caps.is_signed:
            in_use |= ~in_use.any(axis=2, keepdims=True) | ~network.own.any(axis=1)
        return in_use

    def _levels(self, is_on: Array, in_use: Array) -> Array:
        """Each stream's share of a strong one's power."""
        network, goal, is_on = self.network, self.goal, is_on & in_use
        levels = is_on * 1.0
        if network.splits:  # The common stream can make up for any other.
            shares = np.exp(self.rng.uniform(*_COMMON_LEVELS, size=(len(levels), 1)))
            levels[..., -1] = in_use[..., -1] * shares
        elif goal.keep_targets or goal._needs_everyone:
            by_group = is_on.reshape(*is_on.shape[:2], -1, network.n_each).max(axis=3)
            by_group = by_group if goal.keep_targets else by_group.any(axis=1, keepdims=True)
            levels += _WEAK * (in_use & ~by_group.repeat(network.n_each, axis=2))
        return levels

    def _flip(self, is_on: Array, in_use: Array, rates: Array) -> None:
        """Turn a stream off, more likely one with a low rate, or one on, or both."""
        rng, on, off = self.rng, np.flatnonzero(is_on & in_use), np.flatnonzero(in_use & ~is_on)
        drops, adds = ((True, False), (False, True), (True, True))[
            rng.integers(3) if len(off) else 0
        ]
        if drops and len(on) + adds > 1:
            is_on[on[(rates[on] * rng.exponential(size=len(on))).argmin()]] = False
        if adds:
            is_on[rng.choice(off)] = True

    def _rescheduled(self, best: Batch, count: int) -> Array:
        """The multipliers tell which scheduled users hold their streams back."""
        network, prices, chosen = self.network, best.prices, best.schedules.repeat(count, axis=0)
        if self.schedules.is_settled:
            return chosen
        weights = prices.members[0][:, network.groups, network.places][:, : len(network.targets)]
        burdens = weights + prices.targets[0] / (prices.targets.max() or 1)
        burdens = network.formulation.decisions.by_decision(burdens.T, np.add)
        for number in np.flatnonzero(self.rng.random(count) < _RESCHEDULED):
            if (changed := self.schedules.changed(chosen[number], burdens)) is not None:
                chosen[number] = changed
        return chosen
