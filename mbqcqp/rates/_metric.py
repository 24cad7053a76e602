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


class Metric:
    """``resistance`` is as in `Heard`, and ``ridges`` (B, Q) are the prices of plain power."""

    def __init__(
        self, network: Network, resistance: Callable[..., Array], loads: Array, ridges: Array
    ) -> None:
        (_, n_streams, n), masks = network.shape, network.masks
        rows, cap_rows = network.rows[:, None], network.limits.rows[:, None]
        products = n_streams * n**2 * (n + rows.shape[2] + cap_rows.shape[2])
        self.by_stream = masks is not None or network.splits or products <= _MOST_PRODUCTS
        self.antennas = None
        if masks is not None:
            order = np.argsort(~masks, axis=2, kind="stable")[..., : masks.sum(axis=2).max()]
            used = np.take_along_axis(masks, order, axis=2)[:, :, None]
            rows, cap_rows = (
                np.take_along_axis(some, order[:, :, None], axis=3) * used
                for some in (rows, cap_rows)
            )
            self.antennas, self.used = order[None], used[:, :, 0]
        by_receiver = rows.reshape(*rows.shape[:2], len(network.groups), -1, rows.shape[3])
        weighted = resistance(by_receiver, by_stream=self.by_stream)
        matrices = adjoint(rows) @ weighted.reshape(*weighted.shape[:3], *rows.shape[2:])
        if cap_rows.size:
            loads = loads if self.by_stream else loads.max(axis=2, keepdims=True)
            matrices = matrices + adjoint(cap_rows) @ (loads.clip(0)[..., None] * cap_rows)
        diagonals = np.einsum("...nn->...n", matrices)
        diagonals += ridges[..., None, None] + 1e-13 * diagonals.real.sum(axis=3, keepdims=True)
        self.inverses = np.linalg.inv(matrices)

    def __call__(self, slopes: Array) -> Array:
        if not self.by_stream:
            return slopes @ self.inverses[:, :, 0].swapaxes(2, 3)
        if self.antennas is None:
            return (self.inverses @ slopes[..., None])[..., 0]
        own, steps = np.take_along_axis(slopes, self.antennas, axis=3), np.zeros_like(slopes)
        inside = (self.inverses @ own[..., None])[..., 0] * self.used
        np.put_along_axis(steps, self.antennas, inside, axis=3)
        return steps


def preconditioner(
    lagrangian: Lagrangian, points: Array, reading: Reading, scales: Array
) -> Callable[[Array], Array]:
    """The map from gradients to steps near these points, whose values have these scales."""
    network, count, pulls = lagrangian.network, len(points), np.abs(reading.pulls)
    beams = network.beams_of(points)
    least = _LEAST_PRICE * scales / np.maximum(abs2(beams).sum(axis=(1, 2, 3)), 1e-300)
    metric = Metric(
        network,
        functools.partial(reading.heard.resistance, pulls),
        network.limits.loads(reading.per_use),
        np.maximum(reading.ridges, 0) + least[:, None],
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
