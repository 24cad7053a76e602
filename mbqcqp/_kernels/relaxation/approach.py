"""The gradient steps that bring a thin factor near the optimum, in real single precision.

They are momentum steps on the augmented Lagrangian of minimising |V|^2 subject to
|u_i^H V| >= sqrt(b_i), for a factor V of shape (n, r). A complex demand has two real rows.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# The rate at which the forces follow the pulls, and the momentum.
_MULTIPLIER_RATE, _MOMENTUM = 0.12, 0.82
# The penalty over the demands' largest eigenvalue.
_PENALTY = 3.0
# The steps of the power method, and the factor by which they typically fall short.
_POWER_STEPS, _POWER_SHORTFALL = 5, 1.12


class Work(NamedTuple):
    rows: Array  # the demands, as `real_rows` gives them
    factors: Array  # (2, n or 2 n, r): V, with a row for each part of an entry, and its velocity
    received: Array  # (len(rows), r)
    forces: Array  # (m,)
    penalty: Array  # (1,), zero before the first step


def workspace(real_rows: Array, rank: int) -> Work:
    """For real rows (m, 1 or 2, n or 2 n)."""
    m, n_parts, width = real_rows.shape
    return Work(
        real_rows.reshape(-1, width).astype(np.float32),
        np.empty((2, width, rank), np.float32),
        np.empty((m * n_parts, rank), np.float32),
        np.zeros(m),
        np.zeros(1),
    )


@part
def _length(array: Array, first: int, count: int) -> float:
    total = np.float32(1e-30)
    for j in range(first, first + count):
        total += array.flat[j] * array.flat[j]
    return math.sqrt(total)


@part
def _copy(factor: Array, single: Array, is_inward: bool) -> None:
    """Copy V to its real form in single precision, or back."""
    entries, rank, n_parts = blas.flat(factor), factor.shape[1], len(single) // len(factor)
    for row in range(len(single)):
        for column in range(rank):
            at = (row // n_parts * rank + column) * n_parts + row % n_parts
            if is_inward:
                single[row, column] = entries[at]
            else:
                entries[at] = single[row, column]


@part
def _first_penalty(rows: Array, factor: Array, scratch: Array, received: Array) -> float:
    size = 1.0
    for turn in range(_POWER_STEPS):
        blas.multiply(received, rows, scratch if turn else factor, 1 / size, 0.0)
        blas.adjoint_times(scratch, rows, received, 1.0, 0.0)
        size = _length(scratch, 0, scratch.size)
    return _PENALTY / (_POWER_SHORTFALL * size)


@part
def advance(needs: Array, factor: Array, y: Array, work: Work, n_steps: int) -> None:
    """Take so many more steps from ``factor``, and leave V in it and the multipliers in ``y``."""
    rows, factors, received, forces, penalty = work
    single, velocity = factors[0], factors[1]
    step, width = 1 / (1 + _PENALTY / 2), received.size // len(needs)
    _copy(factor, single, True)
    if not penalty[0]:
        penalty[0] = _first_penalty(rows, single, velocity, received)
        for j in range(velocity.size):
            velocity.flat[j] = 0
    for _ in range(n_steps):
        blas.multiply(received, rows, single, 1.0, 0.0)
        for i in range(len(needs)):
            amplitude = _length(received, i * width, width)
            pull = max(forces[i] + penalty[0] * (math.sqrt(needs[i]) - amplitude), 0.0)
            forces[i] += _MULTIPLIER_RATE * (pull - forces[i])
            y[i] = forces[i] / amplitude if pull else 0.0
            weight = np.float32(pull / amplitude)
            for j in range(i * width, (i + 1) * width):
                received.flat[j] *= weight
        blas.adjoint_times(velocity, rows, received, step, _MOMENTUM)
        for j in range(single.size):
            velocity.flat[j] -= np.float32(step) * single.flat[j]
            single.flat[j] += velocity.flat[j]
    _copy(factor, single, False)
