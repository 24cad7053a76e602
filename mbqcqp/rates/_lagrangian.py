"""The objective and its constraints as one smooth function of a batch of beams.

This is the method of multipliers. Limits and targets get a price and a quadratic penalty. The rate
of a group's worst member is a soft minimum, whose weights are the members' multipliers (Bertsekas,
"Constrained optimization and Lagrange multiplier methods", 1982, chapter 5).
"""

import copy
from typing import NamedTuple

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.formulation._rates import BITS
from mbqcqp.rates._goal import NO_RATE, RateGoal, Worth
from mbqcqp.rates._hardware import Hardware
from mbqcqp.rates._hearing import Heard
from mbqcqp.rates._network import Network, times

# The logarithm of the weight of a member who is not scheduled.
ABSENT = -1e30
# While feasibility is restored, soft minima keep at least this share of their width.
_LEAST_WIDTH = 1e-4


class Prices(NamedTuple):
    """The multipliers. Those of limits and targets are for the share by which each is missed."""

    limits: Array  # (B, 1 + K), of the budget and the caps
    targets: Array  # (B, Q, D)
    members: Array  # (B, Q, groups and other streams, m), which add up to 1 over the scheduled
    groups: Array  # (B, groups), likewise, where the value is the least rate


class Stiffness(NamedTuple):
    """The penalties of the limits and the targets, and the widths of the soft minima."""

    limits: Array
    targets: Array
    members: Array
    groups: Array
    errors: Array


class Reading(NamedTuple):
    merits: Array  # (B,), the Lagrangian
    gradients: Array  # (B, any), in the beams and the shares
    prices: Prices  # as the next round should have them
    heard: Heard
    pulls: Array  # (B, Q, E)
    stream_rates: Array  # (B, Q, groups and other streams), in nats
    rates: Array  # (B, groups), in bit/s/Hz
    slopes: Array  # (B, groups), what a bit more of each is worth
    usage: Array  # (B, 1 + K)
    per_use: Array  # (B, 1 + K), the price of a unit of each
    ridges: Array  # (B, Q), the price of plain power
    misses: Array  # (B,), the largest share by which a constraint is missed
    lacks: Array  # (B,), the same without the upper limits, which any beams meet once scaled down


def soft_minimum(values: Array, logs: Array, widths: Array) -> tuple[Array, Array]:
    """-width log sum exp(logs - values / width) over the last axis, and its gradient."""
    exponents = logs - values / widths[..., None]
    top = exponents.max(axis=-1, keepdims=True)
    weights = np.exp(exponents - top)
    totals = weights.sum(axis=-1, keepdims=True)
    return -widths * (top + np.log(totals))[..., 0], weights / totals


class Constraints(NamedTuple):
    """A limit is missed by the share ``usage / sizes - levels``."""

    sizes: Array
    levels: Array
    is_upper: Array

    @classmethod
    def of(cls, network: Network, budget: float, power: float) -> "Constraints":
        """``power`` is about what the beams will need, which gives a limit of 0 its size."""
        caps = network.formulation.caps
        limits, sizes = np.append(budget, caps.limits), np.append(power, abs(caps.limits))
        if not caps.limits.all():
            reaches = caps.reaches() * power / (network.shape[0] * network.shape[2])
            sizes[1:] = np.where(caps.limits, sizes[1:], reaches + 1e-300)
        sizes[0] = budget if budget < np.inf else power
        levels = np.minimum(limits / sizes, 1e100)
        return cls(sizes, levels, np.append(True, caps.upper()) & (levels == 1))


class _Sharing:
    """The groups' shares of a common stream's rate, which are the squares of free roots."""

    def __init__(self, points: Array, is_sent: Array, common: Array) -> None:
        roots = points[:, -is_sent[0].size :].reshape(is_sent.shape) * is_sent
        self.per_root = roots / ((roots**2).sum(axis=2, keepdims=True) + 1e-300)
        self.parts, self.common = roots * self.per_root, common[..., None]
        self.rates = self.parts * self.common

    def slopes(self, on_shares: Array) -> tuple[Array, Array]:
        """The common rate's worth (B, Q), and half the gradient in the roots."""
        on_common = (on_shares * self.parts).sum(axis=2)
        in_roots = (on_shares - on_common[..., None]) * self.common * self.per_root
        return on_common, in_roots.reshape(len(in_roots), -1)


class Lagrangian:
    """A point is a row of real numbers: the beams, and then the roots of any shares."""

    def __init__(
        self,
        network: Network,
        goal: RateGoal,
        constraints: Constraints,
        served: Array,
        prices: Prices,
        stiffness: Stiffness,
        hardware: Hardware,
    ) -> None:
        self.network, self.goal, self.constraints = network, goal, constraints
        self.served, self.prices, self.stiffness = served, prices, stiffness
        self.hardware = hardware
        self.is_member = network.scheduled_members(served)
        self.is_sent = np.asarray(self.is_member.any(axis=3))
        self.logs = np.where(self.is_member, np.log(prices.members + 1e-300), ABSENT)
        self.room, self.seeks_value, self.levels = 0.0, True, constraints.levels

    def for_feasibility(self, room: float) -> "Lagrangian":
        """Only the penalties, for constraints that are tighter by this share."""
        other, prices, stiffness = copy.copy(self), self.prices, self.stiffness
        other.prices = prices._replace(limits=0 * prices.limits, targets=0 * prices.targets)
        other.stiffness = stiffness._replace(members=stiffness.members * max(room, _LEAST_WIDTH))
        other.room, other.seeks_value = room, False
        other.levels = self.levels - room * (self.levels != 0)
        return other

    def softness(self, reading: Reading) -> Array:
        """The share by which the soft minima lie above the true ones, (B,)."""
        by_member, soft = reading.heard.rates[:, :, self.network.members], reading.stream_rates
        worst = np.where(self.is_member, by_member, np.inf).min(axis=3)
        excess = np.maximum(soft - worst, 0).sum(axis=(1, 2)) / (soft.sum(axis=(1, 2)) + 1e-300)
        if self.goal._is_least:
            exact = self.goal._worth(reading.rates, excess, excess).values
            excess += np.maximum(reading.merits / (exact + 1e-300) - 1, 0)
        return excess if self.network.balls is None else excess + self.stiffness.errors

    def __call__(self, points: Array) -> tuple[Array, Array]:
        return self.read(points)[:2]

    def read(self, points: Array) -> Reading:
        """Go from the beams to the merits, and then back from the prices to the gradients."""
        network, n_groups, n_slots = self.network, self.network.n_groups, self.network.shape[0]
        beams = self.hardware.beams(free := network.beams_of(points))
        heard = network.hear(beams, self.stiffness.errors)
        usage, slot_powers, along = network.limits.usage(beams)
        usage[:, 0] += self.hardware.fixed_costs
        stream_rates, on_members = self._worst_members(heard.rates)
        slot_rates, sharing = stream_rates[..., :n_groups], None
        if network.splits:
            sharing = _Sharing(points, self.is_sent[..., :n_groups], stream_rates[..., -1])
            slot_rates = slot_rates + sharing.rates
        rates = slot_rates.sum(axis=1) * (BITS / n_slots)
        worth, on_groups = self._worth(rates, slot_powers.sum(axis=1) / n_slots, usage[:, 0])
        merits, misses, lacks, on_limits, on_targets = self._constrained(
            worth, usage, heard, sharing
        )

        pulls, in_roots = self._pulls(worth, on_members, on_targets, sharing)
        per_use = on_limits / self.constraints.sizes
        per_use[:, 0] -= worth.per_cost
        per_power = np.reshape(worth.per_power, (-1, 1)) / n_slots
        ridges = per_use[:, :1] * network.limits.costs - per_power
        slopes = times(heard.slopes(pulls), network.adjoints) - ridges[..., None, None] * beams
        slopes += heard.slopes_in_beams(pulls)
        if along is not None:
            slopes -= times(network.limits.loads(per_use) * along, network.limits.adjoints)
        gradients = self.hardware.pulled_back(free, slopes).view(float).reshape(len(points), -1)
        return Reading(
            merits=merits,
            gradients=2 * (gradients if in_roots is None else np.hstack([gradients, in_roots])),
            prices=Prices(on_limits, on_targets, on_members, on_groups),
            heard=heard,
            pulls=pulls,
            stream_rates=stream_rates,
            rates=rates,
            slopes=worth.per_rate,
            usage=usage,
            per_use=per_use,
            ridges=ridges,
            misses=misses,
            lacks=lacks,
        )

    def _constrained(
        self, worth: Worth, usage: Array, heard: Heard, sharing: _Sharing | None
    ) -> tuple[Array, ...]:
        """The merits, misses and lacks, and the new prices of the limits and of the targets."""
        prices, stiffness = self.prices, self.stiffness
        excesses = usage / self.constraints.sizes - self.levels
        on_limits, merits = _penalised(worth.values, excesses, prices.limits, stiffness.limits)
        lacks, on_targets = (excesses * ~self.constraints.is_upper).max(axis=1), prices.targets
        misses = excesses.max(axis=1)
        if self.goal.keep_targets:
            each = self._lacks(heard.rates, sharing)
            on_targets, merits = _penalised(merits, each, prices.targets, stiffness.targets)
            misses, lacks = (np.maximum(one, each.max(axis=(1, 2))) for one in (misses, lacks))
        return merits, misses, lacks, on_limits, on_targets

    def _pulls(
        self, worth: Worth, on_members: Array, on_targets: Array, sharing: _Sharing | None
    ) -> tuple[Array, Array | None]:
        """What a nat more is worth to each receiver, and half the gradient in any shares' roots."""
        network, n_groups, n_demands = self.network, self.network.n_groups, on_targets.shape[2]
        on_streams, in_roots = np.zeros(self.is_sent.shape), None
        on_streams[..., :n_groups] = worth.per_rate[:, None] * (BITS / network.shape[0])
        needs = on_targets / network.targets
        if sharing is not None:
            on_shares = on_streams[..., :n_groups] + needs @ network.own[:n_groups, :n_demands].T
            on_streams[..., -1], in_roots = sharing.slopes(on_shares)
        pulls = (on_streams[..., None] * on_members)[:, :, network.groups, network.places]
        pulls *= self.served
        pulls[..., :n_demands] += needs
        return pulls, in_roots

    def _worst_members(self, rates: Array) -> tuple[Array, Array]:
        """Each stream's rate, and what each of its members counts in it."""
        by_member = rates[:, :, self.network.members]
        if by_member.shape[3] == 1:
            return by_member[..., 0] * self.is_sent, self.prices.members
        least, weights = soft_minimum(by_member, self.logs, self.stiffness.members)
        return np.where(self.is_sent, least.clip(0), 0), weights

    def _worth(self, rates: Array, powers: Array, costs: Array) -> tuple[Worth, Array]:
        if not self.seeks_value:
            return Worth(np.zeros(len(rates)), np.zeros(rates.shape)), self.prices.groups
        worth = self.goal._worth(rates, powers, costs)
        if not self.goal._is_least:
            return worth, self.prices.groups
        logs = np.where(worth.per_rate > 0, np.log(self.prices.groups + 1e-300), ABSENT)
        # In logarithms no group is ever given up, however little it has.
        scores = (rates + NO_RATE) * np.where(worth.per_rate > 0, worth.per_rate, 1)
        least, weights = soft_minimum(np.log(scores), logs, self.stiffness.groups)
        least = np.exp(least)
        return Worth(least, least[:, None] * weights / (rates + NO_RATE)), weights

    def _lacks(self, rates: Array, sharing: _Sharing | None) -> Array:
        """The share of its rate that each scheduled demand lacks, and -1 for the others."""
        network, n_demands = self.network, len(self.network.targets)
        reached = rates[..., :n_demands]
        if sharing is not None:
            reached = reached + sharing.rates[:, :, network.groups[:n_demands]]
        return np.where(self.served[..., :n_demands], 1 + self.room - reached / network.targets, -1)


def _penalised(
    values: Array, misses: Array, prices: Array, penalties: Array
) -> tuple[Array, Array]:
    """The constraints' new prices, and the values less the augmented Lagrangian's terms."""
    felt = np.maximum(misses, -prices / penalties)
    terms = (felt * (prices + penalties * felt / 2)).reshape(len(values), -1)
    return np.maximum(prices + penalties * felt, 0), values - terms.sum(axis=1)
