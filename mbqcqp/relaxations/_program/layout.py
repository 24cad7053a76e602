"""A program as the interior-point kernel reads it, and what a step of that kernel will cost."""

import itertools
from typing import Any

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import adjoint, run_starts
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._program.axes import Axes, find_axes
from mbqcqp.relaxations._program.program import Program

# Floating-point operations a second, at a cautious guess.
SPEED = 2e10


class Layout:
    """Each panel has ``n_own`` rows of its own, and ``n_links`` rows span several panels.

    A panel is a slot, or with ``by_beam`` a single block. That suits phase-only groups, since most
    of their rows are the equalities within one beam.

    The rows are kept as sums over vectors, unless it ``is_dense``: then they are matrices, which is
    cheaper for demands of high rank. ``work`` is the operations of one step.
    """

    def __init__(self, program: Program, *, by_beam: bool = False) -> None:
        self.program, self.by_beam, n_rows = program, by_beam, len(program.rhs)
        self.n_panels = n_panels = program.n_blocks if by_beam else program.n_slots
        self.places, self.n_own, self.n_links = np.arange(n_rows), n_rows, 0
        if n_panels > 1:
            self._find_arrow()
        (_, n_vectors, n), n_local = program.vectors.shape, self.n_own + self.n_links
        factored = n_vectors**2 * (n + 20)  # the elementwise passes cost like 20 antennas
        self.is_dense = (
            factored > n_local * n**2 * (n + n_local / 8) and 0 < 2 * n_local < n_vectors
        )
        per_block = 8 * n_local * n**2 * (n + n_local / 8) if self.is_dense else 8 * factored
        arrow = n_panels * self.n_own * (self.n_own**2 / 3 + n_local * self.n_links)
        per_block += 100 * n**3 + 40 * n_vectors * n**2 * (not self.is_dense)
        mixing = 8 * len(program.rows) * n_local * program.sources_are_vectors
        self.work = program.n_blocks * per_block + mixing + arrow + self.n_links**3 / 3 + 1e6
        dense = 16 * (program.n_blocks + 1) * n_local * n**2
        self.n_bytes = (
            (dense if self.is_dense else 40 * n_vectors**2)
            + 8 * (n_panels * n_local * self.n_own + self.n_links**2)
            + 16 * 9 * program.n_blocks * n**2
        )

    @property
    def seconds_a_step(self) -> float:
        return self.work / SPEED

    def _find_arrow(self) -> None:
        """Number each panel's own rows, padded to one length, and then the linking rows."""
        program, n_rows, n_panels = self.program, len(self.program.rhs), self.n_panels
        panels = program.blocks // (program.n_blocks // n_panels)
        first, last = np.full(n_rows, n_panels), np.full(n_rows, -1)
        np.minimum.at(first, program.rows, panels)
        np.maximum.at(last, program.rows, panels)
        homes = np.where(first == last, first, n_panels)
        if self.by_beam and program.linear is not None:  # A fraction may join the beams of a slot.
            homes[program.linear.indices] = n_panels
        order, starts = np.argsort(homes, kind="stable"), run_starts(homes, n_panels + 1)
        counts = np.diff(starts)
        self.n_own, self.n_links = int(counts[:-1].max()), int(counts[-1])
        self.places[order] = homes[order] * self.n_own + np.arange(n_rows) - starts[homes[order]]

    def kernel_data(self) -> tuple[Any, Any, Array | None]:
        """The kernel's `Rows` and `Linear`, and the map from its coordinates if they are others."""
        axes = None if self.is_dense else find_axes(self.program.vectors)
        return self._rows(axes), self._linear(axes), None if axes is None else axes.inverse

    def _rows(self, axes: Axes | None) -> Any:
        program, n_own = self.program, self.n_own
        n_local, first_link = n_own + self.n_links, self.n_panels * n_own
        rows, blocks, columns, weights = program.vector_terms()
        if self.n_panels > 1:
            rows = self.places[rows]
            rows = np.where(rows < first_link, rows % max(n_own, 1), rows - first_link + n_own)
        keys = blocks * n_local + rows
        order = keys.argsort(kind="stable")
        starts = run_starts(keys, program.n_blocks * n_local)
        vectors, columns, weights = program.vectors, columns[order], weights[order]
        n, n_streams = vectors.shape[2], program.n_blocks // self.n_panels
        dense = np.zeros((program.n_blocks * self.is_dense, n_local, n, n), vectors.dtype)
        for block, local in itertools.product(range(len(dense)), range(n_local)):
            terms = slice(*starts[block * n_local + local :][:2])
            used = vectors[program.kinds[block], columns[terms]]
            dense[block, local] = (adjoint(used) * weights[terms]) @ used
        if self.is_dense:
            vectors, starts = vectors[:, :0].copy(), 0 * starts
        elif axes is not None:
            vectors, columns = axes.vectors, axes.places[columns]
        sizes = n_streams, n_own, self.n_links, first_link, 0 if axes is None else n
        return _kernels.interior.Rows(
            vectors, program.kinds, starts, columns, weights, dense, *sizes
        )

    def _linear(self, axes: Axes | None) -> Any:
        program, n_rows = self.program, self.n_panels * self.n_own + self.n_links
        rhs, equal = np.full(n_rows, -1.0), np.zeros(n_rows, dtype=bool)  # padding reads 0 >= -1
        rhs[self.places], equal[self.places] = program.rhs, program.equal
        starts, rows, weights = np.zeros(1, np.int64), self.places[:0], np.zeros(0)
        if program.linear is not None:
            starts = program.linear.indptr.astype(np.int64)
            rows = self.places[program.linear.indices]
            order = np.lexsort((rows, np.arange(len(starts) - 1).repeat(np.diff(starts))))
            rows, weights = rows[order], program.linear.data[order]
        identity = np.eye(program.vectors.shape[2], dtype=program.vectors.dtype)
        costs = np.array([identity, identity]) if axes is None else axes.costs
        return _kernels.interior.Linear(
            rhs, equal, starts, rows, weights, program.fractions.upper, costs
        )
