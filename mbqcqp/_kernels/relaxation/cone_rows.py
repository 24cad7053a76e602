"""The rows of a conic program, as the interior-point method uses them.

    minimise  sum_b tr C X_b subject to   A(X) + E alpha >= rhs,   0 <= alpha <= upper,   X_b >= 0

Each slot has G blocks and ``n_own`` rows that involve no other slot. The linking rows come last.
So the Newton matrix is an arrow: for each slot a panel of its own columns, and one corner.
"""

import functools
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# From this many terms on, a row's sum is worth vectorising.
_LONG_ROW = 12


class Rows(NamedTuple):
    """In block b, local row r is ``sum of weights[t] * v X v^H`` with v = vectors[columns[t]]."""

    vectors: Array  # (kinds, L, n)
    kinds: Array  # of each block
    starts: Array  # of the terms t of each block and local row: the slot's own, then the linking
    columns: Array
    weights: Array
    dense: Array  # (blocks, local rows, n, n) in place of the terms, if it is not empty
    n_streams: int
    n_own: int
    n_links: int
    first_link: int
    n_axes: int  # n if the first n vectors are the identity's rows, which need no products; or 0


@part
def _place(rows: Rows, block: int, local: int) -> int:
    if local < rows.n_own:
        return block // rows.n_streams * rows.n_own + local
    return rows.first_link + local - rows.n_own


@part
def add_values(
    rows: Rows, block: int, matrix: Array, scale: float, out: Array, wide: Array, loads: Array
) -> None:
    """out += scale * Re tr(A_r matrix) for every row. ``wide`` and ``loads`` are scratch."""
    vectors = rows.vectors[rows.kinds[block]]
    n_local = rows.n_own + rows.n_links
    if len(vectors) > rows.n_axes:
        blas.multiply(wide, vectors[rows.n_axes :], matrix, 1.0, 0.0)
    for j in range(rows.n_axes):
        loads[j] = matrix[j, j].real
    for j in range(rows.n_axes, len(vectors)):
        loads[j] = blas.dot(blas.flat(wide[j - rows.n_axes]), blas.flat(vectors[j]))
    for local in range(n_local):
        value = 0.0
        if len(rows.dense):
            value = blas.dot(blas.flat(rows.dense[block, local]), blas.flat(matrix))
        for t in range(
            rows.starts[block * n_local + local], rows.starts[block * n_local + local + 1]
        ):
            value += rows.weights[t] * loads[rows.columns[t]]
        out[_place(rows, block, local)] += scale * value


@part
def subtracted(rows: Rows, block: int, y: Array, out: Array, wide: Array, loads: Array) -> None:
    """out = -sum_r y_r A_r"""
    vectors = rows.vectors[rows.kinds[block]]
    n_local = rows.n_own + rows.n_links
    blas.clear(loads[: len(vectors)])
    blas.clear(blas.flat(out))
    for local in range(n_local):
        share = -y[_place(rows, block, local)]
        if len(rows.dense):
            blas.add_scaled(blas.flat(out), share, blas.flat(rows.dense[block, local]))
        for t in range(
            rows.starts[block * n_local + local], rows.starts[block * n_local + local + 1]
        ):
            loads[rows.columns[t]] += share * rows.weights[t]
    others = vectors[rows.n_axes :]
    for j in range(len(others)):
        blas.set_scaled(blas.flat(wide[j]), loads[rows.n_axes + j], blas.flat(others[j]))
    if len(others):
        blas.adjoint_times(out, others, wide, 1.0, 0.0)
    for j in range(rows.n_axes):
        out[j, j] += loads[j]


class Newton(NamedTuple):
    panels: Array  # (slots, own and linking rows, own rows)
    corner: Array  # (linking rows, linking rows)
    grams: Array  # (2, L, L) scratch
    products: Array  # (L, L) scratch, or as large as the local rows if they are dense
    halves: Array  # (local rows or 0, n, n) scratch


@functools.partial(part, reordering=True)
def _gathered(weights: Array, columns: Array, values: Array) -> float:
    total = 0.0
    for t in range(len(weights)):
        total += weights[t] * values[np.uint64(columns[t])]  # unsigned, to spare a test for -1
    return total


@part
def add_block(
    rows: Rows,
    block: int,
    x: Array,
    z_inverse: Array,
    left: Array,
    right: Array,
    newton: Newton,
    wide: Array,
    loads: Array,
) -> None:
    """Add Re tr(A_r X A_c Z^-1), for the lower factors X = left left^H and Z^-1 = right^H right."""
    vectors = rows.vectors[rows.kinds[block]]
    panels, corner, grams, products, halves = newton
    n_own, n_local, n_vectors = rows.n_own, rows.n_own + rows.n_links, len(vectors)
    panel, starts = panels[block // rows.n_streams], rows.starts[block * n_local :]
    if len(rows.dense):
        blas.set_scaled(blas.flat(halves), 1.0, blas.flat(rows.dense[block]))
        for half in range(n_local):
            blas.lower_times(left, halves[half], blas.ADJOINT)
            blas.times_lower(halves[half], right, blas.ADJOINT)
        blas.flat_gram(products, blas.flat(halves), n_local)
    else:
        n_axes, others = rows.n_axes, vectors[rows.n_axes :]
        for side in range(2 if len(others) else 0):
            if n_axes:  # the rows of V M V^H below those that are M itself
                blas.multiply(wide, others, z_inverse if side else x, 1.0, 0.0)
                m, below = len(others), grams[side][n_axes:]
                blas.gemm(
                    blas.ADJOINT,
                    blas.PLAIN,
                    n_vectors,
                    m,
                    n_axes,
                    1,
                    vectors,
                    n_axes,
                    wide,
                    n_axes,
                    0,
                    below,
                    n_vectors,
                )
            else:
                blas.set_scaled(blas.flat(wide), 1.0, blas.flat(vectors))
                form = blas.ADJOINT if side else blas.PLAIN
                blas.times_lower(wide[:n_vectors], right if side else left, form)
                blas.gram(grams[side], wide[:n_vectors], 1.0, 0.0)
        for i in range(n_vectors):
            primal, dual = (x[i], z_inverse[i]) if i < n_axes else (grams[0, i], grams[1, i])
            for j in range(i + 1):
                p, r = primal[j], dual[j]
                products[i, j] = products[j, i] = p.real * r.real + p.imag * r.imag
    for row in range(n_local):
        mixed = products[row] if len(rows.dense) else loads[:n_vectors]
        if not len(rows.dense):
            if starts[row] == starts[row + 1]:
                continue
            blas.clear(mixed)
            for t in range(starts[row], starts[row + 1]):
                blas.add_scaled(mixed, rows.weights[t], products[rows.columns[t]][:n_vectors])
        for column in range(row + 1):
            entry = mixed[column] if len(rows.dense) else 0.0
            first, last = starts[column], starts[column + 1]
            if last - first > _LONG_ROW:
                entry += _gathered(rows.weights[first:last], rows.columns[first:last], mixed)
            else:
                for t in range(first, last):
                    entry += rows.weights[t] * mixed[rows.columns[t]]
            if column < n_own:
                panel[row, column] += entry
            else:
                corner[row - n_own, column - n_own] += entry


@part
def add_entry(rows: Rows, newton: Newton, row: int, column: int, value: float) -> None:
    """For column <= row, in one slot unless the row links."""
    link = row - rows.first_link
    if column >= rows.first_link:
        newton.corner[link, column - rows.first_link] += value
    else:
        slot = column // rows.n_own
        local = rows.n_own + link if link >= 0 else row - slot * rows.n_own
        newton.panels[slot, local, column - slot * rows.n_own] += value


@part
def factorise(rows: Rows, newton: Newton, ridge: float) -> bool:
    """Cholesky's method in place, with this share of the diagonal added."""
    panels, corner, n_own = newton.panels, newton.corner, rows.n_own
    for i in range(rows.n_links):
        corner[i, i] *= 1 + ridge
    for slot in range(len(panels)):
        panel, arm = panels[slot], panels[slot][n_own : n_own + rows.n_links]
        for i in range(n_own):
            panel[i, i] *= 1 + ridge
        if not blas.cholesky(panel, n_own):
            return False
        if n_own and len(arm):
            blas.whiten_rows(panel, n_own, arm, len(arm), n_own)
            blas.gram(corner, arm, -1.0, 1.0)
    return blas.cholesky(corner, rows.n_links)


@part
def solve(rows: Rows, newton: Newton, vector: Array) -> None:
    n_own, linking = rows.n_own, vector[rows.first_link : rows.first_link + rows.n_links]
    for slot in range(len(newton.panels)):
        panel, own = newton.panels[slot], vector[slot * n_own :]
        blas.solve_lower(panel, n_own, own, False)
        blas.add_product(linking, panel[n_own : n_own + len(linking)], own, -1.0, False)
    blas.solve_lower(newton.corner, len(linking), linking, False)
    blas.solve_lower(newton.corner, len(linking), linking, True)
    for slot in range(len(newton.panels)):
        panel, own = newton.panels[slot], vector[slot * n_own :]
        blas.add_product(own, panel[n_own : n_own + len(linking)], linking, -1.0, True)
        blas.solve_lower(panel, n_own, own, True)
