"""The least powers of beams with given directions: a small linear program.

    minimise  costs @ p   subject to   rows @ p >= rhs,   p >= 0

It is solved by the dual simplex method, which suits few beams and many rows. It starts from p = 0
and takes in the worst row again and again, so the cost only rises and a hopeless case ends early.
With one stream a user that is the classic power control.

For multicast groups it is the power control of Karipidis, Sidiropoulos and Luo, "Quality of service
and max-min fair transmit beamforming to multiple cochannel multicast groups" (2008).
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._support.validation import Array

# The share of its size by which a row may be broken, and that which rounding alone explains.
_TOLERANCE, _ROUNDING = 1e-11, 1e-14


class Work(NamedTuple):
    edges: Array  # (G, G): each leaves one binding row and keeps the others
    by_edge: Array  # (2, G): the cost of a step along it, and what that step gives the worst row


def workspace(n_beams: int) -> Work:
    return Work(np.empty((n_beams, n_beams)), np.empty((2, n_beams)))


@part
def _worst_row(rows: Array, rhs: Array, powers: Array) -> tuple[int, float]:
    """The row that is broken by the largest share and what it lacks, or -1."""
    worst, share, shortfall = -1, 0.0, 0.0
    for r in range(len(rhs)):
        value, size = 0.0, abs(rhs[r])
        for g in range(len(powers)):
            term = rows[r, g] * powers[g]
            value, size = value + term, size + abs(term)
        lack = rhs[r] - value
        if lack > _TOLERANCE * (abs(rhs[r]) or size) + _ROUNDING * size:
            urgency = lack / (abs(value) + 1e-9 * size)
            if urgency > share:
                worst, share, shortfall = r, urgency, lack
    return worst, shortfall


@part
def solve(
    rows: Array, rhs: Array, costs: Array, ceiling: float, powers: Array, work: Work
) -> float:
    """Set the powers and return their cost. It is infinite if none lie below the ceiling."""
    edges, prices, slopes, n = work.edges, work.by_edge[0], work.by_edge[1], len(costs)
    blas.clear(blas.flat(edges))
    for g in range(n):
        edges[g, g], prices[g], powers[g] = 1.0, costs[g], 0.0
    for _ in range(50 + 30 * n):
        row, shortfall = _worst_row(rows, rhs, powers)
        lowest, leaving = 0, -1
        for g in range(n):
            lowest = g if powers[g] * costs[g] < powers[lowest] * costs[lowest] else lowest
        cost = blas.dot(costs, powers)
        is_negative = powers[lowest] * costs[lowest] < -_ROUNDING * cost
        if row < 0 and not is_negative:
            for g in range(n):
                powers[g] = max(powers[g], 0.0)
            return cost
        if not cost < ceiling:
            break
        shortfall = -powers[lowest] if is_negative else shortfall
        for e in range(n):
            slope, size = edges[e, lowest], abs(edges[e, lowest])
            if not is_negative:
                slope, size = 0.0, 0.0
                for g in range(n):
                    term = rows[row, g] * edges[e, g]
                    slope, size = slope + term, size + abs(term)
            slopes[e] = slope
            if slope > _ROUNDING * size and (
                leaving < 0 or prices[e] * slopes[leaving] < prices[leaving] * slope
            ):
                leaving = e
        if leaving < 0:
            break
        blas.set_scaled(edges[leaving], 1 / slopes[leaving], edges[leaving])
        prices[leaving] /= slopes[leaving]
        blas.add_scaled(powers, shortfall, edges[leaving])
        for e in range(n):
            if e != leaving:
                blas.add_scaled(edges[e], -slopes[e], edges[leaving])
                prices[e] = max(prices[e] - slopes[e] * prices[leaving], 0.0)
    return math.inf


@kernel
def solve_each(
    rows: Array, rhs: Array, costs: Array, powers: Array, totals: Array, work: Work, only_best: bool
) -> None:
    """Solve a stack of programs, which share ``rhs``. It may give up on those that cannot win."""
    ceiling = 1e200
    for trial in range(len(rows)):
        totals[trial] = solve(rows[trial], rhs, costs[trial], ceiling, powers[trial], work)
        ceiling = min(ceiling, totals[trial]) if only_best else ceiling
