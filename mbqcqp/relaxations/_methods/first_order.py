"""The method of multipliers of `_scaled.lagrangian`, where a Newton matrix would cost too much.

The optimal X has low rank, so a thin factor finds it to three or four digits. After each round the
multipliers are scaled by their largest load to give a bound, and the factor is made feasible to
give a cost. It ends when the two meet.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg, sparse

from mbqcqp._scaled.lagrangian import Lagrangian, Rows
from mbqcqp._support import clock
from mbqcqp._support.linalg import abs2, adjoint, fixed_noise, in_own_span
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._methods.covering import Patches
from mbqcqp.relaxations._methods.interior_point import cheapest_layout
from mbqcqp.relaxations._methods.task import COARSE_TOLERANCE, Method, Task, has_room_for
from mbqcqp.relaxations._methods.working_set import WorkingSet
from mbqcqp.relaxations._program.program import Program
from mbqcqp.relaxations.solution import ScaledSolution


class _Spectrum(NamedTuple):
    """A block's largest loads, in rising order, and the directions of V that they belong to."""

    values: Array
    vectors: Array
    phase_multipliers: Array


def _rows_of(program: Program) -> Rows:
    rows, blocks, columns, weights = program.vector_terms()
    n_vectors = program.vectors.shape[1]
    shape = (len(program.rhs), program.n_blocks * n_vectors)
    matrix = sparse.csr_array((weights, (rows, blocks * n_vectors + columns)), shape)
    if program.linear is not None:
        matrix = sparse.csr_array(sparse.hstack([matrix, program.linear]))
    upper = program.fractions.upper
    return Rows(program.vectors, program.kinds, matrix, program.rhs, program.equal, upper)


@attrs.frozen
class FirstOrder(Method):
    max_rounds: int = 60
    # The penalty, times the root of the rows per dimension, at which the rounds converge fastest.
    penalty: float = 6.5
    # Nearly parallel demands, such as subcarriers, need one that is up to so many times firmer.
    most_firming: float = 4.0
    # Asked for a tolerance below this, it only gives the next method a start.
    least_tolerance: float = COARSE_TOLERANCE / 10
    # With so few binding demands, all the digits cost little more than the first three.
    few_binding: int = 180
    # A direction of V is no longer used once it has this share of the largest one's size.
    least_size: float = 0.01
    # Each time that a diverging bound has grown by this factor, it is tested for a ray.
    divergence: float = 10.0
    # The interior-point method leaves nothing of use before about this many steps.
    useful_steps: int = 8

    def applies(self, task: Task) -> bool:
        if task.has_many_demands and (
            task.tolerance >= self.least_tolerance or WorkingSet().applies(task)
        ):
            return True
        return not has_room_for(cheapest_layout(task).n_bytes) or self._lacks_time_for_interior(
            task
        )

    def _lacks_time_for_interior(self, task: Task) -> bool:
        return task.lacks_time(self.useful_steps * cheapest_layout(task).seconds_a_step)

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        if task.tolerance < self.least_tolerance:
            return attrs.evolve(self.run(task.program, task, COARSE_TOLERANCE)[0], converged=False)
        found, _ = self.run(task.program, task, task.tolerance)
        if (
            task.given_tolerance is None
            and not task.is_cut_short
            and np.count_nonzero(found.prices) <= self.few_binding
            and WorkingSet().applies(task)
        ):
            finer = WorkingSet().solve(task, found)
            return finer if finer is not None and finer.converged else found
        return found

    def run(self, program: Program, task: Task, tolerance: float) -> tuple[ScaledSolution, float]:
        """The solution, and about how far its bound lies from its cost."""
        rows = _rows_of(program)
        state, patches = self._begin(program, rows), Patches(program, rows.matrix)
        bound, best_y, update = 0.0, np.zeros(len(rows.rhs)), 0.0
        history: list[tuple[float, float]] = []
        best_phases, ceiling = np.zeros(0), 0.0

        def solution(converged: bool) -> ScaledSolution:
            alpha = state.powers[state.sides.n_powers :]
            found = program.solution(patches.applied_to(factors), alpha, best_y, converged)
            if not best_phases.size:
                return found
            phases = best_phases.reshape(found.phase_multipliers.shape)
            return attrs.evolve(found, phase_multipliers=phases)

        for _ in range(min(self.max_rounds, task.max_iterations)):
            y = state.round(clock.now() + task.control.time_left() - update)
            started, prices, factors = clock.now(), y @ rows.matrix, state.factors
            load, phases = self._load(
                state, prices[: state.sides.n_powers].reshape(len(factors), -1)
            )
            value = (
                rows.rhs @ y - rows.upper @ np.maximum(prices[state.sides.n_powers :], 0)
            ) / load
            if value > bound or not bound:
                bound, best_y, best_phases = max(value, 0.0), y / load, phases
            history.append((cost := abs2(factors).sum(dtype=float), bound))
            gap = patches.gap(cost, state.powers, state.roots, y / load, bound)
            update = clock.now() - started
            if (
                gap <= tolerance
                or self._has_stalled(history, tolerance)
                or task.is_over(2 * update)
            ):
                break
            if bound > ceiling and self._diverges(history):
                ceiling = self.divergence * bound
                if task.is_ray(ray := solution(False)):
                    return ray, 0.0
        return solution(bool(gap <= tolerance)), gap

    def _diverges(self, history: list[tuple[float, float]]) -> bool:
        """Whether the bound has left behind a cost that no longer grows, as on infeasible rows."""
        (last_cost, _), (cost, bound) = history[-2:][0], history[-1]
        return len(history) > 1 and cost < 1.1 * last_cost and bound > self.divergence * cost

    def _has_stalled(self, history: list[tuple[float, float]], tolerance: float) -> bool:
        """Whether to end short of the tolerance, given each round's cost and bound."""
        return False

    def _rank(self, program: Program) -> int:
        return 6 + int(math.sqrt(len(program.rhs) / program.n_blocks) / 4)

    def _begin(self, program: Program, rows: Rows, used: Array | None = None) -> Lagrangian:
        scaled, n = program.scaled, program.scaled.dimension
        rank, directions, firming = min(n, self._rank(program)), scaled.own_directions(0), 1.0
        # A fixed start keeps the bound a function of the problem alone.
        start = fixed_noise((program.n_blocks, n, rank), scaled.is_complex) / math.sqrt(
            rank * scaled.n_slots
        )
        if directions.shape[1] == 1:  # About so many demands lie along each one.
            overlaps = abs2(directions[:: 1 + len(directions) // 30, 0].conj() @ directions[:, 0].T)
            firming = float(np.clip((overlaps**4).sum(axis=1).mean(), 1, self.most_firming))
        crowding = len(rows.rhs) * directions.shape[1] ** -0.5 / (n * program.n_blocks)
        if used is not None:
            start = start * math.sqrt(len(rows.rhs) / (n * program.n_blocks))
        return Lagrangian(rows, start, self.penalty * min(1.0, crowding**-0.5) * firming, used)

    def _spectrum(self, state: Lagrangian, block: int, rows: Array, load: Array) -> _Spectrum:
        _, n, rank = state.factors.shape
        # No more than twice the rank can lie mostly in the span of V.
        top = max(n - 2 * rank - 2, 0), n - 1
        matrix = (adjoint(rows) * load) @ rows
        values, vectors = linalg.eigh(matrix, subset_by_index=top, check_finite=False)
        return _Spectrum(values, vectors, np.zeros(0))

    def _load(self, state: Lagrangian, loads: Array) -> tuple[float, Array]:
        """The largest eigenvalue of any block's Y, and the multipliers of any equal amplitudes.

        V loses the directions that it no longer uses, and gains any overloaded ones that it lacks.
        """
        spans, sizes, _ = np.linalg.svd(state.factors, full_matrices=False)
        rank = max(np.count_nonzero(sizes.max(axis=0) > self.least_size * sizes.max()), 1)
        state.factors = np.ascontiguousarray((spans * sizes[:, None])[..., :rank])
        (n_blocks, n, _), spectra = spans.shape, []
        added = np.zeros((n_blocks, n, min(2, n - rank)), state.dtype)
        for block, (kind, load) in enumerate(zip(state.rows.kinds, loads)):
            rows, load = state.rows.vectors[kind][load != 0], load[load != 0].astype(np.float32)
            spectra.append(found := self._spectrum(state, block, rows, load))
            overloaded = found.vectors[:, found.values > 1][:, ::-1]
            is_missing = abs2(adjoint(spans[block, :, :rank]) @ overloaded).sum(axis=0) < 0.5
            missing = overloaded[:, is_missing][:, : added.shape[2]]
            added[block, :, : missing.shape[1]] = missing
        if added.any():
            size = 0.1 * np.sqrt(abs2(state.factors).sum() / (rank * n_blocks))
            state.factors = np.concatenate([state.factors, size * added], axis=2, dtype=state.dtype)
        largest = max(float(found.values.max(initial=1e-30)) for found in spectra)
        return largest, np.array([found.phase_multipliers for found in spectra])


@attrs.frozen
class FirstOrderOnPhases(FirstOrder):
    """For large phase-only arrays, in time and memory linear in the antennas.

    The rows of V keep one length, so the equal amplitudes need no rows. Their multipliers are the
    diagonal D, of mean 1, that (D - Y) V = 0 asks for. The load is the largest eigenvalue of
    D^-1/2 Y D^-1/2, which is that of a matrix as small as the number of demands.
    """

    # The interior-point method gives more digits, and is quick up to the work of one beam on so
    # many antennas. That work is cubic in them, and doubles under interference.
    most_for_interior: int = 256
    # Without and with interference, which makes the last digit dear.
    tolerances: tuple[float, float] = (3e-4, 2e-3)
    max_rounds: int = 100
    # It ends once the cost and the bound have stood still for so many rounds.
    patience: int = 4
    # Beyond this gap it has failed, and gives way unless the array is too large for that.
    most_gap: float = 0.2
    # D must be positive. Where interference asks for less, it gets this share of its mean.
    least_diagonal: float = 1e-2

    def applies(self, task: Task) -> bool:
        scaled = task.scaled
        if not scaled.formulation.phase_only or scaled.frames.has_cost_matrix:
            return False
        n_vectors = scaled.directions[0, :, :, 0].size + scaled.frames.cap_directions.shape[1]
        is_plain = scaled.dimension == scaled.frames.sizes.max()  # An epigraph has one entry more.
        if not (is_plain and 4 * scaled.dimension > n_vectors):
            return False
        work = self._program(task).n_blocks * (1 + (scaled.n_streams > 1)) * scaled.dimension**3
        return work > self.most_for_interior**3 or (
            task.control.time_left() < math.inf and self._lacks_time_for_interior(task)
        )

    def _program(self, task: Task) -> Program:
        return task.once(type(self), lambda: Program(task.scaled, with_links=False))

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        scaled = task.scaled
        has_interference = scaled.n_streams > 1 and bool(scaled.decisions.forced.any())
        tolerance = task.given_tolerance or self.tolerances[has_interference]
        found, gap = self.run(self._program(task), task, tolerance)
        can_hand_over = scaled.dimension <= self.most_for_interior and not task.is_cut_short
        return None if can_hand_over and not gap < self.most_gap else found

    def is_last(self, task: Task) -> bool:
        """The other methods have a row for each antenna, and may take minutes for more digits."""
        return task.given_tolerance is None or task.scaled.dimension > 4 * self.most_for_interior

    def _has_stalled(self, history: list[tuple[float, float]], tolerance: float) -> bool:
        """Where the best D is not positive, the bound ends short of the cost."""
        last = np.array(history[-self.patience :])
        return len(last) == self.patience and bool(
            (np.ptp(last, axis=0) < tolerance * last[0]).all()
        )

    def _rank(self, program: Program) -> int:
        n_rows, n = len(program.rhs) / program.n_blocks, program.scaled.dimension
        return int(min(n_rows + 1, 0.8 * math.sqrt(n_rows) + 0.8 * n**0.25)) + 1

    def _begin(self, program: Program, rows: Rows, used: Array | None = None) -> Lagrangian:
        sizes = program.scaled.frames.sizes[program.kinds]
        return super()._begin(program, rows, np.arange(program.scaled.dimension) < sizes[:, None])

    def _spectrum(self, state: Lagrangian, block: int, rows: Array, load: Array) -> _Spectrum:
        assert state.used is not None
        used, diagonal = state.used[block] > 0, np.ones(rows.shape[1])
        if not (load > 0).any():
            return _Spectrum(np.zeros(0), adjoint(rows[:0]), diagonal - 1)
        pulls = adjoint(rows) @ (load[:, None] * (rows @ state.factors[block]))
        is_outward = (pulls.conj() * state.factors[block]).real.sum(axis=1)[used] > 0
        pulls = np.sqrt(abs2(pulls).sum(axis=1))[used]
        pulls = np.where(is_outward, pulls, self.least_diagonal * pulls.mean())
        pulls = pulls + 1e-6 * pulls.mean() + 1e-30
        diagonal[used] = pulls / pulls.mean()
        small = in_own_span(rows / np.sqrt(diagonal).astype(np.float32))
        values, vectors = np.linalg.eigh((adjoint(small) * load) @ small)
        top = slice(-2 * state.factors.shape[2] - 2, None)
        vectors = adjoint(rows) @ (load[:, None] * (small @ vectors[:, top])) / diagonal[:, None]
        vectors /= np.sqrt(abs2(vectors).sum(axis=0)) + 1e-30
        return _Spectrum(values[top], vectors, diagonal - 1)
