"""A primal-dual interior-point method for the program of `cone_rows`.

It takes Mehrotra steps along the HKM direction. The multipliers y are feasible from the start,
with Z = C - sum_r y_r A_r definite, so a solve that is cut short still has a bound.

A step solves M dy = r with M_rs = sum_b Re tr(A_r X_b A_s Z_b^-1), for blocks of shape (n, n). See
Helmberg, Rendl, Vanderbei and Wolkowicz, "An interior-point method for semidefinite programming"
(1996), and Mehrotra, "On the implementation of a primal-dual interior point method" (1992).
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.relaxation import cone_rows
from mbqcqp._kernels.relaxation.cone_rows import Newton, Rows
from mbqcqp._support.validation import Array

RUNNING, CONVERGED, STALLED, ABOVE_CEILING = range(4)
# The entries of `State.summary`.
COST, BOUND, LEAST_ERROR, BEST_BOUND, IDLE_STEPS, N_STEPS = range(6)
# The matrices of each block, and the vectors: slacks, alpha and upper - alpha, or their duals.
X, Z, DX, DZ, Z_INVERSE, CORRECTION, BEST_X = range(7)
PRIMAL, DUAL, D_PRIMAL, D_DUAL, TARGETS, VALUES, BEST_PRIMAL, BEST_DUAL = range(8)
# Steps without progress after which double precision is taken to be used up.
_PATIENCE = 8
# The share of Z's room that the first multipliers take.
_START_LOAD = 0.9
# The gap is a share of the cost or of this, since the optimum is zero when nobody has to be served.
_LEAST_COST = 1e-6


class Linear(NamedTuple):
    """The right-hand sides, and E by columns, whose rows ascend."""

    rhs: Array
    equal: Array  # rows with no slack, and a multiplier of any sign
    starts: Array
    rows: Array
    weights: Array
    upper: Array
    costs: Array  # (2, n, n): the cost C of every block, and its inverse


class State(NamedTuple):
    matrices: Array  # (7, blocks, n, n)
    vectors: Array  # (8, rows + 2 * columns of E)
    summary: Array
    spare: Array  # (2, n, n) scratch, like the next two
    wide: Array  # (L, n)
    loads: Array  # (L,)


def workspace(rows: Rows, n_blocks: int, n_variables: int) -> tuple[State, Newton]:
    (_, n_vectors, n), dtype = rows.vectors.shape, rows.vectors.dtype
    n_local = rows.n_own + rows.n_links
    n_dense = n_local * bool(len(rows.dense))
    state = State(
        np.empty((7, n_blocks, n, n), dtype),
        np.zeros((8, rows.first_link + rows.n_links + 2 * n_variables)),
        np.zeros(6),
        np.empty((2, n, n), dtype),
        np.empty((n_vectors, n), dtype),
        np.empty(n_vectors),
    )
    return state, Newton(
        np.empty((n_blocks // rows.n_streams, n_local, rows.n_own)),
        np.empty((rows.n_links, rows.n_links)),
        np.empty((2, n_vectors, n_vectors), dtype),
        np.empty((n_dense or n_vectors,) * 2),
        np.empty((n_dense, n, n), dtype),
    )


@part
def _definite_step(matrices: Array, changes: Array, step: float, trial: Array) -> float:
    """A step up to the one given that keeps every block definite.

    A few Cholesky trials cost less than the least eigenvalue.
    """
    shrink = 0.95
    for block in range(len(matrices)):
        while step > 1e-200:
            blas.set_scaled(blas.flat(trial), 1.0, blas.flat(matrices[block]))
            blas.add_scaled(blas.flat(trial), step, blas.flat(changes[block]))
            if blas.cholesky(trial, len(trial)):
                break
            step *= shrink
            shrink = shrink - 0.12 if shrink > 0.5 else shrink
    return step


@part
def _begin(rows: Rows, linear: Linear, state: State, level: float) -> None:
    """X = level / C, with slacks that make it feasible where they can, and y to balance them."""
    matrices, vectors, summary, spare, wide, loads = state
    primal, dual, values = vectors[PRIMAL], vectors[DUAL], vectors[VALUES]
    n_rows, n_variables = len(linear.rhs), len(linear.upper)
    blas.clear(blas.flat(matrices))
    blas.clear(blas.flat(vectors))
    for block in range(matrices.shape[1]):
        blas.set_scaled(blas.flat(matrices[X, block]), level, blas.flat(linear.costs[1]))
        blas.set_scaled(blas.flat(matrices[Z, block]), 1.0, blas.flat(linear.costs[0]))
        cone_rows.add_values(rows, block, matrices[X, block], 1.0, values, wide, loads)
    for k in range(n_variables):
        primal[n_rows + k] = primal[n_rows + n_variables + k] = linear.upper[k] / 2
        for t in range(linear.starts[k], linear.starts[k + 1]):
            values[linear.rows[t]] += linear.weights[t] * linear.upper[k] / 2
    for r in range(n_rows):
        if not linear.equal[r]:
            slack, size = values[r] - linear.rhs[r], abs(values[r]) + abs(linear.rhs[r])
            primal[r] = slack if slack > 0.2 * size else size + level / 2
            dual[r] = 1 / primal[r]
    for block in range(matrices.shape[1]):
        cone_rows.subtracted(rows, block, dual, matrices[DZ, block], wide, loads)
    share = _START_LOAD * _definite_step(matrices[Z], matrices[DZ], level, spare[0])
    blas.add_scaled(blas.flat(matrices[Z]), share, blas.flat(matrices[DZ]))
    blas.set_scaled(dual, share, dual)
    for k in range(n_variables):
        price = 0.0
        for t in range(linear.starts[k], linear.starts[k + 1]):
            price += linear.weights[t] * dual[linear.rows[t]]
        base = 2 * share / linear.upper[k] + abs(price) / 2
        dual[n_rows + k], dual[n_rows + n_variables + k] = base - price / 2, base + price / 2
    summary[LEAST_ERROR], summary[BEST_BOUND], summary[IDLE_STEPS] = math.inf, -math.inf, 0


@part
def _gap(state: State, forward: float, backward: float) -> float:
    """The duality gap after these steps."""
    gap, vectors = 0.0, state.vectors
    for change in range(4 if forward else 1):
        on_x, on_z = change & 1, change >> 1
        gap += (
            (forward if on_x else 1.0)
            * (backward if on_z else 1.0)
            * (
                blas.dot(
                    blas.flat(state.matrices[2 * on_x]), blas.flat(state.matrices[Z + 2 * on_z])
                )
                + blas.dot(vectors[2 * on_x], vectors[DUAL + 2 * on_z])
            )
        )
    return gap


@part
def _measure(rows: Rows, linear: Linear, state: State) -> float:
    """The relative distance from the optimum. It keeps the best points so far."""
    matrices, vectors, summary, _, wide, loads = state
    primal, dual, values = vectors[PRIMAL], vectors[DUAL], vectors[VALUES]
    n_rows, n_variables = len(linear.rhs), len(linear.upper)
    blas.clear(values)
    cost, bound = 0.0, blas.dot(linear.rhs, dual)
    for block in range(matrices.shape[1]):
        cone_rows.add_values(rows, block, matrices[X, block], 1.0, values, wide, loads)
        cost += blas.dot(blas.flat(matrices[X, block]), blas.flat(linear.costs[0]))
    for k in range(n_variables):
        bound -= linear.upper[k] * dual[n_rows + n_variables + k]
        for t in range(linear.starts[k], linear.starts[k + 1]):
            values[linear.rows[t]] += linear.weights[t] * primal[n_rows + k]
    priced, error = 0.0, 0.0
    for r in range(n_rows):
        residual = abs(linear.rhs[r] + primal[r] - values[r])
        priced += residual * abs(dual[r])
        error = max(error, residual / (1 + abs(linear.rhs[r]) + abs(values[r]) + cost))
    gap = max(max(abs(cost - bound), priced), _gap(state, 0.0, 0.0))
    error = max(gap / max(cost, _LEAST_COST), error)
    summary[COST], summary[BOUND] = cost, bound
    summary[IDLE_STEPS] += 1
    if error < summary[LEAST_ERROR] or (summary[LEAST_ERROR] > 0.1 and error < math.inf):
        summary[LEAST_ERROR], summary[IDLE_STEPS] = error, 0
        blas.set_scaled(blas.flat(matrices[BEST_X]), 1.0, blas.flat(matrices[X]))
        blas.set_scaled(vectors[BEST_PRIMAL], 1.0, primal)
    if bound > summary[BEST_BOUND] or summary[BEST_BOUND] <= 0:
        summary[BEST_BOUND] = bound
        blas.set_scaled(vectors[BEST_DUAL], 1.0, dual)
    return error


@part
def _factorise(rows: Rows, linear: Linear, state: State, newton: Newton, ridge: float) -> bool:
    matrices, vectors, _, spare, wide, loads = state
    primal, dual, left, right = vectors[PRIMAL], vectors[DUAL], spare[0], spare[1]
    n_rows, n_variables, n = len(linear.rhs), len(linear.upper), len(left)
    blas.clear(blas.flat(newton.panels))
    blas.clear(blas.flat(newton.corner))
    for block in range(matrices.shape[1]):
        for side in range(2):
            blas.set_scaled(blas.flat(spare[side]), 1.0, blas.flat(matrices[side, block]))
            if not blas.cholesky(spare[side], n):
                return False
        blas.invert_lower(right)
        inverse = matrices[Z_INVERSE, block]
        for i in range(n):
            for j in range(n):
                inverse[i, j] = right[i, j] if j <= i else 0.0
        blas.lower_times(right, inverse, blas.ADJOINT)
        cone_rows.add_block(
            rows, block, matrices[X, block], inverse, left, right, newton, wide, loads
        )
    for r in range(n_rows):
        cone_rows.add_entry(rows, newton, r, r, 1e-200 if linear.equal[r] else primal[r] / dual[r])
    for k in range(n_variables):
        low, high = n_rows + k, n_rows + n_variables + k
        mobility = 1 / (dual[low] / primal[low] + dual[high] / primal[high])
        for t in range(linear.starts[k], linear.starts[k + 1]):
            for u in range(linear.starts[k], t + 1):
                value = mobility * linear.weights[t] * linear.weights[u]
                cone_rows.add_entry(rows, newton, linear.rows[t], linear.rows[u], value)
    return cone_rows.factorise(rows, newton, ridge)


@part
def _direction(rows: Rows, linear: Linear, state: State, newton: Newton, centre: float) -> None:
    """The predictor if ``centre`` is zero, and otherwise the corrector that follows it."""
    matrices, vectors, _, spare, wide, loads = state
    primal, dual, targets = vectors[PRIMAL], vectors[DUAL], vectors[TARGETS]
    d_primal, d_dual = vectors[D_PRIMAL], vectors[D_DUAL]
    n_rows, n_variables, n = len(linear.rhs), len(linear.upper), matrices.shape[2]
    for k in range(n_rows + 2 * n_variables):
        targets[k] = centre - d_primal[k] * d_dual[k] if centre else 0.0
    for r in range(n_rows):
        d_dual[r] = linear.rhs[r] + (0.0 if linear.equal[r] else targets[r] / dual[r])
    for block in range(matrices.shape[1]):
        aim = matrices[CORRECTION, block]  # it holds dZ Z^-1 after the predictor
        if centre:
            blas.multiply(spare[0], matrices[DX, block], aim, -1.0, 0.0)
            blas.set_scaled(blas.flat(aim), centre, blas.flat(matrices[Z_INVERSE, block]))
            blas.add_scaled(blas.flat(aim), 1.0, blas.flat(spare[0]))
            cone_rows.add_values(rows, block, aim, -1.0, d_dual, wide, loads)
    for k in range(n_variables):
        low, high = n_rows + k, n_rows + n_variables + k
        pull = targets[low] / primal[low] - dual[low] - targets[high] / primal[high] + dual[high]
        d_primal[low] = pull / (dual[low] / primal[low] + dual[high] / primal[high])
        for t in range(linear.starts[k], linear.starts[k + 1]):
            d_dual[linear.rows[t]] -= linear.weights[t] * (primal[low] + d_primal[low])
    cone_rows.solve(rows, newton, d_dual)

    for r in range(n_rows):
        change = (targets[r] - primal[r] * d_dual[r]) / dual[r] - primal[r]
        d_primal[r] = 0.0 if linear.equal[r] else change
    for k in range(n_variables):
        low, high, price = n_rows + k, n_rows + n_variables + k, 0.0
        for t in range(linear.starts[k], linear.starts[k + 1]):
            price += linear.weights[t] * d_dual[linear.rows[t]]
        d_primal[low] += price / (dual[low] / primal[low] + dual[high] / primal[high])
        d_primal[high] = -d_primal[low]
        for at in range(low, high + 1, n_variables):
            d_dual[at] = (targets[at] - dual[at] * d_primal[at]) / primal[at] - dual[at]
    for block in range(matrices.shape[1]):
        x, dx, aim = matrices[X, block], matrices[DX, block], matrices[CORRECTION, block]
        cone_rows.subtracted(rows, block, d_dual, matrices[DZ, block], wide, loads)
        coupling = spare[0] if centre else aim
        if rows.n_axes == rows.vectors.shape[1] > 0:  # dZ is diagonal
            for i in range(n):
                blas.set_scaled(
                    blas.flat(coupling[i]), loads[i], blas.flat(matrices[Z_INVERSE, block, i])
                )
        else:
            blas.multiply(coupling, matrices[DZ, block], matrices[Z_INVERSE, block], 1.0, 0.0)
        total = aim if centre else spare[0]
        blas.multiply(total, x, coupling, -1.0, 1.0 if centre else 0.0)
        for i in range(n):
            for j in range(n):
                dx[i, j] = 0.5 * (total[i, j] + total[j, i].conjugate()) - x[i, j]


@part
def _longest_step(linear: Linear, state: State, side: int, step: float) -> float:
    values, changes = state.vectors[side], state.vectors[side + 2]
    n_rows = len(linear.rhs)
    for k in range(n_rows + 2 * len(linear.upper)):
        if values[k] + step * changes[k] < 0 and (k >= n_rows or not linear.equal[k]):
            step = -values[k] / changes[k]
    return _definite_step(state.matrices[side], state.matrices[side + 2], step, state.spare[0])


@part
def _step(rows: Rows, linear: Linear, state: State, newton: Newton) -> bool:
    ridge = 4e-15
    while not _factorise(rows, linear, state, newton, ridge):
        ridge *= 300  # rounding has made the Newton matrix indefinite
        if ridge > 1e-6:
            return False
    matrices, vectors = state.matrices, state.vectors
    order = matrices.shape[1] * matrices.shape[2] + len(linear.rhs) + 2 * len(linear.upper)
    gap = _gap(state, 0.0, 0.0)
    _direction(rows, linear, state, newton, 0.0)
    forward, backward = _longest_step(linear, state, X, 1.0), _longest_step(linear, state, Z, 1.0)
    shortest = min(forward, backward)
    # The more the predictor would gain, the lower the aim. After a long one, go near the boundary.
    shrinkage = min(max(_gap(state, forward, backward) / gap, 1e-6), 1.0)
    _direction(rows, linear, state, newton, shrinkage**1.5 * gap / order)
    reach = 0.95 + 0.045 * shortest
    for side in range(2):
        step = reach * _longest_step(linear, state, side, 1 / reach)
        blas.add_scaled(blas.flat(matrices[side]), step, blas.flat(matrices[side + 2]))
        blas.add_scaled(vectors[side], step, vectors[side + 2])
    return True


@kernel
def advance(
    rows: Rows,
    linear: Linear,
    state: State,
    newton: Newton,
    level: float,
    tolerance: float,
    ceiling: float,
    n_steps: int,
) -> int:
    """Begin, if no step was taken yet, and go on for at most so many steps."""
    summary = state.summary
    if not summary[N_STEPS]:
        _begin(rows, linear, state, level)
        _measure(rows, linear, state)
    for _ in range(n_steps):
        summary[N_STEPS] += 1
        if not _step(rows, linear, state, newton):
            return STALLED
        error = _measure(rows, linear, state)
        if error <= tolerance:
            return CONVERGED
        if not abs(summary[BOUND]) + summary[COST] < 1e100 or summary[IDLE_STEPS] > _PATIENCE:
            return STALLED
        if summary[BOUND] > ceiling:
            return ABOVE_CEILING
    return RUNNING
