"""Lay a program out for the interior-point kernel, and drive that kernel."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mbqcqp import _kernels
from mbqcqp._support import clock
from mbqcqp._support.linalg import adjoint, clipped_factor
from mbqcqp._support.validation import Array
from mbqcqp.formulation._terms import run_starts
from mbqcqp.relaxations._axes import find_axes
from mbqcqp.relaxations._pace import Pace
from mbqcqp.relaxations._program import Program
from mbqcqp.relaxations.solution import ScaledSolution

# Each time that the bound has grown by this factor, test whether the multipliers are a ray.
_DIVERGENCE = 10.0
# Where rounding ends the method this near the optimum, it still counts as converged.
_GOOD_ENOUGH = 1e-6
# Floating-point operations a second, at a cautious guess, and those between looks at the clock.
_SPEED, _WORK_A_CALL = 2e10, 4e7


class InteriorPoint:
    def __init__(self, program: Program) -> None:
        self.program, n_rows, n_slots = program, len(program.rhs), program.n_slots
        self.places, self.n_own, self.n_links = np.arange(n_rows), n_rows, 0
        if n_slots > 1:
            self._find_arrow()
        (_, n_vectors, n), n_local = program.vectors.shape, self.n_own + self.n_links
        factored = n_vectors**2 * (n + 20)  # the elementwise passes cost like 20 antennas
        self.is_dense = factored > n_local * n**2 * (n + n_local / 8) and n_vectors > 2 * n_local
        per_block = 8 * n_local * n**2 * (n + n_local / 8) if self.is_dense else 8 * factored
        arrow = n_slots * self.n_own * (self.n_own**2 / 3 + n_local * self.n_links)
        per_block += 100 * n**3 + 40 * n_vectors * n**2 * (not self.is_dense)
        mixing = 8 * len(program.rows) * n_local * program.sources_are_vectors
        self.work = program.n_blocks * per_block + mixing + arrow + self.n_links**3 / 3 + 1e6
        dense = 16 * (program.n_blocks + 1) * n_local * n**2
        self.n_bytes = (
            (dense if self.is_dense else 40 * n_vectors**2)
            + 8 * (n_slots * n_local * self.n_own + self.n_links**2)
            + 16 * 9 * program.n_blocks * n**2
        )

    @property
    def seconds_a_step(self) -> float:
        return self.work / _SPEED

    def _find_arrow(self) -> None:
        """Number each slot's own rows, padded to one length, and then the linking rows."""
        program, n_rows = self.program, len(self.program.rhs)
        slots = program.blocks // program.scaled.n_streams
        first, last = np.full(n_rows, program.n_slots), np.full(n_rows, -1)
        np.minimum.at(first, program.rows, slots)
        np.maximum.at(last, program.rows, slots)
        homes = np.where(first == last, first, program.n_slots)
        order, starts = np.argsort(homes, kind="stable"), run_starts(homes, program.n_slots + 1)
        counts = np.diff(starts)
        self.n_own, self.n_links = int(counts[:-1].max()), int(counts[-1])
        self.places[order] = homes[order] * self.n_own + np.arange(n_rows) - starts[homes[order]]

    def _rows(self) -> Any:
        program, n_own = self.program, self.n_own
        n_local, first_link = n_own + self.n_links, program.n_slots * n_own
        rows, blocks, columns, weights = program.vector_terms()
        if program.n_slots > 1:
            rows = self.places[rows]
            rows = np.where(rows < first_link, rows % max(n_own, 1), rows - first_link + n_own)
        keys = blocks * n_local + rows
        order, starts = (
            keys.argsort(kind="stable"),
            run_starts(keys, program.n_blocks * n_local),
        )
        vectors, columns, weights = program.vectors, columns[order], weights[order]
        n, n_streams = vectors.shape[2], program.scaled.n_streams
        dense = np.zeros((program.n_blocks * self.is_dense, n_local, n, n), vectors.dtype)
        for block, local in itertools.product(range(len(dense)), range(n_local)):
            terms = slice(*starts[block * n_local + local :][:2])
            used = vectors[block // n_streams % len(vectors), columns[terms]]
            dense[block, local] = (adjoint(used) * weights[terms]) @ used
        if self.is_dense:
            vectors, starts = vectors[:, :0].copy(), 0 * starts
        elif self.axes is not None:
            vectors, columns = self.axes.vectors, self.axes.places[columns]
        sizes = n_streams, n_own, self.n_links, first_link, 0 if self.axes is None else n
        return _kernels.interior.Rows(vectors, starts, columns, weights, dense, *sizes)

    def _linear(self) -> Any:
        program, n_rows = self.program, self.program.n_slots * self.n_own + self.n_links
        rhs, equal = np.full(n_rows, -1.0), np.zeros(n_rows, dtype=bool)  # padding reads 0 >= -1
        rhs[self.places], equal[self.places] = program.rhs, program.equal
        starts, rows, weights = np.zeros(1, np.int64), self.places[:0], np.zeros(0)
        if program.linear is not None:
            starts, rows = (
                program.linear.indptr.astype(np.int64),
                self.places[program.linear.indices],
            )
            order = np.lexsort((rows, np.arange(len(starts) - 1).repeat(np.diff(starts))))
            rows, weights = rows[order], program.linear.data[order]
        identity = np.eye(program.vectors.shape[2], dtype=program.vectors.dtype)
        costs = np.array([identity, identity]) if self.axes is None else self.axes.costs
        return _kernels.interior.Linear(
            rhs, equal, starts, rows, weights, program.fractions.upper, costs
        )

    def solve(
        self, tolerance: float, pace: Pace, is_ray: Callable[[ScaledSolution], bool] | None
    ) -> ScaledSolution:
        kernel, program = _kernels.interior, self.program
        self.axes = None if self.is_dense else find_axes(program.vectors)
        rows, linear = self._rows(), self._linear()
        state, newton = kernel.workspace(rows, program.n_blocks, len(linear.upper))
        summary, level = state.summary, self._first_level()

        def solution(converged: bool) -> ScaledSolution:
            alpha = state.vectors[kernel.BEST_PRIMAL, len(linear.rhs) :][: len(linear.upper)]
            y = state.vectors[kernel.BEST_DUAL, self.places]
            factors = _factors(state.matrices[kernel.BEST_X])
            factors = factors if self.axes is None else self.axes.inverse @ factors
            return program.solution(factors, alpha, y, converged)

        # The first call of a large program only begins, in case that leaves no time for a step.
        n_steps = min(int(_WORK_A_CALL / self.work), pace.steps_after(0))
        if n_steps and pace.is_over():
            n_steps = 0
        ceiling = level * len(state.spare[0]) * program.n_blocks
        ceiling = np.inf if is_ray is None else _DIVERGENCE * ceiling
        while True:
            started = clock.now()
            outcome = kernel.advance(
                rows, linear, state, newton, level, tolerance, ceiling, n_steps
            )
            took = (clock.now() - started) if n_steps else self.seconds_a_step / 2
            if is_ray is not None and summary[kernel.BOUND] > ceiling:
                ceiling = _DIVERGENCE * summary[kernel.BOUND]
                if summary[kernel.BOUND] > summary[kernel.COST] and is_ray(ray := solution(False)):
                    return ray
            if outcome in (kernel.CONVERGED, kernel.STALLED):
                return solution(summary[kernel.LEAST_ERROR] <= max(tolerance, _GOOD_ENOUGH))
            n_steps = min(
                int(_WORK_A_CALL / self.work) + 1, pace.steps_after(summary[kernel.N_STEPS])
            )
            if not n_steps or pace.is_over(took):
                return solution(False)

    def _first_level(self) -> float:
        """X starts as this multiple of the identity. Too small a start costs the most steps."""
        program = self.program
        if program.linear is not None or np.count_nonzero(program.weights < 0):
            return 4.0
        strengths = np.bincount(program.rows, program.weights, len(program.rhs))
        return 2 * min(float((program.rhs / (strengths + 1e-100)).max(initial=1e-3)), 4.0)


def _factors(matrices: Array) -> Array:
    """With the kernel's own LAPACK, which is still in the cache. It sees the transposes."""
    potrf = lapack.zpotrf if matrices.dtype.kind == "c" else lapack.dpotrf
    factors, failures = zip(*[potrf(matrix.T) for matrix in matrices])
    return clipped_factor(matrices) if any(failures) else np.array([upper.T for upper in factors])
