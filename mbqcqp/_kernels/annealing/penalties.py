"""The annealing's view of the caps, for one start.

A floor is one more margin, since more power meets it. The others enter as a penalty on the worst,
once the beams have been scaled to the power at which the margin is zero.
"""

from typing import NamedTuple

from mbqcqp._kernels.compiling import inlined
from mbqcqp._kernels.primitives import lanes
from mbqcqp._kernels.primitives.lanes import WIDTH, load, store
from mbqcqp._support.validation import Array


class Limits(NamedTuple):
    """Rows ``weights @ powers <= level``: the floors, then the others, each in whole lanes."""

    first_column: int  # of the caps' amplitudes among those received
    n_vectors: int
    n_components: int
    starts: Array
    columns: Array  # beam * n_vectors + vector
    weights: Array
    levels: Array
    resting: Array  # what is added to each row's room: large for padding
    n_floors: int
    penalty: float


@inlined
def measure(caps: Limits, received: Array, start: int, powers: Array, sides: Array) -> None:
    """``sides`` gets each row's helping and hindering powers."""
    (n_beams, n_starts, width), n = received.shape, caps.n_vectors
    for beam in range(n_beams):
        first = (beam * n_starts + start) * width + caps.first_column
        for i in range(0, n, WIDTH):
            power = lanes.fill(0.0)
            for component in range(caps.n_components):
                amplitude = load(received, first + component * n + i)
                power += amplitude * amplitude
            store(powers, beam * n + i, power)
    for row in range(len(caps.levels)):
        helping, hindering = 1e-20, 1e-20
        for t in range(caps.starts[row], caps.starts[row + 1]):
            term = caps.weights[t] * powers[caps.columns[t]]
            helping, hindering = helping + max(-term, 0.0), hindering + max(term, 0.0)
        sides[0, row], sides[1, row] = helping, hindering


@inlined
def rooms(caps: Limits, first: int, last: int, noise: float, sides: Array, out: Array) -> None:
    """The log room of some rows, where ``noise`` stands for one over the beams' power.

    ``sides`` then holds their inverses, and the slope in log(noise).
    """
    n = sides.shape[1]
    for i in range(first, last, WIDTH):
        offset = load(caps.levels, i) * noise
        helping = load(sides, i) + lanes.maximum(offset, 0.0)
        hindering = load(sides, n + i) - lanes.minimum(offset, 0.0)
        store(out, i - first, lanes.log(helping) - lanes.log(hindering) + load(caps.resting, i))
        store(sides, i, 1.0 / helping)
        store(sides, n + i, 1.0 / hindering)
        store(sides, 2 * n + i, offset / (hindering if first < caps.n_floors else helping))


@inlined
def weigh(caps: Limits, received: Array, start: int, sides: Array, loads: Array) -> None:
    """Turn the amplitudes into half the slopes of the rooms, weighted by ``sides[3]``."""
    (n_beams, n_starts, width), n = received.shape, caps.n_vectors
    for i in range(0, n * n_beams, WIDTH):
        store(loads, i, lanes.fill(0.0))
    for row in range(len(caps.levels)):
        for t in range(caps.starts[row], caps.starts[row + 1]):
            side = sides[1, row] if caps.weights[t] > 0 else sides[0, row]
            loads[caps.columns[t]] -= sides[3, row] * side * caps.weights[t]
    for beam in range(n_beams):
        first = (beam * n_starts + start) * width + caps.first_column
        for component in range(caps.n_components):
            for i in range(0, n, WIDTH):
                place = first + component * n + i
                store(received, place, load(received, place) * load(loads, beam * n + i))
