"""What both searches for uplink powers share: water-filling."""

import math

from mbqcqp._kernels.compiling import part
from mbqcqp._support.validation import Array

_MAX_STEPS = 60


@part
def water_fill(
    out: Array, weights: Array, floors: Array, charges: Array, budget: float, price: float
) -> float:
    """Set ``out = (weights / (level + charges) - floors)+`` for flat arrays, and return the level.

    The level is the one that spends the budget, or the price if that is higher. The sum is convex
    in it, so Newton's method rises from the level at which one user would take all.
    """
    level = price
    for k in range(len(out)):
        if floors[k] < math.inf:
            level = max(level, weights[k] / (budget + floors[k]) - charges[k])
    for _ in range(_MAX_STEPS):
        total = slope = 0.0
        for k in range(len(out)):
            out[k] = 0.0
            if weights[k] > (level + charges[k]) * floors[k] and floors[k] < math.inf:
                height = weights[k] / (level + charges[k])
                out[k] = height - floors[k]
                total, slope = total + out[k], slope + height / (level + charges[k])
        if total <= budget * (1 + 1e-12):
            break
        level += (total - budget) / slope
    # Beside a high floor, rounding may leave the sum well off the budget.
    if total > budget:
        for k in range(len(out)):
            out[k] *= budget / total
    return level


@part
def squared(value: complex) -> float:
    return value.real**2 + value.imag**2
