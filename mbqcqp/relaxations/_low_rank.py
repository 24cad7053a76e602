"""Newton's method on X = V V^H, for one block with rank-one demands.

The optimal X has a rank of about 0.6 sqrt(M). A few dozen cheap gradient steps on a thin V get
within some percent of it. With Y = U diag(y) U^H and G = U^H V, a Newton step on the conditions
(I - Y) V = 0 and |G_i|^2 >= b_i is then a quadratic program in y >= 0 with the matrix

    2 Re[(G G^H) * conj(U^H ((1 + shift) I - Y)^-1 U)]

and four to seven steps finish. That is several times less work than the interior-point method,
which takes over where the multipliers are not unique and the steps stall.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import fixed_noise, real_rows
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._covering import feasible_factor

MAX_NEWTON_STEPS = 14
# Floating-point operations between looks at the clock.
_WORK_A_CALL = 4e7


class OneBlockSolution(NamedTuple):
    factor: Array  # X = factor @ factor^H
    multipliers: Array
    converged: bool


def first_columns(needs: Array, dimension: int, is_complex: bool) -> Array:
    """V^T in single precision. A fixed start keeps the bound a function of the problem alone."""
    rank = min(dimension, 3 + int(len(needs) ** 0.5 * (0.65 if is_complex else 0.9)))
    noise = fixed_noise((rank, dimension), is_complex).astype("c8" if is_complex else "f4")
    return noise * (float(needs.sum()) / (len(needs) * rank)) ** 0.5


def _gradient_phase(
    directions: Array, needs: Array, should_stop: Callable[[], bool]
) -> tuple[Array, Array]:
    kernel, (n_users, dimension) = _kernels.approach, directions.shape
    columns = first_columns(needs, dimension, directions.dtype.kind == "c")
    factor = columns.view(np.float32).T.copy()
    rows = real_rows(directions.astype(columns.dtype)[:, None]).reshape(-1, len(factor))
    velocity, received = np.empty_like(factor), np.empty((len(rows), len(columns)), np.float32)
    by_demand, penalty = np.zeros((3, n_users)), 0.0
    np.sqrt(needs, out=by_demand[kernel.TARGETS])
    # Larger problems have dearer Newton steps to save.
    left, a_call = min(20 + n_users // 4, 100), 1 + int(_WORK_A_CALL / (rows.size * len(columns)))
    while left:
        n_steps = min(left, a_call)
        penalty = kernel.advance(rows, factor, velocity, received, by_demand, penalty, n_steps)
        left = 0 if left == n_steps or should_stop() else left - n_steps
    found = factor.T.copy().view(columns.dtype).T
    return found.astype(directions.dtype, order="C"), by_demand[kernel.MULTIPLIERS]


def solve_low_rank(
    directions: Array,
    needs: Array,
    tolerance: float,
    max_iterations: int,
    should_stop: Callable[[], bool],
) -> OneBlockSolution | None:
    """``directions`` (M, n) has the unit rows u_i^H, and ``needs`` (M,) is b. None if it stalls."""
    kernel, (m, n) = _kernels.thin, directions.shape
    factor, y = _gradient_phase(directions, needs, should_stop)
    work, inner = kernel.workspace(directions, factor.shape[1]), _kernels.exchange.workspace(m)
    left, a_call = min(max_iterations, MAX_NEWTON_STEPS), 1 + int(_WORK_A_CALL / (m + 2 * n) ** 3)
    while True:
        n_steps = 0 if should_stop() else min(left, a_call)
        outcome = kernel.advance(directions, needs, factor, y, work, inner, tolerance, n_steps)
        left -= n_steps
        if outcome != kernel.RUNNING or not (n_steps and left):
            break
    is_spent = not left and max_iterations > MAX_NEWTON_STEPS
    if outcome == kernel.STALLED or (outcome == kernel.RUNNING and is_spent):
        return None
    scale = work.summary[kernel.SCALE]
    factor = factor * scale**0.5 if scale else feasible_factor(factor, directions, needs)
    return OneBlockSolution(factor, y, outcome == kernel.CONVERGED)
