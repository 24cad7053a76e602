"""The coordinates in which the descent takes a step.

A free beam keeps its own. A phase-only beam a * exp(j theta) gets those of its tangent space: one
for each entry, along the circle that the entry lies on, and a last one for the amplitude. A step
first levels the amplitudes and then goes along the tangents, so it ends slightly off the circles.
It is left there. Levelling would fill in the beam's nulls, which the next step can make up for.

A phase-only beam may have more entries than share its amplitude. Their real parts are free.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import inlined, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# An entry that nothing pulls on could turn without limit, so each gets this share of the mean pull.
_LEAST_STIFFNESS = 0.1
# An amplitude below this share of the beams' norm is what is left of an idle beam.
_NEGLIGIBLE = 1e-10


class Chart(NamedTuple):
    sizes: Array  # (beams,), how many entries share the amplitude; empty for free beams
    n_parts: int  # the real numbers of an entry
    units: Array  # (beams, d), the phases of the point that the step leaves, as entries of size 1
    amplitudes: Array  # (beams,), the mean of that point's entries
    offsets: Array  # (beams, d), from it to the nearest phase-only beams
    pulls: Array  # (beams, d), the sum of the rows' gradients, each times its force


def workspace(sizes: Array, n_parts: int, d: int) -> Chart:
    units, offsets, pulls = np.zeros((3, len(sizes), d))
    return Chart(sizes, n_parts, units, np.empty(len(sizes)), offsets, pulls)


@inlined
def _modulus(vector: Array, entry: int, n_parts: int) -> float:
    if n_parts == 1:
        return abs(vector[entry])
    return math.sqrt(vector[2 * entry] ** 2 + vector[2 * entry + 1] ** 2)


@part
def centre(chart: Chart, beams: Array) -> float:
    """Set the chart up at some beams, and return by what share their powers are uneven."""
    n_parts, unevenness = chart.n_parts, 0.0
    negligible = _NEGLIGIBLE * math.sqrt(blas.dot(blas.flat(beams), blas.flat(beams)))
    for beam in range(len(chart.sizes)):
        entries, units, size = beams[beam], chart.units[beam], chart.sizes[beam]
        total, least, most = 0.0, math.inf, 0.0
        for n in range(size):
            modulus = _modulus(entries, n, n_parts)
            for j in range(n * n_parts, (n + 1) * n_parts):
                units[j] = entries[j] / modulus if modulus > 1e-140 else j == n * n_parts
            total, least, most = total + modulus, min(least, modulus), max(most, modulus)
        amplitude = chart.amplitudes[beam] = total / size + 1e-100
        for j in range(size * n_parts):
            chart.offsets[beam, j] = amplitude * units[j] - entries[j]
        unevenness = max(unevenness, (most - least) / (amplitude + negligible))
    return unevenness


@part
def level(chart: Chart, beams: Array) -> None:
    """Move to the nearest phase-only beams."""
    centre(chart, beams)
    blas.add_scaled(blas.flat(beams), 1.0, blas.flat(chart.offsets))


@part
def levelling_cost(chart: Chart, beams: Array) -> float:
    """About the most that levelling the amplitudes adds to the power, by the last pulls."""
    cost, n_parts = 0.0, chart.n_parts
    for beam in range(len(chart.sizes)):
        for n in range(chart.sizes[beam]):
            work = 0.0
            for j in range(n * n_parts, (n + 1) * n_parts):
                work += (beams[beam, j] - chart.pulls[beam, j]) * chart.offsets[beam, j]
            cost += 2 * max(work, 0.0)
    return cost


@part
def enter(chart: Chart, beam: int, vector: Array, out: Array) -> None:
    """A gradient in a beam's entries, as one in the coordinates of the step."""
    if not len(chart.sizes):
        blas.set_scaled(out, 1.0, vector)
        return
    units, size, n_parts = chart.units[beam], chart.sizes[beam], chart.n_parts
    if n_parts == 1:  # A sign cannot turn.
        blas.clear(out[:size])
    else:
        for n in range(size):
            out[n] = units[2 * n] * vector[2 * n + 1] - units[2 * n + 1] * vector[2 * n]
    for n in range(size, len(out) - 1):
        out[n] = vector[n * n_parts]
    out[-1] = blas.dot(units[: size * n_parts], vector) / math.sqrt(size)


@part
def move(chart: Chart, beam: int, step: Array, entries: Array) -> None:
    """Level a beam's entries and add a step to them."""
    if not len(chart.sizes):
        blas.add_scaled(entries, 1.0, step)
        return
    units, size, n_parts = chart.units[beam], chart.sizes[beam], chart.n_parts
    blas.add_scaled(entries, 1.0, chart.offsets[beam])
    blas.add_scaled(entries, step[-1] / math.sqrt(size), units[: size * n_parts])
    for n in range(size * (n_parts - 1)):
        entries[2 * n] -= step[n] * units[2 * n + 1]
        entries[2 * n + 1] += step[n] * units[2 * n]
    for n in range(size, len(step) - 1):
        entries[n * n_parts] += step[n]


@part
def set_stiffness(chart: Chart, beam: int, damping: float, out: Array) -> None:
    """The curvature of the power along each coordinate, and that which the circles add.

    An entry resists turning as a pendulum does, in proportion to the pull on it. At an optimum the
    pulls are about the amplitude on average, and what they lack of that is made up.
    """
    for n in range(len(out)):
        out[n] = 1 + damping
    if not len(chart.sizes):
        return
    size, mean = chart.sizes[beam], 0.0
    for n in range(size):
        out[n] = _modulus(chart.pulls[beam], n, chart.n_parts) / chart.amplitudes[beam]
        mean += out[n] / size
    for n in range(size):
        out[n] += max(1 - mean, 0.0) + (_LEAST_STIFFNESS + damping) * max(mean, 1.0)
