"""Beams that follow the channels as a design moves them, and the gradient of their value in those.

At a local optimum the beams' own changes gain nothing, so the value moves with the channels as it
would if the beams stood still. The prices are held during a design's descent, which makes the
Lagrangian one smooth function of the channels, and are updated between descents. That is the method
of multipliers, around the beams and the phases together.
"""

import copy
from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import demand_targets
from mbqcqp.rates._ascent import ascend
from mbqcqp.rates._descent import Batch, Descent
from mbqcqp.rates._lagrangian import Lagrangian, Reading
from mbqcqp.rates._metric import preconditioner
from mbqcqp.rates._network import Network, times
from mbqcqp.rates._uplink import Uplink, _loaded_inverses

# The most steps of the beams after one move of the channels.
_MAX_STEPS = 20
# They end when one promises this share of what the last move changed, within these shares of the
# batch's scale.
_ENOUGH, _TOLERANCES = 1e-2, (1e-6, 1e-3)
# Penalties and soft minima harden by this factor with each update of the prices, up to this far.
_HARDENING, _HARDEST = 2.0, 16.0


def uplink_slopes(uplink: Uplink, powers: Array) -> tuple[Array, Array]:
    """The dual uplink's rates in nats, (Q, M), and their weighted sum's gradient in its rows."""
    roots = np.sqrt(powers)
    inverses = _loaded_inverses(roots, uplink.grams)
    errors, mixes = inverses.diagonal(0, 1, 2).real, inverses * roots[:, None]
    in_rows = 2 * adjoint(mixes) * (uplink.weights / errors)[:, None] @ (mixes @ uplink.rows)
    return -np.log(errors), in_rows if np.iscomplexobj(uplink.rows) else in_rows.real


class Followed(NamedTuple):
    """A batch of one, whose beams are the best for their channels at the batch's prices."""

    descent: Descent
    lagrangian: Lagrangian
    batch: Batch
    reading: Reading
    change: float = 0.0  # of the merit in the last move

    @property
    def merit(self) -> float:
        """The Lagrangian, which is the value once the prices are right."""
        return float(self.reading.merits[0])

    @property
    def beams(self) -> Array:
        """(Q, G, N)"""
        network = self.descent.network
        return network.leave(network.beams_of(self.batch.points))[0]

    def in_demands(self) -> Array:
        """The merit's gradient in each slot's demands, (Q, D, N, R), in PyTorch's convention."""
        formulation, reading = self.descent.network.formulation, self.reading
        n_demands, n_antennas, rank = formulation.demands.shape[1:]
        in_rows = 2 * adjoint(reading.heard.slopes(reading.pulls)[0]) @ self.beams
        in_rows = in_rows.reshape(len(in_rows), -1, n_demands, rank, n_antennas).sum(axis=1)
        return in_rows.swapaxes(2, 3) * np.sqrt(demand_targets(formulation))[:, None, None]

    def batch_with(self, beams: Array) -> Batch:
        """The same prices and shares with other beams, (1, Q, G, n)."""
        points, flat = self.batch.points, np.ascontiguousarray(beams).view(float).reshape(1, -1)
        shares = points[:, self.descent.network.beams_of(points).view(float).size :]
        return self.batch._replace(points=np.hstack([flat, shares]))

    def settled(self) -> "Followed":
        """After one update of the prices.

        More would find the prices for these channels alone, which at a kink are far from those at
        which the channels have come to rest too.
        """
        batch = self.descent._after(self.batch, self.batch.points, self.reading)
        hardness = np.minimum(_HARDENING * batch.hardness, _HARDEST)
        return begun(self.descent, batch._replace(hardness=hardness))

    def moved_to(self, formulation: Formulation) -> "Followed":
        """At the same prices, for the same problem on other channels."""
        descent, lagrangian = copy.copy(self.descent), copy.copy(self.lagrangian)
        descent.network = lagrangian.network = self.descent.network.moved_to(formulation)
        batch = self.batch_with(self._predicted(lagrangian))
        least, most = _TOLERANCES * batch.scales
        moved = _ascended(descent, lagrangian, batch, min(max(_ENOUGH * self.change, least), most))
        return moved._replace(change=abs(moved.merit - self.merit))

    def _predicted(self, lagrangian: Lagrangian) -> Array:
        """Beams of the same powers that keep away from receivers and caps as they did.

        Beams that stood still would lose their nulls, and at a high SNR their basin with them.
        """
        old, network, reading = self.descent.network, lagrangian.network, self.reading
        before, beams = old.beams_of(self.batch.points), network.enter(self.beams[None])
        slopes = _interference_slopes(reading, network, times(before, old.columns), beams)
        if (limits := network.limits).rows.size:
            changes = times(before, old.limits.columns) - times(beams, limits.columns)
            slopes += times(limits.loads(reading.per_use).clip(0) * changes, limits.adjoints)
        points, gradients = (self.batch_with(one).points for one in (beams, 2 * slopes))
        steps = preconditioner(lagrangian, points, reading, self.batch.scales)(gradients)
        beams = beams + network.beams_of(steps)
        powers = [abs2(one).sum(axis=3, keepdims=True) for one in (before, beams)]
        return beams * np.sqrt(powers[0] / (powers[1] + 1e-300))


def _interference_slopes(reading: Reading, network: Network, before: Array, beams: Array) -> Array:
    """Half the gradient that draws what other users hear back to the amplitudes ``before``."""
    rows = network.rows.reshape(len(network.rows), 1, len(network.groups), -1, network.shape[2])
    weighted = reading.heard.resistance(np.abs(reading.pulls), rows, by_stream=False)
    disturbs = (~network.own & (network.leaks > 0)).repeat(rows.shape[3], axis=1)
    changes = (before - times(beams, network.columns)) * disturbs
    return changes @ weighted.reshape(*beams.shape[:2], -1, network.shape[2]).conj()


def begun(descent: Descent, batch: Batch) -> Followed:
    """The best beams at the prices of a batch of one."""
    return _ascended(descent, descent.lagrangian(batch), batch, _TOLERANCES[0] * batch.scales[0])


def _ascended(
    descent: Descent, lagrangian: Lagrangian, batch: Batch, least_gain: float
) -> Followed:
    """The ascent keeps its best point, so the best reading is that of its end."""
    best = batch.points, (first := lagrangian.read(batch.points))

    def evaluate(points: Array) -> tuple[Array, Array]:
        nonlocal best
        if (reading := lagrangian.read(points)).merits[0] >= best[1].merits[0]:
            best = points, reading
        return reading[:2]

    precondition = preconditioner(lagrangian, batch.points, first, batch.scales)
    least, is_over = np.array([least_gain]), descent.control.out_of_time
    ascend(evaluate, precondition, batch.points, first[:2], _MAX_STEPS, least, is_over)
    return Followed(descent, lagrangian, batch._replace(points=best[0]), best[1])
