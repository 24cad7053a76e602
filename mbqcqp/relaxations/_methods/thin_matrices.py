"""The method of `thin_factor` for one block whose demands are matrices A_i of high rank.

X is still thin, so the Newton matrix is the Gram matrix of the whitened A_i V. The interior-point
method would need the whole of each A_i there.
"""

import attrs
import numpy as np
from scipy.linalg import get_lapack_funcs

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._methods.interior_point import cheapest_layout
from mbqcqp.relaxations._methods.task import Task, has_room_for
from mbqcqp.relaxations._methods.thin_factor import ThinFactor, ThinSolution, first_columns


def _largest_eigenvalue(matrix: Array) -> float:
    """From the lower triangle, in the matrix's own precision."""
    solver = get_lapack_funcs("heev" if np.iscomplexobj(matrix) else "syev", (matrix,))
    values, _, failed = solver(matrix, compute_v=0, lower=1)
    if failed or not np.isfinite(values[-1]):
        raise np.linalg.LinAlgError("the eigenvalues are not finite")
    return float(values[-1])


def _reals(matrices: Array) -> Array:
    """Each matrix as real numbers, so that a dot product is Re tr(A^H B)."""
    return matrices.reshape(*matrices.shape[:-2], -1).view(matrices.real.dtype)


def _weighted_sum(weights: Array, matrices: Array) -> Array:
    return (weights @ _reals(matrices)).view(matrices.dtype).reshape(matrices.shape[1:])


@attrs.frozen
class ThinFactorOnMatrices(ThinFactor):
    # From this rank on, or a tenth of the dimension, demands are cheaper as matrices than as
    # factors.
    least_rank: int = 4
    # Such demands differ less from each other than channels do, and so need a firmer penalty.
    penalty: float = 10.0
    gradient_steps: int = 100

    def applies(self, task: Task) -> bool:
        n_demands, rank, n = task.scaled.directions.shape[1:]
        if rank < max(self.least_rank, n / 10) or task.has_many_demands or self.is_small(task):
            return False
        return (
            has_room_for(40 * n_demands * n**2)
            and task.program.is_covering
            # Toeplitz demands leave X of high rank, and have a cheap form of their own.
            and not cheapest_layout(task).program.sources_are_vectors
        )

    def _gradient_phase(self, matrices: Array, needs: Array, task: Task) -> tuple[Array, Array]:
        """The steps of `_kernels.relaxation.approach`, on matrices in place of rows."""
        factor = first_columns(needs, matrices.shape[1], np.iscomplexobj(matrices)).T
        single, step = matrices.astype(factor.dtype), 1 / (1 + self.penalty / 2)
        penalty = self.penalty / _largest_eigenvalue(single.sum(axis=0))
        targets = (penalty * np.sqrt(needs)).astype(np.float32)
        forces, velocity = np.zeros_like(targets), np.zeros_like(factor)
        for count in range(self.gradient_steps):
            amplitudes = np.sqrt(abs(_reals(single) @ _reals(factor @ adjoint(factor)))) + 1e-15
            pulls = np.maximum(forces + targets - penalty * amplitudes, 0)
            forces += _kernels.approach.MULTIPLIER_RATE * (pulls - forces)
            ascent = _weighted_sum(pulls / amplitudes, single) @ factor - factor
            velocity = _kernels.approach.MOMENTUM * velocity + step * ascent
            factor = factor + velocity
            if count % 8 == 7 and task.is_over():
                break
        return factor.astype(matrices.dtype, order="C"), np.where(
            pulls > 0, forces / amplitudes, 0
        ).astype(float)

    def run(self, task: Task, needs: Array) -> ThinSolution | None:
        directions = task.scaled.directions[0]
        matrices, n = adjoint(directions) @ directions, directions.shape[2]
        factor, y = self._gradient_phase(matrices, needs, task)
        kernel, work = _kernels.thin, _kernels.exchange.workspace(len(y))
        for count in range(self.max_steps + 1):
            slopes = (matrices.reshape(-1, n) @ factor).reshape(len(y), n, -1)
            gains, load = _reals(slopes) @ _reals(factor), _weighted_sum(y, matrices)
            largest = _largest_eigenvalue(load)
            scale = (needs / gains).max()
            cost = abs2(factor).sum()
            converged = needs @ y / largest >= (1 - task.tolerance) * scale * cost
            if converged or count == task.max_iterations or task.is_over():
                return ThinSolution(np.sqrt(scale) * factor, y, bool(converged))
            residual = load @ factor - factor
            distance = np.sqrt(abs2(residual).sum() / cost)
            shift = kernel.EXCESS_SHIFT * max(largest - 1, 0) + kernel.RESIDUAL_SHIFT * distance
            metric = (1 + shift + kernel.LEAST_SHIFT) * np.eye(n) - load
            whiten = np.linalg.inv(np.linalg.cholesky(metric))
            slopes, residual = whiten @ slopes, whiten @ residual
            newton = 2 * (_reals(slopes) @ _reals(slopes).T)
            shortfall = needs - gains - 2 * (_reals(slopes) @ _reals(residual))
            new = y.copy()
            if not _kernels.exchange.next_multipliers(
                newton, shortfall, distance, needs, new, work
            ):
                return None
            factor, y = factor + adjoint(whiten) @ (_weighted_sum(new - y, slopes) + residual), new
        return None
