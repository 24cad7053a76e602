"""Rounds of the method of multipliers, on a batch of starts that each have their own schedule."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation._rates import BITS
from mbqcqp.rates._ascent import ascend
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._lagrangian import Constraints, Lagrangian, Prices, Reading, Stiffness
from mbqcqp.rates._metric import Metric
from mbqcqp.rates._network import Network

# The steps of L-BFGS between two updates of the multipliers and the metric.
_STEPS_A_ROUND = 10
# A penalty is this multiple of its price, and a soft minimum's width this share of its rate.
_PENALTY, _WIDTH = 4.0, 0.15
# Both harden by this factor each round, up to this many times. Soft ones let starts find their way.
_HARDENING, _HARDEST = 1.35, 30.0
# Every member keeps this share of an equal weight, so that it is felt soon after it falls behind.
_LEAST_WEIGHT = 1e-3
# The metric takes power to have at least this share of the price that it has without interference.
_LEAST_PRICE = 1e-3


class Batch(NamedTuple):
    points: Array  # (B, any), as `Lagrangian` takes them
    schedules: Array  # (B, decisions, Q)
    prices: Prices
    scales: Array  # (B,), about what the value gains if all powers rise by a neper
    stream_rates: Array
    rates: Array
    merits: Array
    n_rounds: int = 0
    is_settled: bool = False

    def take(self, chosen: Any) -> "Batch":
        arrays = {
            name: part[chosen] for name, part in self._asdict().items() if type(part) is np.ndarray
        }
        return self._replace(**arrays, prices=Prices(*(part[chosen] for part in self.prices)))


class Descent:
    def __init__(
        self, network: Network, goal: RateGoal, budget: float, power: float, control: Control
    ) -> None:
        """``power`` is about the cost of good beams."""
        self.network, self.goal, self.control = network, goal, control
        self.constraints = Constraints.of(network, budget, power)

    def begin(self, beams: Array, schedules: Array) -> Batch:
        """A batch from beams (B, Q, G, n), with the prices at which their power is about right."""
        network, count = self.network, len(beams)
        (n_slots, _, _), n_groups = network.shape, network.n_groups
        points = np.ascontiguousarray(beams).view(float).reshape(count, -1)
        if network.splits:
            points = np.hstack([points, np.full((count, n_slots * n_groups), n_groups**-0.5)])
        served = network.served(schedules)
        is_member = served[:, :, network.members] & network.is_member
        prices = Prices(
            np.zeros((count, len(self.constraints.sizes))),
            np.zeros((count, n_slots, len(network.targets))),
            is_member / np.maximum(is_member.sum(axis=3, keepdims=True), 1),
            np.full((count, n_groups), 1 / n_groups),
        )
        ones = np.ones(prices.members.shape[:3]), np.ones((count, n_groups))
        batch = Batch(points, schedules, prices, np.full(count, 1e-200), *ones, np.zeros(count))
        reading = self.lagrangian(batch).read(points)
        batch = self._after(batch, points, reading)._replace(prices=prices, n_rounds=0)
        return batch._replace(prices=self._first_prices(batch, reading, served))

    def _first_prices(self, batch: Batch, reading: Reading, served: Array) -> Prices:
        """The limits that are nearly reached share what a higher power would gain."""
        prices, constraints, scales = batch.prices, self.constraints, batch.scales[:, None]
        loads = reading.usage / constraints.sizes * (constraints.levels == 1)
        nearness = (loads / np.maximum(loads.max(axis=1, keepdims=True), 1e-300)) ** 2
        nearness /= np.maximum(nearness.sum(axis=1, keepdims=True), 1)
        if self.goal._prices_power:
            is_served = served[..., : prices.targets.shape[2]] * (not self.goal._values_rates)
            on_targets = is_served * self.network.targets / -np.expm1(-self.network.targets)
            shares = scales[..., None] / np.maximum(is_served.sum(axis=(1, 2), keepdims=True), 1)
            return prices._replace(targets=on_targets * shares)
        gains = np.einsum("bi,bi->b", reading.gradients, batch.points)[:, None] / 2
        return prices._replace(limits=nearness * np.clip(gains, 0.1 * scales, scales))

    def lagrangian(self, batch: Batch, **options: Any) -> Lagrangian:
        network, prices, scales = self.network, batch.prices, batch.scales
        hardness = min(_HARDENING**batch.n_rounds, _HARDEST)
        n_limits, n_targets = prices.limits.shape[1], prices.targets[0].size
        stiffness = Stiffness(
            _PENALTY * hardness * np.maximum(prices.limits, scales[:, None] / n_limits),
            _PENALTY
            * hardness
            * np.maximum(prices.targets, scales[:, None, None] / n_targets * self._target_sizes),
            _WIDTH / hardness * np.clip(batch.stream_rates, 1e-12, 2),
            _WIDTH / hardness * np.clip(self._least_scores(batch), 1e-12, None),
        )
        served = network.served(batch.schedules)
        return Lagrangian(
            network, self.goal, self.constraints, served, prices, stiffness, **options
        )

    @functools.cached_property
    def _target_sizes(self) -> Array:
        """A share of a high rate is many times that share of its SINR."""
        return (self.network.targets / -np.expm1(-self.network.targets)) ** 2

    def _least_scores(self, batch: Batch) -> Array:
        """The scale of the soft minimum over the groups, if there is one."""
        if not self.goal._is_least:
            return batch.scales
        per_rate = self.goal._worth(batch.rates, batch.scales, batch.scales).per_rate
        return (per_rate * np.minimum(batch.rates, 2)).sum(axis=1) / (per_rate > 0).sum(axis=1)

    def _after(self, batch: Batch, points: Array, reading: Reading) -> Batch:
        prices, rates = reading.prices, reading.rates
        scales = (reading.slopes * -np.expm1(-rates / BITS)).sum(axis=1) * BITS
        scales = scales if self.goal._values_rates else reading.usage[:, 0]
        members, groups = (
            (1 - _LEAST_WEIGHT) * weights + _LEAST_WEIGHT * (weights > 0) / weights.shape[-1]
            for weights in (
                np.maximum(prices.members, 1e-300) * (batch.prices.members > 0),
                prices.groups + 1e-300,
            )
        )
        return Batch(
            points,
            batch.schedules,
            prices._replace(members=members, groups=groups),
            np.maximum(scales, np.maximum(1e-3 * batch.scales, 1e-200)),
            reading.stream_rates,
            rates,
            np.where(reading.merits == reading.merits, reading.merits, -np.inf),
            batch.n_rounds + 1,
        )

    def _preconditioner(self, lagrangian: Lagrangian, batch: Batch) -> Callable[[Array], Array]:
        network, reading = self.network, lagrangian.read(batch.points)
        beams, count = network.beams_of(batch.points), len(batch.points)
        power = np.einsum("bi,bi->b", *[beams.view(float).reshape(count, -1)] * 2)
        least = _LEAST_PRICE * batch.scales / np.maximum(power, 1e-300)
        per_use = reading.prices.limits / self.constraints.sizes
        per_use[:, 0] += not self.goal._values_rates
        metric = Metric(
            network,
            functools.partial(reading.heard.resistance, np.abs(reading.pulls)),
            network.limits.loads(per_use),
            np.maximum(reading.ridges, 0) + least[:, None],
        )
        own = beams.reshape(count, len(beams[0]), -1, network.n_each, beams.shape[3])
        worth = (np.abs(reading.pulls) * -np.expm1(-reading.heard.rates)) @ network.own[
            :: network.n_each
        ].T
        worth += 1e-2 * worth.mean(axis=(1, 2), keepdims=True) + 1e-300
        size = beams[0].view(float).size

        def precondition(gradients: Array) -> Array:
            slopes = network.beams_of(gradients)
            steps = metric(slopes)
            if not metric.by_stream:  # One R for all streams resists a change of their own power.
                along = slopes.reshape(own.shape) @ adjoint(own) / worth[..., None, None]
                steps += (along @ own).reshape(steps.shape)
            steps = steps.view(float).reshape(count, -1) / 2
            if not network.splits:
                return steps
            on_shares = gradients[:, size:] * (network.shape[0] / batch.scales[:, None])
            return np.hstack([steps, on_shares])

        return precondition

    def round(self, batch: Batch, tolerance: float) -> Batch:
        """Ascend with the prices held, and update those. The tolerance is a share of the scale."""
        with np.errstate(all="ignore"):
            lagrangian = self.lagrangian(batch)
            points = self._ascended(lagrangian, batch, _STEPS_A_ROUND, tolerance / 10)
            reading = lagrangian.read(points)
            moved = self._after(batch, points, reading)
            changes = np.abs(moved.merits - batch.merits) / moved.scales
        is_settled = (changes < tolerance) & (reading.misses < 10 * tolerance)
        return moved._replace(
            is_settled=bool(is_settled.all()) and self._are_level(reading, tolerance, batch)
        )

    def _are_level(self, reading: Reading, tolerance: float, batch: Batch) -> bool:
        """Whether the soft minima have met the true ones."""
        network = self.network
        is_member = network.served(batch.schedules)[:, :, network.members] & network.is_member
        worst = np.where(is_member, reading.heard.rates[:, :, network.members], np.inf).min(axis=3)
        excess = np.maximum(reading.stream_rates - worst, 0).sum(axis=(1, 2))
        is_level = excess <= 10 * tolerance * reading.stream_rates.sum(axis=(1, 2))
        if self.goal._is_least:
            exact = self.goal._worth(reading.rates, batch.scales, batch.scales).values
            is_level &= reading.merits <= exact * (1 + 10 * tolerance)
        return bool(is_level.all())

    def restored(self, batch: Batch, room: float) -> Batch:
        """Points nearby, of any value, that lie inside all constraints by about this share."""
        prices = batch.prices._replace(
            limits=0 * batch.prices.limits, targets=0 * batch.prices.targets
        )
        lagrangian = self.lagrangian(batch._replace(n_rounds=100), room=room, seeks_value=False)
        stiffness = lagrangian.stiffness
        lagrangian.prices, lagrangian.stiffness = (
            prices,
            stiffness._replace(members=stiffness.members / 100),
        )
        with np.errstate(all="ignore"):
            precondition = self._preconditioner(self.lagrangian(batch), batch)
            points = ascend(
                lagrangian,
                precondition,
                batch.points,
                10 * _STEPS_A_ROUND,
                0 * batch.scales,
                self.control.ledger.would_overrun,
            )
        return batch._replace(points=points)

    def _ascended(
        self, lagrangian: Lagrangian, batch: Batch, n_steps: int, tolerance: float
    ) -> Array:
        precondition = self._preconditioner(lagrangian, batch)
        least = tolerance * batch.scales
        return ascend(
            lagrangian, precondition, batch.points, n_steps, least, self.control.out_of_time
        )

    def beams(self, batch: Batch) -> Array:
        """(B, Q, G, n)"""
        return self.network.beams_of(batch.points)
