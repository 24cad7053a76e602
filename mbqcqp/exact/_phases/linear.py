"""One slot with every sign or phase fixed: a least-distance problem."""

import numpy as np

from mbqcqp import _kernels


def least_distance(normals: np.ndarray, offsets: np.ndarray, ceiling: float) -> np.ndarray:
    """Multipliers (B, K) for B real problems ``min |w|^2 subject to normals @ w >= offsets``.

    The solution is ``multipliers @ normals``. Where the least value exceeds `ceiling`, or there
    is no solution, the multipliers prove at least `ceiling` instead. `normals` (B, K, n) has
    rows of length one or zero, and `ceiling` should be of order one.
    """
    kernel, (_, n_rows, n) = _kernels.least_distance, normals.shape
    rays, give = np.zeros(offsets.shape), np.full(n_rows, kernel.LEAST_GIVE)
    problems = np.array(normals, order="C"), np.array(offsets, order="C")
    kernel.solve_each(*problems, give, give < 0, rays, np.empty(n), kernel.workspace(n_rows, n, 0))
    # Whatever the kernel found, this multiple of it proves the most.
    rays /= np.maximum(rays.max(axis=1, keepdims=True), 1e-300)
    gain = (rays * offsets).sum(axis=1)
    cost = np.square(rays[:, None, :] @ normals).sum(axis=(1, 2))
    divisor = np.maximum(cost, gain**2 / ceiling)
    return rays * (gain / np.where(divisor > 0, divisor, 1))[:, None]
