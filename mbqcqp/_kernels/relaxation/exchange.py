"""The multipliers of a Newton step on a thin factor: a linear complementarity problem.

The binding demands are guessed and then exchanged all at once, which mostly ends in a round or two.

It finds y >= 0 whose slacks, which are affine in y, are nonnegative and vanish wherever y does not.
This is block principal pivoting, as in Judice and Pires, "A block principal pivoting algorithm for
large-scale strictly monotone linear complementarity problems" (1994).
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

_MAX_EXCHANGES = 12


class Work(NamedTuple):
    chosen: Array  # (m,) the binding demands
    vectors: Array  # (3, m)
    factor: Array  # (m, m)


def workspace(n_demands: int) -> Work:
    return Work(
        np.empty(n_demands, np.int64), np.empty((3, n_demands)), np.empty((n_demands, n_demands))
    )


@part
def solve(
    lower: Array, shortfall: Array, distance: float, needs: Array, y: Array, work: Work
) -> bool:
    """Replace y by the y' >= 0 that is complementary to K (y' - y) - shortfall >= 0, if it can.

    K's lower triangle is given, and is changed.
    """
    chosen, vectors, factor = work
    rhs, found, short, m = vectors[0], vectors[1], vectors[2], len(y)
    for i in range(m):
        # A proximal term, which fades with the residual, for users that repeat others.
        lower[i, i] += 1e-2 * min(distance, 1e-2) * needs[i] + 1e-13
    blas.set_scaled(rhs, 1.0, shortfall)
    blas.add_symmetric_product(rhs, lower, y, 1.0)
    blas.clear(short)
    for _ in range(_MAX_EXCHANGES):
        count = 0
        for i in range(m):
            if y[i] > 0 or short[i] > 1e-10:
                chosen[count], found[count] = i, rhs[i]
                for k in range(count + 1):
                    factor[count, k] = lower[i, chosen[k]]
                count += 1
        if not count or not blas.cholesky(factor, count):
            return False
        blas.solve_lower(factor, count, found, False)
        blas.solve_lower(factor, count, found, True)
        blas.clear(y)
        for k in range(count):
            y[chosen[k]] = found[k]
        blas.set_scaled(short, 1.0, rhs)
        blas.add_symmetric_product(short, lower, y, -1.0)
        for k in range(count):
            short[chosen[k]] = 0
        n_wrong = 0
        for i in range(m):
            n_wrong += not (y[i] >= 0 and short[i] <= 1e-10)
        if not n_wrong:
            return True
    return False
