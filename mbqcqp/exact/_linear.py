"""One slot with every sign or phase fixed: a least-distance problem."""

import numpy as np
from scipy.optimize import nnls

# Active-set steps allowed a constraint; SciPy's default of three fails on degenerate data.
STEPS_PER_CONSTRAINT = 30


def least_distance(normals: np.ndarray, offsets: np.ndarray, ceiling: float) -> np.ndarray:
    """Multipliers (B, K) for B real problems ``min |w|^2 subject to normals @ w >= offsets``.

    The solution is ``multipliers @ normals``. Where the least value exceeds `ceiling`, or there
    is no solution, the multipliers prove at least `ceiling` instead. `normals` (B, K, n) has
    rows of length one or zero, and `ceiling` should be of order one.
    """
    # Lawson and Hanson's form, whose solution stays bounded if the constraints contradict.
    systems = np.concatenate([normals, offsets[..., None]], axis=2).swapaxes(1, 2).copy()
    target = np.zeros(systems.shape[1])
    target[-1] = 1
    rays = np.zeros(offsets.shape)
    max_steps = STEPS_PER_CONSTRAINT * offsets.shape[1]
    for index, system in enumerate(systems):
        try:
            rays[index] = nnls(system, target, maxiter=max_steps)[0]
        except RuntimeError:
            continue  # Zero multipliers prove nothing, but nothing false either.
    gain = (rays * offsets).sum(axis=1)
    cost = np.square(rays[:, None, :] @ normals).sum(axis=(1, 2))
    divisor = np.maximum(cost, gain**2 / ceiling)
    return rays * (gain / np.where(divisor > 0, divisor, 1))[:, None]
