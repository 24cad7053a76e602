"""Simulated annealing of phases on a grid, for a fixed schedule, under one of two energies.

The quick one keeps the beams' amplitudes. A row's load is its hindering side over its helping side,
and the energy is the power that the beams would need if each were scaled by the load of its worst
demand, times a penalty for other rows.

That is blind where the powers must change a lot, to overcome interference or to meet an equality.
The exact energy is the least power by `power_control`. While no powers suffice, the hindering terms
are weakened until some do, and then restored step by step.

A proposal turns one phase, and is taken if it raises the energy by less than a random threshold, as
in Kirkpatrick, Gelatt and Vecchi, "Optimization by simulated annealing" (1983).
"""

import math
from typing import NamedTuple

from mbqcqp._kernels.compiling import inlined, kernel, part
from mbqcqp._kernels.polish import power_control
from mbqcqp._kernels.polish.descent import Table
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

_PENALTY = 4.0
# While no powers suffice, the hindering terms' weight is multiplied by _WEAKENING. After each
# _RESTORING_INTERVAL proposals, it is multiplied by _RESTORING if some powers still suffice then.
_WEAKENING, _RESTORING, _RESTORING_INTERVAL = 0.5, 1.3, 8


class Walk(NamedTuple):
    """Proposal k turns entry ``places[k]`` of the complex ``beams`` by ``turns[k]``.

    It is taken if it multiplies the energy by less than ``thresholds[k]``.
    """

    beams: Array  # (beams, N)
    best: Array  # the best beams seen
    kinds: Array
    # (kinds, N, 2, vectors): the table's vectors by antenna and part. Any after the first
    # ``n_heard`` make up a cost matrix.
    columns: Array
    n_heard: int
    places: Array
    turns: Array
    thresholds: Array
    amplitudes: Array  # (beams + 1, vectors), with the last row to undo a proposal
    by_beam: Array  # (3, beams): two of scratch, and each beam's cost


@inlined
def _turn(walk: Walk, beam: int, antenna: int, change: complex) -> None:
    """Update the amplitudes and the cost for a change of one entry, which is not made yet."""
    amplitudes, parts = walk.amplitudes[beam], walk.columns[walk.kinds[beam], antenna]
    blas.set_scaled(walk.amplitudes[len(walk.beams)], 1.0, amplitudes)
    blas.add_scaled(amplitudes, change.real, parts[0])
    blas.add_scaled(amplitudes, change.imag, parts[1])
    _set_cost(walk, beam)


@inlined
def _set_cost(walk: Walk, beam: int) -> None:
    whitened = walk.amplitudes[beam][walk.n_heard :]
    if len(whitened):
        walk.by_beam[2, beam] = blas.dot(whitened, whitened)


@inlined
def _undo(walk: Walk, beam: int) -> None:
    blas.set_scaled(walk.amplitudes[beam], 1.0, walk.amplitudes[len(walk.beams)])
    _set_cost(walk, beam)


@part
def _begin(walk: Walk) -> None:
    blas.clear(blas.flat(walk.amplitudes))
    blas.set_scaled(blas.flat(walk.best), 1.0, blas.flat(walk.beams))
    for beam in range(len(walk.beams)):
        walk.by_beam[2, beam] = blas.dot(blas.flat(walk.beams[beam]), blas.flat(walk.beams[beam]))
        for antenna in range(walk.beams.shape[1]):
            _turn(walk, beam, antenna, walk.beams[beam, antenna])


@inlined
def _term(table: Table, t: int, amplitudes: Array) -> float:
    power = 0.0
    for j in range(table.spans[table.sources[t]], table.spans[table.sources[t] + 1]):
        power += amplitudes[table.beams[t], j] ** 2
    return power * table.weights[t]


@inlined
def _quick_energies(table: Table, rows: Array, walk: Walk) -> tuple[float, float]:
    """The energy with a soft maximum over each beam's demands, and with the true one."""
    loads, powers = walk.by_beam[:2], walk.by_beam[2]
    blas.clear(blas.flat(loads))
    scaled_load, other_load = 0.0, 1.0
    for row in rows:
        helping, hindering = max(-table.rhs[row], 0.0) + 1e-30, max(table.rhs[row], 0.0)
        owner, most = 0, 0.0
        for t in range(table.starts[row], table.starts[row + 1]):
            beam, power = table.beams[t], _term(table, t, walk.amplitudes)
            helping, hindering = helping + max(power, 0.0), hindering + max(-power, 0.0)
            if power > most:
                owner, most = beam, power
        load = min(hindering / helping, 1e12)
        if table.rhs[row] > 0:
            loads[0, owner] += (((load * load) ** 2) ** 2) ** 2
            loads[1, owner] = max(loads[1, owner], load)
        elif table.rhs[row] < 0:
            scaled_load = max(scaled_load, load)
        else:
            other_load = max(other_load, load)
    soft, hard, total = 1e-100, 1e-100, 1e-100
    for beam in range(len(powers)):
        soft += powers[beam] * math.sqrt(math.sqrt(math.sqrt(math.sqrt(loads[0, beam]))))
        hard += powers[beam] * loads[1, beam]
        total += powers[beam]
    load = max(max(scaled_load * hard / total, other_load), 1.0)
    return soft * load**_PENALTY, hard * load**_PENALTY * (1 + 1e3 * (load > 1 + 1e-9))


@kernel
def quick_walk(table: Table, rows: Array, walk: Walk) -> None:
    _begin(walk)
    energy, least = _quick_energies(table, rows, walk)
    for k in range(len(walk.places)):
        beam, antenna = divmod(walk.places[k], walk.beams.shape[1])
        change = walk.beams[beam, antenna] * (walk.turns[k] - 1)
        _turn(walk, beam, antenna, change)
        soft, hard = _quick_energies(table, rows, walk)
        if hard < least:
            least = hard
            blas.set_scaled(blas.flat(walk.best), 1.0, blas.flat(walk.beams))
            walk.best[beam, antenna] += change
        if soft < energy * walk.thresholds[k]:
            energy = soft
            walk.beams[beam, antenna] += change
        else:
            _undo(walk, beam)


class Program(NamedTuple):
    """Room for power control, with two rows for each of the table's. An equality needs both."""

    gains: Array
    rhs: Array
    work: power_control.Work


@part
def _exact_energy(
    table: Table, rows: Array, walk: Walk, program: Program, strength: float, ceiling: float
) -> float:
    """The least power if the hindering terms count ``strength`` times."""
    gains, rhs, count = program.gains, program.rhs, 0
    for row in rows:
        for side in range(1 + table.equal[row]):
            sign = -1.0 if side else 1.0
            blas.clear(gains[count])
            for t in range(table.starts[row], table.starts[row + 1]):
                power = sign * _term(table, t, walk.amplitudes)
                gains[count, table.beams[t]] += power if power > 0 else power * strength
            rhs[count], count = sign * table.rhs[row], count + 1
    costs, powers = walk.by_beam[2], walk.by_beam[0]
    return power_control.solve(gains[:count], rhs[:count], costs, ceiling, powers, program.work)


@kernel
def exact_walk(table: Table, rows: Array, walk: Walk, program: Program) -> None:
    _begin(walk)
    strength, energy, least = 1 / _WEAKENING, math.inf, math.inf
    for k in range(len(walk.places)):
        if energy == math.inf or (strength < 1 and k % _RESTORING_INTERVAL == 0):
            trial = strength * _WEAKENING if energy == math.inf else min(strength * _RESTORING, 1.0)
            found = _exact_energy(table, rows, walk, program, trial, 1e200)
            if found < math.inf or energy == math.inf:
                strength, energy = trial, found
        if strength == 1 and energy < least:
            least = energy
            blas.set_scaled(blas.flat(walk.best), 1.0, blas.flat(walk.beams))
        beam, antenna = divmod(walk.places[k], walk.beams.shape[1])
        change = walk.beams[beam, antenna] * (walk.turns[k] - 1)
        ceiling = energy * walk.thresholds[k]
        _turn(walk, beam, antenna, change)
        found = _exact_energy(table, rows, walk, program, strength, min(ceiling, 1e200))
        if found < ceiling or energy == math.inf:
            energy = found
            walk.beams[beam, antenna] += change
        else:
            _undo(walk, beam)
    if least == math.inf:  # The walk's end is as near to feasible as it has come.
        blas.set_scaled(blas.flat(walk.best), 1.0, blas.flat(walk.beams))
