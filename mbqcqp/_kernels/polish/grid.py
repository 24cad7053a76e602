"""Simulated annealing of phases on a grid, at fixed amplitudes and for a fixed schedule.

A row's load is its hindering side over its helping side. The energy is the power that the beams
would need if each were scaled by the load of its worst demand, times a penalty for other rows.
"""

import math

from mbqcqp._kernels.compiling import inlined, kernel
from mbqcqp._kernels.polish.descent import Table
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

_PENALTY = 4.0


@inlined
def _energies(
    table: Table, rows: Array, powers: Array, amplitudes: Array, loads: Array, n_heard: int
) -> tuple[float, float]:
    """The energy with a soft maximum over each beam's demands, and with the true one."""
    blas.clear(blas.flat(loads))
    for beam in range(len(powers) if amplitudes.shape[1] > n_heard else 0):
        powers[beam] = blas.dot(amplitudes[beam][n_heard:], amplitudes[beam][n_heard:])
    scaled_load, other_load = 0.0, 1.0
    for row in rows:
        helping, hindering = max(-table.rhs[row], 0.0) + 1e-30, max(table.rhs[row], 0.0)
        owner, most = 0, 0.0
        for t in range(table.starts[row], table.starts[row + 1]):
            beam, source, power = table.beams[t], table.sources[t], 0.0
            for j in range(table.spans[source], table.spans[source + 1]):
                power += amplitudes[beam, j] ** 2
            power *= table.weights[t]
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
def walk(
    table: Table,
    rows: Array,
    kinds: Array,
    beams: Array,
    best: Array,
    columns: Array,
    n_heard: int,
    places: Array,
    turns: Array,
    thresholds: Array,
    scratch: Array,
    loads: Array,
) -> None:
    """Propose to turn entry ``places[k]`` of the complex ``beams`` by ``turns[k]``.

    A proposal is taken if it multiplies the energy by less than ``thresholds[k]``. ``columns``
    (kinds, N, 2, vectors) is the table's vectors by antenna and part. Any after the first
    ``n_heard`` make up a cost matrix. ``best`` gets the best beams seen.
    """
    (n_beams, n), amplitudes, powers = beams.shape, scratch[1:], loads[2]
    blas.clear(blas.flat(amplitudes))
    for beam in range(n_beams):
        powers[beam] = blas.dot(blas.flat(beams[beam]), blas.flat(beams[beam]))
        for antenna in range(n):
            blas.add_scaled(
                amplitudes[beam], beams[beam, antenna].real, columns[kinds[beam], antenna, 0]
            )
            blas.add_scaled(
                amplitudes[beam], beams[beam, antenna].imag, columns[kinds[beam], antenna, 1]
            )
    energy, least = _energies(table, rows, powers, amplitudes, loads[:2], n_heard)
    blas.set_scaled(blas.flat(best), 1.0, blas.flat(beams))
    for k in range(len(places)):
        beam, antenna = divmod(places[k], n)
        change = beams[beam, antenna] * (turns[k] - 1)
        blas.set_scaled(scratch[0], 1.0, amplitudes[beam])
        blas.add_scaled(amplitudes[beam], change.real, columns[kinds[beam], antenna, 0])
        blas.add_scaled(amplitudes[beam], change.imag, columns[kinds[beam], antenna, 1])
        soft, hard = _energies(table, rows, powers, amplitudes, loads[:2], n_heard)
        if hard < least:
            least = hard
            blas.set_scaled(blas.flat(best), 1.0, blas.flat(beams))
            best[beam, antenna] += change
        if soft < energy * thresholds[k]:
            energy = soft
            beams[beam, antenna] += change
        else:
            blas.set_scaled(amplitudes[beam], 1.0, scratch[0])
