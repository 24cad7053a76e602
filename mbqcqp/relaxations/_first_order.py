"""The method of multipliers on X = V V^H, for programs whose Newton matrix costs too much.

The optimal X has low rank, so a thin V and quasi-Newton steps find it to three digits or so. A row
with powers P that help it and N that hinder it is taken as sqrt(P) >= sqrt(N), which is nearly
linear in V. The fractions are ``upper * sin(angle)^2``, so that nothing has bounds.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mbqcqp._support import clock
from mbqcqp._support.linalg import abs2, adjoint, fixed_noise
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._covering import covering, patched
from mbqcqp.relaxations._pace import Pace
from mbqcqp.relaxations._program import Program
from mbqcqp.relaxations.solution import ScaledSolution

_MAX_ROUNDS, _STEPS_A_ROUND, _MEMORY = 60, 20, 5
# The penalty, times the root of the rows per dimension, at which the rounds converge fastest.
_PENALTY = 6.5
# Nearly parallel demands, such as subcarriers, need one that is up to so many times firmer.
_MOST_FIRMING = 4.0
# An angle this near a bound is moved off it if its price asks, since its gradient vanishes there.
_LEAST_ANGLE = 0.05
# The worst of many rows is much further off than the bound is on their account.
_LENIENCE = 20


def _descend(evaluate: Callable[[Array], tuple[float, Array]], point: Array, stop: float) -> Array:
    """One round of L-BFGS with backtracking. SciPy's spends more on bookkeeping than on this."""
    value, gradient = evaluate(point)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    length: Any = 0.05
    for _ in range(_STEPS_A_ROUND):
        direction, shares = -gradient, []
        for move, change, overlap in reversed(pairs):
            shares.append(float(move @ direction) / overlap)
            direction -= shares[-1] * change
        direction *= length
        for (move, change, overlap), share in zip(pairs, reversed(shares)):
            direction += (share - change @ direction / overlap) * move
        for _ in range(6):
            new_value, new_gradient = evaluate(point + direction)
            if new_value <= value * (1 + 1e-7):
                break
            direction *= 0.3
        else:
            break
        change = new_gradient - gradient
        if (overlap := float(direction @ change)) > 0:
            pairs.append((direction, change, overlap))
            length = overlap / (change @ change)
        point, value, gradient = point + direction, new_value, new_gradient
        if clock.now() > stop:
            break
    return point


def _firming(directions: Array) -> float:
    """About how many demands lie along each one, from a sample of them."""
    if directions.shape[1] > 1:
        return 1.0
    overlaps = abs2(directions[:: 1 + len(directions) // 30, 0].conj() @ directions[:, 0].T)
    return float(np.clip((overlaps**4).sum(axis=1).mean(), 1, _MOST_FIRMING))


class FirstOrder:
    def __init__(self, program: Program) -> None:
        self.program, self.upper = program, program.fractions.upper
        (n_slices, n_vectors, n), n_rows = program.vectors.shape, len(program.rhs)
        # Single precision halves the time of a step, and is enough for three or four digits.
        self.dtype = np.complex64 if program.scaled.is_complex else np.float32
        self.vectors = program.vectors.astype(self.dtype)
        self.adjoints = adjoint(self.vectors).copy()
        self.slices = np.arange(program.n_blocks) // program.scaled.n_streams % n_slices
        rows, blocks, columns, weights = program.vector_terms()
        self.n_powers = program.n_blocks * n_vectors
        matrix = sparse.csr_array(
            (weights, (rows, blocks * n_vectors + columns)), (n_rows, self.n_powers)
        )
        if program.linear is not None:
            matrix = sparse.csr_array(sparse.hstack([matrix, program.linear]))
        self.matrix, self.transposed = matrix, sparse.csr_array(matrix.T)
        self.sides = sparse.csr_array(sparse.vstack([matrix.maximum(0), -matrix.minimum(0)]))
        self.sides_transposed = sparse.csr_array(self.sides.T)
        self.offsets = np.concatenate([np.maximum(-program.rhs, 0), np.maximum(program.rhs, 0)])

        # Without interference, more power along a demand's strongest term mends it.
        self.patch_terms: tuple[Array, Array, Array] | None = None
        if program.n_demand_rows and weights[rows < program.n_demand_rows].min() > 0:
            strengths = weights * abs2(program.vectors).sum(axis=2)[self.slices[blocks], columns]
            order = np.lexsort((-strengths, rows))
            best = order[np.searchsorted(rows[order], np.arange(program.n_demand_rows))]
            lengths = strengths[best] / weights[best]
            self.patch_terms, self.lengths = (blocks[best], columns[best], strengths[best]), lengths

        rank = min(n, 6 + int(np.sqrt(n_rows / program.n_blocks) / 4))
        # A fixed start keeps the bound a function of the problem alone.
        start = fixed_noise((program.n_blocks, n, rank), program.scaled.is_complex)
        self.factors = (start / np.sqrt(rank * program.scaled.n_slots)).astype(self.dtype)
        self.angles = np.full(len(self.upper), np.pi / 4)
        # An angle is measured so that it moves its demands as much as a beam does.
        pulls = -matrix[: len(program.rhs) - len(program.fractions.rhs), self.n_powers :].sum(
            axis=0
        )
        self.reach = np.sqrt(np.maximum(pulls * self.upper, 1e-6))
        per_unit = np.concatenate([np.ones(self.n_powers), self.upper / self.reach**2])
        steepness = abs(matrix).multiply(per_unit).max(axis=1).toarray().ravel()
        crowding = n_rows * program.scaled.directions.shape[2] ** -0.5 / (n * program.n_blocks)
        penalty = _PENALTY * min(1.0, crowding**-0.5) * _firming(program.scaled.directions[0])
        self.penalties = penalty / (steepness + (steepness == 0))
        self.forces, self.best_y, self.bound = np.zeros(n_rows), np.zeros(n_rows), 0.0

    def _powers(self, factors: Array, angles: Array) -> tuple[Array, Array]:
        received = np.stack([self.vectors[s] @ factor for s, factor in zip(self.slices, factors)])
        parts = received.view(np.float32).reshape(self.n_powers, -1)
        alpha = self.upper * np.sin(angles) ** 2
        return np.concatenate([np.einsum("ij,ij->i", parts, parts), alpha]), received

    def _pulls(self, powers: Array) -> tuple[Array, Array]:
        """The rows' forces after an update, and the square roots of their two sides."""
        roots = np.sqrt(self.sides @ powers + self.offsets + 1e-30).reshape(2, -1)
        pulls = self.forces - self.penalties * (roots[0] - roots[1])
        return np.where(self.program.equal, pulls, np.maximum(pulls, 0)), roots

    def _split(self, point: Array) -> tuple[Array, Array]:
        cut = len(point) - len(self.upper)
        return point[:cut].view(self.dtype).reshape(self.factors.shape), point[cut:] / self.reach

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        """Half the augmented Lagrangian, and its gradient."""
        factors, angles = self._split(point)
        powers, received = self._powers(factors, angles)
        pulls, roots = self._pulls(powers)
        slopes = self.sides_transposed @ np.concatenate([pulls / roots[0], -pulls / roots[1]])
        parts = received.view(np.float32).reshape(self.n_powers, -1)
        parts *= slopes[: self.n_powers, None].astype(np.float32)
        gradient = np.empty_like(point)
        on_factors = gradient[: len(point) - len(angles)].view(self.dtype).reshape(factors.shape)
        for block, s in enumerate(self.slices):
            np.subtract(factors[block], self.adjoints[s] @ received[block], out=on_factors[block])
        turning = self.upper * np.sin(2 * angles) / (2 * self.reach)
        gradient[len(point) - len(angles) :] = -slopes[self.n_powers :] * turning
        return (abs2(factors).sum(dtype=float) + pulls @ (pulls / self.penalties)) / 2, gradient

    def _round(self, stop: float) -> float:
        """Descend, update the multipliers, and estimate the relative gap."""
        point = np.concatenate([self.factors.view(np.float32).ravel(), self.angles * self.reach])
        self.factors, self.angles = self._split(_descend(self._evaluate, point.astype("f4"), stop))
        self.descended = clock.now()
        powers, _ = self._powers(self.factors, self.angles)
        self.forces, roots = self._pulls(powers)
        y = self.forces / roots.max(axis=0)
        prices = self.transposed @ y
        load = self._grow(prices[: self.n_powers].reshape(len(self.slices), -1))
        prices = prices[self.n_powers :]
        self.angles = np.arcsin(np.abs(np.sin(self.angles))).clip(
            _LEAST_ANGLE * (prices > 0), np.pi / 2 - _LEAST_ANGLE * (prices < 0)
        )
        bound = (self.program.rhs @ y - self.upper @ np.maximum(prices, 0)) / load
        if bound > self.bound or not self.bound:
            self.bound, self.best_y = max(bound, 0.0), y / load
        self.alpha = powers[self.n_powers :]
        return self._gap(powers, y / load)

    def _gap(self, powers: Array, y: Array) -> float:
        """It scales and patches X to meet the demands, and adds what the other rows still lack."""
        program, cost = self.program, abs2(self.factors).sum(dtype=float)
        demands = slice(program.n_demand_rows)
        quadratic = self.matrix @ np.concatenate([powers[: self.n_powers], 0 * self.alpha])
        wanted = program.rhs - (self.matrix @ powers - quadratic)
        self.scale, self.patches = 1.0, np.zeros(0)
        if self.patch_terms is not None:
            weights = self.patch_terms[2]
            self.scale, self.patches = covering(
                cost, quadratic[demands] / weights, wanted[demands] / weights
            )
        lacks = wanted - self.scale * quadratic
        lacks = np.where(program.equal, np.abs(lacks), lacks)[len(self.patches) :]
        sizes = (self.sides @ powers + self.offsets).reshape(2, -1).max(axis=0)[len(self.patches) :]
        worst = (lacks / (sizes + 1e-30)).max(initial=0)
        cost = self.scale * cost + self.patches.sum() + 1e-300
        priced = np.abs(y[len(self.patches) :]) @ np.maximum(lacks, 0) / cost
        return 1 - self.bound / cost + max(worst / _LENIENCE, priced)

    def _patched_factors(self) -> Array:
        factors = np.sqrt(self.scale) * self.factors.astype(self.program.vectors.dtype)
        if self.patch_terms is None:
            return factors
        blocks, columns, _ = self.patch_terms
        parts = [
            patched(
                factor,
                self.program.vectors[s][columns],
                self.patches / self.lengths * (blocks == block),
            )
            for block, (s, factor) in enumerate(zip(self.slices, factors))
        ]
        rank = max(part.shape[1] for part in parts)
        return np.stack([np.pad(part, ((0, 0), (0, rank - part.shape[1]))) for part in parts])

    def _grow(self, loads: Array) -> float:
        """The largest eigenvalue of any block's Y. V gains the overloaded directions it lacks."""
        n_blocks, n, rank = self.factors.shape
        added, largest = np.zeros((n_blocks, n, min(2, n - rank)), self.dtype), 1e-30
        for block, (s, load) in enumerate(zip(self.slices, loads)):
            rows, load = self.vectors[s][load != 0], load[load != 0].astype(np.float32)
            # No more than twice the rank can lie mostly in the span of V.
            top = max(n - 2 * rank - 2, 0), n - 1
            values, vectors = linalg.eigh(
                (adjoint(rows) * load) @ rows, subset_by_index=top, check_finite=False
            )
            largest, overloaded = max(largest, values[-1]), vectors[:, values > 1][:, ::-1]
            span = np.linalg.qr(self.factors[block])[0]
            missing = overloaded[:, abs2(adjoint(span) @ overloaded).sum(axis=0) < 0.5]
            added[block, :, : missing.shape[1]] = missing[:, : added.shape[2]]
        if added.any():
            size = 0.1 * np.sqrt(abs2(self.factors).sum() / (rank * n_blocks))
            self.factors = np.concatenate([self.factors, size * added], axis=2, dtype=self.dtype)
        return float(largest)

    def solve(self, tolerance: float, pace: Pace) -> ScaledSolution:
        update = 0.0  # the seconds that a round takes after its descent
        for _ in range(min(_MAX_ROUNDS, pace.max_iterations)):
            gap = self._round(clock.now() + pace.control.time_left() - update / 2)
            update = clock.now() - self.descended
            if gap <= tolerance or pace.is_over(2 * update):
                break
        return self.program.solution(
            self._patched_factors(), self.alpha, self.best_y, gap <= tolerance
        )
