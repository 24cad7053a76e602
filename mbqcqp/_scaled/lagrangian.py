"""The method of multipliers on thin factors V of X = V V^H, in single precision.

    minimise  sum_b |V_b|^2   subject to   matrix @ (powers, alpha) >= rhs,   0 <= alpha <= upper

Each round lowers the augmented Lagrangian by quasi-Newton steps, and then updates the rows' forces
(Burer and Monteiro, "A nonlinear programming algorithm for solving semidefinite programs via
low-rank factorization", 2003). A row with powers P that help it and N that hinder it is taken as
sqrt(P) >= sqrt(N), which is nearly linear in V. The fractions are ``upper * sin(angle)^2``, so that
nothing has bounds. For phase-only beams, the rows of each V_b are kept at one length. A step costs
time and memory in proportion to vectors times dimension times rank.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbqcqp._support import lbfgs
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array

# A round takes this multiple of the root of the deepest null's load in steps, within the limits.
_STEPS_A_ROOT, _STEP_LIMITS = 4.0, (20, 80)
# Interference can call for multipliers that are thousands of times those of the noise alone. A
# penalty of this multiple of its multiplier lets that grow geometrically. Single precision allows
# it to reach the second multiple of its first value.
_FOLLOWING, _MOST_FIRMING = 2.5, 1e7
# An angle this near a bound is moved off it if its price asks, since its gradient vanishes there.
_LEAST_ANGLE = 0.05
# Among more rows than this, a round works on those that are nearest to binding: at least so many,
# and this multiple of those that have a force.
_LEAST_WATCHED, _WATCHED = 1500, 1.3


class Rows(NamedTuple):
    """The matrix has a column for each block and vector, and then one for each fraction."""

    vectors: Array  # (kinds, L, n)
    kinds: Array  # of each block
    matrix: sparse.csr_array
    rhs: Array
    equal: Array
    upper: Array

    def part(self, chosen: Array) -> "Rows":
        """Some of the rows, on the vectors that they need."""
        matrix, n_vectors = self.matrix[chosen], self.vectors.shape[1]
        n_powers = len(self.kinds) * n_vectors
        used = np.unique(matrix.indices[matrix.indices < n_powers] % n_vectors)
        columns = (np.arange(0, n_powers, n_vectors)[:, None] + used).ravel()
        matrix = matrix[:, np.append(columns, np.arange(n_powers, matrix.shape[1]))]
        vectors = self.vectors[:, used]
        return Rows(vectors, self.kinds, matrix, self.rhs[chosen], self.equal[chosen], self.upper)


def _by_kind(matrices: Array, kinds: Array, factors: Array) -> Array:
    """Each block's factor times the matrix of its kind."""
    if len(matrices) == 1:
        return matrices @ factors
    return np.stack([matrices[kind] @ one for kind, one in zip(kinds, factors)])


class _Sides:
    """The two sides of each row, and their slopes."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.n_powers = rows, len(rows.kinds) * rows.vectors.shape[1]
        halves = [rows.matrix.maximum(0), -rows.matrix.minimum(0)]
        self.matrix = sparse.csr_array(sparse.vstack(halves))
        self.offsets = np.concatenate([np.maximum(-rows.rhs, 0), np.maximum(rows.rhs, 0)])

    @functools.cached_property
    def transposed(self) -> tuple[sparse.csr_array, Array]:
        return sparse.csr_array(self.matrix.T), adjoint(self.rows.vectors).copy()

    def measure(self, factors: Array, angles: Array) -> tuple[Array, Array, Array]:
        """The roots of both sides, (2, rows), the columns' values, and the amplitudes received."""
        rows = self.rows
        received = _by_kind(rows.vectors, rows.kinds, factors)
        parts = received.view(np.float32).reshape(self.n_powers, -1)
        powers = np.concatenate(
            [np.einsum("ij,ij->i", parts, parts), rows.upper * np.sin(angles) ** 2]
        )
        return np.sqrt(self.matrix @ powers + self.offsets + 1e-30).reshape(2, -1), powers, received


def _levelled(factors: Array, used: Array) -> tuple[Array, Array]:
    """Factors (blocks, n, r) with unit rows on the entries used, and one over the rows' lengths."""
    parts = factors.view(np.float32)
    inverses = used / np.sqrt(np.einsum("bnr,bnr->bn", parts, parts) + np.float32(1e-30))
    return factors * inverses[..., None], inverses


class Lagrangian:
    def __init__(
        self, rows: Rows, factors: Array, penalty: float, used: Array | None = None
    ) -> None:
        """``used`` (blocks, n) marks the entries that must have one amplitude, if any must."""
        self.dtype = np.complex64 if np.iscomplexobj(rows.vectors) else np.float32
        self.rows = rows._replace(vectors=rows.vectors.astype(self.dtype))
        self.sides, self.factors = _Sides(self.rows), np.array(factors, self.dtype, order="C")
        self.used = None if used is None else used.astype(np.float32)
        self.angles, n_powers = np.full(len(rows.upper), np.pi / 4), self.sides.n_powers
        # An angle is measured so that it moves its demands as much as a beam does.
        on_demands = rows.matrix[np.flatnonzero(abs(rows.matrix[:, :n_powers]).sum(axis=1))]
        self.reach = np.sqrt(np.maximum(-on_demands[:, n_powers:].sum(axis=0) * rows.upper, 1e-6))
        per_unit = np.concatenate([np.ones(n_powers), rows.upper / self.reach**2])
        steepness = abs(rows.matrix).multiply(per_unit).max(axis=1).toarray().ravel()
        self.penalties = penalty / (steepness + (steepness == 0))
        self.forces, self.n_steps = np.zeros(len(rows.rhs)), _STEP_LIMITS[0]
        self.most_penalties = _MOST_FIRMING * self.penalties
        self.factors = self._split(self._point())[0]
        self.roots, self.powers, _ = self.sides.measure(self.factors, self.angles)

    def _point(self) -> Array:
        """The factors, each block's length if the amplitudes are equal, and the angles."""
        lengths = np.zeros(0) if self.used is None else np.sqrt(abs2(self.factors).sum(axis=(1, 2)))
        parts = self.factors.view(np.float32).ravel(), lengths, self.angles * self.reach
        return np.concatenate(parts, dtype=np.float32)

    def _split(self, point: Array) -> tuple[Array, Array]:
        cut, end = self.factors.view(np.float32).size, len(point) - len(self.reach)
        factors = point[:cut].view(self.dtype).reshape(self.factors.shape)
        if self.used is not None:
            amplitudes = point[cut:end] / np.sqrt(np.maximum(self.used.sum(axis=1), 1))
            factors = _levelled(factors, self.used)[0] * amplitudes[:, None, None]
        return factors, point[end:] / self.reach

    def _along_levels(self, point: Array, slopes: Array) -> tuple[Array, Array]:
        """The gradient in the free factors and in the lengths, from that in the levelled ones."""
        assert self.used is not None
        cut, roots = slopes.view(np.float32).size, np.sqrt(np.maximum(self.used.sum(axis=1), 1))
        units, inverses = _levelled(point[:cut].view(self.dtype).reshape(slopes.shape), self.used)
        radial = np.einsum("bnr,bnr->bn", units.view(np.float32), slopes.view(np.float32))
        shares = inverses * (point[cut : cut + len(roots)] / roots)[:, None]
        return (slopes - units * radial[..., None]) * shares[..., None], radial.sum(axis=1) / roots

    def _evaluate(self, sides: _Sides, watched: Array | slice, point: Array) -> tuple[float, Array]:
        """Half the augmented Lagrangian, and its gradient."""
        rows = sides.rows
        (transposed, adjoints) = sides.transposed
        (factors, angles) = self._split(point)
        roots, _, received = sides.measure(factors, angles)
        pulls = self._pulls(roots, watched)
        slopes = transposed @ np.concatenate([pulls / roots[0], -pulls / roots[1]])
        parts = received.view(np.float32).reshape(sides.n_powers, -1)
        parts *= slopes[: sides.n_powers, None].astype(np.float32)
        on_factors = factors - _by_kind(adjoints, rows.kinds, received)
        on_lengths = np.zeros(0)
        if self.used is not None:
            on_factors, on_lengths = self._along_levels(point, on_factors)
        on_angles = -slopes[sides.n_powers :] * rows.upper * np.sin(2 * angles) / (2 * self.reach)
        value = abs2(factors).sum(dtype=float) + pulls @ (pulls / self.penalties[watched])
        gradient = on_factors.view(np.float32).ravel(), on_lengths, on_angles
        return value / 2, np.concatenate(gradient, dtype=np.float32)

    def _pulls(self, roots: Array, watched: Array | slice) -> Array:
        """The rows' forces after an update."""
        pulls = self.forces[watched] - self.penalties[watched] * (roots[0] - roots[1])
        return np.where(self.rows.equal[watched], pulls, np.maximum(pulls, 0))

    def _watched(self) -> tuple[_Sides, Array | slice]:
        count = int(max(_LEAST_WATCHED, _WATCHED * np.count_nonzero(self.forces)))
        if 2 * count > len(self.forces):
            return self.sides, slice(None)
        rooms = np.where(self.rows.equal | (self.forces != 0), 0, self.roots[0] / self.roots[1])
        watched = np.sort(np.argpartition(rooms, count)[:count])
        return _Sides(self.rows.part(watched)), watched

    def _follow(self, y: Array) -> None:
        """Suit the next round's penalties and length to the multipliers."""
        self.penalties = np.clip(_FOLLOWING * np.abs(y), self.penalties, self.most_penalties)
        load = -(y @ self.rows.matrix)[: self.sides.n_powers].min(initial=0)
        self.n_steps = int(np.clip(_STEPS_A_ROOT * load**0.5, *_STEP_LIMITS))

    def round(self, stop: float) -> Array:
        """Descend until the clock reads ``stop``, update the forces, and return the multipliers."""
        evaluate = functools.partial(self._evaluate, *self._watched())
        point = lbfgs.descend(evaluate, self._point(), self.n_steps, stop)
        self.factors, self.angles = self._split(point)
        self.roots, self.powers, _ = self.sides.measure(self.factors, self.angles)
        self.forces = self._pulls(self.roots, slice(None))
        y = self.forces / self.roots.max(axis=0)
        if self.used is not None:
            self._follow(y)
        if len(self.angles):
            prices = (y @ self.rows.matrix)[self.sides.n_powers :]
            self.angles = np.arcsin(np.abs(np.sin(self.angles))).clip(
                _LEAST_ANGLE * (prices > 0), np.pi / 2 - _LEAST_ANGLE * (prices < 0)
            )
        return y
