"""The metric M = diag(s) + A^T A of one beam's step, as a factor W with W W^T = M^-1.

Where A has many rows, W^-T is the Cholesky factor of M. Where it has few, as on a large array,

    W = diag(s)^-1/2 (I - B^T L^-T (L + I)^-1 B),   B = A diag(s)^-1/2,   L L^T = I + B B^T

takes time linear in the beam's length. That is the update of Andrews, "A square root formulation
of the Kalman covariance equations" (1968).
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.primitives.blas import ADJOINT, PLAIN
from mbqcqp._support.validation import Array


class Metric(NamedTuple):
    is_thin: bool
    diagonals: Array  # (beams, t): s, and in the thin form then its inverse root
    rows: Array  # (beams, r, t) for A and then B, or (1, r, t) for each beam's A in turn
    counts: Array  # (beams,), of the rows in use
    factors: Array  # (beams, 2, r, r) for L and L + I, or (beams, 1, t, t)
    overlaps: Array  # (m, r), room for the thin form


def is_thin(n_rows: int, length: int) -> bool:
    """Whether the thin form takes fewer operations."""
    return 2 * n_rows < length


def workspace(n_beams: int, n_rows: int, length: int, n_gradients: int) -> Metric:
    thin = is_thin(n_rows, length)
    return Metric(
        thin,
        np.empty((n_beams, length)),
        np.empty((n_beams if thin else 1, n_rows, length)),
        np.empty(n_beams, np.int64),
        np.empty((n_beams, 2, n_rows, n_rows) if thin else (n_beams, 1, length, length)),
        np.empty((max(n_gradients, 1), n_rows * thin)),
    )


@part
def _scale(vector: Array, factors: Array) -> None:
    for j in range(len(factors)):
        vector[j] *= factors[j]


@part
def factorise(metric: Metric, beam: int, count: int) -> bool:
    """Factor the diagonal and so many rows, and tell whether that worked."""
    diagonal, factor = metric.diagonals[beam], metric.factors[beam, 0]
    if not metric.is_thin:
        blas.column_gram(factor, metric.rows[0][:count])
        for j in range(len(diagonal)):
            factor[j, j] = factor[j, j] * (1 + 1e-14) + diagonal[j]
        return blas.cholesky(factor, len(diagonal))
    rows, shifted, metric.counts[beam] = metric.rows[beam][:count], metric.factors[beam, 1], count
    for j in range(len(diagonal)):
        diagonal[j] = 1 / math.sqrt(diagonal[j])
    for i in range(count):
        _scale(rows[i], diagonal)
    if count:
        blas.gram(factor, rows, 1.0, 0.0)
    for i in range(count):
        factor[i, i] = factor[i, i] * (1 + 1e-14) + 1
    worked = blas.cholesky(factor, count)
    for i in range(count):
        blas.set_scaled(shifted[i], 1.0, factor[i][: i + 1])
        shifted[i, i] += 1
    return worked


@part
def whiten(metric: Metric, beam: int, gradients: Array, n_gradients: int, stride: int) -> None:
    """gradients = gradients @ W, for gradients that lie ``stride`` entries apart in a vector."""
    factor, t = metric.factors[beam, 0], metric.diagonals.shape[1]
    if not metric.is_thin:
        blas.whiten_rows(factor, t, gradients, n_gradients, stride)
        return
    for k in range(n_gradients):
        _scale(gradients[k * stride :], metric.diagonals[beam])
    rows, count, overlaps, r = metric.rows[beam], metric.counts[beam], metric.overlaps, len(factor)
    if not (count and n_gradients):
        return
    blas.gemm(ADJOINT, PLAIN, count, n_gradients, t, 1, rows, t, gradients, stride, 0, overlaps, r)
    blas.whiten_rows(factor, count, blas.flat(overlaps), n_gradients, r)
    for k in range(n_gradients):
        blas.solve_lower(metric.factors[beam, 1], count, overlaps[k], True)
    blas.gemm(PLAIN, PLAIN, t, n_gradients, count, -1, rows, t, overlaps, r, 1, gradients, stride)


@part
def unwhiten(metric: Metric, beam: int, step: Array) -> None:
    """step = W @ step"""
    if not metric.is_thin:
        blas.solve_lower(metric.factors[beam, 0], len(step), step, True)
        return
    count, overlaps = metric.counts[beam], metric.overlaps[0]
    blas.clear(overlaps)
    blas.add_product(overlaps, metric.rows[beam][:count], step, 1.0, False)
    blas.solve_lower(metric.factors[beam, 1], count, overlaps, False)
    blas.solve_lower(metric.factors[beam, 0], count, overlaps, True)
    blas.add_product(step, metric.rows[beam][:count], overlaps, -1.0, True)
    _scale(step, metric.diagonals[beam])
