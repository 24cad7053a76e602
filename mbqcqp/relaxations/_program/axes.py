"""Coordinates in which n of a program's vectors are the axes, so that their rows need no products.

With those vectors as the rows of B, the block is B X B^H and its cost is (B B^H)^-1. It pays where
the vectors are not many more than the dimensions, as with groups on a large array.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array

_LEAST_DIMENSION, _MOST_VECTORS_A_DIMENSION = 24, 1.8
# The change of coordinates costs the square of its condition number in accuracy.
_WORST_CONDITION = 300.0


class Axes(NamedTuple):
    vectors: Array  # (1, L, n), the axes first
    places: Array  # where each of the program's vectors went
    costs: Array  # the cost and its inverse
    inverse: Array  # of B


def find_axes(vectors: Array) -> Axes | None:
    n_slices, n_vectors, n = vectors.shape
    if n_slices > 1 or n < _LEAST_DIMENSION or not n <= n_vectors <= _MOST_VECTORS_A_DIMENSION * n:
        return None
    order = np.roll(np.arange(n_vectors), n)
    if n < n_vectors and not np.array_equal(vectors[0, -n:], np.eye(n)):
        order = linalg.qr(vectors[0].T, mode="r", pivoting=True, check_finite=False)[1]
    basis = vectors[0, order[:n]]
    gram = basis @ adjoint(basis)
    values = np.linalg.eigvalsh(gram)
    if not values[-1] < _WORST_CONDITION**2 * values[0]:
        return None
    inverse = np.linalg.inv(basis)
    costs = np.array([adjoint(inverse) @ inverse, gram])
    moved = np.vstack([np.eye(n), vectors[0, order[n:]] @ inverse])
    return Axes(moved[None], np.argsort(order), (costs + adjoint(costs)) / 2, inverse)
