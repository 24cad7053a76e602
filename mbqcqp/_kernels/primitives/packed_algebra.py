"""Dense algebra on matrices of packs. Hermitian matrices are stored whole."""

from typing import Any

from mbqcqp._kernels.compiling import inlined, part
from mbqcqp._kernels.primitives.packs import anywhere, as_complex, conjugate, real, sqrt, where
from mbqcqp._support.validation import Array

# A pivot below this share of its diagonal entry is rounding noise.
_LOST_PIVOT = 1e-15
# After so many trials the step is below 1e-9.
_MOST_TRIALS = 30


@inlined
def inner(a: Array, i: int, b: Array, j: int, first: int, last: int) -> Any:
    """Row i of a times the adjoint of row j of b, over these columns."""
    total = as_complex(0)
    for k in range(first, last):
        total += a[i, k] * conjugate(b[j, k])
    return total


@part
def times_adjoint(out: Array, a: Array, b: Array, n_rows: int) -> None:
    """The first rows of out = a @ b^H, for a square b."""
    for i in range(n_rows):
        for j in range(len(b)):
            out[i, j] = inner(a, i, b, j, 0, len(b))


@part
def gram(out: Array, a: Array, b: Array, n_rows: int) -> None:
    """out = a @ b^H for their first rows, where that is Hermitian."""
    for i in range(n_rows):
        for j in range(i + 1):
            entry = inner(a, i, b, j, 0, a.shape[1])
            out[j, i], out[i, j] = conjugate(entry), entry


@part
def subtract_product(out: Array, a: Array, b: Array) -> None:
    """out -= (a @ b + b @ a) / 2"""
    for i in range(len(a)):
        for j in range(i + 1):
            total = as_complex(0)
            for k in range(len(a)):
                total += a[i, k] * conjugate(b[j, k]) + b[i, k] * conjugate(a[j, k])
            entry = out[i, j] - 0.5 * total
            out[j, i], out[i, j] = conjugate(entry), entry


@part
def cholesky(factor: Array, base: Array, change: Array, step: Any) -> Any:
    """Factorise base + step * change, and tell where it is definite. The diagonal is inverted."""
    pivot = real(1)
    for j in range(len(base)):
        pivot = real(base[j, j] + step * change[j, j] - inner(factor, j, factor, j, 0, j))
        inverse = 1 / sqrt(pivot)  # a failure leaves NaN in all that follows
        factor[j, j] = as_complex(inverse)
        for i in range(j + 1, len(base)):
            entry = base[i, j] + step * change[i, j] - inner(factor, i, factor, j, 0, j)
            factor[i, j] = entry * inverse
    return pivot > 0


@part
def definite_step(base: Array, change: Array, step: Any, shrink: float, trial: Array) -> Any:
    """A step up to the one given that keeps the matrix definite, or zero."""
    for _ in range(_MOST_TRIALS):
        failed = (step > 0) * (1 - cholesky(trial, base, change, step))
        if not anywhere(failed):
            return step
        step = where(failed, step * shrink, step)
        shrink = max(shrink - 0.07, 0.4)
    return where(failed, 0, step)


@part
def whiten_rows(rows: Array, n_rows: int, factor: Array) -> None:
    """rows = rows @ L^-H, for what `cholesky` left."""
    for j in range(len(factor)):
        for i in range(n_rows):
            rows[i, j] = (rows[i, j] - inner(rows, i, factor, j, 0, j)) * real(factor[j, j])


@part
def colour(matrix: Array, factor: Array, spare: Array) -> None:
    """matrix = L^H @ matrix @ L, for what `cholesky` left. It spoils the factor."""
    n = len(matrix)
    for i in range(n):
        factor[i, i] = as_complex(1 / real(factor[i, i]))
        for j in range(i):
            factor[j, i] = conjugate(factor[i, j])
    for i in range(n):
        for j in range(i, n):
            spare[i, j] = inner(factor, i, matrix, j, i, n)
    for i in range(n):
        for j in range(i, n):
            entry = inner(spare, i, factor, j, j, n)
            matrix[j, i], matrix[i, j] = conjugate(entry), entry
        matrix[i, i] = as_complex(real(matrix[i, i]))


@part
def factorise_real(matrix: Array, order: int) -> None:
    """Cholesky's method in place. A row that is zero or depends on earlier ones is left out."""
    for j in range(order):
        inverse = real(0)
        for i in range(j, order):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            if i == j:
                inverse = where(entry > _LOST_PIVOT * matrix[j, j], 1 / sqrt(entry), 0)
            matrix[i, j] = inverse if i == j else entry * inverse


@part
def solve_real(factor: Array, order: int, vector: Array) -> None:
    for i in range(order):
        entry = vector[i]
        for k in range(i):
            entry -= factor[i, k] * vector[k]
        vector[i] = entry * factor[i, i]
    for i in range(order - 1, -1, -1):
        entry = vector[i] = vector[i] * factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * entry
