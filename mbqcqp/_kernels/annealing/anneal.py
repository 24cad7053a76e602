"""Deterministic annealing of many starts at once, in single precision.

On the sphere of all the beams it climbs a smooth stand-in for the worst margin, which sharpens as
it goes. Each start also steers its noise, which is one over its total power, to where that margin
is zero. `margins` and `penalties` supply the terms; this is the loop.

For user margins t_i and a sharpness s that grows, the stand-in is -log(sum_i t_i^-s) / s. The beams
are (Q * G, S, d), for S starts of d real entries. The idea of cooling a smooth objective is that of
Rose, "Deterministic annealing for clustering, compression, classification, regression, and related
optimization problems" (1998).
"""

import math
from typing import NamedTuple

from mbqcqp._kernels.annealing import margins, penalties
from mbqcqp._kernels.annealing.margins import Demands
from mbqcqp._kernels.annealing.penalties import Limits
from mbqcqp._kernels.compiling import inlined, kernel, part
from mbqcqp._kernels.primitives import lanes
from mbqcqp._kernels.primitives.lanes import WIDTH, load, store
from mbqcqp._support.validation import Array

# Where interference leaves the noise a smaller share than this, more power is taken to be useless.
_LEAST_NOISE_SHARE = 1e-3
# The logarithm of the noise stays within this of zero.
_NOISE_RANGE = math.log(1e12)
# The polish will lift the worst user at the others' cost, so it counts only a little in a score.
_WORST_SHARE = 0.2
# A start's score rises by this much if all its decisions must move before the rules hold.
_RULE_PENALTY = 3.0


class Space(NamedTuple):
    """Beams are real vectors, padded to whole lanes. Matrices are cut into panels a lane wide."""

    probes: Array  # 1, Q or Q * G matrices (d, W): beams @ probes are the amplitudes received
    adjoints: Array  # their transposes
    dampers: Array  # Q * G or no matrices (d, d), the inverse metric of a step
    costs: Array  # likewise the costs, where they are not the identity; never with dampers
    antennas: Array  # (Q * G or 0, d), 1 on the entries whose amplitudes must be equal
    is_complex: bool
    phase_bits: int  # or 0


class Starts(NamedTuple):
    beams: Array  # (Q * G, S, d), like the velocity
    velocity: Array
    barred: Array  # (S, Q * D or 0): large off the schedule that a start is held to, if it is
    memory: Array  # (S, terms and floors)
    bundle_memory: Array  # (S, Q * D or 0)
    cap_memory: Array  # (S, other caps)
    prices: Array  # (S, rules)
    figures: Array  # (S, 3): the first sharpness, the log noise, and the estimated log power


class Scratch(NamedTuple):
    received: Array  # (Q * G, S, W)
    ascent: Array  # (2, Q * G, S, d)
    pairs: Array  # (9, enough for the pairs and floors, and for the caps' vectors of all beams)
    sides: Array  # (5, caps)


@inlined
def _inner(a: Array, b: Array, length: int) -> float:
    total = lanes.fill(0.0)
    for i in range(0, length, WIDTH):
        total += load(a, i) * load(b, i)
    return lanes.total(total)


@inlined
def _assess(
    demands: Demands,
    caps: Limits,
    starts: Starts,
    scratch: Scratch,
    start: int,
    exponent: float,
    sharpness: float,
    penalty: float,
) -> None:
    """Score one start, steer its noise, and turn its amplitudes into slopes."""
    received, _, pairs, sides = scratch
    logs, weights, terms, on_terms, shares = pairs[0], pairs[4], pairs[5], pairs[6], pairs[7]
    n_pairs, n_streams, memory = demands.offsets.size, demands.n_streams, starts.memory[start]
    n_terms, log_noise = len(memory) - caps.n_floors, starts.figures[start, 1]
    is_held, has_caps = starts.barred.shape[1] > 0, len(caps.levels) > 0
    lacking = 0.0
    margins.measure(demands, received, start, log_noise, pairs)
    if is_held:
        for i in range(0, n_pairs, WIDTH):
            store(terms, i, lanes.maximum(load(logs, i), load(starts.barred, start * n_pairs + i)))
    else:
        if len(demands.runs):
            margins.pool(demands, logs, starts.bundle_memory[start], sharpness, shares, weights)
        by_decision, prices = shares if len(demands.runs) else logs, starts.prices[start]
        if len(prices):
            margins.add_prices(demands, prices, by_decision, pairs[8], shares)
        margins.over_slots(demands, shares if len(prices) else by_decision, exponent, terms, shares)
        if len(prices):
            lacking = margins.settle_prices(demands, prices, pairs[8], shares, terms)
        if demands.n_admitted:
            margins.drop_hardest(demands, terms, sharpness)
    if has_caps:
        penalties.measure(caps, received, start, pairs[8], sides)
        penalties.rooms(caps, 0, caps.n_floors, math.exp(log_noise), sides, terms[n_terms:])
    mean, worst = margins.soft_minimum(terms, memory, sharpness, on_terms)
    if is_held:
        weights = on_terms
    else:
        margins.spread(demands, on_terms, shares, weights)

    # How fast the margin falls with log(noise): 1, unless there is interference.
    slope = 1.0
    if n_streams > 1 or caps.n_floors:
        slope = _inner(weights, pairs[3], n_pairs) - _inner(
            on_terms[n_terms:], sides[2], caps.n_floors
        )
        slope = min(max(slope, _LEAST_NOISE_SHARE), 1.0)
    score = _RULE_PENALTY * lacking - log_noise - (mean + _WORST_SHARE * (worst - mean)) / slope
    log_noise += min(max(mean / slope, -1 - 9 * slope), 10.0)
    log_noise = min(max(log_noise, -_NOISE_RANGE), _NOISE_RANGE)
    factor = 1.0
    if has_caps:
        on_caps, n_others = sides[3][caps.n_floors :], starts.cap_memory.shape[1]
        penalties.rooms(caps, caps.n_floors, len(caps.levels), math.exp(log_noise), sides, sides[4])
        room = margins.soft_minimum(
            sides[4], starts.cap_memory[start], max(sharpness, 2.0), on_caps
        )
        score -= penalty * min(room[0] + _WORST_SHARE * (room[1] - room[0]), 0.0)
        factor += penalty * _inner(on_caps, sides[2][caps.n_floors :], n_others)
        for i in range(0, caps.n_floors, WIDTH):
            store(sides[3], i, load(on_terms, n_terms + i) * factor)
        for i in range(0, n_others, WIDTH):
            store(on_caps, i, load(on_caps, i) * (penalty * slope))
        penalties.weigh(caps, received, start, sides, pairs[8])
    margins.weigh(demands, received, start, pairs, weights, factor)
    starts.figures[start, 1], starts.figures[start, 2] = log_noise, score


@inlined
def _overlap(a: Array, b: Array, start: int) -> float:
    n_beams, n_starts, d = a.shape
    total = lanes.fill(0.0)
    for beam in range(n_beams):
        first = (beam * n_starts + start) * d
        for i in range(first, first + d, WIDTH):
            total += load(a, i) * load(b, i)
    return lanes.total(total)


@inlined
def _mix(out: Array, keep: float, add: float, other: Array, start: int) -> None:
    n_beams, n_starts, d = out.shape
    for beam in range(n_beams):
        first = (beam * n_starts + start) * d
        for i in range(first, first + d, WIDTH):
            store(out, i, load(out, i) * keep + load(other, i) * add)


@inlined
def _level(space: Space, target: Array, beams: Array, firmness: float) -> None:
    """Move the parts of ``target`` along a beam's entries towards their mean, by ``firmness``."""
    (n_beams, n_starts, d), paired = beams.shape, 1.0 if space.is_complex else 0.0
    for first in range(0, n_beams * n_starts * d, d):
        used, total, mean = space.antennas[first // (n_starts * d)], lanes.fill(0.0), 0.0
        n_entries = max(_inner(used, used, d), 1.0)
        for sweep in range(2):
            for i in range(0, d, WIDTH):
                entries, values = load(beams, first + i), load(target, first + i)
                squares = entries * entries + 1e-30
                squares += lanes.neighbours(squares) * paired
                unit = entries * load(used, i) * lanes.exp(lanes.log(squares) * -0.5)
                along = unit * values + lanes.neighbours(unit * values) * paired
                total += along
                if sweep:
                    store(target, first + i, values + unit * (mean - along) * firmness)
            mean = lanes.total(total) / n_entries


@inlined
def _snap(space: Space, beams: Array, pull: float) -> None:
    """Turn each entry towards the grid, along the slope of cos(levels * phase)."""
    turning = lanes.alternating(1.0)
    for i in range(0, beams.size, WIDTH):
        entries = load(beams, i)
        squares = entries * entries + 1e-30
        unit = entries * lanes.exp(lanes.log(squares + lanes.neighbours(squares)) * -0.5)
        imaginary = unit * (1.0 + turning) * 0.5
        cos, sin = unit - imaginary, imaginary + lanes.neighbours(imaginary)
        cos += lanes.neighbours(cos)
        for _ in range(space.phase_bits):
            cos, sin = cos * cos - sin * sin, 2.0 * cos * sin
        store(
            beams,
            i,
            entries - lanes.neighbours(entries) * turning * sin * (pull / (1 << space.phase_bits)),
        )


@part
def _apply(matrices: Array, source: Array, out: Array) -> None:
    """Multiply each run of beams by its own matrix, four beams at a time.

    BLAS repacks the matrix on every call, which for a few beams takes three times as long.
    """
    n_matrices, n_panels, k, _ = matrices.shape
    n_rows, n, entries = source.shape[0] * source.shape[1] // n_matrices, out.shape[2], source.flat
    for index in range(n_matrices):
        last = (index + 1) * n_rows - 1
        for panel in range(n_panels):
            first = (index * n_panels + panel) * k * WIDTH
            for a in range(index * n_rows, last + 1, 4):
                b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                sum_a = sum_b = sum_c = sum_d = lanes.fill(0.0)
                for j in range(k):
                    column = load(matrices, first + j * WIDTH)
                    sum_a += column * entries[a * k + j]
                    sum_b += column * entries[b * k + j]
                    sum_c += column * entries[c * k + j]
                    sum_d += column * entries[d * k + j]
                store(out, a * n + panel * WIDTH, sum_a)
                store(out, b * n + panel * WIDTH, sum_b)
                store(out, c * n + panel * WIDTH, sum_c)
                store(out, d * n + panel * WIDTH, sum_d)


@kernel
def advance(
    space: Space, demands: Demands, caps: Limits, starts: Starts, scratch: Scratch, cooling: Array
) -> None:
    """Take a step for each row of ``cooling``: the share of the way, the exponent p, the last
    sharpness, the step's length, the momentum, the pulls on amplitudes and on phases, and the
    share of the caps' penalty."""
    beams, velocity, figures = starts.beams, starts.velocity, starts.figures
    ascent = scratch.ascent[0]
    damped = scratch.ascent[1] if len(space.dampers) else ascent
    weighted = scratch.ascent[1] if len(space.costs) else beams
    for at in range(len(cooling)):
        way, exponent, last, length = cooling[at, 0], cooling[at, 1], cooling[at, 2], cooling[at, 3]
        if len(space.costs):
            _apply(space.costs, beams, weighted)
        for start in range(len(figures)):
            shrink = 1 / math.sqrt(abs(_overlap(beams, weighted, start)) + 1e-20)
            _mix(beams, shrink, 0.0, beams, start)
            if len(space.costs):
                _mix(weighted, shrink, 0.0, weighted, start)
        _apply(space.probes, beams, scratch.received)
        first, sharpness, penalty = 0.0, 0.0, caps.penalty * cooling[at, 7]
        for start in range(len(figures)):
            if figures[start, 0] != first:
                first = figures[start, 0]
                sharpness = first * (last / first) ** way
            _assess(demands, caps, starts, scratch, start, exponent, sharpness, penalty)
        if not length:
            continue
        _apply(space.adjoints, scratch.received, ascent)
        if len(space.antennas):
            _level(space, ascent, beams, cooling[at, 5])
        for start in range(len(figures)):
            _mix(ascent, 1.0, -_overlap(ascent, beams, start), weighted, start)
        if len(space.dampers):
            _apply(space.dampers, ascent, damped)
        for start in range(len(figures)):
            size = math.sqrt(abs(_overlap(ascent, damped, start)) + 1e-20)
            _mix(velocity, cooling[at, 4], length / size, damped, start)
            _mix(beams, 1.0, 1.0, velocity, start)
        if len(space.antennas):
            _level(space, beams, beams, cooling[at, 5])
        if space.phase_bits:
            _snap(space, beams, cooling[at, 6])
