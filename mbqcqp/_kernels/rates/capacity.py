"""The uplink powers at which a weighted sum rate reaches the capacity, which is concave in them.

Each power is modelled as w log(1 + q / floor) with the true slope, and the model is water-filled.
For equal weights that is iterative water-filling (Jindal et al., "Sum power iterative water-filling
for multi-antenna Gaussian broadcast channels", 2005). The step is halved where it loses.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.rates.filling import squared, water_fill
from mbqcqp._support.validation import Array

_MAX_HALVINGS = 20
# The rows of `Work.by_pair`.
_SLOPES, _FLOORS, _ZEROS, _AIM, _LAST = range(5)


class Work(NamedTuple):
    by_pair: Array  # (5, Q K)
    served: Array  # (K,)
    buffers: Array  # (3, K max(K, n))


def workspace(n_slots: int, n_rows: int, n: int) -> Work:
    return Work(
        np.zeros((5, n_slots * n_rows)),
        np.empty(n_rows, np.int64),
        np.empty((3, n_rows * max(n_rows, n)), complex),
    )


@part
def _assess(rows: Array, weights: Array, powers: Array, price: float, work: Work) -> float:
    """The capacity less the price of the power. It sets the capacity's slopes."""
    (n_slots, n_rows, n), served, value = rows.shape, work.served, 0.0
    slopes = work.by_pair[_SLOPES].reshape((n_slots, n_rows))
    for slot in range(n_slots):
        own, count = weights[slot], 0
        for k in range(n_rows):
            slopes[slot, k] = own[k] * blas.dot(blas.flat(rows[slot, k]), blas.flat(rows[slot, k]))
            if powers[slot, k] > 0:
                served[count], count = k, count + 1
        if not count:
            continue
        sent = work.buffers[0][: count * n].reshape((count, n))
        heard = work.buffers[1][: n_rows * count].reshape((n_rows, count))
        factor = work.buffers[2][: count * count].reshape((count, count))
        for i in range(count):
            root = math.sqrt(powers[slot, served[i]])
            blas.set_scaled(blas.flat(sent[i]), root, blas.flat(rows[slot, served[i]]))
        blas.times_adjoint(heard, rows[slot], sent)
        for i in range(count):
            root = math.sqrt(powers[slot, served[i]])
            blas.set_scaled(blas.flat(factor[i]), root, blas.flat(heard[served[i]]))
            factor[i, i] = factor[i, i].real * (1 + 1e-15) + 1
        if not blas.cholesky(factor, count):
            return -math.inf
        blas.whiten_rows(factor, count, heard, n_rows, count)
        for i in range(count):
            k = served[i]
            value += 2 * own[k] * math.log(factor[i, i].real) - price * powers[slot, k]
        for k in range(n_rows):
            least = 1e-15 * slopes[slot, k]
            for i in range(count):
                slopes[slot, k] -= min(own[k], own[served[i]]) * squared(heard[k, i])
            slopes[slot, k] = max(slopes[slot, k], least)
    return value


@part
def _rise(slopes: Array, price: float, start: Array, aim: Array) -> float:
    """The slope of the value along the way from the start to the aim."""
    total = 0.0
    for k in range(len(slopes)):
        total += (slopes[k] - price) * (aim[k] - start[k])
    return total


@kernel
def ascend(
    rows: Array,
    weights: Array,
    powers: Array,
    budget: float,
    price: float,
    tolerance: float,
    n_steps: int,
    work: Work,
) -> bool:
    """Improve powers (Q, K) for rows (Q, K, n), which come in the order of falling weights (Q, K).

    It tells whether it has ended, as it does once the tangent lies within the tolerance.
    """
    flat, own, pairs = powers.reshape(powers.size), weights.reshape(weights.size), work.by_pair
    slopes, floors, aim, last = pairs[_SLOPES], pairs[_FLOORS], pairs[_AIM], pairs[_LAST]
    value, step = _assess(rows, weights, powers, price, work), 1.0
    for _ in range(n_steps):
        steepest = held = spent = 0.0
        for k in range(len(flat)):
            steepest, held = max(steepest, slopes[k]), held + slopes[k] * flat[k]
            spent += flat[k]
        gap = max(steepest, price) * (spent if price else budget) - held
        if not value > -math.inf or (spent and gap <= tolerance * (value + price * spent)):
            return True
        # Of many users that would gain alone, most would not together, and each makes a step dear.
        entry = (steepest + (held / spent if spent else 0.0)) / 2 * (1 - 1e-9)
        for k in range(len(flat)):
            takes_part = slopes[k] > 0 and (flat[k] > 0 or slopes[k] >= entry)
            floors[k] = max(own[k] / slopes[k] - flat[k], 0.0) if takes_part else math.inf
        water_fill(aim, own, floors, pairs[_ZEROS], budget, price)
        blas.set_scaled(last, 1.0, flat)
        first_rise = _rise(slopes, price, last, aim)
        for _ in range(_MAX_HALVINGS):
            for k in range(len(flat)):
                flat[k] = (1 - step) * last[k] + step * aim[k]
            reached = _assess(rows, weights, powers, price, work)
            if reached > value:
                break
            step /= 2
        if not reached > value:
            blas.set_scaled(flat, 1.0, last)
            return True
        # Users with one channel overshoot together, and would swing to and fro for little gain.
        has_overshot = _rise(slopes, price, last, aim) < -first_rise / 2
        value, step = reached, step / 2 if has_overshot else min(1.5 * step, 1.0)
    return False
