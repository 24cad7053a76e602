"""Local descent on the beams for a fixed schedule, by sequential quadratic programming.

A row with powers P that help it and N that hinder it is taken as sqrt(P) >= sqrt(N). Making both
roots linear gives a least-distance problem, and the curvature of N goes into its metric. With
demands alone that fixes the phase at which each user receives its beam, and every step is feasible
and lowers the power. Otherwise the rows are elastic, under a growing penalty, so that a start may
lie far outside them, and Newton steps settle the last point onto them.

The beams are (S * G, n), for S tied slots. With demands alone this is the successive linear
approximation of Tran, Hanif and Juntti, "A conic quadratic programming approach to physical layer
multicasting for large-scale antenna arrays" (2014). The elastic rows follow Mehanna and others,
"Feasible point pursuit and successive approximation of non-convex QCQPs" (2015).
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.polish import least_distance
from mbqcqp._kernels.polish.least_distance import LEAST_GIVE, PAUSED, SOLVED
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# The entries of `Work.state`. A descent goes on from them, so that it can be taken in parts.
# PENALTY is that of the step in hand, and IS_POSED whether its least-distance problem is unsolved.
N_STEPS, STREAK, MERIT, DAMPING, EXCESS, N_SETTLING, PENALTY, IS_POSED = range(8)
# The rows of `Work.rows`.
HELP, HINDER, LENGTH, RHS, GIVE, WEIGHT, CURVATURE, FORCE = range(8)
# The penalty on a broken row, relative to the power: first value, growth a step, last value.
_FIRST_PENALTY, _PENALTY_GROWTH, _LAST_PENALTY = 30.0, 2.5, 1e7
# Rows within this factor of their needed amplitude are guessed to bind.
_BINDING = 1.03
_MAX_SETTLING = 30
# By what share a row may be broken: as an aim, and where the rows leave no room at all.
_SETTLED, _TOLERATED = 2e-12, 4e-10
# The force on a row that cannot be met grows without limit.
_LARGEST_FORCE = 1e12


class Table(NamedTuple):
    """The rows of `_scaled.rows`, made real. Source j runs from ``spans[j]`` to the next span."""

    vectors: Array
    spans: Array
    starts: Array
    beams: Array
    sources: Array
    weights: Array
    rhs: Array
    equal: Array
    elastic: Array


class Work(NamedTuple):
    state: Array
    rows: Array  # (8, m)
    equal: Array  # (m,)
    normals: Array  # (m, beams * d)
    points: Array  # (4, beams, d)
    amplitudes: Array  # (beams, vectors)
    loads: Array  # (beams, sources), or empty if no row is elastic, like the next two
    metrics: Array  # (beams, d, d)
    gathered: Array  # (d, vectors)


def workspace(
    table: Table, n_rows: int, n_elastic: int, n_beams: int
) -> tuple[Work, least_distance.Work]:
    (_, n_vectors, d), n_curved = table.vectors.shape, n_beams * bool(n_elastic)
    work = Work(
        np.zeros(8),
        np.zeros((8, n_rows)),
        np.empty(n_rows, bool),
        np.empty((n_rows, n_beams * d)),
        np.empty((4, n_beams, d)),
        np.empty((n_beams, n_vectors)),
        np.empty((n_curved, len(table.spans) - 1)),
        np.empty((n_curved, d, d)),
        np.empty((n_vectors * bool(n_elastic), d)),
    )
    return work, least_distance.workspace(n_rows, n_beams * d, n_elastic)


@part
def _evaluate(table: Table, rows: Array, kinds: Array, at: Array, work: Work) -> float:
    """Set the roots of both sides, and return by what share the worst row is broken."""
    excess, tiny = 0.0, 1e-20 * blas.dot(blas.flat(at), blas.flat(at)) + 1e-200
    for k in range(len(rows)):
        row = rows[k]
        helping, hindering = max(-table.rhs[row], 0.0), max(table.rhs[row], 0.0)
        for t in range(table.starts[row], table.starts[row + 1]):
            beam, source, power = table.beams[t], table.sources[t], 0.0
            for j in range(table.spans[source], table.spans[source + 1]):
                amplitude = work.amplitudes[beam, j] = blas.dot(
                    table.vectors[kinds[beam], j], at[beam]
                )
                power += amplitude * amplitude
            helping += max(table.weights[t], 0.0) * power
            hindering += max(-table.weights[t], 0.0) * power
        padding = 1e-200 if table.rhs[row] else tiny
        work.rows[HELP, k] = math.sqrt(helping + padding)
        work.rows[HINDER, k] = math.sqrt(hindering + padding)
        lack = (hindering - helping) / (min(helping, hindering) + padding)
        excess = max(excess, abs(lack) if table.equal[row] else lack)
    return excess


@part
def _linearise(table: Table, rows: Array, kinds: Array, work: Work) -> None:
    """The rows' gradients, and the load that their curvature puts on each source."""
    d = table.vectors.shape[2]
    blas.clear(blas.flat(work.normals))
    blas.clear(blas.flat(work.loads))
    for k in range(len(rows)):
        helping, hindering = work.rows[HELP, k], work.rows[HINDER, k]
        for t in range(table.starts[rows[k]], table.starts[rows[k] + 1]):
            beam, source, weight = table.beams[t], table.sources[t], table.weights[t]
            normal = work.normals[k][beam * d :]
            slope = weight / (helping if weight > 0 else hindering)
            for j in range(table.spans[source], table.spans[source + 1]):
                blas.add_scaled(
                    normal, slope * work.amplitudes[beam, j], table.vectors[kinds[beam], j]
                )
            if len(work.loads):
                work.loads[beam, source] -= (
                    weight * work.rows[CURVATURE, k] / max(helping, hindering)
                )


@part
def _whiten(table: Table, kinds: Array, work: Work, pull: Array) -> bool:
    """Factor each beam's metric, and take the gradients into the coordinates that it gives."""
    d, normals = table.vectors.shape[2], work.normals
    for beam in range(len(work.loads)):
        metric, count = work.metrics[beam], 0
        for source in range(work.loads.shape[1]):
            if work.loads[beam, source] > 0:
                for j in range(table.spans[source], table.spans[source + 1]):
                    root = math.sqrt(work.loads[beam, source])
                    blas.set_scaled(work.gathered[count], root, table.vectors[kinds[beam], j])
                    count += 1
        blas.column_gram(metric, work.gathered[:count])
        for j in range(d):
            metric[j, j] = metric[j, j] * (1 + 1e-14) + 1 + work.state[DAMPING]
        if not blas.cholesky(metric, d):
            return False
        blas.whiten_rows(metric, d, blas.flat(normals)[beam * d :], len(normals), normals.shape[1])
        blas.solve_lower(metric, d, pull[beam], False)
    return True


@part
def _pose(table: Table, rows: Array, kinds: Array, forces: Array, work: Work) -> bool:
    """Set up the least-distance problem of the step from ``points[0]``, which was just evaluated.

    Without a penalty, the step only moves the point onto its rows.
    """
    here, pull, by_row, penalty = work.points[0], work.points[2], work.rows, work.state[PENALTY]
    power = blas.dot(blas.flat(here), blas.flat(here))
    _linearise(table, rows, kinds, work)
    for k in range(len(rows)):
        # Aim inside by the error with which the row can be worked out, as in a deep null.
        error = 1e-15 * math.sqrt(power * blas.dot(work.normals[k], work.normals[k]))
        by_row[RHS, k] = by_row[HINDER, k] - by_row[HELP, k] + (0.0 if work.equal[k] else error)
    blas.set_scaled(blas.flat(pull), 1.0 if penalty else 0.0, blas.flat(here))
    if not _whiten(table, kinds, work, pull):
        return False
    for k in range(len(rows)):
        normal, give = work.normals[k], 0.0
        if table.elastic[rows[k]]:
            size = abs(table.rhs[rows[k]]) or by_row[HELP, k] ** 2
            give = size / ((penalty or 1e14) * (power + 1))
        length = by_row[LENGTH, k] = math.sqrt(blas.dot(normal, normal) + give) + 1e-100
        rhs = (
            by_row[RHS, k]
            + blas.dot(normal, blas.flat(pull))
            + (give * forces[k] if penalty else 0.0)
        )
        blas.set_scaled(normal, 1 / length, normal)
        by_row[RHS, k], by_row[GIVE, k] = rhs / length, give / length**2 + LEAST_GIVE
        by_row[WEIGHT, k] = forces[k] if work.state[N_STEPS] else by_row[WEIGHT, k]
    return True


@part
def _arrive(forces: Array, work: Work) -> bool:
    """Turn the solution of the least-distance problem in ``points[1]`` into the step's end."""
    here, there, pull, by_row = work.points[0], work.points[1], work.points[2], work.rows
    moved = blas.flat(there)
    for k in range(len(forces) if work.state[PENALTY] else 0):
        forces[k] = by_row[WEIGHT, k] / by_row[LENGTH, k]
        # Curvature that falls slowly damps a row that comes and goes.
        lasting = forces[k] if work.equal[k] else by_row[CURVATURE, k] / 2
        by_row[CURVATURE, k] = max(forces[k], lasting)
    if len(work.loads):
        blas.add_scaled(moved, -1.0, blas.flat(pull))
        for beam in range(len(there)):
            blas.solve_lower(work.metrics[beam], there.shape[1], there[beam], True)
        blas.add_scaled(moved, 1.0, blas.flat(here))
    return blas.dot(moved, moved) < 1e100


@part
def _guess(work: Work, forces: Array) -> None:
    """Mark the rows that are likely to bind, but not so many that they depend on each other."""
    by_row, dimension = work.rows, work.normals.shape[1]
    level = _BINDING
    for _ in range(20):
        count = 0
        for k in range(len(forces)):
            by_row[WEIGHT, k] = by_row[HELP, k] < level * by_row[HINDER, k]
            by_row[CURVATURE, k] = forces[k]
            count += by_row[WEIGHT, k] > 0 or work.equal[k]
        if count <= 0.9 * dimension:
            return
        level = 1.5 * level - 0.5 * _BINDING - 0.01


@part
def _descend(
    table: Table,
    rows: Array,
    kinds: Array,
    beams: Array,
    forces: Array,
    work: Work,
    worked: bool,
    tolerance: float,
) -> bool:
    """Take or refuse a step, and extrapolate to the next one's start. It tells whether to go on."""
    state, is_elastic = work.state, len(work.loads) > 0
    x, ahead, new = blas.flat(beams), blas.flat(work.points[0]), blas.flat(work.points[1])
    state[N_STEPS] += 1
    power = blas.dot(new, new) if worked else math.inf
    merit, excess = power, 0.0
    if worked and is_elastic:
        excess = _evaluate(table, rows, kinds, work.points[1], work)
        for k in range(len(rows)):
            merit += 2 * max(forces[k] * (work.rows[HINDER, k] - work.rows[HELP, k]), 0.0)
    gain = state[MERIT] - merit
    if gain < 0 or not worked:
        if state[STREAK] >= 2:
            blas.set_scaled(ahead, 1.0, x)
            state[STREAK] = 0
            return True
        if not (worked and is_elastic):
            return False
        state[STREAK] = 0
        # Damping that answered to rounding would grow without end, and swamp the forces.
        if state[N_STEPS] > 3 and excess > max(state[EXCESS], _TOLERATED):
            state[DAMPING] = 2 * state[DAMPING] + 0.25
    else:
        state[DAMPING] *= 0.8
    momentum = state[STREAK] / (state[STREAK] + 2)
    blas.set_scaled(ahead, 1 + momentum, new)
    blas.add_scaled(ahead, -momentum, x)
    blas.set_scaled(x, 1.0, new)
    is_stuck = state[PENALTY] == _LAST_PENALTY and excess > 0.03 and excess > 0.99 * state[EXCESS]
    state[MERIT], state[EXCESS] = merit, excess
    state[STREAK] += excess < 0.1
    is_met = excess <= _TOLERATED or merit - power <= 10 * tolerance * power
    return not (is_stuck or (is_met and abs(gain) <= tolerance * power))


@part
def _begin_settling(beams: Array, work: Work) -> None:
    blas.set_scaled(blas.flat(work.points[0]), 1.0, blas.flat(beams))
    work.state[N_SETTLING], work.state[EXCESS] = 1, math.inf
    work.state[PENALTY] = work.state[IS_POSED] = 0


@part
def _is_settled(rows: Array, beams: Array, work: Work, excess: float) -> bool:
    """Judge ``points[0]``, just evaluated, on the way onto the rows. ``beams`` keeps the best."""
    state, here = work.state, work.points[0]
    if not len(work.loads):  # demands alone are met by scaling
        scale = 0.0
        for k in range(len(rows)):
            scale = max(scale, work.rows[HINDER, k] / work.rows[HELP, k])
        blas.set_scaled(blas.flat(beams), min(scale, 1e50), blas.flat(here))
        state[EXCESS] = 0.0 if scale < 1e50 else math.inf
        return True
    state[N_SETTLING] += 1 if excess < 0.7 * state[EXCESS] else _MAX_SETTLING / 4
    if excess < state[EXCESS]:
        state[EXCESS] = excess
        blas.set_scaled(blas.flat(beams), 1.0, blas.flat(here))
    return not (excess > _SETTLED and state[N_SETTLING] < _MAX_SETTLING)


@kernel
def advance(
    table: Table,
    rows: Array,
    kinds: Array,
    beams: Array,
    all_forces: Array,
    work: Work,
    inner: least_distance.Work,
    tolerance: float,
    max_steps: int,
    n_steps: int,
    n_pivots: int,
) -> bool:
    """Take up to ``n_steps`` more steps, or part of one, and tell whether the descent is over.

    ``beams`` change in place. ``all_forces`` has a multiplier for each row of the table, and gets
    those of ``rows`` at the end. The state's ``EXCESS`` is then the share by which the worst row is
    broken.
    """
    state, by_row, normals, forces = work.state, work.rows, work.normals, work.rows[FORCE]
    here, there = blas.flat(work.points[0]), blas.flat(work.points[1])
    if not (state[N_STEPS] or state[N_SETTLING] or state[IS_POSED]):
        blas.set_scaled(here, 1.0, blas.flat(beams))
        state[MERIT] = state[EXCESS] = math.inf
        for k in range(len(rows)):
            forces[k], work.equal[k] = all_forces[rows[k]], table.equal[rows[k]]
    for _ in range(n_steps):
        if not state[N_SETTLING] and state[N_STEPS] >= max_steps:
            _begin_settling(beams, work)
        if not state[IS_POSED]:
            excess = _evaluate(table, rows, kinds, work.points[0], work)
            if not state[N_SETTLING]:
                growth = _PENALTY_GROWTH ** min(state[N_STEPS], 30.0)
                state[PENALTY] = min(_FIRST_PENALTY * growth, _LAST_PENALTY)
                if not state[N_STEPS]:
                    _guess(work, forces)
            elif _is_settled(rows, beams, work, excess):
                break
            state[IS_POSED] = _pose(table, rows, kinds, forces, work)
            if state[IS_POSED]:
                least_distance.begin(normals, by_row[GIVE], work.equal, by_row[WEIGHT], inner)
        worked = False
        if state[IS_POSED]:
            rhs, give, weights = by_row[RHS], by_row[GIVE], by_row[WEIGHT]
            outcome = least_distance.pivot(
                normals, rhs, give, work.equal, weights, there, inner, n_pivots
            )
            if outcome == PAUSED:
                return False
            worked, state[IS_POSED] = outcome == SOLVED and _arrive(forces, work), 0
        if not state[N_SETTLING]:
            if not _descend(table, rows, kinds, beams, forces, work, worked, tolerance):
                _begin_settling(beams, work)
        elif worked:
            blas.set_scaled(here, 1.0, there)
        else:
            break
    else:
        return False
    state[EXCESS] *= state[EXCESS] > _TOLERATED
    for k in range(len(rows)):
        all_forces[rows[k]] = min(max(forces[k], -_LARGEST_FORCE), _LARGEST_FORCE)
    return True
