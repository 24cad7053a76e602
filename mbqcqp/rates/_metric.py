"""The step that a gradient in the beams calls for, if the prices of power and interference hold.

A change v of a beam costs about v^H R v, for R = the priced limits + sum_e load_e h_e h_e^H. At a
high SNR the eigenvalues of R lie as far apart as the signal and the noise, so a plain gradient
crawls. R^-1 times the gradient is the step of WMMSE, which also takes a beam's own user for one
that it disturbs. Leaving that out is what lets the powers move.
"""

import functools
from collections.abc import Callable

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.rates._lagrangian import Lagrangian, Reading
from mbqcqp.rates._network import Network

# Each stream gets an R of its own while all of a slot's take at most so many products to make.
_MOST_PRODUCTS = 2e6
# Power has at least this share of its price without interference, and a group of the mean stake.
_LEAST_PRICE, _LEAST_STAKE = 1e-3, 1e-2
# This share of its trace keeps an R invertible at any SNR.
_ROUNDING = 1e-13


class Metric:
    """``resistance`` is as in `Heard`, and ``ridges`` (B, Q) are the prices of plain power.

    A beam may be confined to the ``usable`` entries, or to real multiples of some ``directions``.
    """

    def __init__(
        self,
        network: Network,
        resistance: Callable[..., Array],
        loads: Array,
        ridges: Array,
        usable: Array | None = None,
        directions: Array | None = None,
    ) -> None:
        (_, n_streams, n), masks, self.directions = network.shape, network.masks, directions
        rows, cap_rows = network.rows[:, None], network.limits.rows[:, None]
        products = n_streams * n**2 * (n + rows.shape[2] + cap_rows.shape[2])
        is_confined = masks is not None or directions is not None
        is_confined |= usable is not None and usable.shape[2] > 1
        self.by_stream = is_confined or network.splits or products <= _MOST_PRODUCTS
        self.antennas = None
        if masks is not None:  # Each stream's R is only as large as its cells.
            order = np.argsort(~masks, axis=2, kind="stable")[..., : masks.sum(axis=2).max()]
            self.antennas, self.used = order[None], np.take_along_axis(masks, order, axis=2)
            rows, cap_rows = (
                np.take_along_axis(some, order[:, :, None], axis=3) * self.used[:, :, None]
                for some in (rows, cap_rows)
            )
        by_receiver = rows.reshape(*rows.shape[:2], len(network.groups), -1, rows.shape[3])
        weighted = resistance(by_receiver, by_stream=self.by_stream)
        matrices = adjoint(rows) @ weighted.reshape(*weighted.shape[:3], *rows.shape[2:])
        if cap_rows.size:
            loads = loads if self.by_stream else loads.max(axis=2, keepdims=True)
            matrices = matrices + adjoint(cap_rows) @ (loads.clip(0)[..., None] * cap_rows)
        self.inverses = np.linalg.inv(self._confined(matrices, ridges, usable))

    def _confined(self, matrices: Array, ridges: Array, usable: Array | None) -> Array:
        if self.directions is not None:
            self.directions = along = self._own(self.directions)
            along = along[..., along.any(axis=(0, 1, 2, 3))] if along.any() else along
            self.directions, lengths = along, np.maximum(abs2(along).sum(axis=3), 1)
            matrices, ridges = (
                (adjoint(along) @ matrices @ along).real,
                ridges[..., None, None] * lengths,
            )
        else:
            ridges = ridges[..., None, None]
            if usable is not None:
                usable = self._own(usable)
                matrices = matrices * (usable[..., None] & usable[..., None, :])
        diagonals = np.einsum("...nn->...n", matrices)
        diagonals += ridges + _ROUNDING * diagonals.real.sum(axis=3, keepdims=True)
        return matrices

    def _own(self, entries: Array) -> Array:
        """The entries (B, Q, G, N, ...) on each stream's own antennas."""
        if self.antennas is None:
            return entries
        places = self.antennas if entries.ndim == 4 else self.antennas[..., None]
        return np.take_along_axis(entries, places, axis=3)

    def __call__(self, slopes: Array) -> Array:
        if not self.by_stream:
            return slopes @ self.inverses[:, :, 0].swapaxes(2, 3)
        own = self._own(slopes)[..., None]
        if (along := self.directions) is None:
            inside = self.inverses @ own
        else:
            inside = along @ (self.inverses @ (adjoint(own) @ along).real.swapaxes(3, 4))
            inside = inside if np.iscomplexobj(slopes) else inside.real.copy()
        if self.antennas is None:
            return inside[..., 0]
        steps = np.zeros_like(slopes)
        np.put_along_axis(steps, self.antennas, inside[..., 0] * self.used, axis=3)
        return steps


def preconditioner(
    lagrangian: Lagrangian, points: Array, reading: Reading, scales: Array
) -> Callable[[Array], Array]:
    """The map from gradients to steps near these points, whose values have these scales."""
    network, count, pulls = lagrangian.network, len(points), np.abs(reading.pulls)
    beams, hardware = network.beams_of(points), lagrangian.hardware
    powers = np.maximum(abs2(beams).sum(axis=(1, 2, 3)), 1e-300)
    least, per_power = _LEAST_PRICE * scales / powers, (scales / powers)[:, None]
    # The penalty of a tight cap is steep long before the cap has a price.
    steepness = per_power * network.tightness(float(powers.mean()) / network.shape[0])
    metric = Metric(
        network,
        functools.partial(reading.heard.resistance, pulls),
        network.limits.loads(reading.per_use + steepness),
        np.maximum(reading.ridges, 0) + least[:, None] + reading.heard.price_of_power(pulls),
        hardware.usable,
        hardware.directions(beams) if hardware.is_phase_only else None,
    )
    # A group's rate is about linear in the logarithm of its own power, with this slope.
    stakes = (pulls * -np.expm1(-reading.heard.rates)) @ network.own[:: network.n_each].T
    stakes += _LEAST_STAKE * stakes.mean(axis=(1, 2), keepdims=True) + 1e-300
    own = beams.reshape(*stakes.shape, network.n_each, -1)

    def precondition(gradients: Array) -> Array:
        slopes = network.beams_of(gradients)
        steps = metric(slopes)
        if not metric.by_stream:  # One R for all streams resists a change of their own power.
            along = slopes.reshape(own.shape) @ adjoint(own) / stakes[..., None, None]
            steps += (along @ own).reshape(steps.shape)
        flat = steps.view(float).reshape(count, -1) / 2
        if not network.splits:
            return flat
        return np.hstack([flat, gradients[:, flat.shape[1] :] * (len(own[0]) / scales[:, None])])

    return precondition
