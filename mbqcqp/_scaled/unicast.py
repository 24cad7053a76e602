"""The optimum of one slot in which every stream has at most one demand, without its caps."""

from typing import NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled.scaled import Scaled
from mbqcqp._support.linalg import adjoint, thin_qr
from mbqcqp._support.validation import Array

# Demands that need more than this many times the sum of their own needs count as infeasible.
_SANE_POWER = 1e12
# With this many dimensions more than twice the users, it pays to work in the users' span.
_SPARE = 32


class Unicast(NamedTuple):
    beams: Array  # (G, n), which meet the demands at the margin
    multipliers: Array  # (members,), the uplink powers
    signals: Array  # (members,), the power that each receives of its own beam
    margin: float  # below the one asked for if the budget is too small, and 0 after a breakdown
    converged: bool


def is_unicast(scaled: Scaled) -> bool:
    """Whether no stream has two demands, and each is a channel that hears all others alike."""
    streams = scaled.streams
    return bool(
        scaled.directions.shape[2] == 1
        and streams.interfere_alike
        and len(streams.of_demands) <= streams.count
        and np.bincount(streams.of_demands).max() == 1
    )


def solve_unicast(
    scaled: Scaled,
    members: Array,
    *,
    tolerance: float,
    start: Array | None = None,
    margin: float = 1.0,
    budget: float | None = None,
) -> Unicast:
    """The least power at which the demands ``members`` of a one-slot problem reach a margin.

    ``start`` is a guess of their multipliers, in which a zero stands for no guess. With an infinite
    margin, it is the largest margin within the budget that is found.
    """
    kernel, streams = _kernels.duality, scaled.streams.of_demands[members]
    vectors, kinds = scaled.directions[:, members, 0], scaled.frames.kinds_in(0, streams)
    vectors, needs = np.ascontiguousarray(vectors), scaled.needs[members, 0]
    span = None
    if len(vectors) == 1 and 2 * len(members) + _SPARE < scaled.dimension:
        span, triangle = thin_qr(np.conjugate(vectors[0]).T)
        vectors = np.ascontiguousarray(adjoint(triangle))[None]
    work, own = kernel.workspace(vectors), np.empty(vectors.shape[1:], vectors.dtype)
    uplink = work.by_user[kernel.UPLINK]
    uplink[:] = 2.0 if start is None else np.where(start > 0, start, 2.0)
    budget = _SANE_POWER * float(needs.sum()) if budget is None else budget
    leaks = scaled.streams.leaks[members, 0]
    reached, converged = kernel.solve(
        vectors, kinds, needs, leaks, own, work, margin, budget, tolerance
    )
    beams = np.zeros((scaled.n_streams, scaled.dimension), own.dtype)
    beams[streams] = own if span is None else own @ span.T
    signals = work.by_user[kernel.DOWNLINK] * work.gains[0].diagonal() if reached else 0 * needs
    return Unicast(beams, uplink, signals, reached, converged)
