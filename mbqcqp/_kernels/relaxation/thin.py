"""Newton's steps of `relaxations._methods.thin_factor`, on a thin factor V of X and multipliers y.

The rows of U are the demands, so that Y = U^H diag(y) U, and G = U V holds what they receive.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.relaxation import approach, exchange
from mbqcqp._support.validation import Array

RUNNING, CONVERGED, STALLED = range(3)
# The entries of `Work.summary`. SCALE times X is feasible and within the tolerance, or it is 0.
SCALE, N_STEPS = range(2)
GAINS, SHORTFALL, CHANGE = range(3)
# The shift covers Y's excess and the residual. Its floor keeps the Newton matrix well conditioned.
EXCESS_SHIFT, RESIDUAL_SHIFT, LEAST_SHIFT = 1.3, 0.3, 1e-4
# The search for Y's excess begins at this share of the residual's shift, and grows by this factor.
_FIRST_EXCESS, _GROWTH = 0.25, 1.5


class Work(NamedTuple):
    by_demand: Array  # (3, m)
    summary: Array
    received: Array  # (2, m, r): G, and scratch
    residual: Array  # (n, r)
    squares: Array  # (2, n, n): Y, and a factor
    wide: Array  # (m, n)
    grams: Array  # (2, m, m)
    newton: Array  # (m, m)


def workspace(
    rows: Array, real_rows: Array, rank: int
) -> tuple[approach.Work, Work, exchange.Work]:
    (m, n), dtype = rows.shape, rows.dtype
    shapes = (2, m, rank), (n, rank), (2, n, n), (m, n), (2, m, m)
    arrays = [np.empty(shape, dtype) for shape in shapes]
    work = Work._make([np.empty((3, m)), np.zeros(2), *arrays, np.empty((m, m))])
    return approach.workspace(real_rows, rank), work, exchange.workspace(m)


@part
def _is_below(work: Work, level: float) -> bool:
    """Whether Y's eigenvalues are below the level. If so, it keeps the factor of level * I - Y."""
    factor = work.squares[1]
    blas.set_scaled(blas.flat(factor), -1.0, blas.flat(work.squares[0]))
    for j in range(len(factor)):
        factor[j, j] += level
    return blas.cholesky(factor, len(factor))


@part
def _weigh(received: Array, weights: Array) -> None:
    for i in range(len(weights)):
        blas.set_scaled(blas.flat(received[1, i]), weights[i], blas.flat(received[0, i]))


@part
def _measure(
    rows: Array, needs: Array, factor: Array, y: Array, work: Work, tolerance: float
) -> bool:
    """Set G and Y, and tell whether the gap is within the tolerance."""
    gains, cost = work.by_demand[GAINS], blas.dot(blas.flat(factor), blas.flat(factor))
    blas.multiply(work.received[0], rows, factor, 1.0, 0.0)
    count, scale, patched = 0, 0.0, cost
    for i in range(len(rows)):
        gains[i] = blas.dot(blas.flat(work.received[0, i]), blas.flat(work.received[0, i]))
        scale, patched = max(scale, needs[i] / gains[i]), patched + max(needs[i] - gains[i], 0.0)
        if y[i] > 0:
            blas.set_scaled(blas.flat(work.wide[count]), math.sqrt(y[i]), blas.flat(rows[i]))
            count += 1
    blas.column_gram(work.squares[0], work.wide[:count])
    level = blas.dot(needs, y) / (1 - tolerance)
    if _is_below(work, level / (scale * cost)):
        work.summary[SCALE] = scale
        return True
    return patched < scale * cost and _is_below(work, level / patched)


@part
def _step(
    rows: Array, needs: Array, factor: Array, y: Array, work: Work, inner: exchange.Work
) -> bool:
    by_demand, _, received, residual, squares, wide, grams, newton = work
    whiten, moved, flat_factor = squares[1], blas.flat(residual), blas.flat(factor)
    _weigh(received, y)
    blas.set_scaled(moved, 1.0, flat_factor)
    blas.adjoint_times(residual, rows, received[1], 1.0, -1.0)  # (Y - I) V
    distance = math.sqrt(blas.dot(moved, moved) / blas.dot(flat_factor, flat_factor))
    shift = RESIDUAL_SHIFT * distance + LEAST_SHIFT
    excess = _FIRST_EXCESS * shift
    while excess < 1e6 and not _is_below(work, 1 + excess):
        excess *= _GROWTH
    if not _is_below(work, 1 + shift + EXCESS_SHIFT * excess / math.sqrt(_GROWTH)):
        return False
    blas.invert_lower(whiten)
    blas.set_scaled(blas.flat(wide), 1.0, blas.flat(rows))
    blas.times_lower(wide, whiten, blas.ADJOINT)
    blas.lower_times(whiten, residual, blas.PLAIN)
    blas.gram(grams[0], received[0], 2.0, 0.0)
    blas.gram(grams[1], wide, 1.0, 0.0)
    blas.multiply(received[1], wide, residual, 2.0, 0.0)
    for i in range(len(rows)):
        drift = blas.dot(blas.flat(received[0, i]), blas.flat(received[1, i]))
        by_demand[SHORTFALL, i] = needs[i] - by_demand[GAINS, i] - drift
        for j in range(i + 1):
            a, b = grams[0, i, j], grams[1, i, j]
            newton[i, j] = a.real * b.real + a.imag * b.imag
    change = by_demand[CHANGE]
    blas.set_scaled(change, -1.0, y)
    if not exchange.solve(newton, by_demand[SHORTFALL], distance, needs, y, inner):
        return False
    blas.add_scaled(change, 1.0, y)
    _weigh(received, change)
    blas.adjoint_times(residual, wide, received[1], 1.0, 1.0)
    blas.lower_times(whiten, residual, blas.ADJOINT)
    blas.add_scaled(flat_factor, 1.0, moved)
    return blas.dot(flat_factor, flat_factor) < 1e100


@kernel
def advance(
    rows: Array,
    needs: Array,
    factor: Array,
    y: Array,
    early: approach.Work,
    work: Work,
    inner: exchange.Work,
    tolerance: float,
    n_gradient_steps: int,
    n_steps: int,
) -> int:
    """Take so many more gradient steps, and then at most ``n_steps`` of Newton's.

    ``factor`` and ``y`` change in place.
    """
    if n_gradient_steps:
        approach.advance(needs, factor, y, early, n_gradient_steps)
    for step in range(int(work.summary[N_STEPS] > 0), n_steps + 1):
        if step:
            work.summary[N_STEPS] += 1
            if not _step(rows, needs, factor, y, work, inner):
                return STALLED
        if _measure(rows, needs, factor, y, work, tolerance):
            return CONVERGED
    return RUNNING
