"""Trust-region subproblems for many users at once, whose matrices share their diagonal part.

In the basis of the beams' singular vectors, user i's signal less its interference has the matrix

    A = (1 + t) B B^H - t diag(d)

where the r columns B are its own beam's. The multiplier m makes M = A + m I definite, and gives
M^-1 P the length of the radius. After r steps of Sherman and Morrison,

    M^-1 = diag(1 / (m - t d)) - sum_k u_k u_k^H / p_k

so a trial of m takes time linear in the beams. M is definite if as many pivots p are negative as
entries of the diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._support.validation import Array

_MAX_TRIALS, _TOLERANCE = 40, 1e-7


class Inverse(NamedTuple):
    diagonal: Array  # (K,)
    updates: Array  # (r, K), the u
    pivots: Array  # (r,)


def workspace(own: Array) -> Inverse:
    return Inverse(np.empty(own.shape[2]), np.empty_like(own[0]), np.empty(own.shape[1]))


@part
def _inner(a: Array, b: Array) -> complex:
    total = 0 * a[0]
    for j in range(len(a)):
        total += a[j].conjugate() * b[j]
    return total


@part
def _solve(out: Array, vector: Array, inverse: Inverse, n_updates: int) -> float:
    """Set ``out`` to M^-1 times the vector, and return its squared length."""
    length = 0.0
    for j in range(len(out)):
        out[j] = inverse.diagonal[j] * vector[j]
    for k in range(n_updates):
        share = _inner(inverse.updates[k], vector) * (1 / inverse.pivots[k])
        for j in range(len(out)):
            out[j] -= share * inverse.updates[k, j]
    for entry in out:
        length += entry.real**2 + entry.imag**2
    return length


@part
def _form(vector: Array, inverse: Inverse) -> float:
    """vector^H M^-1 vector."""
    total = 0.0
    for j in range(len(vector)):
        total += (vector[j].real ** 2 + vector[j].imag ** 2) * inverse.diagonal[j]
    for k in range(len(inverse.pivots)):
        overlap = _inner(inverse.updates[k], vector)
        total -= (overlap.real**2 + overlap.imag**2) / inverse.pivots[k]
    return total


@part
def _invert(m: float, leak: float, sizes: Array, own: Array, inverse: Inverse) -> bool:
    """Set the inverse, and tell whether M is definite."""
    n_negative = 0
    for j in range(len(sizes)):
        inverse.diagonal[j] = 1 / ((m - leak * sizes[j]) or 1e-16 * m)
        n_negative += inverse.diagonal[j] < 0
    for k in range(len(own)):
        _solve(inverse.updates[k], own[k], inverse, k)
        inverse.pivots[k] = 1 / (1 + leak) + _inner(own[k], inverse.updates[k]).real
        n_negative -= inverse.pivots[k] < 0
    return n_negative == 0


@kernel
def solve_each(
    sizes: Array,
    own: Array,
    leaks: Array,
    pulls: Array,
    outside: Array,
    radii: Array,
    ceilings: Array,
    multipliers: Array,
    solved: Array,
    inverse: Inverse,
) -> None:
    """Turn guesses of the multipliers into the true ones, and set ``solved`` to M^-1 P.

    ``pulls`` (D, R, K) has each P, and ``outside`` the square of its part in the null space of A.
    The steps are Newton's on one over the length, with bisection below the ceilings as a safeguard.
    If no m gives the full length, the last trial is the least one at which M was definite.
    """
    for i in range(len(leaks)):
        low, high, m = 0.0, ceilings[i], multipliers[i]
        for trial in range(_MAX_TRIALS + 1):
            if not low < m < high:
                m = (low + high) / 2
            m = multipliers[i] = high if trial == _MAX_TRIALS else m
            if not _invert(m, leaks[i], sizes, own[i], inverse):
                low = m
                continue
            square, slope = outside[i] / m**2, outside[i] / m**3
            for column in range(pulls.shape[1]):
                square += _solve(solved[i, column], pulls[i, column], inverse, own.shape[1])
                slope += _form(solved[i, column], inverse)
            excess = math.sqrt(square) / radii[i] - 1
            if abs(excess) < _TOLERANCE:
                break
            low, high = (m, high) if excess > 0 else (low, m)
            m += excess * square / slope
