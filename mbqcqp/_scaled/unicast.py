"""The optimum of one slot in which every stream has at most one demand, without its caps."""

from typing import Any, NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled.scaled import Scaled
from mbqcqp._support.linalg import adjoint, thin_qr
from mbqcqp._support.validation import Array

# Demands that need more than this many times the sum of their own needs count as infeasible.
_SANE_POWER = 1e12
# With this many dimensions more than twice the users, it pays to work in the users' span.
_SPARE = 32
# Without a guess, a user starts with twice the uplink power that it would need alone.
_NO_GUESS = 2.0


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


class Uplink:
    """The uplink powers of some users, which each solve starts from and leaves as multipliers."""

    def __init__(self, kinds: Array, leaks: Array, start: Array | None = None) -> None:
        """A zero in ``start`` stands for no guess."""
        self.kinds, self.leaks = kinds, leaks
        self.powers = np.full(len(kinds), _NO_GUESS)
        if start is not None:
            np.copyto(self.powers, start, where=start > 0)
        self._work: Any = None

    def solve(
        self, vectors: Array, needs: Array, margin: float, budget: float | None, tolerance: float
    ) -> tuple[Array, float, bool]:
        """The beams (m, n), their margin and whether it converged, for unit rows (kinds, m, n)."""
        kernel, span = _kernels.duality, None
        if len(vectors) == 1 and 2 * len(needs) + _SPARE < vectors.shape[2]:
            span, triangle = thin_qr(np.conjugate(vectors[0]).T)
            vectors = adjoint(triangle)[None]
        vectors, beams = np.ascontiguousarray(vectors), np.empty(vectors.shape[1:], vectors.dtype)
        if self._work is None:
            self._work = kernel.workspace(vectors)
            self._work.by_user[kernel.UPLINK] = self.powers
            self.powers = self._work.by_user[kernel.UPLINK]
        budget = _SANE_POWER * sum(needs.tolist()) if budget is None else budget
        reached, converged = kernel.solve(
            vectors, self.kinds, needs, self.leaks, beams, self._work, margin, budget, tolerance
        )
        return beams if span is None else beams @ span.T, reached, converged

    def forget(self) -> None:
        """The powers of a solve that failed are no start for another."""
        self.powers[:] = _NO_GUESS

    def signals(self) -> Array:
        """The power that each user receives of its own beam, unless the solve broke down."""
        return self._work.by_user[_kernels.duality.DOWNLINK] * self._work.gains[0].diagonal()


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
    streams, needs = scaled.streams.of_demands[members], scaled.needs[members, 0]
    uplink = Uplink(scaled.frames.kinds_in(0, streams), scaled.streams.leaks[members, 0], start)
    vectors = scaled.directions[:, members, 0]
    own, reached, converged = uplink.solve(vectors, needs, margin, budget, tolerance)
    beams = np.zeros((scaled.n_streams, scaled.dimension), own.dtype)
    beams[streams] = own
    signals = uplink.signals() if reached else 0 * needs
    return Unicast(beams, uplink.powers, signals, reached, converged)
