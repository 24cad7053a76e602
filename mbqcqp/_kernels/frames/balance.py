"""The beams of one slot together with their margin, by sequential quadratic programming.

    minimise  price |W|^2 + (1 - r)^2   subject to   signal_k >= r disturbance_k,   usage_j <= 1

Here a signal, a disturbance by noise and interference, and the usage of a limit are amplitudes, and
r^2 is the share of their targets that the users reach. Any start is thus feasible at some r. A low
price gives the largest margin or, if the targets can be met, their least power.

A step makes the rows linear and puts their curvature into its metric, as `polish.descent` does.
Here all G beams share the metric R = price I + sum_k load_k h_k^H h_k, from which each takes out
only its own users. So a step factors one matrix in place of G, and the products of the rows'
gradients are an entrywise product of two small matrices.

The beams are stored conjugated, so that every product is one of rows.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.polish import least_distance
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# The entries of `Work.state`. COST includes what the multipliers charge for broken rows.
ROOT, COST, DAMPING, N_STEPS = range(4)
# The rows of `Work.by_row`.
SIGNAL, DISTURBANCE, CURVATURE, RHS, LENGTH, GIVE, WEIGHT = range(7)
# Rows that repeat each other stay solvable with this much on the diagonal.
_RIDGE = 1e-11
# A step that loses adds this share of the metric's mean diagonal to it.
_FIRST_DAMPING = 0.01


class Slot(NamedTuple):
    """The m rows are the demands and then the limits. Each sums over some of the v vectors."""

    vectors: Array  # (v, n); a demand's are divided by the root of its noise times its target
    rows: Array  # (v,), in rising order
    streams: Array  # (m,), in rising order among the demands, and -1 for a limit
    leaks: Array  # (m,), the weight of the streams that disturb, which is 1 for a limit


class Work(NamedTuple):
    state: Array
    by_row: Array
    equal: Array  # (m,), all false
    loads: Array  # (v,)
    heard: Array  # (3, v, G): the amplitudes, the rows' slopes in them, and scratch
    factor: Array  # (n, n), of R
    whitened: Array  # (v, n)
    releases: Array  # (u, n), for the u vectors of the demands
    released: Array  # (v, u)
    steps: Array  # (2, G, n): the pull of the price, and the step
    spare: Array  # (n,)
    products: Array  # (2, v, v)
    by_vector: Array  # (v, v)
    gram: Array  # (m, m)


def workspace(
    n_rows: int, n_heard: int, n_vectors: int, beams: Array
) -> tuple[Work, least_distance.Work]:
    """For a slot whose first ``n_heard`` vectors are those of demands."""
    (n_streams, n), dtype = beams.shape, beams.dtype
    work = Work(
        np.zeros(4),
        np.zeros((7, n_rows)),
        np.zeros(n_rows, bool),
        np.empty(n_vectors),
        np.empty((3, n_vectors, n_streams), dtype),
        np.empty((n, n), dtype),
        np.empty((n_vectors, n), dtype),
        np.empty((n_heard, n), dtype),
        np.empty((n_vectors, n_heard), dtype),
        np.empty((2, n_streams, n), dtype),
        np.empty(n, dtype),
        np.empty((2, n_vectors, n_vectors), dtype),
        np.empty((n_vectors, n_vectors)),
        np.zeros((n_rows, n_rows)),
    )
    return work, least_distance.workspace(n_rows, n_rows, 0)


@part
def _measure(slot: Slot, beams: Array, work: Work) -> None:
    """Set both sides of every row. A limit's signal is 1, and its disturbance the usage."""
    heard, signals, disturbances = work.heard[0], work.by_row[SIGNAL], work.by_row[DISTURBANCE]
    blas.times_adjoint(heard, slot.vectors, beams)
    for k in range(len(signals)):
        is_limit = slot.streams[k] < 0
        signals[k], disturbances[k] = (1.0, 1e-200) if is_limit else (1e-200, 1.0)
    for i in range(len(heard)):
        k = slot.rows[i]
        for g in range(len(beams)):
            power = heard[i, g].real ** 2 + heard[i, g].imag ** 2
            if g == slot.streams[k]:
                signals[k] += power
            else:
                disturbances[k] += slot.leaks[k] * power
    for k in range(len(signals)):
        signals[k], disturbances[k] = math.sqrt(signals[k]), math.sqrt(disturbances[k])


@part
def _linearise(slot: Slot, work: Work) -> None:
    """Each row's slopes in its amplitudes, and the load that its curvature puts on R."""
    heard, slopes, by_row = work.heard[0], work.heard[1], work.by_row
    for i in range(len(heard)):
        k = slot.rows[i]
        own = slot.streams[k]
        weight = slot.leaks[k] * (work.state[ROOT] if own >= 0 else 1.0) / by_row[DISTURBANCE, k]
        blas.set_scaled(blas.flat(slopes[i]), -weight, blas.flat(heard[i]))
        if own >= 0:
            slopes[i, own] = heard[i, own] * (1 / by_row[SIGNAL, k])
        # A limit that is hardly used gets the curvature that it will have once it binds.
        work.loads[i] = by_row[CURVATURE, k] * weight * min(by_row[DISTURBANCE, k], 1.0)


@part
def _add_release(out: Array, release: Array, source: Array) -> None:
    """out += (source @ release^H) release"""
    overlap = 0 * release[0]
    for j in range(len(out)):
        overlap += source[j] * release[j].conjugate()
    for j in range(len(out)):
        out[j] += overlap * release[j]


@part
def _whiten(slot: Slot, price: float, work: Work) -> bool:
    """Factor R, and find the rank-one terms by which each beam's inverse metric exceeds R^-1."""
    factor, whitened, releases, n = work.factor, work.whitened, work.releases, len(work.factor)
    for i in range(len(whitened)):
        root = math.sqrt(work.loads[i])
        blas.set_scaled(blas.flat(whitened[i]), root, blas.flat(slot.vectors[i]))
    blas.column_gram(factor, whitened)
    mean = blas.dot(blas.flat(whitened), blas.flat(whitened)) / n
    for j in range(n):
        factor[j, j] += price + (work.state[DAMPING] + 1e-13) * mean
    if not blas.cholesky(factor, n):
        return False
    blas.set_scaled(blas.flat(whitened), 1.0, blas.flat(slot.vectors))
    blas.whiten_rows(factor, n, whitened, len(whitened), n)
    first = 0
    for i in range(len(releases)):
        first = first if slot.streams[slot.rows[first]] == slot.streams[slot.rows[i]] else i
        release = blas.flat(releases[i])
        blas.set_scaled(release, 1.0, blas.flat(whitened[i]))
        for j in range(first, i if work.loads[i] else first):
            _add_release(releases[i], releases[j], whitened[i])
        rest = max(1 - work.loads[i] * blas.dot(release, blas.flat(whitened[i])), 1e-13)
        blas.set_scaled(release, math.sqrt(work.loads[i] / rest), release)
    return True


@part
def _release(slot: Slot, whitened: Array, work: Work) -> None:
    """Apply each beam's rank-one terms to its whitened row, in place."""
    last = -1
    for i in range(len(work.releases)):
        own = slot.streams[slot.rows[i]]
        if own != last:
            blas.set_scaled(blas.flat(work.spare), 1.0, blas.flat(whitened[own]))
        last = own
        _add_release(whitened[own], work.releases[i], work.spare)


@part
def _multiply_gradients(slot: Slot, work: Work) -> None:
    """Set the lower triangle of the rows' Gram matrix in the inverse metric, r included."""
    slopes, released, gram = work.heard[1], work.released, work.gram
    in_space, in_streams = work.products[0], work.products[1]
    blas.gram(in_space, work.whitened, 1.0, 0.0)
    blas.gram(in_streams, slopes, 1.0, 0.0)
    blas.times_adjoint(released, work.whitened, work.releases)
    for j in range(released.shape[1]):
        own = slot.streams[slot.rows[j]]
        for i in range(len(released)):
            released[i, j] *= slopes[i, own].conjugate()
    blas.flat_gram(work.by_vector, blas.flat(released), len(released))
    blas.clear(blas.flat(gram))
    for i in range(len(released)):
        for j in range(i + 1):
            product = (in_space[i, j] * in_streams[i, j].conjugate()).real + work.by_vector[i, j]
            is_mirrored = i != j and slot.rows[i] == slot.rows[j]
            gram[slot.rows[i], slot.rows[j]] += 2 * product if is_mirrored else product
    disturbances = work.by_row[DISTURBANCE]
    for k in range(len(gram)):
        if slot.streams[k] >= 0:
            blas.add_scaled(gram[k], disturbances[k], disturbances[: k + 1])


@part
def _pose(slot: Slot, beams: Array, price: float, work: Work) -> bool:
    """Turn the step into a least-distance problem, whose rows are the factor of that matrix."""
    pull, gram, by_row, n = work.steps[0], work.gram, work.by_row, beams.shape[1]
    blas.set_scaled(blas.flat(pull), price, blas.flat(beams))
    blas.whiten_rows(work.factor, n, pull, len(pull), n)
    _release(slot, pull, work)
    blas.times_adjoint(work.heard[2], work.whitened, pull)
    for k in range(len(gram)):
        by_row[RHS, k] = by_row[DISTURBANCE, k] - by_row[SIGNAL, k]
        by_row[LENGTH, k] = math.sqrt(gram[k, k]) + 1e-100
    for i in range(len(slot.rows)):
        by_row[RHS, slot.rows[i]] += blas.dot(
            blas.flat(work.heard[1, i]), blas.flat(work.heard[2, i])
        )
    for k in range(len(gram)):
        for j in range(k):
            gram[k, j] /= by_row[LENGTH, k] * by_row[LENGTH, j]
        gram[k, k], by_row[GIVE, k] = 1 + _RIDGE, least_distance.LEAST_GIVE
        by_row[RHS, k] /= by_row[LENGTH, k]
    return blas.cholesky(gram, len(gram))


@part
def _move(slot: Slot, beams: Array, multipliers: Array, work: Work) -> None:
    """Take the step that these multipliers give."""
    slopes, step = work.heard[1], work.steps[1]
    for i in range(len(slopes)):
        blas.set_scaled(blas.flat(slopes[i]), multipliers[slot.rows[i]], blas.flat(slopes[i]))
    blas.adjoint_times(step, slopes, work.whitened, 1.0, 0.0)
    _release(slot, step, work)
    blas.add_scaled(blas.flat(step), -1.0, blas.flat(work.steps[0]))
    blas.unwhiten_rows(work.factor, step)
    blas.add_scaled(blas.flat(beams), 1.0, blas.flat(step))


@part
def _step(
    slot: Slot,
    beams: Array,
    multipliers: Array,
    price: float,
    work: Work,
    inner: least_distance.Work,
) -> float:
    """One step from beams that were just measured. It returns 1 - r, or NaN after a breakdown."""
    by_row, shortfall = work.by_row, 0.0
    _linearise(slot, work)
    if not _whiten(slot, price, work):
        return math.nan
    _multiply_gradients(slot, work)
    if not _pose(slot, beams, price, work):
        return math.nan
    weights, give = by_row[WEIGHT], by_row[GIVE]
    blas.set_scaled(weights, 1.0, multipliers)
    least_distance.begin(work.gram, give, work.equal, weights, inner)
    least_distance.pivot(
        work.gram,
        by_row[RHS],
        give,
        work.equal,
        weights,
        work.by_vector[0][: len(give)],
        inner,
        10**9,
    )
    for k in range(len(multipliers)):
        multipliers[k] = weights[k] / by_row[LENGTH, k]
        shortfall += multipliers[k] * by_row[DISTURBANCE, k] * (slot.streams[k] >= 0)
    # Curvature that falls slowly damps a row that comes and goes. If all fall together, it follows.
    lasting = min(shortfall / (1 - work.state[ROOT] + 1e-300), 1.0) / 2
    for k in range(len(multipliers)):
        by_row[CURVATURE, k] = max(multipliers[k], lasting * by_row[CURVATURE, k])
    _move(slot, beams, multipliers, work)
    return shortfall


@kernel
def advance(
    slot: Slot,
    beams: Array,
    multipliers: Array,
    price: float,
    work: Work,
    inner: least_distance.Work,
    tolerance: float,
    other_costs: float,
    n_steps: int,
) -> bool:
    """Take up to so many steps, in place, and tell whether the descent is over.

    It is over once the cost has settled within the tolerance, as a share of it and ``other_costs``.
    The state's ``ROOT`` and the rows' ``CURVATURE`` must hold guesses of r and of the multipliers.
    """
    state, by_row = work.state, work.by_row
    _measure(slot, beams, work)
    for _ in range(n_steps):
        shortfall = _step(slot, beams, multipliers, price, work, inner)
        root = state[ROOT] = max(1 - shortfall, state[ROOT] / 2)
        _measure(slot, beams, work)
        cost, charge = price * blas.dot(blas.flat(beams), blas.flat(beams)) + shortfall**2, 0.0
        for k in range(len(multipliers)):
            needed = by_row[DISTURBANCE, k] * (root if slot.streams[k] >= 0 else 1.0)
            charge += 2 * multipliers[k] * max(needed - by_row[SIGNAL, k], 0.0)
        gain, state[COST] = state[COST] - cost - charge, cost + charge
        state[N_STEPS] += 1
        is_losing = gain < 0 and state[N_STEPS] > 3
        state[DAMPING] = 2 * state[DAMPING] + _FIRST_DAMPING if is_losing else state[DAMPING] / 2
        if not max(abs(gain), charge) > tolerance * (cost + other_costs):
            return True
    return False
