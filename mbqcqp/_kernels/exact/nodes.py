"""Many small relaxations of one slot, as the exact solver's nodes need them.

Each minimises tr W over the semidefinite W that meet the rows of `node_rows`. The matrices are too
small for BLAS to pay, so the problems go through the steps of an interior-point method a pack at a
time. Every step ends with a change of coordinates that makes the dual slack Z the identity again,
which spares all products with its inverse.

The steps are those of `relaxation.interior`, which names their sources.
"""

import math
from typing import Any, NamedTuple

from mbqcqp._kernels.compiling import inlined, kernel, part
from mbqcqp._kernels.exact import node_rows
from mbqcqp._kernels.exact.node_rows import CUTS, Rows
from mbqcqp._kernels.primitives import packed_algebra as algebra
from mbqcqp._kernels.primitives import packs
from mbqcqp._kernels.primitives.packs import absolute, anywhere, as_complex, conjugate, real, where
from mbqcqp._support.validation import Array

# A problem needs about seven steps.
_MAX_STEPS = 40
# Steps without progress after which double precision is taken to be used up.
_PATIENCE = 4
# The share of Z's room that the first multipliers take.
_START_LOAD = 0.7
# BASIS leads back from the present coordinates to the problem's.
X, DX, DZ, IDENTITY, BASIS, FACTOR, SPARE = range(7)
# SIDED is 1 for an inequality. Equations and absent rows have no slack.
RHS, SIDED, SLACK, Y, D_SLACK, D_Y, TARGETS, VALUES, BEST_Y = range(9)


class Room(NamedTuple):
    matrices: Array
    columns: Array  # with an entry for each row
    grams: Array
    newton: Array
    vectors: Array  # those of `Rows`, and its scratch


def workspace(n_members: int, n_cut: int, n: int) -> Room:
    n_vectors, n_rows = 1 + n_members, 1 + n_members + CUTS * n_cut
    return Room(
        packs.empty((7, n + 1, n + 1), True),
        packs.empty((9, n_rows)),
        packs.empty((2, n_vectors, n_vectors), True),
        packs.empty((n_rows, n_rows)),
        packs.empty((2, n_vectors, n + 1), True),
    )


@inlined
def _least(a: Any, b: Any) -> Any:
    return where(b < a, b, a)


@inlined
def _greatest(a: Any, b: Any) -> Any:
    return where(b > a, b, a)


@part
def _lay_out(members: Array, levels: Array, sides: Array, rows: Rows, columns: Array) -> None:
    vectors, n = rows.vectors, members.shape[1]
    for j in range(n + 1):
        vectors[0, j] = as_complex(j == n)
    columns[RHS, 0], columns[SIDED, 0] = real(1), real(0)
    for k in range(rows.n_vectors - 1):
        for j in range(n):
            vectors[k + 1, j] = conjugate(members[k, j])
        vectors[k + 1, n] = as_complex(0)
        columns[RHS, k + 1], columns[SIDED, k + 1] = levels[k] * levels[k], levels[k] > 0
    for r in range(CUTS * rows.n_cut):
        for kind in (RHS, SIDED):
            columns[kind, rows.n_vectors + r] = sides[kind, r]


@part
def _measure(rows: Rows, room: Room, m: int) -> None:
    for r in range(m):
        room.columns[VALUES, r] = real(0)
    node_rows.add_values(rows, room.matrices[X], 1.0, room.columns[VALUES])


@part
def _move(rows: Rows, room: Room, m: int, forward: Any, backward: Any) -> None:
    """Take steps of these lengths. A problem with two zeros stays as it is, to the last bit."""
    matrices, columns = room.matrices, room.columns
    x, n = matrices[X], matrices.shape[1]
    for r in range(m):
        columns[SLACK, r] += where(forward, forward * columns[D_SLACK, r], 0)
        columns[Y, r] += where(backward, backward * columns[D_Y, r], 0)
    for i in range(n):
        for j in range(n):
            x[i, j] += where(forward, forward * matrices[DX, i, j], 0)
            matrices[DZ, i, j] = where(backward, matrices[DZ, i, j], 0)
    algebra.cholesky(matrices[FACTOR], matrices[IDENTITY], matrices[DZ], backward)
    algebra.whiten_rows(rows.vectors, rows.n_vectors, matrices[FACTOR])
    algebra.whiten_rows(matrices[BASIS], n, matrices[FACTOR])
    algebra.colour(x, matrices[FACTOR], matrices[SPARE])
    _measure(rows, room, m)


@part
def _begin(rows: Rows, room: Room, m: int) -> None:
    """W = I, with slacks that make it feasible where they can, and y to balance them."""
    matrices, columns = room.matrices, room.columns
    for i in range(matrices.shape[1]):
        for j in range(matrices.shape[1]):
            matrices[X, i, j] = matrices[BASIS, i, j] = as_complex(i == j)
            matrices[IDENTITY, i, j] = as_complex(i == j)
    _measure(rows, room, m)
    for r in range(m):
        slack = columns[VALUES, r] - columns[RHS, r]
        size = absolute(columns[VALUES, r]) + absolute(columns[RHS, r])
        slack = where(slack > 0.2 * size, slack, size + 0.5)
        columns[SLACK, r], columns[D_Y, r] = columns[SIDED, r] * slack, columns[SIDED, r] / slack
        columns[Y, r] = columns[BEST_Y, r] = real(0)
    node_rows.subtracted(rows, columns[D_Y], matrices[DZ])
    share = algebra.definite_step(
        matrices[IDENTITY], matrices[DZ], real(0.5), 0.7, matrices[FACTOR]
    )
    _move(rows, room, m, real(0), _START_LOAD * share)


@part
def _gap(room: Room, m: int, forward: Any, backward: Any, moved: bool) -> Any:
    """The duality gap, after these steps if ``moved``."""
    matrices, columns, gap = room.matrices, room.columns, real(0)
    x, dx, dz, n = matrices[X], matrices[DX], matrices[DZ], matrices.shape[1]
    for r in range(m):
        slack, y = columns[SLACK, r], columns[Y, r]
        if moved:
            slack, y = slack + forward * columns[D_SLACK, r], y + backward * columns[D_Y, r]
        gap += slack * y
    for i in range(n):
        gap += real(x[i, i])
        if moved:
            gap += forward * real(dx[i, i])
            for j in range(n):
                gap += backward * real((x[i, j] + forward * dx[i, j]) * dz[j, i])
    return gap


@part
def _direction(rows: Rows, room: Room, m: int, centre: Any, corrects: bool) -> None:
    """The HKM direction: the predictor, or the corrector that follows it."""
    matrices, columns = room.matrices, room.columns
    aim, n = matrices[SPARE], matrices.shape[1]
    for r in range(m):
        target = centre - columns[D_SLACK, r] * columns[D_Y, r] if corrects else centre
        columns[TARGETS, r] = where(columns[SIDED, r], target / columns[Y, r], 0)
        columns[D_Y, r] = columns[RHS, r] + columns[TARGETS, r]
    for i in range(n):
        for j in range(n):
            aim[i, j] = centre * matrices[IDENTITY, i, j]
    if corrects:
        algebra.subtract_product(aim, matrices[DX], matrices[DZ])
        node_rows.add_values(rows, aim, -1.0, columns[D_Y])
    algebra.solve_real(room.newton, m, columns[D_Y])
    for r in range(m):
        change = columns[TARGETS, r] - columns[SLACK, r] * (1 + columns[D_Y, r] / columns[Y, r])
        columns[D_SLACK, r] = where(columns[SIDED, r], change, 0)
    node_rows.subtracted(rows, columns[D_Y], matrices[DZ])
    for i in range(n):
        for j in range(n):
            matrices[DX, i, j] = aim[i, j] - matrices[X, i, j]
    algebra.subtract_product(matrices[DX], matrices[X], matrices[DZ])


@part
def _longest_step(room: Room, m: int, is_dual: bool, step: Any, shrink: float) -> Any:
    matrices, columns = room.matrices, room.columns
    for r in range(m):
        value, change = columns[SLACK + is_dual, r], columns[D_SLACK + is_dual, r]
        blocked = columns[SIDED, r] * (value + step * change < 0)
        step = where(blocked, value / absolute(change), step)
    base = matrices[IDENTITY if is_dual else X]
    return algebra.definite_step(base, matrices[DX + is_dual], step, shrink, matrices[FACTOR])


@part
def _step(rows: Rows, room: Room, m: int, gap: Any, running: Any) -> Any:
    """One step of Mehrotra's method. It tells which problems could move."""
    columns, order = room.columns, real(room.matrices.shape[1])
    node_rows.newton_matrix(rows, room.grams, room.newton)
    for r in range(m):
        room.newton[r, r] += where(columns[SIDED, r], columns[SLACK, r] / columns[Y, r], 0)
        order += columns[SIDED, r]
    algebra.factorise_real(room.newton, m)
    _direction(rows, room, m, real(0), False)
    forward = _longest_step(room, m, False, running, 0.9)
    backward = _longest_step(room, m, True, running, 0.9)
    # After a long predictor step, aim low and go near the boundary.
    shortest = _least(forward, backward)
    shrinkage = _least(_greatest(_gap(room, m, forward, backward, True) / gap, real(1e-4)), real(1))
    centring = shrinkage * where(shortest > 0.7, shrinkage, 1)
    _direction(rows, room, m, centring * gap / order, True)
    reach = 0.9 + 0.09 * shortest
    forward = reach * _longest_step(room, m, False, running / reach, 0.97)
    backward = reach * _longest_step(room, m, True, running / reach, 0.97)
    _move(rows, room, m, forward, backward)
    return forward + backward > 0


@part
def _solve(rows: Rows, room: Room, m: int, tolerance: float, ceiling: Any) -> Any:
    """The best bound on tr X. Its multipliers are left in BEST_Y."""
    columns = room.columns
    _begin(rows, room, m)
    running, idle, best, least_error = real(1), real(0), real(-math.inf), real(math.inf)
    for _ in range(_MAX_STEPS):
        gap, bound, priced, missing = _gap(room, m, idle, idle, False), real(-1), real(0), real(0)
        for r in range(m):
            residual = absolute(columns[RHS, r] + columns[SLACK, r] - columns[VALUES, r])
            bound += columns[RHS, r] * columns[Y, r]
            priced += residual * absolute(columns[Y, r])
            missing = _greatest(missing, residual)
        for r in range(m):
            columns[BEST_Y, r] = where(bound > best, columns[Y, r], columns[BEST_Y, r])
        best, error = _greatest(best, bound), _greatest(gap + priced, missing)
        idle = where((error < least_error) + (least_error > 0.1), 0, idle + 1)
        least_error = _least(least_error, error)
        running *= (error > tolerance) * (best < ceiling) * (idle < _PATIENCE)
        if not anywhere(running):
            break
        running = _step(rows, room, m, gap, running)
    return best


@kernel
def relax_each(
    members: Array,
    levels: Array,
    turns: Array,
    sides: Array,
    ceilings: Array,
    sizes: Array,
    tolerance: float,
    raw: Room,
    lifted: Array,
    multipliers: Array,
    values: Array,
) -> None:
    """Fill the last three: W, the multipliers of each member's cuts and modulus, and the bound.

    ``sides`` holds RHS and SIDED of the cuts, and ``sizes`` how many members and members with cuts
    each pack has. A problem stops at a gap of ``tolerance``, or when its bound passes its ceiling.
    """
    room = Room(
        packs.complexes(raw.matrices),
        packs.reals(raw.columns),
        packs.complexes(raw.grams),
        packs.reals(raw.newton),
        packs.complexes(raw.vectors),
    )
    basis, spare, found = room.matrices[BASIS], room.matrices[SPARE], packs.reals(multipliers)
    for group in range(len(sizes)):
        n_vectors, n_cut = sizes[group, 0] + 1, sizes[group, 1]
        rows = Rows(
            room.vectors[0], packs.complexes(turns)[group], n_vectors, n_cut, room.vectors[1]
        )
        _lay_out(
            packs.complexes(members)[group],
            packs.reals(levels)[group],
            packs.reals(sides)[group],
            rows,
            room.columns,
        )
        m, ceiling = n_vectors + CUTS * n_cut, packs.reals(ceilings)[group]
        packs.reals(values)[group] = _solve(rows, room, m, tolerance, ceiling)
        algebra.times_adjoint(spare, basis, room.matrices[X], len(basis))
        algebra.gram(packs.complexes(lifted)[group], spare, basis, len(basis))
        for k in range(found.shape[1]):
            found[group, k, CUTS] = room.columns[BEST_Y, k + 1] if k + 1 < n_vectors else real(0)
            for cut in range(CUTS):
                row = n_vectors + CUTS * k + cut
                found[group, k, cut] = room.columns[BEST_Y, row] if k < n_cut else real(0)
