"""The batches that a search tries: fresh starts, and neighbours of the best beams.

Local optima differ in which streams are on and in who is scheduled. A descent cannot turn on a
stream that is off, and seldom turns one off at a high SNR, so those choices are drawn here. A
stream that must carry something is never off, but only weak.
"""

import numpy as np

from mbqcqp._support.linalg import abs2, standard_normal
from mbqcqp._support.validation import Array
from mbqcqp.formulation._switches import Switches
from mbqcqp.rates._descent import Batch
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._hardware import has_hardware
from mbqcqp.rates._network import Network
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._steering import Steering

# A weak stream starts with this share of a strong one's power.
_WEAK = 0.02
# Where streams take turns, one has this share outside its own, from which it can still grow.
_RESTING = 0.002
# The range of the logarithm of a common stream's first power, over that of a strong stream.
_COMMON_LEVELS = (-1.0, 4.0)
# With more users than antennas the best ratio is a power of the SNR, so it reaches up to this one.
_COMMON_EXPONENT = 0.6
# In the best beams, a stream with less than this share of its slot's highest rate counts as off.
_LEAST_RATE = 0.15
# The share of the neighbours that change the schedule, where there is a choice.
_RESCHEDULED = 0.8
# The share of the neighbours whose other beams stay as they are, and are not steered anew.
_WARM = 0.4
# In the best beams, a stream with less than this share of the highest power counts as off too.
_LEAST_POWER = 1e-5
# A changed slot starts with at least this share of the slots' mean power.
_LEAST_SLOT_POWER = 0.25
# The share of the neighbours that change only switches or phases, where there are any.
_REWIRED = 0.6
# The share of the neighbours that choose their switches anew.
_ALL_ON = 0.2
# Whether a flip turns one off, and whether it turns one on.
_FLIPS = (True, False), (False, True), (True, True)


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
        if n_streams * (n_streams + 1) <= count:
            # The best pair need not hold the best single stream, so all are listed if they fit.
            alone, (first, second) = np.eye(n_streams, dtype=bool), np.triu_indices(n_streams)
            pairs = alone[first] | alone[second]
            is_on[-len(pairs) :] = pairs[:, None]
        is_on[: len(schedules)] = True
        beams = self.steering.beams(network.served(chosen), self._levels(is_on, in_use))
        if (switches := network.formulation.switches) is not None:
            later = beams[len(schedules) :]
            later *= switches.usable(self._some_switches(switches, later))
        return beams, chosen

    def taking_turns(self, lean: Array) -> tuple[Array, Array]:
        """A start whose streams are strong only where a lean schedule has them."""
        chosen = self.schedules.filled(lean, self.schedules.strengths)[None]
        levels = np.maximum(self._in_use(lean[None]), _RESTING * self._in_use(chosen))
        return self.steering.beams(self.network.served(chosen), levels), chosen

    def _some_switches(self, switches: Switches, beams: Array) -> Array:
        """Every other start has a random number of them on, more likely those with much power."""
        powers = switches.totals(abs2(beams))
        ranks = (-powers * self.rng.exponential(size=powers.shape)).argsort(axis=2).argsort(axis=2)
        counts = self.rng.integers(1, 2 * len(switches), size=(*ranks.shape[:2], 1))
        return ranks < counts

    def neighbours(self, best: Batch, count: int) -> tuple[Array, Array]:
        """Beams and schedules that differ from the best in a slot or two."""
        formulation, rng, old = (
            self.network.formulation,
            self.rng,
            self.network.beams_of(best.points),
        )
        beams, chosen = self._with_other_streams(best, count)
        if not has_hardware(formulation):
            return beams, chosen
        if (switches := formulation.switches) is not None:
            beams *= switches.usable(switches.on(old) | (rng.random((count, 1, 1)) < _ALL_ON))
        for number in np.flatnonzero(rng.random(count) < _REWIRED):
            beams[number], chosen[number], slot = (
                old[0],
                best.schedules[0],
                rng.integers(len(old[0])),
            )
            if switches is not None and (not formulation.phase_only or rng.integers(2)):
                beams[number, slot] = self._with_other_switches(switches, old[0, slot])
            else:
                beams[number, slot] = self._with_other_phases(old[0, slot])
            beams[number] *= True if self.network.masks is None else self.network.masks
        return beams, chosen

    def _with_other_switches(self, switches: Switches, beams: Array) -> Array:
        """One slot's beams with a switch turned off or on, or both. New entries start weak."""
        on, powers = switches.on(beams), abs2(beams)
        self._flip(on, np.ones_like(on), switches.totals(powers))
        sizes = np.sqrt(_WEAK * powers.max(axis=1, keepdims=True))
        weak = sizes * standard_normal(self.rng, beams.shape, np.iscomplexobj(beams))
        return np.where(beams != 0, beams, weak) * switches.usable(on)

    def _with_other_phases(self, beams: Array) -> Array:
        """One slot's beams with a few phases drawn anew, and some more taken off the grid."""
        rng, is_complex = self.rng, np.iscomplexobj(beams)
        turns = standard_normal(rng, beams.shape, is_complex)
        is_drawn = rng.random(beams.shape) * beams.shape[1] < rng.uniform(1, 3)
        is_freed = is_complex & (rng.random(beams.shape) < rng.random())
        turns = np.where(is_drawn, turns, 1 + _WEAK * turns * is_freed)
        return beams * turns / np.abs(turns)

    def _with_other_streams(self, best: Batch, count: int) -> tuple[Array, Array]:
        """Each has a user moved, or in one slot a stream turned off or on, or both."""
        network, rng, old = self.network, self.rng, self.network.beams_of(best.points)
        chosen, powers = self._rescheduled(best, count), abs2(old).sum(axis=3)
        in_use, rates = self._in_use(chosen), best.stream_rates[0].repeat(network.n_each, axis=1)
        was_on = powers > _LEAST_POWER * powers.max()
        was_on &= rates > _LEAST_RATE * rates.max(axis=1, keepdims=True)
        is_on = was_on | in_use & ~self._in_use(best.schedules)
        is_changed = (chosen != best.schedules).any(axis=1)
        for number in np.flatnonzero(~is_changed.any(axis=1)):
            slot = rng.integers(network.shape[0])
            is_changed[number, slot] = True
            self._flip(is_on[number, slot], in_use[number, slot], rates[slot])
        # Now and then a group's members get new phases, with which its beam finds another optimum.
        keeps_phases = is_on & was_on & (rng.random(is_on.shape) * network.shape[1] > 0.5)
        levels, near = self._levels(is_on, in_use), old * keeps_phases[..., None]
        fresh, slot_powers = (
            self.steering.beams(network.served(chosen), levels, near),
            powers.sum(2),
        )
        slot_powers = np.maximum(slot_powers, _LEAST_SLOT_POWER * slot_powers.mean())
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
            snr = self.steering.slot_power * self.steering.strengths.mean()
            highest = max(_COMMON_LEVELS[1], np.log1p(snr) * _COMMON_EXPONENT)
            shares = np.exp(self.rng.uniform(_COMMON_LEVELS[0], highest, size=(len(levels), 1)))
            levels[..., -1] = in_use[..., -1] * shares
        elif goal.keep_targets or goal._needs_everyone:
            by_group = is_on.reshape(*is_on.shape[:2], -1, network.n_each).max(axis=3)
            by_group = by_group if goal.keep_targets else by_group.any(axis=1, keepdims=True)
            levels += _WEAK * (in_use & ~by_group.repeat(network.n_each, axis=2))
        return levels

    def _flip(self, is_on: Array, in_use: Array, merits: Array) -> None:
        """Turn one off, more likely one with a low merit, or one on, or both."""
        rng, on, off = self.rng, np.flatnonzero(is_on & in_use), np.flatnonzero(in_use & ~is_on)
        drops, adds = _FLIPS[rng.integers(len(_FLIPS)) if len(off) else 0]
        if drops and len(on) + adds > 1:
            is_on[on[(merits[on] * rng.exponential(size=len(on))).argmin()]] = False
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
