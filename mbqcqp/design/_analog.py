"""The analog network of a hybrid array as phase shifters.

For a given analog matrix F the beams lie in its span. In an orthonormal basis U of that span they
solve an ordinary problem, whose channels are U^H h and which has one antenna for each RF chain.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._dimensions import find_shortage
from mbqcqp.design._easing import has_kinks, with_paths
from mbqcqp.design._factoring import fitted, with_phases_of
from mbqcqp.design._shifters import Paths, Shifters, Slopes, random_phases
from mbqcqp.design._wiring import Wiring
from mbqcqp.formulation import Formulation

# Chains on a grid may coincide. This share of a ridge keeps the basis of their span finite.
_RIDGE = 1e-10


class Basis(NamedTuple):
    vectors: Array  # (1 or Q, N, K), U = F T
    transform: Array  # (1 or Q, K, K), T


def _on_chains(original: Formulation, wiring: Wiring) -> Formulation:
    """The problem with an antenna for each chain, on stand-ins for its paths."""
    caps, n_matrices = original.caps, wiring.n_matrices
    if len(caps) and n_matrices > 1:  # Each slot sees the caps' vectors in a basis of its own.
        terms, count = caps.weights.tocoo(), len(caps.vectors)
        columns = terms.col + terms.col.astype(np.int64) // count * (n_matrices * count)
        shape = len(caps), n_matrices**2 * count
        weights = sparse.csr_array((terms.data, (terms.row, columns)), shape)
        caps = attrs.evolve(caps, weights=weights)
    # Any paths will do, and these are sure to reach every user.
    n_chains, (_, n_demands, _, rank) = wiring.n_chains, original.demands.shape
    strongest = np.linalg.norm(original.demands, axis=(2, 3), keepdims=True).max(axis=0)
    return attrs.evolve(
        original,
        demands=strongest * np.ones((1, n_demands, n_chains, rank), complex),
        caps=attrs.evolve(caps, vectors=np.ones((n_matrices * len(caps.vectors), n_chains))),
        costs=1.0,
        stream_antennas=wiring.stream_chains,
        source=None,
    )


def check_dimensions(original: Formulation, wiring: Wiring) -> None:
    """Refuse targets that so few chains cannot meet at any phases and any power."""
    if wiring.n_chains >= original.n_antennas:
        return
    if (shortage := find_shortage(_on_chains(original, wiring))) is not None:
        load, needed, n_slots = shortage.need
        raise ValueError(
            f"n_chains is {wiring.n_chains}, but streams that share chains need more of them than "
            "the sum of SINR / (1 + SINR) over their targets, which is "
            f"{float(load) / n_slots:.4g} in a slot. Give them at least {-(-needed // n_slots)} "
            "chains, or lower the targets."
        )


class AnalogNetwork(Shifters):
    """The phases are the wired entries of one analog matrix, or of one for each slot."""

    is_rugged = True

    def __init__(self, original: Formulation, wiring: Wiring, digital_beams: Array) -> None:
        self.original, self.wiring, self.digital_beams = original, wiring, digital_beams
        self._last: tuple[Array, Basis] | None = None
        self.template = _on_chains(original, wiring)

    def analog(self, phases: Array) -> Array:
        """The analog matrices, (1 or Q, N, K)."""
        wiring = self.wiring
        analog = np.zeros((wiring.n_matrices, *wiring.mask.shape), complex)
        analog[:, wiring.mask] = phases.reshape(len(analog), -1)
        return analog

    def basis(self, phases: Array) -> Basis:
        """Cholesky's factor keeps chains that share no antenna apart, with exact zeros."""
        if self._last is None or self._last[0] is not phases:
            analog = self.analog(phases)
            gram = adjoint(analog) @ analog + _RIDGE * np.diag(self.wiring.mask.sum(axis=0))
            transform = adjoint(np.linalg.inv(np.linalg.cholesky(gram)))
            self._last = phases, Basis(analog @ transform, transform)
        return self._last[1]

    def digital(self, phases: Array, beams: Array) -> Array:
        """The weights of the chains, (Q, G, K), for beams in the basis."""
        return beams @ self.basis(phases).transform.swapaxes(1, 2)

    def paths(self, phases: Array) -> Paths:
        original, basis = self.original, self.basis(phases).vectors
        costs = original.costs
        if costs.ndim == 3:  # Where chains coincide the basis has a null vector, which must cost.
            lost = np.eye(basis.shape[2]) - adjoint(basis) @ basis
            costs = adjoint(basis) @ costs @ basis + costs[:, :1, :1] * lost
        return Paths(
            adjoint(basis)[:, None] @ original.demands,
            (original.caps.vectors @ basis.conj()).reshape(-1, basis.shape[2]),
            costs,
        )

    def gradient(self, phases: Array, slopes: Slopes) -> Array:
        """Only the span counts, so the gradient in the basis has no part within the span."""
        original, (basis, transform) = self.original, self.basis(phases)
        in_basis = (original.demands @ adjoint(slopes.demands)).sum(axis=1)
        if original.costs.ndim == 3:
            beams = slopes.solved.beams[..., : basis.shape[2]]
            in_basis += (
                2 * slopes.cost * original.costs @ basis @ beams.swapaxes(1, 2) @ beams.conj()
            )
        if len(basis) == 1:
            in_basis = in_basis.sum(axis=0, keepdims=True)
        if len(original.caps):
            in_vectors = slopes.cap_vectors.reshape(len(basis), -1, basis.shape[2])
            in_basis += original.caps.vectors.T @ in_vectors.conj()
        in_basis -= basis @ (adjoint(basis) @ in_basis)
        return (in_basis @ adjoint(transform))[:, self.wiring.mask].ravel()

    def formulation(self, phases: Array) -> Formulation | None:
        return with_paths(self.template, self.paths(phases))

    def start(self, number: int, rng: np.random.Generator) -> Array:
        """Fitted to the digital beams. Few chains have few such fits, so some starts are random."""
        wiring = self.wiring
        analog = random_phases(rng, (wiring.n_matrices, *wiring.mask.shape))
        if number == 0:
            analog = with_phases_of(self.digital_beams, analog, wiring)
        if number % 2 == 0 or not has_kinks(self.original):
            analog = fitted(analog, self.digital_beams, wiring)
        return analog[:, wiring.mask].ravel()

    def start_for_some(self, rng: np.random.Generator) -> Array:
        """Fitted to at most a beam for each chain. Strong ones are more likely to be chosen."""
        wiring, beams = self.wiring, self.digital_beams
        scores = abs2(beams).sum(axis=2) * rng.random(beams.shape[:2])
        count = rng.integers(wiring.n_chains // 2, wiring.n_chains) + 1
        chosen = (-scores).argsort(axis=1).argsort(axis=1) < count
        analog = random_phases(rng, (wiring.n_matrices, *wiring.mask.shape))
        return fitted(analog, beams * chosen[..., None], wiring)[:, wiring.mask].ravel()

    def turned(self, phases: Array, rng: np.random.Generator) -> Array:
        """The digital weights undo a turn of a whole chain."""
        analog = self.analog(phases)
        turns = random_phases(rng, (len(analog), 1, analog.shape[2]))
        return (analog * turns)[:, self.wiring.mask].ravel()
