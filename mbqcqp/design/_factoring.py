"""Digital beams as the product of an analog and a digital matrix: exactly, or as a start."""

import numpy as np

from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array
from mbqcqp.design._shifters import unit
from mbqcqp.design._wiring import Wiring

# A direction with less than this share of the strongest one's amplitude is rounding.
_RANK_TOLERANCE = 1e-13
# The turns between the two factors in a fit. They cost far less than one step of the descent.
_FITTING_STEPS = 40


def _targets(beams: Array, wiring: Wiring) -> Array:
    """The beams (Q, G, N) that each analog matrix must make, as its columns."""
    return beams.reshape(wiring.n_matrices, -1, beams.shape[2]).swapaxes(1, 2)


def _span(columns: Array) -> Array:
    """An orthonormal basis, which a weak beam counts in as much as a strong one."""
    norms = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1), full_matrices=False)
    return vectors[:, values > _RANK_TOLERANCE * values.max()]


def _pairs(vectors: Array) -> tuple[Array, Array, Array]:
    """Two matrices of phases and a level for each column: ``vectors = level * (one + other)``."""
    peaks = abs(vectors).max(axis=0)
    spread = np.exp(1j * np.arccos(abs(vectors) / peaks))
    return unit(vectors) * spread, unit(vectors) / spread, peaks / 2


def exact_factors(beams: Array, wiring: Wiring, bits: int | None) -> tuple[Array, Array] | None:
    """Analog (1 or Q, N, K) and digital (Q, G, K) that give the beams, if there are chains enough.

    Any number up to 2 in size is the sum of two phases, so two chains make any one direction. And
    with a chain for each antenna, the analog matrix need only be invertible.
    """
    mask, (n_antennas, n_chains) = wiring.mask, wiring.mask.shape
    analog = np.repeat(mask[None].astype(complex), wiring.n_matrices, axis=0)
    targets = _targets(beams, wiring)
    weights = np.zeros((len(analog), n_chains, targets.shape[2]), complex)
    if (mask.sum(axis=0) == 1).all() and mask.any(axis=1).all():
        weights[:] = mask.T @ (targets / mask.sum(axis=1)[:, None])
    elif mask.all() and n_chains >= n_antennas:
        analog[:] = 2 * np.tri(n_antennas, n_chains) - 1  # Signs lie on every grid.
        weights[:, :n_antennas] = np.linalg.solve(analog[:, :, :n_antennas], targets)
    elif mask.all() and bits is None:
        for matrix, rows, target in zip(analog, weights, targets):
            span = _span(target)
            if (used := 2 * span.shape[1]) > n_chains:
                return None
            matrix[:, 0:used:2], matrix[:, 1:used:2], levels = _pairs(span)
            rows[:used] = (levels[:, None] * (adjoint(span) @ target)).repeat(2, axis=0)
    else:
        return None
    return analog, weights.swapaxes(1, 2).reshape(*beams.shape[:2], n_chains)


def with_phases_of(beams: Array, analog: Array, wiring: Wiring) -> Array:
    """The analog matrices, with the phases of the strongest beams in their first chains."""
    targets, analog = _targets(beams, wiring), analog.copy()
    strongest = np.argsort(-np.linalg.norm(targets, axis=1), axis=1)[:, None, : wiring.n_chains]
    chosen = np.take_along_axis(targets, strongest, axis=2)
    np.copyto(analog[:, :, : chosen.shape[2]], unit(chosen), where=chosen != 0)
    return analog


def fitted(analog: Array, beams: Array, wiring: Wiring) -> Array:
    """Analog matrices whose span lies nearer the beams, by alternating least squares."""
    targets, mask = _targets(beams, wiring), wiring.mask
    analog = analog * mask
    for _ in range(_FITTING_STEPS):
        gram = adjoint(analog) @ analog + 1e-6 * np.eye(wiring.n_chains)
        weights = np.linalg.solve(gram, adjoint(analog) @ targets)
        outer = weights @ adjoint(weights)
        pulls = targets @ adjoint(weights) - analog @ outer
        sizes = abs(outer).sum(axis=1, keepdims=True)
        analog = np.where(sizes > 0, unit(analog * sizes + pulls) * mask, analog)
    return analog
