"""What another set of cells would do to a slot's power, where each switch covers a whole array.

In the dual uplink, user i sends with its multiplier y_i and is received with the gain

    a_i(S) = h_i^H (I + sum_(j != i) l_j h_j h_j^H)^-1 h_i

on the antennas S, where the load l_j is y_j times the weight of interference. With the others'
loads held, its share of the power is inversely proportional to a_i(S). That is exact in the limit
of zero forcing, and unlike a derivative it sees that a set has too few antennas. All the gains come
from the users' Gram matrix K_S, which is a sum over the cells: the diagonal of (I + K_S)^-1 is
1 / (1 + l_i a_i).
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array

# Exchanges are estimated among so many of the cells that are missed least, and that help most.
_MOST_CLOSED, _MOST_OPENED = 6, 16
# So many of the best exchanges are also tried with one more cell closed.
_MOST_MERGED = 12
# Only so many mergers are proposed. Most break a limit, and they would crowd the exchanges out.
_MOST_MERGERS = 3
# The Gram matrices of a batch of sets may have this many entries.
_MOST_ENTRIES = 2**22


class Mergers(NamedTuple):
    """Moves that close two switches and open one."""

    switches: Array  # (P, 3)
    changes: Array  # (P,), of the power


def has_cells(scaled: Scaled, n_binding: int) -> bool:
    """Whether the switches are disjoint arrays, or antennas with costs, and cover all streams."""
    switches = scaled.formulation.switches
    return bool(
        switches is not None
        and switches.streams.all()
        and switches.antennas.sum(axis=0).max() == 1
        and (switches.costs.any() or switches.antennas.sum() > len(switches))
        and scaled.basis is None
        and scaled.directions.shape[2] == 1
        and 0 < n_binding**2 * max(len(switches), _MOST_CLOSED * _MOST_OPENED) <= _MOST_ENTRIES
    )


class CellSets:
    """Estimates for the sets that differ from the present one in a few cells."""

    def __init__(self, rows: Array, powers: Array, cells: Array, on: Array, costs: Array) -> None:
        """``rows`` (D, n) are the channels times the roots of the loads, and ``cells`` is (K, n).

        ``powers`` (D,) are the users' shares of the slot's power.
        """
        self.on, self.powers = on, powers
        parts = rows * cells[:, None]
        signs = np.where(on, -1.0, 1.0)
        # What flipping each cell adds to the Gram matrix, and to the fixed costs.
        self.steps, self.costs = signs[:, None, None] * (parts @ adjoint(rows)), signs * costs
        in_use = rows[:, ~cells[~on].any(axis=0)]
        self.present = np.eye(len(rows)) + in_use @ adjoint(in_use)
        self.gains = _gains(self.present)

    def changes(self, flips: Array) -> Array:
        """The change of the power, (P,), if the cells in each row of flips are flipped."""
        gains = _gains(sum(self.steps[cells] for cells in flips.T) + self.present)
        return (self.gains / gains - 1) @ self.powers + self.costs[flips].sum(axis=1)

    def estimates(self) -> tuple[Array, Array, Mergers]:
        """For flipping one cell, (K,), for exchanging two, (K, K), and for the best mergers."""
        singles = self.changes(np.arange(len(self.on))[:, None])
        order = singles.argsort()
        closed, opened = order[self.on[order]][:_MOST_CLOSED], order[~self.on[order]][:_MOST_OPENED]
        pairs = np.stack(np.meshgrid(closed, opened), axis=-1).reshape(-1, 2)
        exchanges = singles[:, None] + singles
        exchanges[pairs[:, 0], pairs[:, 1]] = paired = self.changes(pairs)
        best = pairs[paired.argsort()[:_MOST_MERGED]]
        at, further = (best[:, :1] != closed).nonzero()
        both = np.sort(np.column_stack([best[at, 0], closed[further]]), axis=1)
        triples = np.unique(np.column_stack([both, best[at, 1]]), axis=0)
        merged = self.changes(triples)
        kept = merged.argsort()[:_MOST_MERGERS]
        return singles, exchanges, Mergers(triples[kept], merged[kept])


def _gains(matrices: Array) -> Array:
    """Each l_i a_i, (..., D), from matrices I + K. One that is zero comes out as tiny."""
    diagonals = np.einsum("...ii->...i", np.linalg.inv(matrices)).real
    return np.maximum(1 / np.abs(diagonals) - 1, 1e-30)
