"""Groups in one slot, by a primal-dual interior-point method on the blocks of `shared_blocks`.

    maximise  rhs @ y   subject to   N_g(y) = S_g >= 0 for every group,   y >= 0

The steps are Mehrotra's along the HKM direction, with the curvature of N_g added to the Newton
matrix. One costs about M^3 operations for any number of groups, where a block for each group would
cost G times as much. The slacks S_g follow the linear model and meet N_g(y) only in the limit,
since steps that kept N_g(y) itself definite would jam against its curvature.

For max-min fairness the weight u of the own signals, which is one over the margin, is one more
unknown. The budget is then a cap, the cost is gone, and one more equation fixes the scale of y.

`_kernels.relaxation.interior` names the sources of the steps.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import linalg

from mbqcqp._scaled import Scaled
from mbqcqp._support import clock
from mbqcqp._support.linalg import adjoint, clipped_factor
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._methods.shared_blocks import Blocks, SharedRows, hermitian, weighted_gram
from mbqcqp.relaxations._methods.task import Method, Task
from mbqcqp.relaxations.solution import ScaledSolution, is_one_schedule, one_slot_solution

# The first duality gap, as a multiple of the power that the demands would need without
# interference.
_FIRST_GAP = 2.0
# The first multipliers load each block by about this share.
_FIRST_LOAD, _MOST_RETREATS = 0.9, 12

# The multipliers end nearer to the edge of validity than the check's margin for rounding allows.
# Drawing them inside by this share saves checking them again.
_SHRINKAGE = 3e-8

_Solve = Callable[[Array], tuple[Array, float]]


@attrs.frozen
class SharedMatrix(Method):
    # The compiled general method is as fast until G n^3 reaches this, for G streams that share the
    # same n antennas.
    least_work: float = 1.5e5
    # With more demands, the Newton matrix is too dear, and there are too few digits to gain.
    most_demands: int = 2500
    # It gives way to the next method after so many steps, or so many without progress near the end.
    max_steps: int = 50
    patience: int = 6
    # Where rounding ends it this near the optimum, it still counts as converged.
    good_enough: float = 1e-6

    def applies(self, task: Task) -> bool:
        scaled = task.scaled
        work = scaled.n_streams * scaled.dimension**3 / len(scaled.directions)
        return work >= self.least_work and self.suits(scaled)

    def suits(self, scaled: Scaled) -> bool:
        _, n_demands, rank, n = scaled.directions.shape
        return (
            scaled.n_streams > 1
            and rank == 1
            and n_demands <= min(self.most_demands, scaled.n_streams * n)
            and scaled.streams.interfere_alike
            and is_one_schedule(scaled)
        )

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        found = self._run(task, is_balancing=False)
        return None if found is None else found[1]

    def balance(self, task: Task) -> tuple[float, ScaledSolution] | None:
        """The largest margin within the caps, which include a budget, and the solution there."""
        return self._run(task, is_balancing=True)

    def _run(self, task: Task, *, is_balancing: bool) -> tuple[float, ScaledSolution] | None:
        point, error, least, idle, started = None, np.inf, np.inf, 0, clock.now()
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            point = _Iterate(SharedRows(task.scaled), is_balancing)
            for _ in range(min(task.max_iterations, self.max_steps)):
                if task.is_over(clock.now() - started):
                    break
                started, error = clock.now(), np.inf
                point.step()
                error = point.error()
                idle = 0 if error < 0.9 * least or least > 0.1 else idle + 1
                least = min(least, error)
                if not error > task.tolerance or idle > self.patience or point.has_diverged():
                    break
            if is_balancing:
                point.settle_margin()
            elif task.is_cut_short:
                point.make_valid()
        if point is None or not np.isfinite(point.y.sum() + point.power()):
            return None
        converged = error <= max(task.tolerance, self.good_enough)
        return 1 / point.signal, point.solution(task.scaled, bool(converged))


class _Direction(NamedTuple):
    primals: list[Array]
    slacks: list[Array]
    surpluses: Array
    y: Array
    signal: float


def _whiteners(matrices: list[Array]) -> list[Array]:
    """Their inverse Cholesky factors."""
    return [np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in matrices]


def _longest_step(values: Array, change: Array, whitened: list[Array]) -> float:
    """The step at which a vector leaves its cone, or a block with these whitened changes does."""
    rate = max(-(change / values).min(), 1e-3)
    for blocks in whitened:
        sizes, identity = np.linalg.norm(blocks, axis=(1, 2)), np.eye(blocks.shape[1])
        potrf = linalg.get_lapack_funcs("potrf", [blocks])
        # Few blocks limit the step. Their size or a Cholesky factor clears the others quickly.
        for at in (-sizes).argsort():
            if not sizes[at] > rate:
                break
            if potrf(blocks[at] + rate * identity)[1]:
                rate = max(-np.linalg.eigvalsh(blocks[at])[0], rate)
    return 1 / rate


def _moved(matrices: list[Array], changes: list[Array], length: float) -> list[Array]:
    return [matrix + length * change for matrix, change in zip(matrices, changes)]


def _inner(first: list[Array], second: list[Array]) -> float:
    return float(sum(np.vdot(a, b).real for a, b in zip(first, second)))


class _Iterate:
    """The blocks A_g and S_g, the rows' surpluses and multipliers y, and the weight u."""

    def __init__(self, rows: SharedRows, is_balancing: bool) -> None:
        self.rows, self.is_balancing, self.cost = rows, is_balancing, 0.0 if is_balancing else 1.0
        self.y, self.signal = self._first_multipliers()
        self.blocks, self.roots = rows.blocks(self.y, self.cost, self.signal)
        # Under heavy interference the load falls more slowly than the multipliers.
        for _ in range(_MOST_RETREATS):
            if all(np.linalg.eigvalsh(block.slacks).min() > 0 for block in self.blocks):
                break
            self.y[: rows.n_demands] /= 4
            self.blocks, self.roots = rows.blocks(self.y, self.cost, self.signal)
        self.slacks = [block.slacks for block in self.blocks]
        n_entries = sum(len(slack) * slack.shape[1] for slack in self.slacks)
        inverses = [np.linalg.inv(slack) for slack in self.slacks]
        self.order = n_entries + len(self.y)
        centre = _FIRST_GAP * rows.rhs[: rows.n_demands].sum() / n_entries
        if is_balancing:  # The first beams just reach their tightest cap.
            centre = 1 / (-rows.values(self.blocks, inverses)[rows.n_demands :]).max()
        self.primals, self.surpluses = [centre * inverse for inverse in inverses], centre / self.y

    def _first_multipliers(self) -> tuple[Array, float]:
        """Equal multipliers that load each N_g alike. The caps weigh as much as the demands."""
        rows, n_demands = self.rows, self.rows.n_demands
        usages = np.sum([weights.sum(axis=1) for weights in rows.cap_weights], axis=0)
        on_caps = np.full(len(usages), rows.rhs[:n_demands].sum() / max(len(usages), 1))
        if not self.is_balancing:  # A deep null would otherwise drown the cost.
            on_caps = np.minimum(on_caps, rows.vectors[:, 0].size / (usages + 1e-300))
        y = np.append(np.ones(n_demands), on_caps)
        signal = self._largest_signal(y)
        if self.is_balancing:
            return y, signal / 2
        y[:n_demands] *= min(_FIRST_LOAD * signal, 1)
        return y, 1.0

    def _largest_signal(self, y: Array) -> float:
        """The largest u at which these multipliers are valid."""
        blocks = self.rows.blocks(y, self.cost, 0.0)[0]
        on_own = zip(_whiteners([block.slacks for block in blocks]), self._own_loads(blocks, y))
        return 1 / max(np.linalg.eigvalsh(w @ load @ adjoint(w)).max() for w, load in on_own)

    def settle_margin(self) -> None:
        """Make the multipliers prove their margin: rhs @ y = 0, and u as large as they allow."""
        needs, levels = np.split(self.rows.rhs * self.y, [self.rows.n_demands])
        self.y[len(needs) :] *= -needs.sum() / levels.sum()
        self.signal = self._largest_signal(self.y)

    def make_valid(self) -> None:
        """Shrink y until every N_g is semidefinite, using that N_g is concave and N_g(0) = I."""
        least = min(np.linalg.eigvalsh(block.slacks).min() for block in self.blocks)
        self.y /= 1 - min(least, 0)

    def power(self) -> float:
        return _inner([block.powers for block in self.blocks], self.primals)

    def has_diverged(self) -> bool:
        return not self.is_balancing and self.rows.rhs @ self.y > 1e12 * self.rows.rhs.max()

    def error(self) -> float:
        """The relative distance from the optimum."""
        rows, values, power = self.rows, self.rows.values(self.blocks, self.primals), self.power()
        size: Any = power
        if self.is_balancing:
            size = self.signal * rows.values(self.blocks, self.primals, own_only=True) @ self.y
        residuals = np.abs(rows.rhs + self.surpluses - values)
        gap = self.surpluses @ self.y + _inner(self.primals, self.slacks)
        worst = (residuals / (np.abs(rows.rhs) + np.abs(values) + 1e-3 * power)).max()
        drift = max(
            np.abs(block.slacks - slack).max() for block, slack in zip(self.blocks, self.slacks)
        )
        drift /= self.cost or self.signal * self.y[: rows.n_demands].mean()
        return float(np.max([gap / size, residuals @ self.y / size, worst, drift]))

    def _own_loads(self, blocks: list[Blocks], y: Array) -> list[Array]:
        """Minus the slope of each N_g in u."""
        pairs = zip(self.rows.families, blocks)
        return [
            weighted_gram(b.received, f.own * self.rows.on_vectors(f.kind, y)) for f, b in pairs
        ]

    def _newton_solver(self, inverses: list[Array]) -> _Solve:
        """From a right-hand side to the changes of y and of u."""
        rows = self.rows
        matrix = rows.newton_matrix(
            self.blocks, self.roots, list(map(np.linalg.cholesky, self.primals)), inverses
        )
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + 1e-14) + self.surpluses / self.y)
        factor = linalg.cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
        inverse = functools.partial(linalg.cho_solve, factor, check_finite=False)
        if not self.is_balancing:
            return lambda rhs: (inverse(rhs), 0.0)
        pulls = [
            a @ load @ s
            for a, load, s in zip(self.primals, self._own_loads(self.blocks, self.y), inverses)
        ]
        signals = rows.values(self.blocks, self.primals, own_only=True)
        along = inverse(rows.values(self.blocks, pulls) + signals)

        def solve(rhs: Array) -> tuple[Array, float]:
            d_y = inverse(rhs)
            d_signal = signals @ d_y / (signals @ along)  # The priced signals keep their sum.
            return d_y - d_signal * along, d_signal

        return solve

    def _direction(
        self, solve: _Solve, inverses: list[Array], centre: float, last: _Direction | None
    ) -> _Direction:
        """The predictor if there is no last direction, and otherwise the corrector after it."""
        rows, y = self.rows, self.y
        drifts = [block.slacks - slack for block, slack in zip(self.blocks, self.slacks)]
        aims = [centre * s - a @ drift @ s for a, drift, s in zip(self.primals, drifts, inverses)]
        targets = np.full(len(y), centre)
        if last is not None:
            aims = [
                aim - a @ n @ s for aim, a, n, s in zip(aims, last.primals, last.slacks, inverses)
            ]
            targets -= last.surpluses * last.y
        d_y, d_signal = solve(rows.rhs + targets / y - rows.values(self.blocks, aims))
        primals, slacks = [], []
        for family, block, a, inverse, aim, drift in zip(
            rows.families, self.blocks, self.primals, inverses, aims, drifts
        ):
            weights = block.signs * rows.on_vectors(family.kind, d_y)
            weights += d_signal * family.own * rows.on_vectors(family.kind, y)
            change = -weighted_gram(block.received, weights)
            slacks.append(hermitian(change + drift))
            primals.append(hermitian(aim - a @ change @ inverse) - a)
        d_surpluses = (targets - self.surpluses * d_y) / y - self.surpluses
        return _Direction(primals, slacks, d_surpluses, d_y, d_signal)

    def step(self) -> None:
        on_primals, on_slacks = _whiteners(self.primals), _whiteners(self.slacks)
        inverses = [adjoint(whitener) @ whitener for whitener in on_slacks]
        solve = self._newton_solver(inverses)
        values = np.concatenate([self.surpluses, self.y, [self.signal]])

        def length(d: _Direction) -> float:
            pairs = zip(on_primals + on_slacks, d.primals + d.slacks)
            change = np.concatenate([d.surpluses, d.y, [d.signal]])
            return _longest_step(values, change, [w @ block @ adjoint(w) for w, block in pairs])

        def gap(d: _Direction, t: float) -> float:
            on_blocks = _inner(_moved(self.primals, d.primals, t), _moved(self.slacks, d.slacks, t))
            return float(on_blocks + (self.surpluses + t * d.surpluses) @ (self.y + t * d.y))

        d = self._direction(solve, inverses, 0.0, None)
        # The more the predictor would gain, the lower the aim. After a long one, go near the
        # boundary.
        reach, present = min(length(d), 1), gap(d, 0.0)
        shrinkage = min(max(gap(d, reach) / present, 1e-4), 1)
        d = self._direction(solve, inverses, shrinkage**1.5 * present / self.order, d)
        t = min((0.9 + 0.099 * reach) * length(d), 1)
        y, signal = self.y + t * d.y, self.signal + t * d.signal
        self.blocks, self.roots = self.rows.blocks(y, self.cost, signal)
        self.y, self.signal, self.surpluses = y, signal, self.surpluses + t * d.surpluses
        self.primals = _moved(self.primals, d.primals, t)
        self.slacks = _moved(self.slacks, d.slacks, t)

    def solution(self, scaled: Scaled, converged: bool) -> ScaledSolution:
        rows, rank = self.rows, max(matrix.shape[1] for matrix in self.primals)
        factors = np.zeros((1, *scaled.beam_shape[1:], rank), rows.vectors.dtype)
        for family, block, matrix in zip(rows.families, self.blocks, self.primals):
            factors[0, family.streams, :, : matrix.shape[1]] = block.beams @ clipped_factor(matrix)
        prices = self.y[: rows.n_demands, None] * scaled.needs * (1 - _SHRINKAGE)
        return one_slot_solution(scaled, factors, prices, self.y[rows.n_demands :], converged)
