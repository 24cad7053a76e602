"""L-BFGS with backtracking. SciPy's spends more on its bookkeeping than our functions take."""

from collections import deque
from collections.abc import Callable
from typing import Any

from mbqcqp._support import clock
from mbqcqp._support.validation import Array

_MEMORY, _MAX_TRIALS, _FIRST_LENGTH, _BACKTRACKING = 5, 20, 0.05, 0.3
# A step may raise the value by this share, which is its error in single precision.
_NOISE = 1e-7


def descend(
    evaluate: Callable[[Array], tuple[float, Array]],
    point: Array,
    n_steps: int,
    stop: float,
    *,
    least_slope: float = 0.0,
    memory: int = _MEMORY,
    first_length: float = _FIRST_LENGTH,
) -> Array:
    """Lower a function, given with its gradient, until the clock reads ``stop``.

    It may be infinite where it is not defined. The first step is ``first_length`` times the
    gradient. It also ends once the gradient's norm is below ``least_slope`` times the root of the
    value, which must then be positive.
    """
    value, gradient = evaluate(point)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
    length: Any = first_length
    for _ in range(n_steps):
        direction, shares = -gradient, []
        for move, change, overlap in reversed(pairs):
            shares.append(float(move @ direction) / overlap)
            direction -= shares[-1] * change
        direction *= length
        for (move, change, overlap), share in zip(pairs, reversed(shares)):
            direction += (share - change @ direction / overlap) * move
        for _ in range(_MAX_TRIALS):
            new_value, new_gradient = evaluate(point + direction)
            if new_value <= value + _NOISE * abs(value):
                break
            direction *= _BACKTRACKING
        else:
            break
        change = new_gradient - gradient
        if (overlap := float(direction @ change)) > 1e-30:
            pairs.append((direction, change, overlap))
            length = overlap / (change @ change + 1e-37)
        point, value, gradient = point + direction, new_value, new_gradient
        if clock.now() > stop or (least_slope and gradient @ gradient < least_slope**2 * value):
            break
    return point
