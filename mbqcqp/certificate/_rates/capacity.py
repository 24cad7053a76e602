"""The tangent of the weighted sum capacity, which no scheme for physical receivers exceeds.

By duality (Vishwanath, Jindal and Goldsmith, 2003), the capacity of a downlink under a total power
is that of an uplink. With the receivers in the order of falling weights w, it is the largest

    C(Q) = sum_k (w_k - w_(k+1)) log det(I + sum_(j <= k) F_j Q_j F_j^H)

over covariances Q_j of that total trace. C is concave, so with the gradients G_j at any Q,

    weighted sum rate <= C(Q) - sum_j tr(G_j Q_j) + (the largest eigenvalue of any G_j) * power
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON, abs2, adjoint
from mbqcqp._support.validation import Array

# The margins are of first order in the rounding, so they hold only while they are this small.
_LARGEST_MARGIN = 0.05


class Tangent(NamedTuple):
    """The bound ``base + slope * power`` in nats, summed over S slots, and where it touches."""

    base: float
    slope: float
    gradients: Array  # (S, K, R, R)
    rates: Array  # (S, K)
    downlink: Array  # (S, any, n), whose outer products add up to a covariance that reaches C


def tangent(rows: Array, weights: Array, uplink: Array) -> Tangent:
    """For rows F^H, (S, K, R, n), weights (S, K), and factors U, (S, K, R, R), of Q = U U^H."""
    n_slots, n_receivers, rank, n = rows.shape
    if n_receivers * rank == 1:
        return _without_interference(rows, weights, abs2(uplink))
    sent, own = (adjoint(uplink) @ rows).reshape(n_slots, -1, n), weights.repeat(rank, axis=1)
    is_sent = sent.any(axis=2)
    count, slots = max(int(is_sent.sum(axis=1).max()), 1), np.arange(n_slots)[:, None]
    order = np.argsort(np.where(is_sent, -own, 1), axis=1, kind="stable")[:, :count]
    sent, own = sent[slots, order], own[slots, order]
    lower = np.linalg.cholesky(np.eye(count) + sent @ adjoint(sent))
    decoded = np.linalg.solve(lower, sent)
    gains = 2 * np.log(np.einsum("skk->sk", lower).real)
    overlaps = (rows.reshape(n_slots, -1, n) @ adjoint(decoded)).reshape(*rows.shape[:3], count)
    shared = np.minimum(weights[:, :, None, None], own[:, None, None, :])
    gradients = weights[..., None, None] * (rows @ adjoint(rows))
    gradients = gradients - (overlaps * shared) @ adjoint(overlaps)
    steepest = gradients[..., 0, 0].real if rank == 1 else np.linalg.eigvalsh(gradients)[..., -1]
    held = (uplink.conj() * (gradients @ uplink)).real.sum(axis=(1, 2, 3))

    # The computed factor is exact for a Gram matrix whose entries are off by this share.
    share, received = 8 * EPSILON * (n + count), abs2(sent).sum(axis=(1, 2)) + count
    margins, heaviest = share * received, weights.max(axis=1)
    strengths = weights * abs2(rows).sum(axis=(2, 3))
    slope = float((steepest * (1 + margins[:, None]) + share * strengths).max())
    bases = (own * gains).sum(axis=1) - held * (1 - margins) + 2 * count * margins * heaviest
    rates = np.zeros((n_slots, n_receivers * rank))
    rates[slots, order] = gains
    return Tangent(
        float(bases.sum()) if margins.max() < _LARGEST_MARGIN else math.inf,
        slope,
        gradients,
        rates.reshape(n_slots, n_receivers, rank).sum(axis=2),
        decoded.conj() * np.sqrt(own / (slope or 1))[..., None],
    )


def _without_interference(rows: Array, weights: Array, powers: Array) -> Tangent:
    """With one antenna a slot, C is sum w log(1 + g q), in which nothing cancels."""
    strengths, powers = abs2(rows).sum(axis=(2, 3)), powers[..., 0, 0]
    rates, gradients = np.log1p(strengths * powers), weights * strengths / (1 + strengths * powers)
    share, total = 8 * EPSILON * (rows.shape[3] + len(rows)), float((weights * rates).sum())
    directions = rows[:, 0].conj() / np.sqrt(np.where(strengths > 0, strengths, 1))[..., None]
    return Tangent(
        total * (1 + share) - float((gradients * powers).sum()),
        float(gradients.max()) * (1 + share),
        gradients[..., None, None],
        rates,
        directions * np.sqrt(powers)[..., None],
    )
