"""Every quadratic constraint in one form, which the relaxation and the polish both start from.

Row k reads ``sum of weight * |source @ beam|^2 >= rhs[k]`` over its terms. The sources are the
demands, then the caps' vectors, then the antennas. The rows are the pairs of a demand and a slot,
then the caps, then for each beam the equalities of neighbouring antennas' amplitudes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbqcqp._scaled.scaled import Frames, Scaled
from mbqcqp._support.validation import Array


class Terms(NamedTuple):
    rows: Array
    beams: Array  # slot * G + stream
    sources: Array
    weights: Array
    rhs: Array  # one a row, like `equal`
    equal: Array


def antenna_vectors(frames: Frames, n_antennas: int) -> Array:
    """The vectors, (kinds, n_antennas, n), whose powers are those of a beam's antennas."""
    n_kinds, n = len(frames.directions), frames.directions.shape[3]
    vectors = np.zeros((n_kinds, n_antennas, n), frames.directions.dtype)
    if n_antennas:
        given = np.eye(n_antennas, n)[None] if frames.antennas is None else frames.antennas
        vectors[:, : given.shape[1]] = given
    return vectors


def pooled_vectors(frames: Frames, n_antennas: int) -> Array:
    """All the sources' vectors, (kinds, D * R + L + n_antennas, n)."""
    demands = frames.directions.reshape(len(frames.directions), -1, frames.directions.shape[3])
    if not (n_antennas or frames.cap_directions.size):
        return demands
    return np.hstack([demands, frames.cap_directions, antenna_vectors(frames, n_antennas)])


def links_in_use(sizes: Array, n_antennas: int) -> Array:
    """Which equalities of amplitudes, beam by beam, hold for beams with so many antennas each."""
    return (np.arange(1, n_antennas) < sizes[:, None]).ravel()


def quadratic_terms(
    scaled: Scaled,
    interfering: Array | bool,
    caps: sparse.csr_array,
    kept: Array,
    n_slots: int,
    n_antennas: int,
) -> Terms:
    """For the first ``n_slots`` slots, with interference on the pairs (D, n_slots) named.

    ``caps`` stands for the rows ``kept`` of the scaled caps, on as many slots. Each beam gets the
    equalities of ``n_antennas`` amplitudes.
    """
    n_demands, n_streams, layout = len(scaled.needs), scaled.n_streams, scaled.streams
    n_vectors = scaled.frames.cap_directions.shape[1]
    pairs = np.arange(n_demands * n_slots, dtype=np.int64)
    demands, firsts = pairs[:n_demands].repeat(n_slots), pairs[:n_slots] * n_streams
    rhs, equal = [scaled.needs[:, :n_slots].flatten()], [np.zeros(len(pairs), dtype=bool)]
    own_beams = (layout.of_demands[:, None] + firsts).ravel()
    parts = [(pairs, own_beams, demands, np.ones(len(pairs)))]
    if n_streams > 1 and np.any(interfering):
        signs = layout.signs()
        at, streams = np.nonzero((signs < 0)[demands] & np.reshape(interfering, (-1, 1)))
        parts.append((at, firsts[at % n_slots] + streams, demands[at], signs[demands[at], streams]))
    if len(kept):
        entries = caps.tocoo()
        beams, vectors = np.divmod(entries.col.astype(np.int64), max(n_vectors, 1))
        rows = len(pairs) + entries.row.astype(np.int64)
        parts.append((rows, beams, n_demands + vectors, -entries.data))
        rhs.append(-scaled.caps.levels[kept])
        equal.append(scaled.caps.equal[kept])
    if n_antennas > 1:
        links = np.arange(n_slots * n_streams * (n_antennas - 1), dtype=np.int64)
        beams, antennas = np.divmod(links, n_antennas - 1)
        rows, sources = len(pairs) + len(kept) + links, n_demands + n_vectors + antennas
        parts.append((rows, beams, sources, np.ones(len(links))))
        parts.append((rows, beams, sources + 1, -np.ones(len(links))))
        rhs.append(np.zeros(len(links)))
        equal.append(links >= 0)
    if len(parts) == 1:
        return Terms(*parts[0], rhs[0], equal[0])
    return Terms._make(map(np.concatenate, [*zip(*parts), rhs, equal]))
