"""The constraints of some tied slots, as the descent and the grid search read them."""

from typing import Any

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._scaled.rows import quadratic_terms
from mbqcqp._scaled.scaled import Frames
from mbqcqp._support.linalg import real_rows, run_starts
from mbqcqp._support.validation import Array


class Table:
    """The rows of `_scaled.rows`, without the equalities of amplitudes."""

    def __init__(self, scaled: Scaled) -> None:
        caps, self.scaled, self.n_pairs = scaled.caps, scaled, scaled.needs.size
        self.terms = terms = quadratic_terms(
            scaled, True, caps.weights, np.arange(len(caps)), scaled.n_slots, 0
        )
        #: The most vectors along which the rows curve against a beam.
        self.n_loaded = (1 + scaled.is_complex) * (
            (scaled.n_streams > 1) * len(scaled.needs) * scaled.directions.shape[2]
            + scaled.frames.cap_directions.shape[1]
        )
        self._elastic = terms.rhs <= 0
        columns = [terms.beams, terms.sources, terms.weights]
        if len(terms.rows) == len(terms.rhs) == self.n_pairs:  # Demands alone are in order already.
            starts = np.arange(self.n_pairs + 1, dtype=np.int64)
        else:
            self._elastic[terms.rows[terms.weights < 0]] = True
            starts, order = (
                run_starts(terms.rows, len(terms.rhs)),
                terms.rows.argsort(kind="stable"),
            )
            columns = [column[order] for column in columns]
        self._rows = starts, *columns, terms.rhs, terms.equal, self._elastic
        self._last: tuple[Frames, Any] | None = None

    def rows_for(self, served: Array) -> Array:
        """The rows that must hold if these pairs, (D, S), are served."""
        rows, n_rows = served.ravel().nonzero()[0], len(self.terms.rhs)
        return rows if n_rows == self.n_pairs else np.append(rows, np.arange(self.n_pairs, n_rows))

    def n_elastic(self, rows: Array) -> int:
        """How many of these rows cannot be met by scaling the beams up."""
        return int(np.count_nonzero(self._elastic[rows]))

    def for_kernel(self, frames: Frames) -> Any:
        """The kernels' table, for beams in these coordinates."""
        if self._last is None or self._last[0] is not frames:
            self._last = frames, _kernels.descent.Table(*self._sources(frames), *self._rows)
        return self._last[1]

    def _sources(self, frames: Frames) -> tuple[Array, Array]:
        """The real vectors of all the sources, and where each source's begin."""
        demands, n_parts = frames.real_directions, 1 + self.scaled.is_complex
        vectors = demands.reshape(len(demands), -1, demands.shape[3])
        spans = np.arange(0, vectors.shape[1] + 1, demands.shape[2], dtype=np.int64)
        if not frames.cap_directions.size:
            return np.ascontiguousarray(vectors), spans
        others = frames.cap_directions
        ends = spans[-1] + n_parts * np.arange(1, others.shape[1] + 1)
        others = real_rows(others[:, :, None]).reshape(len(others), -1, vectors.shape[2])
        return np.hstack([vectors, others]), np.append(spans, ends)
