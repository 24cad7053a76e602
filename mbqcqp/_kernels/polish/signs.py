"""The best real beam for some users, by branch-and-bound on the signs that they receive.

    minimise  |w|^2   subject to   |rows[i] @ w| >= levels[i],   limits @ w >= bounds

With some signs fixed it is a least-distance problem. The search goes depth first, and fixes the
sign of the user who is furthest from being served. Few of the 2^m patterns are ever visited.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel
from mbqcqp._kernels.polish import least_distance
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array


class Work(NamedTuple):
    normals: Array  # the limits, and then the users whose signs are fixed
    by_row: Array  # (3, rows): right-hand sides, give and multipliers
    equal: Array
    is_second: Array  # (m,), whether both signs have been tried at that depth
    beam: Array


def workspace(limits: Array, bounds: Array, n_users: int) -> tuple[Work, least_distance.Work]:
    n_rows, n = len(limits) + n_users, limits.shape[1]
    work = Work(
        np.empty((n_rows, n)),
        np.zeros((3, n_rows)),
        np.zeros(n_rows, bool),
        np.zeros(n_users, bool),
        np.zeros(n),
    )
    work.normals[: len(limits)], work.by_row[0, : len(limits)] = limits, bounds
    work.by_row[1] = least_distance.LEAST_GIVE
    return work, least_distance.workspace(n_rows, n, 0)


@kernel
def search(
    rows: Array,
    levels: Array,
    best: Array,
    ceiling: float,
    n_nodes: int,
    work: Work,
    inner: least_distance.Work,
) -> float:
    """The least power found below the ceiling, or the ceiling. ``best`` gets that beam.

    Rows have length one. The answer is the optimum if it took fewer than ``n_nodes`` nodes.
    """
    normals, by_row, equal, is_second, beam = work
    rhs, give, multipliers = by_row[0], by_row[1], by_row[2]
    first, depth, power = len(normals) - len(rows), 0, 0.0
    for _ in range(n_nodes):
        worst, lack, sign = -1, 0.0, 1.0
        for i in range(len(rows) if power < ceiling * (1 - 1e-7) else 0):
            amplitude = blas.dot(rows[i], beam)
            if levels[i] * (1 - 1e-9) - abs(amplitude) > lack:
                worst, lack, sign = i, levels[i] - abs(amplitude), -1.0 if amplitude < 0 else 1.0
        if worst >= 0 and depth < len(rows):
            blas.set_scaled(normals[first + depth], sign, rows[worst])
            # The beam and its negative are alike, so the first user needs one sign only.
            rhs[first + depth], is_second[depth], depth = levels[worst], depth == 0, depth + 1
        else:
            if worst < 0 and power < ceiling * (1 - 1e-7):
                ceiling = power
                blas.set_scaled(best, 1.0, beam)
            while depth and is_second[depth - 1]:
                depth -= 1
            if not depth:
                break
            blas.set_scaled(normals[first + depth - 1], -1.0, normals[first + depth - 1])
            is_second[depth - 1] = True
        count = first + depth
        multipliers[count - 1] = 1
        least_distance.begin(normals[:count], give, equal, multipliers, inner)
        outcome = least_distance.pivot(
            normals[:count], rhs[:count], give, equal, multipliers, beam, inner, 1000
        )
        power = blas.dot(beam, beam) if outcome == least_distance.SOLVED else math.inf
    return ceiling
