"""L-BFGS for a batch of points at once, so that many starts cost little more than one.

Each point takes one trial a step. A trial that loses is dropped and shortens the next, but its
curvature is kept.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from mbqcqp._support.validation import Array

_MEMORY, _BACKTRACKING = 8, 0.3


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("bi,bi->b", first, second)[:, None]


def ascend(
    evaluate: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    points: Array,
    first: tuple[Array, Array],
    n_steps: int,
    least_gains: Array,
    is_over: Callable[[], bool],
) -> tuple[Array, Array]:
    """Raise a function of real points (B, n), until no step promises its least gain.

    ``evaluate`` gives the values and the gradients, and ``first`` is what it gives at the start.
    The points come back with the share of their whole gain that the last step still promised.
    """
    values, gradients = first
    steps, pairs = precondition(gradients), deque[tuple[Array, ...]](maxlen=_MEMORY)
    scales, lengths = np.ones((len(points), 1)), np.full((len(points), 1), 0.5)
    promises = 0 * values
    for _ in range(n_steps):
        rest, directions, shares = gradients, steps, []
        for move, change, turned, inverse in reversed(pairs):
            shares.append(share := inverse * _dots(move, rest))
            rest, directions = rest - share * change, directions - share * turned
        directions = directions * scales
        for (move, change, _, inverse), share in zip(pairs, reversed(shares)):
            directions += (share - inverse * _dots(change, directions)) * move
        promises = _dots(directions, gradients)[:, 0]
        if is_over() or not (promises > least_gains).any():
            break
        move = lengths * directions
        new_values, new_gradients = evaluate(points + move)
        new_steps, is_better = precondition(new_gradients), (new_values >= values)[:, None]
        change, turned = gradients - new_gradients, steps - new_steps
        overlaps, sizes = _dots(move, change), _dots(change, turned)
        is_curved = (overlaps > 1e-300) & (sizes > 1e-300) & (sizes < np.inf)
        inverse = np.divide(1, overlaps, out=np.zeros_like(overlaps), where=is_curved)
        np.divide(overlaps, sizes, out=scales, where=is_curved)
        if not is_curved.all():
            change, turned = np.where(is_curved, change, 0), np.where(is_curved, turned, 0)
        pairs.append((move, change, turned, inverse))
        # Where the function curves upwards, longer steps gain more.
        longest = np.where(is_curved, 1, 8)
        lengths = np.where(is_better, np.minimum(2.5 * lengths, longest), _BACKTRACKING * lengths)
        if is_better.all():
            points, values, gradients, steps = points + move, new_values, new_gradients, new_steps
        else:
            points, values = (
                points + move * is_better,
                np.where(is_better[:, 0], new_values, values),
            )
            gradients = np.where(is_better, new_gradients, gradients)
            steps = np.where(is_better, new_steps, steps)
    return points, promises / np.maximum(values - first[0], 100 * least_gains + 1e-300)
