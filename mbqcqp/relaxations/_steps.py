"""Pieces that the relaxation's methods share."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from mbqcqp._support.limits import MAX_WORKSPACE_BYTES
from mbqcqp._support.validation import Array


def check_workspace(n_bytes: float, what: str, remedy: str) -> None:
    if n_bytes > MAX_WORKSPACE_BYTES:
        raise ValueError(
            f"{what} would need about {n_bytes / 2**30:,.0f} GiB; the limit is "
            f"{MAX_WORKSPACE_BYTES // 2**30} GiB. {remedy}"
        )


def largest_eigenvalue(matrix: Array) -> float:
    """From the lower triangle, in the matrix's own precision."""
    solver = get_lapack_funcs("heev" if np.iscomplexobj(matrix) else "syev", (matrix,))
    values, _, failed = solver(matrix, compute_v=0, lower=1)
    if failed or not np.isfinite(values[-1]):
        raise np.linalg.LinAlgError("the eigenvalues are not finite")
    return float(values[-1])
