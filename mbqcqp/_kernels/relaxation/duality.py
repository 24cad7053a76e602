"""Unicast beamforming by uplink-downlink duality, for m users with a beam each.

With uplink powers x, user j's best direction is d_j = R^-1 v_j^H, for R = I + sum_i x_i t_i v_i^H
v_i. For fixed directions, with gains g_ij = |v_i d_j|^2, the powers solve linear equations:

    A = u diag(g_ii) - (t_i g_ij for i != j),   uplink: A^T x = 1,   downlink: A p = needs

Taking turns between the two is Newton's method, and ends in three to five steps. Here u is one over
the margin. It is 1 while the power, ``needs @ x``, stays within a budget, and otherwise the least
value at which it does. See Schubert and Boche, "Solution of the multiuser downlink beamforming
problem with individual SINR constraints" (2004).
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

_MAX_STEPS, _MAX_TRIALS = 40, 60
# The rows of `Work.by_user`.
UPLINK, DOWNLINK, LAST = range(3)


class Work(NamedTuple):
    by_user: Array  # (3, m)
    gains: Array  # (2, m, m): g, and the triangular factors of A
    factor: Array  # (n, n)
    wide: Array  # (2, m, n)
    heard: Array  # (m, m)


def workspace(vectors: Array) -> Work:
    (_, m, n), dtype = vectors.shape, vectors.dtype
    return Work(
        np.empty((3, m)),
        np.empty((2, m, m)),
        np.empty((n, n), dtype),
        np.empty((2, m, n), dtype),
        np.empty((m, m), dtype),
    )


@part
def _steer(vectors: Array, kinds: Array, leaks: Array, beams: Array, work: Work) -> bool:
    """Set the unit directions for the present uplink powers, and their gains."""
    x, gains, factor, heard = work.by_user[UPLINK], work.gains[0], work.factor, work.heard
    everyone, own, (m, n) = work.wide[0], work.wide[1], beams.shape
    for kind in range(len(vectors)):
        for i in range(m):
            blas.set_scaled(
                blas.flat(own[i]), math.sqrt(x[i] * leaks[i]), blas.flat(vectors[kind, i])
            )
        blas.column_gram(factor, own)
        for j in range(n):
            factor[j, j] = factor[j, j] * (1 + 1e-15) + 1
        if not blas.cholesky(factor, n):
            return False
        blas.set_scaled(blas.flat(everyone), 1.0, blas.flat(vectors[kind]))
        blas.whiten_rows(factor, n, everyone, m, n)
        count = 0
        for j in range(m):
            if kinds[j] == kind:
                blas.set_scaled(blas.flat(own[count]), 1.0, blas.flat(everyone[j]))
                count += 1
        if count:
            blas.times_adjoint(heard, everyone, own[:count])
            blas.unwhiten_rows(factor, own[:count])
        for j in range(m - 1, -1, -1):
            if kinds[j] == kind:
                count -= 1
                share = 1 / (blas.dot(blas.flat(own[count]), blas.flat(own[count])) + 1e-300)
                for k in range(n):
                    beams[j, k] = own[count, k].conjugate() * math.sqrt(share)
                for i in range(m):
                    gains[i, j] = (heard[i, count].real ** 2 + heard[i, count].imag ** 2) * share
    return True


@part
def _powers(needs: Array, leaks: Array, inverse_margin: float, work: Work) -> float:
    """Solve for both powers and return their total, which is infinite unless they are positive.

    The powers are positive if and only if elimination without row exchanges has positive pivots.
    """
    gains, factors, m = work.gains[0], work.gains[1], len(needs)
    x, p = work.by_user[UPLINK], work.by_user[DOWNLINK]
    for i in range(m):
        blas.set_scaled(factors[i], -leaks[i], gains[i])
        factors[i, i] = inverse_margin * gains[i, i]
        for k in range(i):
            factors[i, k] /= factors[k, k]
            blas.add_scaled(factors[i][k + 1 :], -factors[i, k], factors[k][k + 1 :])
        if not factors[i, i] > 1e-200:
            return math.inf
    for i in range(m):
        p[i], x[i] = needs[i] - blas.dot(factors[i][:i], p), 1.0
    for i in range(m):
        x[i] /= factors[i, i]
        blas.add_scaled(x[i + 1 :], -x[i], factors[i][i + 1 :])
    for i in range(m - 1, -1, -1):
        p[i] = (p[i] - blas.dot(factors[i][i + 1 :], p[i + 1 :])) / factors[i, i]
        blas.add_scaled(x, -x[i], factors[i][:i])
    return blas.dot(needs, x)


@part
def _balance(needs: Array, leaks: Array, budget: float, work: Work) -> float:
    """The u at which the power is the budget, by Newton's method on one over the power."""
    gains = work.gains[0]
    x = work.by_user[UPLINK]
    p = work.by_user[DOWNLINK]
    last = work.by_user[LAST]
    # The SINRs of the last uplink powers, scaled to the budget, bracket it.
    noise, low, high = blas.dot(needs, last) / budget, math.inf, 0.0
    for j in range(len(needs)):
        disturbance = noise
        for i in range(len(needs)):
            disturbance += last[i] * leaks[i] * gains[i, j] * (i != j)
        ratio = disturbance / (last[j] * gains[j, j] + 1e-300)
        low, high = min(low, ratio * (1 - 1e-13)), max(high, ratio * (1 + 1e-13))
    trial = high
    for _ in range(_MAX_TRIALS):
        power, aim = _powers(needs, leaks, trial, work), 0.0
        if power < math.inf:
            slope = 0.0
            for j in range(len(needs)):
                slope += x[j] * gains[j, j] * p[j]
            aim = trial + power * (power / budget - 1) / slope
            if abs(power / budget - 1) < 1e-10 or abs(aim - trial) < 1e-14 * trial:
                return trial
        low, high = (low, trial) if power <= budget else (trial, high)
        trial = aim if low < aim < high else math.sqrt(low * high)
    return high if _powers(needs, leaks, high, work) < math.inf else math.inf


@kernel
def solve(
    vectors: Array,
    kinds: Array,
    needs: Array,
    leaks: Array,
    beams: Array,
    work: Work,
    margin: float,
    budget: float,
    tolerance: float,
) -> tuple[float, bool]:
    """The margin that is reached, up to the one asked for, and whether the steps converged.

    ``vectors`` (kinds, m, n) has the channels as each kind of beam sees them. The uplink powers in
    ``work`` are the start, and end as the multipliers. They are accurate to about the square of the
    tolerance. ``beams`` (m, n) gets the beams, which reach that margin in any case.
    """
    x, last = work.by_user[UPLINK], work.by_user[LAST]
    inverse_margin, change = math.inf, math.inf
    for _ in range(_MAX_STEPS):
        blas.set_scaled(last, 1.0, x)
        if not _steer(vectors, kinds, leaks, beams, work):
            return 0.0, False
        inverse_margin = 1 / margin
        if not (inverse_margin and _powers(needs, leaks, inverse_margin, work) <= budget):
            inverse_margin = _balance(needs, leaks, budget, work)
            if not inverse_margin < math.inf:
                return 0.0, False
            blas.set_scaled(x, budget / blas.dot(needs, x), x)
        change = 0.0
        for j in range(len(x)):
            change = max(change, abs(x[j] - last[j]) / x[j])
        if change < tolerance:
            break
    for j in range(len(x)):
        blas.set_scaled(
            blas.flat(beams[j]), math.sqrt(work.by_user[DOWNLINK, j]), blas.flat(beams[j])
        )
    return 1 / inverse_margin, change < tolerance
