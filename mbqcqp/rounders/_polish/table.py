"""The constraints of some tied slots, as the descent and the grid search read them."""

from typing import Any

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._scaled.rows import antenna_vectors, links_in_use, quadratic_terms
from mbqcqp._scaled.scaled import Frames
from mbqcqp._support.linalg import real_rows, run_starts
from mbqcqp._support.validation import Array


class Table:
    """The rows of `_scaled.rows`, with the equalities of ``n_antennas`` amplitudes a beam."""

    def __init__(self, scaled: Scaled, n_antennas: int) -> None:
        caps, self.n_antennas = scaled.caps, n_antennas
        self.terms = terms = quadratic_terms(
            scaled, True, caps.weights, np.arange(len(caps)), scaled.n_slots, n_antennas
        )
        self.n_pairs, self.n_plain = scaled.needs.size, scaled.needs.size + len(caps)
        order, elastic = terms.rows.argsort(kind="stable"), terms.rhs <= 0
        elastic[terms.rows[terms.weights < 0]] = True
        #: The rows that scaling the beams up does not meet.
        self.elastic = elastic
        self._rows = (
            run_starts(terms.rows, len(terms.rhs)),
            terms.beams[order],
            terms.sources[order],
            terms.weights[order],
            terms.rhs,
            terms.equal,
            elastic,
        )
        self._last: tuple[Frames, Any] | None = None

    def rows_for(self, served: Array, view: Scaled, *, with_links: bool = True) -> Array:
        """The rows that must hold if these pairs, (D, S), are served by the beams of a view."""
        rows = served.ravel().nonzero()[0]
        if len(self.terms.rhs) == self.n_pairs:
            return rows
        sizes = view.frames.sizes[view.beam_kinds] * with_links
        links = self.n_plain + links_in_use(sizes, self.n_antennas).nonzero()[0]
        return np.concatenate([rows, np.arange(self.n_pairs, self.n_plain), links])

    def for_kernel(self, frames: Frames) -> Any:
        """The kernels' table, for beams in these coordinates."""
        if self._last is None or self._last[0] is not frames:
            self._last = frames, _kernels.descent.Table(*self._sources(frames), *self._rows)
        return self._last[1]

    def _sources(self, frames: Frames) -> tuple[Array, Array]:
        """The real vectors of all the sources, and where each source's begin."""
        others = frames.cap_directions, antenna_vectors(frames, self.n_antennas)
        parts = [
            frames.real_directions,
            *(real_rows(part[:, :, None]) for part in others if part.size),
        ]
        flat = [part.reshape(len(part), -1, part.shape[3]) for part in parts]
        counts = np.repeat(
            [0, *(part.shape[2] for part in parts)], [1, *(part.shape[1] for part in parts)]
        )
        return np.ascontiguousarray(flat[0]) if len(flat) == 1 else np.hstack(flat), counts.cumsum(
            dtype=np.int64
        )
