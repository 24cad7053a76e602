"""The constraints of a slot's relaxation in the exact solver, for a pack of problems.

With W = [[X, w], [w^H, 1]], vector 0 is the last axis and the others are the members' adjoints.
There is a row ``v W v^H`` for each vector, and then three rows ``2 Re(t v W v_0^H)`` for each of
the first members, which are those with cuts. A row that a problem lacks is zero.
"""

from typing import NamedTuple

from mbqcqp._kernels.compiling import part
from mbqcqp._kernels.primitives.packed_algebra import gram, inner, times_adjoint
from mbqcqp._kernels.primitives.packs import as_complex, conjugate, real
from mbqcqp._support.validation import Array

CUTS = 3


class Rows(NamedTuple):
    vectors: Array
    turns: Array  # (members, 3): the t of each cut
    n_vectors: int
    n_cut: int
    wide: Array  # scratch of the vectors' shape


@part
def add_values(rows: Rows, matrix: Array, scale: float, out: Array) -> None:
    """out += scale * tr(A_r matrix) for every row. It leaves vectors @ matrix in ``wide``."""
    vectors, turns, n_vectors, n_cut, wide = rows
    times_adjoint(wide, vectors, matrix, n_vectors)
    for k in range(n_vectors):
        out[k] += scale * real(inner(wide, k, vectors, k, 0, len(matrix)))
    for k in range(n_cut):
        amplitude = 2 * scale * inner(wide, k + 1, vectors, 0, 0, len(matrix))
        for cut in range(CUTS):
            out[n_vectors + CUTS * k + cut] += real(turns[k, cut] * amplitude)


@part
def subtracted(rows: Rows, y: Array, out: Array) -> None:
    """out = -sum_r y_r A_r"""
    vectors, turns, n_vectors, n_cut, wide = rows
    for k in range(n_vectors):
        for j in range(len(out)):
            wide[k, j] = y[k] * vectors[k, j]
    for k in range(n_cut):
        pull = as_complex(0)
        for cut in range(CUTS):
            pull += y[n_vectors + CUTS * k + cut] * turns[k, cut]
        for j in range(len(out)):
            wide[0, j] += pull * vectors[k + 1, j]
            wide[k + 1, j] += conjugate(pull) * vectors[0, j]
    for i in range(len(out)):
        for j in range(i + 1):
            entry = as_complex(0)
            for k in range(n_vectors):
                entry -= conjugate(vectors[k, i]) * wide[k, j]
            out[j, i], out[i, j] = conjugate(entry), entry
        out[i, i] = as_complex(real(out[i, i]))


@part
def newton_matrix(rows: Rows, grams: Array, out: Array) -> None:
    """The lower triangle of Re tr(A_r M A_c), straight after `add_values` of that M."""
    vectors, turns, n_vectors, n_cut, wide = rows
    p, r = grams[0], grams[1]
    gram(p, wide, vectors, n_vectors)
    gram(r, vectors, vectors, n_vectors)
    for i in range(n_vectors):
        for j in range(i + 1):
            out[i, j] = real(p[i, j] * r[j, i])
    for k in range(1, n_cut + 1):
        first = n_vectors + CUTS * (k - 1)
        for j in range(n_vectors):
            shared = p[k, j] * r[j, 0] + p[j, 0] * r[k, j]
            for cut in range(CUTS):
                out[first + cut, j] = real(turns[k - 1, cut] * shared)
        for j in range(1, k + 1):
            alike = p[k, 0] * r[j, 0] + p[j, 0] * r[k, 0]
            opposed = p[k, j] * real(r[0, 0]) + real(p[0, 0]) * r[k, j]
            for other in range(CUTS):
                turn, column = turns[j - 1, other], n_vectors + CUTS * (j - 1) + other
                shared = turn * alike + conjugate(turn) * opposed
                for cut in range(CUTS):
                    out[first + cut, column] = real(turns[k - 1, cut] * shared)
