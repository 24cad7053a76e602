"""Local descent on the beams for a fixed schedule, by sequential quadratic programming.

A row with powers P that help it and N that hinder it is taken as sqrt(P) >= sqrt(N). Making both
roots linear gives a least-distance problem, and the curvature of N goes into its metric. With
demands alone that fixes the phase at which each user receives its beam, and every step is feasible
and lowers the power. Otherwise the rows are elastic, under a growing penalty, so that a start may
lie far outside them, and Newton steps settle the last point onto them. Phase-only beams step
along their circles, in the coordinates of `chart`.

The beams are (S * G, n), for S tied slots. With demands alone this is the successive linear
approximation of Tran, Hanif and Juntti, "A conic quadratic programming approach to physical layer
multicasting for large-scale antenna arrays" (2014). The elastic rows follow Mehanna and others,
"Feasible point pursuit and successive approximation of non-convex QCQPs" (2015).
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.polish import chart, least_distance, metric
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
# The smallest descents need neither, and would spend a tenth of their time on making them.
_NO_CHART, _NO_METRIC = chart.workspace(np.zeros(0, np.int64), 1, 0), metric.workspace(0, 0, 0, 0)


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
    normals: Array  # (m, beams * t), where a beam's step has t coordinates
    points: Array  # (3, beams, d): where a step begins and ends, and a row's gradient
    steps: Array  # (2, beams, t): the step, and the gradient of the power
    amplitudes: Array  # (beams, vectors)
    loads: Array  # (beams, sources), or empty if no row is elastic
    chart: chart.Chart
    metric: metric.Metric  # for no beams if they are free and no row is elastic


def step_length(d: int, sizes: Array, n_parts: int) -> int:
    """The coordinates of a beam's step. ``sizes`` and ``n_parts`` are those of `chart.Chart`."""
    return d // n_parts + 1 if len(sizes) else d


def workspace(
    table: Table,
    n_rows: int,
    n_elastic: int,
    n_beams: int,
    n_loaded: int,
    sizes: Array,
    n_parts: int,
) -> tuple[Work, least_distance.Work]:
    """``n_loaded`` is the most vectors on which the rows' curvature can put a load."""
    (_, n_vectors, d), n_elastic_beams = table.vectors.shape, n_beams * bool(n_elastic)
    t = step_length(d, sizes, n_parts)
    work = Work(
        np.zeros(8),
        np.zeros((8, n_rows)),
        np.empty(n_rows, bool),
        np.empty((n_rows, n_beams * t)),
        np.empty((3, n_beams, d)),
        np.empty((2, n_beams, t)),
        np.empty((n_beams, n_vectors)),
        np.empty((n_elastic_beams, len(table.spans) - 1)),
        chart.workspace(sizes, n_parts, d) if len(sizes) else _NO_CHART,
        metric.workspace(n_beams, n_loaded, t, n_rows) if len(sizes) or n_elastic else _NO_METRIC,
    )
    return work, least_distance.workspace(n_rows, n_beams * t, n_elastic)


@part
def _evaluate(table: Table, rows: Array, kinds: Array, at: Array, work: Work) -> float:
    """Set the roots of both sides, and return by what share the worst row is broken."""
    excess = chart.centre(work.chart, at)
    tiny = 1e-20 * blas.dot(blas.flat(at), blas.flat(at)) + 1e-200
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
    """The rows' gradients, what they lack once levelled, and their curvature's loads on sources."""
    n_beams, length = work.steps.shape[1], work.steps.shape[2]
    is_free = not len(work.chart.sizes)
    blas.clear(blas.flat(work.loads))
    blas.clear(blas.flat(work.chart.pulls))
    for k in range(len(rows)):
        helping, hindering = work.rows[HELP, k], work.rows[HINDER, k]
        gradient = work.normals[k] if is_free else blas.flat(work.points[2])
        blas.clear(gradient)
        for t in range(table.starts[rows[k]], table.starts[rows[k] + 1]):
            beam, source, weight = table.beams[t], table.sources[t], table.weights[t]
            own = gradient[beam * table.vectors.shape[2] :]
            slope = weight / (helping if weight > 0 else hindering)
            for j in range(table.spans[source], table.spans[source + 1]):
                blas.add_scaled(
                    own, slope * work.amplitudes[beam, j], table.vectors[kinds[beam], j]
                )
            if len(work.loads):
                work.loads[beam, source] -= (
                    weight * work.rows[CURVATURE, k] / max(helping, hindering)
                )
        work.rows[RHS, k] = hindering - helping - blas.dot(blas.flat(work.chart.offsets), gradient)
        if not is_free:
            blas.add_scaled(blas.flat(work.chart.pulls), work.rows[CURVATURE, k], gradient)
            for beam in range(n_beams):
                normal = work.normals[k][beam * length : (beam + 1) * length]
                chart.enter(work.chart, beam, work.points[2, beam], normal)


@part
def _gather(table: Table, kinds: Array, work: Work, beam: int, pull: Array) -> int:
    """Give a beam's metric a row for each vector with a load, and return their number.

    The loads also pull back on what levelling the amplitudes sends along their vectors.
    """
    rows, count = work.metric.rows[beam % len(work.metric.rows)], 0
    for source in range(work.loads.shape[1] if len(work.loads) else 0):
        if work.loads[beam, source] > 0:
            root = math.sqrt(work.loads[beam, source])
            for j in range(table.spans[source], table.spans[source + 1]):
                vector, row, count = table.vectors[kinds[beam], j], rows[count], count + 1
                chart.enter(work.chart, beam, vector, row)
                blas.set_scaled(row, root, row)
                if len(work.chart.sizes):
                    blas.add_scaled(pull, root * blas.dot(vector, work.chart.offsets[beam]), row)
    return count


@part
def _whiten(table: Table, kinds: Array, work: Work, pull: Array) -> bool:
    """Factor each beam's metric, and take the gradients into the coordinates that it gives."""
    length, (n_rows, stride) = pull.shape[1], work.normals.shape
    for beam in range(len(work.metric.diagonals)):
        chart.set_stiffness(work.chart, beam, work.state[DAMPING], work.metric.diagonals[beam])
        if not metric.factorise(work.metric, beam, _gather(table, kinds, work, beam, pull[beam])):
            return False
        metric.whiten(work.metric, beam, blas.flat(work.normals)[beam * length :], n_rows, stride)
        metric.whiten(work.metric, beam, pull[beam], len(pull[:1]), length)
    return True


@part
def _pose(table: Table, rows: Array, kinds: Array, forces: Array, work: Work) -> bool:
    """Set up the least-distance problem of the step from ``points[0]``, which was just evaluated.

    Without a penalty, the step only moves the point onto its rows.
    """
    here, pull, by_row, penalty = work.points[0], work.steps[1], work.rows, work.state[PENALTY]
    power = blas.dot(blas.flat(here), blas.flat(here))
    _linearise(table, rows, kinds, work)
    for k in range(len(rows)):
        # Aim inside by the error with which the row can be worked out, as in a deep null.
        error = 1e-15 * math.sqrt(power * blas.dot(work.normals[k], work.normals[k]))
        by_row[RHS, k] += 0.0 if work.equal[k] else error
    blas.clear(blas.flat(pull))
    for beam in range(len(pull) if penalty else 0):
        chart.enter(work.chart, beam, here[beam], pull[beam])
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
    """Turn the solution of the least-distance problem in ``steps[0]`` into the step's end."""
    here, there, by_row = work.points[0], work.points[1], work.rows
    step, moved = work.steps[0], blas.flat(there)
    for k in range(len(forces) if work.state[PENALTY] else 0):
        forces[k] = by_row[WEIGHT, k] / by_row[LENGTH, k]
        # Curvature that falls slowly damps a row that comes and goes.
        lasting = forces[k] if work.equal[k] else by_row[CURVATURE, k] / 2
        by_row[CURVATURE, k] = max(forces[k], lasting)
    if len(work.metric.diagonals):
        blas.add_scaled(blas.flat(step), -1.0, blas.flat(work.steps[1]))
        blas.set_scaled(moved, 1.0, blas.flat(here))
        for beam in range(len(there)):
            metric.unwhiten(work.metric, beam, step[beam])
            chart.move(work.chart, beam, step[beam], there[beam])
    else:
        blas.set_scaled(moved, 1.0, blas.flat(step))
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
    state, is_curved = work.state, len(work.metric.diagonals) > 0
    x, ahead, new = blas.flat(beams), blas.flat(work.points[0]), blas.flat(work.points[1])
    state[N_STEPS] += 1
    power = blas.dot(new, new) if worked else math.inf
    merit, excess = power, 0.0
    if worked and is_curved:
        excess = _evaluate(table, rows, kinds, work.points[1], work)
        merit += chart.levelling_cost(work.chart, work.points[1])
        for k in range(len(rows)):
            merit += 2 * max(forces[k] * (work.rows[HINDER, k] - work.rows[HELP, k]), 0.0)
    gain = state[MERIT] - merit
    if gain < 0 or not worked:
        if state[STREAK] >= 2:
            blas.set_scaled(ahead, 1.0, x)
            state[STREAK] = 0
            return True
        if not (worked and is_curved):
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
            if state[N_SETTLING] and not len(work.loads):  # There are no nulls to be filled in.
                chart.level(work.chart, work.points[0])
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
                normals, rhs, give, work.equal, weights, blas.flat(work.steps[0]), inner, n_pivots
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
