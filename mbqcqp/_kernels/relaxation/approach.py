"""The gradient steps that bring a thin factor near the optimum, in real single precision.

They are momentum steps on the augmented Lagrangian of minimising |V|^2 subject to
|u_i^H V| >= sqrt(b_i), for a factor V of shape (n, r). A complex demand has two real rows.
"""

import math

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# The rate at which the forces follow the pulls, and the momentum.
MULTIPLIER_RATE, MOMENTUM = 0.12, 0.82
# The rows of ``by_demand``.
TARGETS, FORCES, MULTIPLIERS = range(3)
# The penalty over the demands' largest eigenvalue.
_PENALTY = 3.0
# The steps of the power method, and the factor by which they typically fall short.
_POWER_STEPS, _POWER_SHORTFALL = 5, 1.12


@part
def _length(array: Array, first: int, count: int) -> float:
    total = np.float32(1e-30)
    for j in range(first, first + count):
        total += array.flat[j] * array.flat[j]
    return math.sqrt(total)


@kernel
def advance(
    rows: Array,
    factor: Array,
    velocity: Array,
    received: Array,
    by_demand: Array,
    penalty: float,
    n_steps: int,
) -> float:
    """Take so many steps in place. The penalty is zero at first, and then what this returned."""
    step, width = 1 / (1 + _PENALTY / 2), received.size // by_demand.shape[1]
    if not penalty:
        size = 1.0
        for turn in range(_POWER_STEPS):
            blas.multiply(received, rows, velocity if turn else factor, 1 / size, 0.0)
            blas.adjoint_times(velocity, rows, received, 1.0, 0.0)
            size = _length(velocity, 0, velocity.size)
        penalty = _PENALTY / (_POWER_SHORTFALL * size)
        for j in range(velocity.size):
            velocity.flat[j] = 0
    for _ in range(n_steps):
        blas.multiply(received, rows, factor, 1.0, 0.0)
        for i in range(by_demand.shape[1]):
            amplitude, force = _length(received, i * width, width), by_demand[FORCES, i]
            pull = max(force + penalty * (by_demand[TARGETS, i] - amplitude), 0.0)
            force = by_demand[FORCES, i] = force + MULTIPLIER_RATE * (pull - force)
            by_demand[MULTIPLIERS, i] = force / amplitude if pull else 0.0
            weight = np.float32(pull / amplitude)
            for j in range(i * width, (i + 1) * width):
                received.flat[j] *= weight
        blas.adjoint_times(velocity, rows, received, step, MOMENTUM)
        for j in range(factor.size):
            velocity.flat[j] -= np.float32(step) * factor.flat[j]
            factor.flat[j] += velocity.flat[j]
    return penalty
