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
from mbqcqp.rates._goal import RateGoal, Worth
from mbqcqp.rates._hearing import Heard
from mbqcqp.rates._network import Network, times

# The logarithm of the weight of a member who is not scheduled.
ABSENT = -1e30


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

    @classmethod
    def of(cls, network: Network, budget: float, power: float) -> "Constraints":
        """``power`` is about what the beams will need, which gives a limit of 0 its size."""
        caps = network.formulation.caps
        limits, sizes = np.append(budget, caps.limits), np.append(power, abs(caps.limits))
        if not caps.limits.all():
            reaches = caps.reaches() * power / (network.shape[0] * network.shape[2])
            sizes[1:] = np.where(caps.limits, sizes[1:], reaches + 1e-300)
        sizes[0] = budget if budget < np.inf else power
        return cls(sizes, np.minimum(limits / sizes, 1e100))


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
    ) -> None:
        self.network, self.goal, self.constraints = network, goal, constraints
        self.served, self.prices, self.stiffness = served, prices, stiffness
        self.is_member = network.scheduled_members(served)
        self.is_sent = np.asarray(self.is_member.any(axis=3))
        self.logs = np.where(self.is_member, np.log(prices.members + 1e-300), ABSENT)
        self.room, self.seeks_value, self.levels = 0.0, True, constraints.levels

    def for_feasibility(self, room: float) -> "Lagrangian":
        """Only the penalties, for constraints that are tighter by this share."""
        other, prices, stiffness = copy.copy(self), self.prices, self.stiffness
        other.prices = prices._replace(limits=0 * prices.limits, targets=0 * prices.targets)
        other.stiffness = stiffness._replace(members=stiffness.members * max(room, 1e-4))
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
        return excess

    def __call__(self, points: Array) -> tuple[Array, Array]:
        return self.read(points)[:2]

    def read(self, points: Array) -> Reading:
        network, n_groups, beams = (
            self.network,
            self.network.n_groups,
            self.network.beams_of(points),
        )
        heard, n_slots = network.hear(beams), network.shape[0]
        usage, slot_powers, along = network.limits.usage(beams)
        stream_rates, weights = self._worst_members(heard.rates)
        slot_rates, shared = stream_rates[..., :n_groups], None
        if network.splits:
            roots = points[:, -n_slots * n_groups :].reshape(slot_rates.shape)
            roots = roots * self.is_sent[..., :n_groups]
            norms = (roots**2).sum(axis=2, keepdims=True) + 1e-300
            shared = roots**2 / norms * stream_rates[..., -1:]
            slot_rates = slot_rates + shared
        rates = slot_rates.sum(axis=1) * (BITS / n_slots)
        worth, on_groups = self._worth(rates, slot_powers.sum(axis=1) / n_slots, usage[:, 0])

        misses = usage / self.constraints.sizes - self.levels
        on_limits, merits = _penalised(
            worth.values, misses, self.prices.limits, self.stiffness.limits
        )
        on_streams = np.zeros(stream_rates.shape)
        on_streams[..., :n_groups] = worth.per_rate[:, None] * (BITS / n_slots)
        on_targets, on_shares, misses = (
            self.prices.targets,
            on_streams[..., :n_groups],
            misses.max(axis=1),
        )
        if self.goal.keep_targets:
            lacks = self._lacks(heard.rates, shared)
            on_targets, merits = _penalised(merits, lacks, on_targets, self.stiffness.targets)
            misses, needs = np.maximum(misses, lacks.max(axis=(1, 2))), on_targets / network.targets
            if network.splits:
                on_shares = on_shares + needs @ network.own[:n_groups, : len(network.targets)].T
        if network.splits:
            on_streams[..., -1] = (on_shares * roots**2 / norms).sum(axis=2)
            in_roots = (on_shares - on_streams[..., -1:]) * stream_rates[..., -1:] * roots / norms
        pulls = (on_streams[..., None] * weights)[
            :, :, network.groups, network.places
        ] * self.served
        if self.goal.keep_targets:
            pulls[..., : len(network.targets)] += needs

        per_use = on_limits / self.constraints.sizes
        per_use[:, 0] -= worth.per_cost
        ridges = (
            per_use[:, :1] * network.limits.costs - np.reshape(worth.per_power, (-1, 1)) / n_slots
        )
        slopes = times(heard.slopes(pulls), network.adjoints) - ridges[..., None, None] * beams
        if along is not None:
            slopes -= times(network.limits.loads(per_use) * along, network.limits.adjoints)
        gradients = slopes.view(float).reshape(len(points), -1)
        if network.splits:
            gradients = np.hstack([gradients, in_roots.reshape(len(points), -1)])
        prices = Prices(on_limits, on_targets, weights, on_groups)
        return Reading(
            merits,
            2 * gradients,
            prices,
            heard,
            pulls,
            stream_rates,
            rates,
            worth.per_rate,
            usage,
            per_use,
            ridges,
            misses,
        )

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
        scores = (rates + 1e-100) * np.where(worth.per_rate > 0, worth.per_rate, 1)
        least, weights = soft_minimum(np.log(scores), logs, self.stiffness.groups)
        least = np.exp(least)
        return Worth(least, least[:, None] * weights / (rates + 1e-100)), weights

    def _lacks(self, rates: Array, shared: Array | None) -> Array:
        """The share of its rate that each scheduled demand lacks, and -1 for the others."""
        network, n_demands = self.network, len(self.network.targets)
        reached = rates[..., :n_demands]
        if shared is not None:
            reached = reached + shared[:, :, network.groups[:n_demands]]
        return np.where(self.served[..., :n_demands], 1 + self.room - reached / network.targets, -1)


def _penalised(
    values: Array, misses: Array, prices: Array, penalties: Array
) -> tuple[Array, Array]:
    """The constraints' new prices, and the values less the augmented Lagrangian's terms."""
    felt = np.maximum(misses, -prices / penalties)
    terms = felt * (prices + penalties * felt / 2)
    return np.maximum(prices + penalties * felt, 0), values - terms.reshape(len(values), -1).sum(
        axis=1
    )
