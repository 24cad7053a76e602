"""minimise |x|^2 subject to rows @ x >= rhs, by an active-set method on the multipliers m.

With x = m @ rows, it solves (rows rows^T + diag(give)) m = rhs on the binding rows, and keeps a
Cholesky factor of that matrix up to date as rows come and go. A row with ``give`` is elastic.

This is the least-distance programming of Lawson and Hanson, "Solving least squares problems"
(1974).
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# Every row has this much give, so that rows which repeat or contradict others stay solvable.
LEAST_GIVE = 1e-14
_TOLERANCE = 1e-12
SOLVED, FAILED, PAUSED = range(3)
# The entries of `Work.progress`.
COUNT, NEWEST, PIVOTS_LEFT = range(3)


class Work(NamedTuple):
    binding: Array  # (capacity,) the rows in the factor, in its order
    chosen: Array  # (capacity, D) copies of them
    factor: Array  # (capacity, capacity)
    scratch: Array  # (2, rows)
    progress: Array  # what a solve that has paused goes on from


def workspace(n_rows: int, dimension: int, n_elastic: int) -> Work:
    capacity = min(n_rows, dimension + n_elastic + 2)
    return Work(
        np.empty(capacity, np.int64),
        np.empty((capacity, dimension)),
        np.empty((capacity, capacity)),
        np.empty((2, n_rows)),
        np.empty(3, np.int64),
    )


@part
def _remove(binding: Array, chosen: Array, factor: Array, place: int, count: int) -> None:
    """Close the gap, and rotate the factor's columns until it is triangular again."""
    for i in range(place, count - 1):
        binding[i] = binding[i + 1]
        blas.set_scaled(chosen[i], 1.0, chosen[i + 1])
        blas.set_scaled(factor[i], 1.0, factor[i + 1][: i + 2])
    for j in range(place, count - 1):
        length = math.sqrt(factor[j, j] ** 2 + factor[j, j + 1] ** 2)
        cos, sin = factor[j, j] / length, factor[j, j + 1] / length
        for i in range(j, count - 1):
            a, b = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cos * a + sin * b, cos * b - sin * a


@part
def begin(rows: Array, give: Array, equal: Array, multipliers: Array, work: Work) -> None:
    """Rows have length one or zero. Those with a multiplier are guessed to bind."""
    binding, chosen, factor, _, progress = work
    count = 0
    for k in range(len(rows)):
        if (multipliers[k] > 0 or equal[k]) and count < len(binding) - (len(binding) < len(rows)):
            binding[count] = k
            blas.set_scaled(chosen[count], 1.0, rows[k])
            count += 1
        multipliers[k] = 0
    if count:
        blas.gram(factor, chosen[:count], 1.0, 0.0)
    for i in range(count):
        factor[i, i] += give[binding[i]]
    progress[COUNT] = count if blas.cholesky(factor, count) else 0
    progress[NEWEST], progress[PIVOTS_LEFT] = -1, 20 * len(binding) + 50


@part
def pivot(
    rows: Array,
    rhs: Array,
    give: Array,
    equal: Array,
    multipliers: Array,
    x: Array,
    work: Work,
    n_pivots: int,
) -> int:
    """Go on for at most so many pivots. Whatever the outcome, the multipliers' signs are right."""
    binding, chosen, factor, scratch, progress = work
    aimed, shortfalls, count, newest = scratch[0], scratch[1], progress[COUNT], progress[NEWEST]
    for _ in range(min(n_pivots, progress[PIVOTS_LEFT])):
        for i in range(count):
            aimed[i] = rhs[binding[i]]
        blas.solve_lower(factor, count, aimed, False)
        blas.solve_lower(factor, count, aimed, True)
        # Go towards the solution of the equations until a multiplier reaches zero.
        reach, leaving = 1.0, -1
        for i in range(count):
            present = multipliers[binding[i]]
            if aimed[i] < 0 and not equal[binding[i]] and present <= reach * (present - aimed[i]):
                reach, leaving = present / (present - aimed[i]), i
        for i in range(count):
            moved = multipliers[binding[i]] + reach * (aimed[i] - multipliers[binding[i]])
            multipliers[binding[i]] = moved if moved > 0 or equal[binding[i]] else 0.0
        if leaving >= 0:
            multipliers[binding[leaving]] = 0
            if binding[leaving] == newest and reach == 0:
                return SOLVED  # only rounding made it look short
            _remove(binding, chosen, factor, leaving, count)
            count -= 1
            continue

        blas.clear(x)
        blas.add_product(x, chosen[:count], aimed, 1.0, True)
        blas.set_scaled(shortfalls, 1.0, rhs)
        blas.add_product(shortfalls, rows, x, -1.0, False)
        for i in range(count):
            shortfalls[binding[i]] = 0
        worst, newest = 1e-15 * math.sqrt(blas.dot(x, x)), -1
        for k in range(len(rows)):
            short = abs(shortfalls[k]) if equal[k] else shortfalls[k]
            if short > worst and short > _TOLERANCE * abs(rhs[k]):
                worst, newest = short, k
        if newest < 0 or count == len(binding):
            return SOLVED if newest < 0 else FAILED

        binding[count], column = newest, factor[count][:count]
        blas.set_scaled(chosen[count], 1.0, rows[newest])
        blas.clear(column)
        blas.add_product(column, chosen[:count], rows[newest], 1.0, False)
        blas.solve_lower(factor, count, column, False)
        rest = blas.dot(rows[newest], rows[newest]) - blas.dot(column, column)
        factor[count, count] = math.sqrt((rest if rest > 0 else 0.0) + give[newest])
        count += 1
    progress[COUNT], progress[NEWEST] = count, newest
    progress[PIVOTS_LEFT] -= n_pivots
    return PAUSED if progress[PIVOTS_LEFT] > 0 else FAILED


@kernel
def solve_each(
    rows: Array, rhs: Array, give: Array, equal: Array, multipliers: Array, x: Array, work: Work
) -> None:
    """Solve a stack of problems, which share ``give`` and ``equal``."""
    for k in range(len(rows)):
        begin(rows[k], give, equal, multipliers[k], work)
        pivot(rows[k], rhs[k], give, equal, multipliers[k], x, work, work.progress[PIVOTS_LEFT])
