"""A feasible X from one that leaves some users a little short."""

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array


def covering(cost: float, gains: Array, needs: Array) -> tuple[float, Array]:
    """The cheapest t and patches with t X + sum_i patch_i u_i u_i^H feasible, where tr X = cost."""
    scales = needs / np.maximum(gains, 1e-300)
    order = np.argsort(-scales)
    # Raising t pays while the users that are still short gain more than the trace grows.
    turning = np.searchsorted(np.cumsum(gains[order]), cost)
    scale = scales[order[turning]] if turning < len(order) else 0.0
    return float(scale), np.maximum(needs - scale * gains, 0)


def patched(factor: Array, directions: Array, patches: Array) -> Array:
    short = patches > 0
    columns = np.hstack([factor, adjoint(directions[short]) * patches[short] ** 0.5])
    if columns.shape[1] > len(columns):
        columns = adjoint(np.asarray(np.linalg.qr(adjoint(columns), mode="r")))
    return columns


def feasible_factor(factor: Array, directions: Array, needs: Array) -> Array:
    scale, patches = covering(abs2(factor).sum(), abs2(directions @ factor).sum(axis=1), needs)
    return patched(np.sqrt(scale) * factor, directions, patches)
