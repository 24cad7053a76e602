"""Phase-only beams as the descent takes them: an entry for each antenna, and the cost |x|^2.

Each beam gets two more entries, which no user hears.

- The first shares the antennas' amplitude, and stands in for all of them in the caps. The limits on
  N antennas then become one row, and a budget one term.
- The last is free. Under a cost matrix C = c I + B^H B, one more row keeps the total power of those
  entries at or above that of B x, so that they bear that part of the cost.
"""

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.constraints import ScaledConstraints, fingerprints
from mbqcqp._scaled.scaled import Frames
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array

# A vector lies along one antenna if its other entries are below this share, which is rounding.
_STRAY = 1e-13


def _padded(array: Array) -> Array:
    wide = np.zeros((*array.shape[:-1], array.shape[-1] + 2), array.dtype)
    wide[..., 1:-1] = array
    return wide


def _split_costs(inverses: Array) -> tuple[Array, Array]:
    """Each kind's c and B. With c half of the least eigenvalue, B x is never zero."""
    values, vectors = np.linalg.eigh(adjoint(inverses) @ inverses)
    is_used = values > 1e-15 * values[:, -1:]
    least = np.where(is_used, values, values[:, -1:] + 1e-100).min(axis=1) / 2
    return least, np.sqrt(np.maximum(values - least[:, None], 0))[..., None] * adjoint(vectors)


class PhaseForm:
    """``scaled`` restates ``given``, and the methods map beams and forces between the two."""

    def __init__(self, given: Scaled) -> None:
        frames, self.given = given.frames, given
        demands, vectors = frames.directions, frames.cap_directions
        costs, cost_rows = np.ones(len(vectors)), vectors[:, :0]
        if frames.has_cost_matrix:
            inverses = given.antenna_inverses
            demands, vectors = demands @ inverses[:, None], vectors @ inverses
            costs, cost_rows = _split_costs(inverses)
        sizes = np.maximum(frames.sizes, 1)
        gains = np.sqrt(costs * sizes / (sizes + 1))[:, None, None]
        self._gains, self._cost_rows = frames.per_beam(gains[:, 0]), frames.per_beam(cost_rows)
        caps, vectors, self._merged = given.caps, _padded(vectors / gains), np.zeros(0, np.int64)
        if len(caps):
            caps, vectors = self._on_first_entries(caps, vectors)
        if frames.has_cost_matrix:
            caps, vectors = self._with_cost_row(caps, vectors, _padded(cost_rows / gains))
        demands = _padded(demands / gains[..., None])
        frames = Frames(frames.kinds, demands, vectors, frames.sizes + 1, None)
        self.scaled = attrs.evolve(given, frames=frames, caps=caps, basis=None)

    def _on_first_entries(
        self, caps: ScaledConstraints, vectors: Array
    ) -> tuple[ScaledConstraints, Array]:
        """Move the terms of single antennas to the first entry, and merge the rows made equal."""
        kinds, (n_kinds, n_vectors, n) = self.given.beam_kinds, vectors.shape
        powers = abs2(vectors)
        largest = powers.max(axis=2)
        is_axis = np.count_nonzero(powers > _STRAY**2 * largest[..., None], axis=2) <= 1
        is_kept, entries = ~is_axis.all(axis=0), caps.weights.tocoo()
        beams, old = np.divmod(entries.col.astype(np.int64), max(n_vectors, 1))
        moves, width = is_axis[kinds[beams], old], 1 + int(is_kept.sum())
        values = entries.data * np.where(moves, largest[kinds[beams], old], 1)
        columns = beams * width + is_kept.cumsum()[old] * ~moves
        weights = sparse.csr_array(
            (values, (entries.row, columns)), (len(caps), len(kinds) * width)
        )
        weights.eliminate_zeros()
        roles = caps.levels + 3 * caps.equal + 6 * caps.must_hold
        _, rows, self._merged = np.unique(fingerprints(weights, roles), True, True)
        caps = attrs.evolve(
            caps,
            weights=weights[rows],
            levels=caps.levels[rows],
            equal=caps.equal[rows],
            peak=None if caps.peak is None else caps.peak[rows],
        )
        first = np.broadcast_to(np.eye(1, n), (n_kinds, 1, n))
        return caps, np.hstack([first, vectors[:, is_kept]])

    def _with_cost_row(
        self, caps: ScaledConstraints, vectors: Array, cost_rows: Array
    ) -> tuple[ScaledConstraints, Array]:
        n_beams, (n_kinds, n_old, n) = len(self.given.beam_kinds), vectors.shape
        row = np.concatenate([np.zeros(n_old), np.ones(cost_rows.shape[1]), [-1]])
        weights = sparse.csr_array(np.tile(row, (1, n_beams)))
        if len(caps):
            widening = sparse.kron(sparse.eye(n_beams), sparse.eye(n_old, len(row)))
            weights = sparse.csr_array(sparse.vstack([caps.weights @ widening, weights]))
        caps = attrs.evolve(
            caps,
            weights=weights,
            levels=np.append(caps.levels, 0),
            equal=np.append(caps.equal, False),
            peak=None if caps.peak is None else np.append(caps.peak, False),
        )
        last = np.broadcast_to(np.eye(1, n, n - 1), (n_kinds, 1, n))
        return caps, np.hstack([vectors, cost_rows, last])

    def enter(self, beams: Array, forces: Array) -> tuple[Array, Array]:
        """The beams in the new coordinates, and the forces on the new rows."""
        given, n_pairs = self.given, self.given.needs.size
        entries = given.to_antennas(beams) * given.used_entries
        amplitudes = np.abs(entries).sum(axis=2) / np.maximum(given.used_entries.sum(axis=2), 1)
        wide = _padded(entries * self._gains)
        wide[..., 0] = amplitudes * self._gains[..., 0]
        on_caps = np.bincount(self._merged, forces[n_pairs:])
        if given.frames.has_cost_matrix:
            borne = abs2(self._cost_rows @ entries[..., None]).sum(axis=(2, 3))
            wide[..., -1], on_caps = np.sqrt(borne), np.append(on_caps, np.sqrt(borne.sum()))
        return wide, np.concatenate([forces[:n_pairs], on_caps])

    def leave(self, beams: Array, forces: Array) -> tuple[Array, Array]:
        """The inverse of `enter`. Rows that were merged share their force evenly."""
        n_pairs, merged = self.given.needs.size, self._merged
        on_caps = forces[n_pairs + merged] / np.bincount(merged)[merged]
        beams = self.given.from_antennas(beams[..., 1:-1] / self._gains)
        return beams, np.concatenate([forces[:n_pairs], on_caps])
