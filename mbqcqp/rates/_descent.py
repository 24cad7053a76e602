"""Rounds of the method of multipliers, on a batch of starts that each have their own schedule."""

from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation._rates import BITS
from mbqcqp.rates._ascent import ascend
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._hardware import Hardware, tightened
from mbqcqp.rates._lagrangian import Constraints, Lagrangian, Prices, Reading, Stiffness
from mbqcqp.rates._metric import preconditioner
from mbqcqp.rates._network import Network

# The steps of L-BFGS between two updates of the multipliers: in a race, for its winner, and to
# restore feasibility.
_RACING_STEPS, _FINAL_STEPS, _RESTORING_STEPS = 10, 20, 60
# A penalty is this multiple of its price, and a soft minimum's width this share of its rate.
_PENALTY, _WIDTH = 4.0, 0.15
# The barrier of the worst channel errors takes this share of their radius.
_BARRIER = 0.05
# All three harden by this factor, up to so many times, after a round that left less than this share
# of its gain. Multipliers from an ascent that is further from its end would swing.
_HARDENING, _HARDEST, _UNFINISHED = 1.5, 30.0, 0.01
# Beyond this rate a member's lead over another is a ratio of SINRs, so the width grows no more.
_WIDEST_RATE = 2.0
# Every member keeps this share of an equal weight, so that it is felt soon after it falls behind.
_LEAST_WEIGHT = 1e-3
# A constraint that is missed by this share is far from being met.
_FAR_MISS = 0.15
# The limits start with at least this share of the price that power has without interference.
_LEAST_FIRST_PRICE = 0.1
# A scale keeps this share of itself in a round, so that beams which fell silent still have one.
_FASTEST_FALL = 1e-3


class Batch(NamedTuple):
    points: Array  # (B, any), as `Lagrangian` takes them
    schedules: Array  # (B, decisions, Q)
    prices: Prices
    scales: Array  # (B,), about what the value gains if all powers rise by a neper
    hardness: Array  # (B,)
    # The rest of the arrays are as in `Reading`.
    stream_rates: Array
    rates: Array
    slopes: Array
    merits: Array
    misses: Array
    lacks: Array
    n_rounds: int = 0
    is_settled: bool = False

    def ranking(self) -> Array:
        """The best first. The merit of a start that is far from its targets says nothing."""
        return np.lexsort((-self.merits, np.fmax(self.lacks, _FAR_MISS)))

    def take(self, chosen: Any) -> "Batch":
        arrays = {
            key: one[chosen] for key, one in self._asdict().items() if type(one) is np.ndarray
        }
        return self._replace(**arrays, prices=Prices(*(part[chosen] for part in self.prices)))


def _felt(weights: Array, is_present: Array | bool) -> Array:
    return ((1 - _LEAST_WEIGHT) * weights + _LEAST_WEIGHT / weights.shape[-1]) * is_present


class Descent:
    def __init__(
        self, network: Network, goal: RateGoal, budget: float, power: float, control: Control
    ) -> None:
        """``power`` is about the cost of good beams."""
        self.network, self.goal, self.budget, self.control = network, goal, budget, control
        #: How many steps the rounds so far were given, and the same summed over their starts.
        self.n_steps = np.zeros(2)
        self.constraints = Constraints.of(network, budget, power)
        #: The nepers of SINR that a share of each target's rate stands for.
        self._leverage = network.targets / -np.expm1(-network.targets)

    def begin(self, beams: Array, schedules: Array) -> Batch:
        """A batch from beams (B, Q, G, n), with the prices at which their power is about right."""
        network, count = self.network, len(beams)
        n_slots, n_groups, served = network.shape[0], network.n_groups, network.served(schedules)
        points = np.ascontiguousarray(beams).view(float).reshape(count, -1)
        if network.splits:
            points = np.hstack([points, np.full((count, n_slots * n_groups), n_groups**-0.5)])
        is_member = network.scheduled_members(served)
        prices = Prices(
            np.zeros((count, len(self.constraints.sizes))),
            np.zeros((count, n_slots, len(network.targets))),
            is_member / np.maximum(is_member.sum(axis=3, keepdims=True), 1),
            np.full((count, n_groups), 1 / n_groups),
        )
        # With a scale of next to nothing, the first reading feels no constraint.
        scales, rates = np.full(count, 1e-200), np.ones((count, n_groups))
        stream_rates = np.ones(is_member.shape[:3])
        ones = np.ones(count)
        blank = Batch(
            points, schedules, prices, scales, ones, stream_rates, rates, rates, ones, ones, ones
        )
        with np.errstate(all="ignore"):
            reading = self.lagrangian(blank).read(points)
            batch = self._after(blank, points, reading)._replace(prices=prices, n_rounds=0)
            return batch._replace(prices=self._first_prices(batch, reading, served))

    def _first_prices(self, batch: Batch, reading: Reading, served: Array) -> Prices:
        prices, constraints, scales = batch.prices, self.constraints, batch.scales[:, None]
        if not self.goal._values_rates:  # The targets share what the power costs.
            is_served = served[..., : len(self._leverage)]
            shares = is_served / np.maximum(is_served.sum(axis=(1, 2), keepdims=True), 1)
            return prices._replace(targets=shares * scales[..., None] * self._leverage)
        # The limits that are nearly reached share what a higher power would gain.
        nearness = np.minimum(reading.usage / constraints.sizes * (constraints.levels == 1), 1) ** 2
        nearness /= np.maximum(nearness.sum(axis=1, keepdims=True), 1)
        gains = np.einsum("bi,bi->b", reading.gradients, batch.points)[:, None] / 2
        least = _LEAST_FIRST_PRICE * scales * (not self.goal._prices_power)
        return prices._replace(limits=nearness * np.clip(gains, least, scales))

    def lagrangian(self, batch: Batch) -> Lagrangian:
        prices, scales = batch.prices, batch.scales[:, None]
        hardness = batch.hardness[:, None, None]
        on_targets = scales[..., None] * self._leverage / prices.targets[0].size
        per_limit, mean_rates = scales / prices.limits.shape[1], batch.rates.mean(axis=1)
        stiffness = Stiffness(
            limits=_PENALTY * hardness[:, 0] * np.maximum(prices.limits, per_limit),
            targets=_PENALTY * hardness * np.maximum(prices.targets, on_targets) * self._leverage,
            members=_WIDTH / hardness * np.clip(batch.stream_rates, 1e-30, _WIDEST_RATE),
            groups=_WIDTH / batch.hardness * _WIDEST_RATE / np.maximum(mean_rates, _WIDEST_RATE),
            errors=_BARRIER / batch.hardness,
        )
        network, served = self.network, self.network.served(batch.schedules)
        hardware = Hardware(network.formulation, network.beams_of(batch.points), self.budget)
        return Lagrangian(network, self.goal, self.constraints, served, prices, stiffness, hardware)

    def tightened(self, batch: Batch, share: float) -> Batch:
        """With this share of the way done to beams that the switches and phases allow."""
        network = self.network
        beams = tightened(network.formulation, network.beams_of(batch.points), self.budget, share)
        return batch._replace(points=network.with_beams(batch.points, beams))

    def _after(self, batch: Batch, points: Array, reading: Reading) -> Batch:
        prices, rates, scales = reading.prices, reading.rates, reading.usage[:, 0]
        if self.goal._values_rates:
            scales = (reading.slopes * -np.expm1(-rates / BITS)).sum(axis=1) * BITS
        members = _felt(prices.members, batch.prices.members > 0)
        return Batch(
            points,
            batch.schedules,
            prices._replace(members=members, groups=_felt(prices.groups, True)),
            # While constraints are missed the penalties must not fade, or silence would win.
            np.fmax(scales, batch.scales * np.where(reading.misses > _FAR_MISS, 1, _FASTEST_FALL)),
            batch.hardness,
            reading.stream_rates,
            rates,
            reading.slopes,
            np.fmax(reading.merits, -np.inf),
            reading.misses,
            reading.lacks,
            batch.n_rounds + 1,
        )

    def round(self, batch: Batch, tolerance: float, n_steps: int = _RACING_STEPS) -> Batch:
        """Ascend with the prices held, and update those. The tolerance is a share of the scale."""
        self.n_steps += n_steps, n_steps * len(batch.points)
        with np.errstate(all="ignore"):
            lagrangian, least_gains = self.lagrangian(batch), tolerance / 10 * batch.scales
            first = lagrangian.read(batch.points)
            precondition = preconditioner(lagrangian, batch.points, first, batch.scales)
            points, left = ascend(
                lagrangian,
                precondition,
                batch.points,
                first[:2],
                n_steps,
                least_gains,
                self.control.out_of_time,
            )
            moved = self._after(batch, points, reading := lagrangian.read(points))
            is_settled = (
                (np.abs(moved.merits - batch.merits) < tolerance * moved.scales).all()
                and (reading.misses < 10 * tolerance).all()
                and (lagrangian.softness(reading) < 10 * tolerance).all()
            )
        hardness = np.minimum(
            batch.hardness * np.where(left < _UNFINISHED, _HARDENING, 1), _HARDEST
        )
        moved = moved._replace(hardness=hardness, is_settled=bool(is_settled))
        return self.tightened(moved, 0) if lagrangian.hardware.is_phase_only else moved

    def converged(self, batch: Batch, tolerance: float, most_rounds: int) -> Batch:
        for _ in range(most_rounds):
            if self.control.out_of_time():
                break
            if (batch := self.round(batch, tolerance, _FINAL_STEPS)).is_settled:
                break
        return batch

    def restored(self, batch: Batch, room: float) -> Batch:
        """Points nearby, of any value, that lie inside all constraints by about this share."""
        with np.errstate(all="ignore"):
            lagrangian, points = self.lagrangian(batch), batch.points
            precondition = preconditioner(lagrangian, points, lagrangian.read(points), batch.scales)
            misses, is_over = lagrangian.for_feasibility(room), self.control.ledger.would_overrun
            points = ascend(
                misses,
                precondition,
                points,
                misses(points),
                _RESTORING_STEPS,
                0 * batch.scales,
                is_over,
            )[0]
            return batch._replace(points=points, misses=misses.read(points).misses)
