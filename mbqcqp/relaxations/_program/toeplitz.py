"""Covariances of a uniform linear array, which are Toeplitz, on 2n - 1 shared vectors.

Every Hermitian Toeplitz matrix is a signed sum of the steering vectors' outer products at that many
evenly spaced angles. The Newton matrix then needs the products of those vectors alone.
"""

import numpy as np

from mbqcqp._support.linalg import abs2, fixed_noise
from mbqcqp.relaxations._program.program import Program

# The bound is proved on the true matrices, so a near miss costs this much of it and no more.
_TOLERANCE = 1e-9


def on_steering_vectors(program: Program) -> Program | None:
    """The same program with other terms, or None unless every demand is Toeplitz."""
    directions = program.scaled.directions
    n_slices, n_demands, rank, n = directions.shape
    n_angles = 2 * n - 1
    if n_slices > 1 or not program.scaled.is_complex or n_demands * rank < 4 * n_angles or rank < 3:
        return None
    factors = directions[0]
    steering = np.exp(2j * np.pi / n_angles * np.outer(np.arange(n_angles), np.arange(n)))
    first_rows = (factors[:, None, :, 0].conj() @ factors)[:, 0]
    first_rows[:, 0] /= 2
    spectra = 2 / n_angles * (first_rows @ steering.conj().T).real
    probes = fixed_noise((n, 2), True)
    gains = abs2(factors.reshape(-1, n) @ probes).reshape(n_demands, rank, -1).sum(axis=1)
    if abs(gains - spectra @ abs2(steering @ probes)).max() > _TOLERANCE:
        return None

    is_demand = program.sources < n_demands
    counts = np.where(is_demand, n_angles, 1)
    at = np.arange(len(counts)).repeat(counts)
    columns, weights = program.sources[at] - n_demands + n_angles, program.weights[at]
    columns[is_demand[at]] = np.tile(np.arange(n_angles), is_demand.sum())
    weights[is_demand[at]] *= n * spectra[program.sources[is_demand]].ravel()
    vectors = np.hstack([steering[None] / np.sqrt(n), program.vectors[:, n_demands * rank :]])
    return program.with_terms(vectors, program.rows[at], program.blocks[at], columns, weights)
