"""From the arguments of ``with_cap``, ``with_floor`` and ``with_constraint`` to constraints."""

import math
from typing import Any, NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON, adjoint
from mbqcqp._support.memory import check_memory
from mbqcqp._support.validation import (
    Array,
    as_finite,
    as_indices,
    as_real,
    semidefinite_factors,
    spread_over,
)
from mbqcqp.formulation._constraints import Constraints

# The asymmetry that single-precision data can have from rounding alone.
_SKEW_TOLERANCE = 1e-5

# What a solve takes for each entry of a constraint's vectors.
_BYTES_AN_ENTRY = 130


class Scope(NamedTuple):
    """The beams that new constraints count."""

    slots: Array
    n_slots: int
    per_slot: bool
    stream_weights: Array | None
    is_complex: bool


def as_stream_weights(method: str, value: Any, n_streams: int) -> Array | None:
    """One weight a stream, or None if every stream counts once."""
    if value is None:
        return None
    weights = as_real("stream_weights", value)
    if weights.size != n_streams or weights.size not in (*weights.shape, 1):
        raise ValueError(
            f"{method}: stream_weights has shape {weights.shape}, but a slot has {n_streams} "
            f"stream{'s' * (n_streams > 1)}. Give one weight a stream, and call with_streams first."
        )
    if not weights.any():
        raise ValueError(f"{method}: stream_weights is all zero, so nothing counts. Leave it out.")
    return None if (weights == 1).all() else weights.ravel()


def _as_stack(method: str, name: str, value: Any, n_slots: int, n_antennas: int) -> Array:
    given = as_finite(name, value)
    stack = given.reshape((1,) * (3 - given.ndim) + given.shape)
    rows = n_antennas if name == "matrix" else "J"
    if (
        stack.ndim != 3
        or stack.size == 0
        or stack.shape[0] not in (1, n_slots)
        or stack.shape[2] != n_antennas
        or rows not in ("J", stack.shape[1])
    ):
        raise ValueError(
            f"{method}: {name} has shape {given.shape}. With {n_antennas} antennas it must be "
            f"({rows}, {n_antennas}), or ({n_slots}, {rows}, {n_antennas}) to differ by slot."
        )
    return stack


def counted_vectors(
    method: str, antennas: Any, vectors: Any, matrix: Any, n_slots: int, n_antennas: int
) -> Array:
    """The vectors, (1 or slots, J, N), whose received powers a cap or a floor counts."""
    if sum(argument is not None for argument in (antennas, vectors, matrix)) > 1:
        raise ValueError(f"{method} takes only one of antennas, vectors and matrix.")
    if matrix is not None:
        stack = _as_stack(method, "matrix", matrix, n_slots, n_antennas)
        try:
            return semidefinite_factors("matrix", stack, "slot").swapaxes(1, 2)
        except ValueError as error:
            hint = " For an indefinite matrix, use with_constraint." * ("negative" in str(error))
            raise ValueError(f"{error}{hint}") from None
    if vectors is not None:
        return _as_stack(method, "vectors", vectors, n_slots, n_antennas)
    return unit_vectors(method, as_indices("antennas", antennas, n_antennas), n_antennas)


def unit_vectors(name: str, antennas: Array, n_antennas: int) -> Array:
    """The vectors, (1, J, N), that count the powers of some antennas."""
    shape = (1, len(antennas), n_antennas)
    check_memory(
        _BYTES_AN_ENTRY * math.prod(shape),
        f"{name} on {len(antennas):,} antennas",
        "Use fewer antennas.",
    )
    vectors = np.zeros(shape)
    vectors[0, np.arange(len(antennas)), antennas] = 1
    return vectors


def signed_vectors(
    matrix: Any, n_slots: int, n_antennas: int, is_complex: bool
) -> tuple[Array, Array]:
    """Vectors (1 or slots, J, N) and signs (1 or slots, J) whose terms add up to each matrix."""
    stack = _as_stack("with_constraint", "matrix", matrix, n_slots, n_antennas)
    sizes = np.abs(stack).max(axis=(1, 2), keepdims=True)
    if (np.abs(stack - adjoint(stack)) > _SKEW_TOLERANCE * sizes).any():
        raise ValueError("with_constraint: matrix is not Hermitian. Check for a missing conjugate.")
    stack = (stack + adjoint(stack)) / 2
    values, vectors = np.linalg.eigh(stack if is_complex else stack.real)
    values[np.abs(values) <= 4 * EPSILON * n_antennas * sizes[:, 0]] = 0
    used = values.any(axis=0)
    if not used.any():
        raise ValueError("with_constraint: matrix counts nothing of the beams. Leave it out.")
    scaled = vectors * np.sqrt(np.abs(values))[:, None]
    return scaled.swapaxes(1, 2)[:, used], np.sign(values[:, used])


def add_constraints(
    present: Constraints,
    name: str,
    limits: Array,
    vectors: Array,
    signs: Array | float,
    scope: Scope,
    *,
    separately: bool = False,
) -> Constraints:
    """Add ``sum of signs * |vectors^H w|^2 <= limits``. The limits came from argument ``name``."""
    n_vectors = vectors.shape[1]
    shape = (len(scope.slots),) * scope.per_slot + (n_vectors,) * separately
    try:
        limits = spread_over(limits, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {limits.shape}, but with per_slot={scope.per_slot} and "
            f"separately={separately} the caps have shape {shape}. Give one value or one a cap."
        ) from None
    rows = np.arange(limits.size).reshape(-1, n_vectors if separately else 1, 1)
    if scope.is_complex or not np.iscomplexobj(vectors):
        terms = vectors[:, :, None]
    else:  # A real beam's power along a complex vector is that along its two parts.
        terms = np.stack([vectors.real, vectors.imag], axis=2)
    signs, slots = np.asarray(signs)[..., None], scope.slots[:, None, None]
    return present.extended(terms, signs, rows, slots, limits, scope.n_slots, scope.stream_weights)
