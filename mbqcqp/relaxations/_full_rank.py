"""The method of `_low_rank` for one block whose demands are matrices A_i of high rank.

X is still thin, so the Newton matrix is the Gram matrix of the whitened A_i V. The interior-point
method would need the whole of each A_i there.
"""

from collections.abc import Callable

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.relaxations import _low_rank as thin
from mbqcqp.relaxations._steps import largest_eigenvalue

# Such demands differ less from each other than channels do, and so need a firmer penalty.
_PENALTY, _GRADIENT_STEPS = 10.0, 100


def _reals(matrices: Array) -> Array:
    """Each matrix as real numbers, so that a dot product is Re tr(A^H B)."""
    return matrices.reshape(*matrices.shape[:-2], -1).view(matrices.real.dtype)


def _weighted_sum(weights: Array, matrices: Array) -> Array:
    return (weights @ _reals(matrices)).view(matrices.dtype).reshape(matrices.shape[1:])


def _gradient_phase(
    matrices: Array, needs: Array, should_stop: Callable[[], bool]
) -> tuple[Array, Array]:
    factor = thin.first_columns(needs, matrices.shape[1], np.iscomplexobj(matrices)).T
    single, step = matrices.astype(factor.dtype), 1 / (1 + _PENALTY / 2)
    penalty = _PENALTY / largest_eigenvalue(single.sum(axis=0))
    targets = (penalty * np.sqrt(needs)).astype(np.float32)
    forces, velocity = np.zeros_like(targets), np.zeros_like(factor)
    for count in range(_GRADIENT_STEPS):
        amplitudes = np.sqrt(abs(_reals(single) @ _reals(factor @ adjoint(factor)))) + 1e-15
        pulls = np.maximum(forces + targets - penalty * amplitudes, 0)
        forces += _kernels.approach.MULTIPLIER_RATE * (pulls - forces)
        ascent = _weighted_sum(pulls / amplitudes, single) @ factor - factor
        velocity = _kernels.approach.MOMENTUM * velocity + step * ascent
        factor = factor + velocity
        if count % 8 == 7 and should_stop():
            break
    return factor.astype(matrices.dtype, order="C"), np.where(
        pulls > 0, forces / amplitudes, 0
    ).astype(float)


def solve_full_rank(
    directions: Array,
    needs: Array,
    tolerance: float,
    max_iterations: int,
    should_stop: Callable[[], bool],
) -> thin.OneBlockSolution | None:
    """``directions`` (M, R, n) has the factors of the A_i. None if it stalls."""
    matrices, n = adjoint(directions) @ directions, directions.shape[2]
    factor, y = _gradient_phase(matrices, needs, should_stop)
    kernel, work = _kernels.thin, _kernels.exchange.workspace(len(y))
    for count in range(thin.MAX_NEWTON_STEPS + 1):
        slopes = (matrices.reshape(-1, n) @ factor).reshape(len(y), n, -1)
        gains, load = _reals(slopes) @ _reals(factor), _weighted_sum(y, matrices)
        largest, scale, cost = largest_eigenvalue(load), (needs / gains).max(), abs2(factor).sum()
        converged = needs @ y / largest >= (1 - tolerance) * scale * cost
        if converged or count == max_iterations or should_stop():
            return thin.OneBlockSolution(np.sqrt(scale) * factor, y, bool(converged))
        residual = load @ factor - factor
        distance = np.sqrt(abs2(residual).sum() / cost)
        shift = kernel.EXCESS_SHIFT * max(largest - 1, 0) + kernel.RESIDUAL_SHIFT * distance
        metric = (1 + shift + kernel.LEAST_SHIFT) * np.eye(n) - load
        whiten = np.linalg.inv(np.linalg.cholesky(metric))
        slopes, residual = whiten @ slopes, whiten @ residual
        newton = 2 * (_reals(slopes) @ _reals(slopes).T)
        shortfall = needs - gains - 2 * (_reals(slopes) @ _reals(residual))
        new = y.copy()
        if not _kernels.exchange.next_multipliers(newton, shortfall, distance, needs, new, work):
            return None
        factor, y = factor + adjoint(whiten) @ (_weighted_sum(new - y, slopes) + residual), new
    return None
