"""Schedules that keep users with similar channels apart, found without solving for any beams.

Let c be the squared cosine between the channels of two users who decode different streams. Zero
forcing between them costs each the factor 1 + c / (1 - c) in power. Their *conflict* is
(c / (1 - c))^p, and a proposal is a legal schedule with a low sum of conflicts within its slots. A
low exponent p minds the total power, and a high one the worst pair. Users of one stream
count a little too, with 1 - c, since a narrow beam for similar channels disturbs the others less.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.rounders._scheduling.scheduler import Scheduler
from mbqcqp.rounders._scheduling.tables import state_at, tables

# The proposals take turns with these, since no one exponent suits all channels.
_EXPONENTS = (1.5, 1.0, 2.0)
# The spread within the groups weighs this share of the conflicts between them.
_SPREAD_SHARE = 0.1
# The temperatures, as shares of a decision's mean conflicts. The barriers between good schedules
# grow about like the square of the exponent, and so do these.
_HEATS = np.geomspace(2.0, 0.04, 16)
# At each temperature, so many moves are tried for each pair of a decision and a slot.
_MOVES_A_PAIR = 6
# This keeps the conflict of equal channels finite.
_LEAST_SINE = 1e-3
# The table of conflicts may have so many entries, which take 128 MiB.
_MOST_ENTRIES = 2**24


def has_conflicts(scaled: Scaled) -> bool:
    """Whether the schedule decides who interferes with whom, and the table of pairs fits."""
    n_entries = len(scaled.frames.kinds) * scaled.directions[0, :, :, 0].size ** 2
    interferes = scaled.n_streams > 1 and bool(scaled.streams.others.any())
    return interferes and scaled.decisions.has_choice and n_entries <= _MOST_ENTRIES


def _squared_cosines(scaled: Scaled, slot: int) -> Array:
    """(D, D): how much of a beam that is matched to the row's demand the column's receives."""
    own, streams = scaled.own_directions(slot), scaled.streams
    (n_demands, rank, n), kinds = own.shape, scaled.frames.kinds_in(slot, streams.of_demands)
    cosines = np.empty((n_demands, n_demands))
    for kind in np.unique(kinds):
        heard = scaled.directions[kind]
        overlaps = abs2(own[kinds == kind].reshape(-1, n).conj() @ heard.reshape(-1, n).T)
        overlaps = overlaps.reshape(-1, rank, n_demands, rank).sum(axis=(1, 3))
        cosines[kinds == kind] = overlaps / np.maximum(abs2(heard).sum(axis=(1, 2)), 1)
    return cosines


class Proposer:
    """It anneals the conflicts of a problem that `has_conflicts`, under its rules."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.scaled, self.control = scheduler, scheduler.scaled, scheduler.control

    @functools.cached_property
    def _cosines(self) -> Array:
        """(1 or Q, D, D)"""
        scaled = self.scaled
        return np.array([_squared_cosines(scaled, q) for q in range(len(scaled.frames.kinds))])

    def conflicts(self, exponent: float) -> Array:
        """Those of the decisions, (1 or Q, B, B)."""
        decisions, streams = self.scaled.decisions, self.scaled.streams
        sines = np.maximum(1 - self._cosines, _LEAST_SINE)
        table = (self._cosines / sines) ** exponent * (streams.others > 0)[:, streams.of_demands].T
        is_fellow = streams.own[:, streams.of_demands] & ~np.eye(sines.shape[1], dtype=bool)
        spreads = sines * is_fellow
        if spreads.any():
            table += spreads * (_SPREAD_SHARE * table.sum() / spreads.sum())
        table = decisions.by_decision(table.transpose(1, 2, 0), np.add)
        table = decisions.by_decision(table.transpose(1, 0, 2), np.add).transpose(2, 0, 1)
        table = np.ascontiguousarray(table + table.swapaxes(1, 2))
        table[:, np.arange(len(decisions)), np.arange(len(decisions))] = 0
        return table

    def annealed(self, schedule: Array, conflicts: Array, heats: Array) -> Array:
        """A legal schedule with fewer conflicts than a legal one. In a hurry it cools faster."""
        scaled, found = self.scaled, schedule.copy()
        random, n_moves = self.control.rng.integers(2**62, size=1), _MOVES_A_PAIR * found.size
        for heat in (*heats / len(found), 0.0):
            if heat and self.control.out_of_time():
                continue
            # Sums over many orders of magnitude drift, so each temperature makes them anew.
            exposures = (conflicts @ found.T[..., None].astype(float))[..., 0]
            total, state = float(exposures[found.T].sum()) / 2, state_at(scaled, found)
            _kernels.conflicts.anneal(
                conflicts, exposures, *tables(scaled), state, random, total, heat, n_moves
            )
        return found if self.scheduler.allows(found) else schedule

    def proposals(self, start: Array, count: int) -> Iterator[Array]:
        """Up to so many different legal schedules, from any legal one. There is at least one."""
        seen = set()
        for exponent in itertools.islice(itertools.cycle(_EXPONENTS), count):
            schedule = self.annealed(start, self.conflicts(exponent), exponent**2 * _HEATS)
            if schedule.tobytes() not in seen:
                seen.add(schedule.tobytes())
                yield schedule
            if self.control.out_of_time():
                return
