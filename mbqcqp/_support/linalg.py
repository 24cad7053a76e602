"""Small array operations that several stages share."""

import functools

import numpy as np
from scipy.linalg import blas, lapack

from mbqcqp._support.validation import Array, read_only

EPSILON = float(np.finfo(float).eps)


def abs2(array: Array) -> Array:
    if array.dtype.kind != "c":
        return array * array
    real, imaginary = array.real, array.imag
    return real * real + imaginary * imaginary


def all_finite(array: Array) -> bool:
    return np.count_nonzero(np.isfinite(array)) == array.size


def adjoint(array: Array) -> Array:
    return array.conj().swapaxes(-1, -2)


def lower_gram(rows: Array) -> Array:
    """The lower triangle of rows @ rows^H, at half the cost of the product. The rest is zero."""
    if rows.dtype.kind == "c":
        return blas.zherk(1.0, rows.T, trans=2).T
    return blas.dsyrk(1.0, rows.T, trans=1).T


def gram_factor(rows: Array, shift: float) -> Array:
    """The lower triangular L with L L^H = rows^H rows + shift I. It may raise LinAlgError."""
    herk, potrf = (
        (blas.zherk, lapack.zpotrf) if rows.dtype.kind == "c" else (blas.dsyrk, lapack.dpotrf)
    )
    # LAPACK reads the transposes, so its upper triangles are the lower ones here.
    n = rows.shape[1]
    gram = herk(1.0, rows.T) if len(rows) else np.zeros((n, n), rows.dtype, order="F")
    gram.T.reshape(-1)[:: n + 1] += shift
    factor, has_failed = potrf(gram, clean=0, overwrite_a=1)
    if has_failed or not factor[-1, -1].real > 0:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor.T


def thin_qr(columns: Array) -> tuple[Array, Array]:
    """The QR factors of a tall matrix, which it may overwrite. SciPy's own checks take longer."""
    geqrf, orgqr = (
        (lapack.zgeqrf, lapack.zungqr)
        if columns.dtype.kind == "c"
        else (lapack.dgeqrf, lapack.dorgqr)
    )
    options = {"lwork": 32 * columns.shape[1], "overwrite_a": 1}
    packed, scales, *_ = geqrf(columns, **options)
    triangle = np.triu(packed[: columns.shape[1]])
    return orgqr(packed, scales, **options)[0], triangle


def over_factor(rows: Array, lower: Array, *, is_adjoint: bool) -> Array:
    """rows @ L^-1, or rows @ L^-H, for a lower triangular L."""
    trsm = blas.ztrsm if rows.dtype.kind == "c" else blas.dtrsm
    return trsm(1.0, lower.T, rows.T, trans_a=2 * is_adjoint).T


def repeated(array: Array, count: int) -> Array:
    """The first slice so many times, as ``np.broadcast_to`` gives it, without its overhead."""
    first = read_only(np.ascontiguousarray(array[:1]))
    return np.ndarray((count, *first.shape[1:]), first.dtype, first, 0, (0, *first.strides[1:]))


def clipped_factor(matrices: Array) -> Array:
    """L with L L^H the semidefinite part of each matrix, strongest column first."""
    values, vectors = np.linalg.eigh((matrices + adjoint(matrices)) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])[..., ::-1]


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool) -> Array:
    """Unit-variance entries, circularly symmetric when complex."""
    if not is_complex:
        return rng.standard_normal(shape)
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * 0.5**0.5


@functools.lru_cache(maxsize=32)
def fixed_noise(shape: tuple[int, ...], is_complex: bool) -> Array:
    """The same draw every time, for methods whose answers must not depend on a seed."""
    return read_only(standard_normal(np.random.default_rng(0), shape, is_complex))


def smallest(values: Array, counts: Array) -> Array:
    """Mask of the ``counts[i]`` smallest entries of each row, ties to the lowest index."""
    return values.argsort(axis=1, kind="stable").argsort(axis=1) < counts[:, None]


def stream_powers(rows: Array, beams: Array) -> Array:
    """|rows[q, i] @ beams[q, s]|^2, (D, Q, G), for rows (1 or Q, D, R, n) and beams (Q, G, n)."""
    n_slices, n_demands, rank, dimension = rows.shape
    if rank > 1 and not rows.flags.c_contiguous:  # stacking them would take a copy
        received = rows @ beams.reshape(n_slices, 1, -1, dimension).swapaxes(2, 3)
        return abs2(received).sum(axis=2).swapaxes(0, 1).reshape(n_demands, *beams.shape[:2])
    stacked = rows.reshape(n_slices, n_demands * rank, dimension)
    if n_slices == 1:
        received = stacked[0].dot(beams.reshape(-1, dimension).T)
    else:
        received = (stacked @ beams.swapaxes(1, 2)).swapaxes(0, 1)
    powers = abs2(received).reshape(n_demands, rank, *beams.shape[:2])
    return powers[:, 0] if rank == 1 else powers.sum(axis=1)


def real_rows(rows: Array) -> Array:
    """Rows (..., R, n) as real rows (..., 2 R, 2 n) that give the same powers on real views."""
    if rows.dtype.kind != "c":
        return rows
    conjugates = rows.conj()
    both = np.concatenate([conjugates, 1j * conjugates], axis=-2)
    return np.ascontiguousarray(both).view(rows.real.dtype)


def number_alike(items: Array) -> Array:
    """One number for each distinct item along the first axis, in the order first seen."""
    if len(items) == 1:
        return np.zeros(1, dtype=np.int64)
    seen: dict[bytes, int] = {}
    # Adding zero turns -0.0 into 0.0.
    return np.array([seen.setdefault((item + 0).tobytes(), len(seen)) for item in items], np.int64)


def stack_padded(matrices: list[Array]) -> Array:
    """Matrices stacked along a new axis in C order, filled up with zeros to one shape."""
    if len(matrices) == 1 and matrices[0].shape[1]:
        return np.ascontiguousarray(matrices[0][None])
    n_rows, n_columns = np.max([matrix.shape for matrix in matrices], axis=0)
    stack = np.zeros((len(matrices), n_rows, max(n_columns, 1)), matrices[0].dtype)
    for page, matrix in zip(stack, matrices):
        page[: len(matrix), : matrix.shape[1]] = matrix
    return stack


def run_starts(keys: Array, n_keys: int) -> Array:
    """Where each key's run begins once the keys are sorted, and where the last one ends."""
    starts = np.zeros(n_keys + 1, dtype=np.int64)
    np.bincount(keys, minlength=n_keys).cumsum(out=starts[1:])
    return starts


@functools.lru_cache(maxsize=8)
def fixed_probe(shape: tuple[int, ...]) -> Array:
    """Numbers between 1 and 2 with no pattern, the same every time."""
    return read_only(1 + np.random.default_rng(0).random(shape))


def in_own_span(rows: Array) -> Array:
    """Rows with the same inner products, and no more columns than there are rows."""
    if len(rows) >= rows.shape[1]:
        return rows
    return adjoint(np.asarray(np.linalg.qr(adjoint(rows), mode="r")))
