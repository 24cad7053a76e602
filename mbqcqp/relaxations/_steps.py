"""Pieces that the two interior-point methods share."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from mbqcqp._limits import MAX_WORKSPACE_BYTES
from mbqcqp._validation import Array

# A Newton matrix that rounding has made indefinite gets these shares of its diagonal added.
_RIDGES = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)


def check_workspace(n_bytes: float, what: str, remedy: str) -> None:
    if n_bytes > MAX_WORKSPACE_BYTES:
        raise ValueError(
            f"{what} would need about {n_bytes / 2**30:,.0f} GiB; the limit is "
            f"{MAX_WORKSPACE_BYTES // 2**30} GiB. {remedy}"
        )


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle."""
    factor, failed = get_lapack_funcs("potrf", (matrix,))(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return factor


def newton_cholesky(matrix: Array) -> Array:
    diagonal = matrix.diagonal().copy()
    for ridge in _RIDGES:
        if ridge:
            np.fill_diagonal(matrix, diagonal * (1 + ridge))
        try:
            return cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the Newton matrix is singular")


def orthant_step(values: Array, change: Array) -> float:
    """The step at which a positive vector first touches zero."""
    return -1 / min(float((change / values).min(initial=0)), -1e-30)


def cone_step(change: Array) -> float:
    """The step at which ``I + step * change`` becomes singular, to single precision."""
    is_complex = np.iscomplexobj(change)
    change = change.astype(np.complex64 if is_complex else np.float32, order="F")
    solver = get_lapack_funcs("heevx" if is_complex else "syevx", (change,))
    values, *_, failed = solver(change, compute_v=0, range="I", lower=1, il=1, iu=1, overwrite_a=1)
    if failed or not np.isfinite(values[0]):
        raise np.linalg.LinAlgError("the step is not finite")
    return -1 / min(float(values[0]), -1e-30)
