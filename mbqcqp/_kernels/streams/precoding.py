"""The precoders with which users of several antennas send their streams in the dual uplink.

Stream i has a precoder u_i, whose norm carries its power, and arrives as the row s_i = u_i H of its
user's channel matrix H. With I + S S^H = L L^H, the weighted sum rate is

    -sum_i w_i log (L^-H L^-1)_ii     behind linear MMSE filters, and
    sum_i w_i log L_ii^2              with successive decoding, which reaches the capacity.

Half the gradient in S is X^H D X S in both cases, for a diagonal D and X = L^-H L^-1 or L^-1.
L-BFGS follows it, and needs tens of steps at any SNR, where WMMSE needs thousands at a high one.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

_MEMORY, _MAX_BACKTRACKS, _BACKTRACKING = 8, 12, 0.3
# After its first steps, an ascent is given up if so many times the next gain would not be enough.
_FIRST_STEPS, _HOPE = 3, 20.0
# The rows of `Work.vectors`. The remembered moves and changes of the gradient follow.
_GRADIENT, _TRIAL, _TRIAL_GRADIENT, _DIRECTION, _MOVES = range(5)
_CHANGES, _N_VECTORS = _MOVES + _MEMORY, _MOVES + 2 * _MEMORY


class Streams(NamedTuple):
    """K streams in the order of their slots, and in which they are decoded."""

    rows: Array  # (users of all slots, R, n)
    senders: Array  # (K,), the places in `rows`
    weights: Array  # (K,)
    ends: Array  # (Q,), where each slot's streams end
    is_successive: bool
    price: float  # of a unit of power, or 0 for a budget of 1


class Work(NamedTuple):
    vectors: Array  # for so many arrays (K, R)
    buffers: Array  # (4, k max(k, n)), for up to k streams in a slot
    numbers: Array  # (2, _MEMORY)


def workspace(n_streams: int, most_in_slot: int, rank: int, n: int) -> Work:
    return Work(
        np.empty(_N_VECTORS * n_streams * rank, complex),
        np.empty((4, most_in_slot * max(most_in_slot, n)), complex),
        np.empty((2, _MEMORY)),
    )


@part
def dot(first: Array, second: Array) -> float:
    return blas.dot(blas.flat(first), blas.flat(second))


@part
def _add(out: Array, scale: float, other: Array) -> None:
    blas.add_scaled(blas.flat(out), scale, blas.flat(other))


@part
def set_to(out: Array, scale: float, other: Array) -> None:
    blas.set_scaled(blas.flat(out), scale, blas.flat(other))


@part
def arrive(sent: Array, precoder: Array, scale: float, rows: Array) -> None:
    """sent = scale * precoder @ rows"""
    blas.clear(blas.flat(sent))
    for r in range(len(rows)):
        entry = scale * precoder[r]
        for j in range(len(sent)):
            sent[j] += entry * rows[r, j]


@part
def inner(first: Array, second: Array) -> complex:
    total = 0j
    for j in range(len(first)):
        total += first[j] * second[j].conjugate()
    return total


@part
def invert_factor(factor: Array, sent: Array) -> bool:
    """Set it to L^-1, and tell whether rounding has left a factor."""
    blas.clear(blas.flat(factor))
    blas.gram(factor, sent, 1.0, 0.0)
    for i in range(len(sent)):
        factor[i, i] = factor[i, i].real * (1 + 1e-15) + 1
    if not blas.cholesky(factor, len(sent)):
        return False
    blas.invert_lower(factor)
    return True


@part
def _slot_rate(sent: Array, weights: Array, is_successive: bool, work: Work) -> float:
    """The weighted sum rate of the rows S, which it replaces by half the gradient."""
    count, value = len(sent), 0.0
    factor = work.buffers[1][: count * count].reshape((count, count))
    if not invert_factor(factor, sent):
        return -math.inf
    if is_successive:
        blas.lower_times(factor, sent, blas.PLAIN)
        for i in range(count):
            value -= 2 * weights[i] * math.log(factor[i, i].real)
            set_to(sent[i], weights[i], sent[i])
        blas.lower_times(factor, sent, blas.ADJOINT)
        return value
    errors = work.buffers[2][: count * count].reshape((count, count))
    filters = work.buffers[3][: sent.size].reshape(sent.shape)
    blas.adjoint_times(errors, factor, factor, 1.0, 0.0)
    blas.multiply(filters, errors, sent, 1.0, 0.0)
    for i in range(count):
        value -= weights[i] * math.log(errors[i, i].real)
        set_to(filters[i], weights[i] / errors[i, i].real, filters[i])
    blas.multiply(sent, errors, filters, 1.0, 0.0)
    return value


@part
def _assess(streams: Streams, precoders: Array, gradient: Array, work: Work) -> tuple[float, float]:
    """The sum rate less any price of the power, and the rate's slope in the power.

    It sets half the gradient. Under a budget, the precoders count as if they had a norm of 1.
    """
    (_, rank, n), value, first = streams.rows.shape, 0.0, 0
    power = dot(precoders, precoders)
    scale = 1.0 if streams.price else 1 / math.sqrt(power)
    for end in streams.ends:
        if end == first:
            continue
        sent = work.buffers[0][: (end - first) * n].reshape((end - first, n))
        for i in range(first, end):
            arrive(sent[i - first], precoders[i], scale, streams.rows[streams.senders[i]])
        value += _slot_rate(sent, streams.weights[first:end], streams.is_successive, work)
        for i in range(first, end):
            for r in range(rank):
                gradient[i, r] = scale * inner(sent[i - first], streams.rows[streams.senders[i], r])
        first = end
    slope = streams.price if streams.price else dot(gradient, precoders) / power
    _add(gradient, -slope, precoders)
    return value - streams.price * power, slope


@part
def _choose_direction(vectors: Array, n_pairs: int, scale: float, work: Work) -> None:
    """The two loops of L-BFGS, over the last of so many pairs."""
    direction, oldest = vectors[_DIRECTION], max(n_pairs - _MEMORY, 0)
    inverses, shares = work.numbers[0], work.numbers[1]
    set_to(direction, 1.0, vectors[_GRADIENT])
    for pair in range(n_pairs - 1, oldest - 1, -1):
        k = pair % _MEMORY
        shares[k] = inverses[k] * dot(vectors[_MOVES + k], direction)
        _add(direction, -shares[k], vectors[_CHANGES + k])
    set_to(direction, scale, direction)
    for pair in range(oldest, n_pairs):
        k = pair % _MEMORY
        share = shares[k] - inverses[k] * dot(vectors[_CHANGES + k], direction)
        _add(direction, share, vectors[_MOVES + k])


@part
def ascend_towards(
    streams: Streams, precoders: Array, wanted: float, tolerance: float, n_steps: int, work: Work
) -> float:
    """As ``ascend``, but it ends early where the wanted value seems out of reach."""
    (count, rank), n_pairs = precoders.shape, 0
    vectors = work.vectors[: _N_VECTORS * count * rank].reshape((_N_VECTORS, count, rank))
    gradient, direction = vectors[_GRADIENT], vectors[_DIRECTION]
    trial, trial_gradient = vectors[_TRIAL], vectors[_TRIAL_GRADIENT]
    value, slope = _assess(streams, precoders, gradient, work)
    scale, least = 0.5 / slope, tolerance * (value + streams.price * dot(precoders, precoders))
    for step in range(n_steps):
        _choose_direction(vectors, n_pairs, scale, work)
        gain = dot(direction, gradient)
        if not gain > least or (step >= _FIRST_STEPS and value + _HOPE * gain < wanted):
            break
        for _ in range(_MAX_BACKTRACKS):
            set_to(trial, 1.0, precoders)
            _add(trial, 1.0, direction)
            reached = _assess(streams, trial, trial_gradient, work)[0]
            if reached > value:
                break
            set_to(direction, _BACKTRACKING, direction)
        if not reached > value:
            break
        _add(gradient, -1.0, trial_gradient)
        overlap = dot(direction, gradient)
        if overlap > 0:
            k, n_pairs = n_pairs % _MEMORY, n_pairs + 1
            set_to(vectors[_MOVES + k], 1.0, direction)
            set_to(vectors[_CHANGES + k], 1.0, gradient)
            work.numbers[0, k], scale = 1 / overlap, overlap / dot(gradient, gradient)
        else:  # Where the rate curves upwards, as for a stream that grows, longer steps gain more.
            n_pairs, scale = 0, 2 * scale
        set_to(precoders, 1.0, trial)
        set_to(gradient, 1.0, trial_gradient)
        value = reached
    if not streams.price:
        set_to(precoders, 1 / math.sqrt(dot(precoders, precoders)), precoders)
    return value


@kernel
def ascend(streams: Streams, precoders: Array, tolerance: float, n_steps: int, work: Work) -> float:
    """Improve the precoders (K, R), until a step promises less than this share of the sum rate.

    It returns the sum rate in nats, less any price of the power.
    """
    return ascend_towards(streams, precoders, -math.inf, tolerance, n_steps, work)
