"""The moves of the search over sets. Each proposes to flip some entries of a point's choices."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.validation import Array
from mbqcqp.rounders._scheduling.tables import state_at, tables
from mbqcqp.rounders._sets.cells import Mergers

# Pairs are formed among so many of the most promising single changes.
_MOST_PARTNERS = 64
# So many of the best changes of the schedule are listed.
_MOST_LISTED = 128


class Outlook(NamedTuple):
    """A point's choices, (B + K, Q), with the change of the power that flipping each would bring.

    There is a row for each of the B decisions, true in the slots where it is scheduled, and then
    one for each of the K switches. Entry (r, q) has the flat place ``r * Q + q``. An entry that
    cannot be set has an infinite change.
    """

    choices: Array
    changes: Array
    # (Q, B, B), if known: what decision j adds to slot q's power once i has left it, at [q, i, j].
    exchanges: Array | None
    # (Q, K, K), if known: the whole change if switch j takes the place of i, at [q, i, j].
    replacements: Array | None
    n_decisions: int
    mergers: tuple[Mergers | None, ...] = ()  # for each slot, if known

    def best_places(self, mask: Array, first_row: int = 0) -> Array:
        """The flat places of a mask's true entries. Of many, only the most promising are returned.

        The mask covers the rows of the choices from ``first_row`` on.
        """
        places = mask.ravel().nonzero()[0] + first_row * self.choices.shape[1]
        if len(places) > _MOST_PARTNERS:
            places = places[
                np.argpartition(self.changes.ravel()[places], _MOST_PARTNERS)[:_MOST_PARTNERS]
            ]
        return places


class Proposals(NamedTuple):
    flips: Array  # (P, any), flat places in the choices; -1 stands for none
    estimates: Array  # (P,), the change of the power


def concatenated(parts: list[Proposals]) -> Proposals:
    estimates, first = np.concatenate([part.estimates for part in parts]), 0
    flips = np.full((len(estimates), max(part.flips.shape[1] for part in parts)), -1)
    for own, _ in parts:
        flips[first : first + len(own), : own.shape[1]], first = own, first + len(own)
    return Proposals(flips, estimates)


class Move(ABC):
    #: Whether all that it proposes is legal, which spares the search its check.
    keeps_rules = False

    @abstractmethod
    def applies(self, scaled: Scaled) -> bool:
        """Whether the problem has such moves. It is asked once."""

    @abstractmethod
    def propose(self, scaled: Scaled, outlook: Outlook) -> Proposals:
        """Moves from the outlook's choices, each with an estimate of what it changes.

        They must leave every decision in as many slots as its priority asks. They may break the
        rules and the switches' limits, since the search drops those that do.
        """


def _summed(outlook: Outlook, flips: Array) -> Proposals:
    """Estimate each row of flips by the sum of its single changes."""
    return Proposals(flips, np.append(outlook.changes, 0)[flips].sum(axis=1))


def _pairs(first: Array, second: Array, allowed: Array) -> tuple[Array, Array]:
    rows, columns = allowed.nonzero()
    return first[rows], second[columns]


class Reschedule(Move):
    """A user changes its slot or is dropped, alone or together with one who makes up for that.

    That covers swaps and, in admission, replacements. `_kernels.scheduling.moves` lists them.
    """

    keeps_rules = True

    def applies(self, scaled: Scaled) -> bool:
        return scaled.decisions.has_choice and (scaled.n_slots > 1 or len(scaled.rules) > 0)

    def propose(self, scaled: Scaled, outlook: Outlook) -> Proposals:
        kernel, schedule = _kernels.moves, outlook.choices[: outlook.n_decisions].copy()
        changes, leaving = outlook.changes[: outlook.n_decisions], outlook.best_places(schedule)
        leaving = leaving[changes.ravel()[leaving].argsort()]
        best = kernel.Shortlist(np.full((_MOST_LISTED, 4), -1), np.full(_MOST_LISTED, np.inf))
        exchanges = np.zeros((0, 0, 0)) if outlook.exchanges is None else outlook.exchanges
        state = state_at(scaled, schedule)
        kernel.list_best(changes, exchanges, leaving, *tables(scaled), state, best)
        count = best.estimates.searchsorted(np.inf)
        return Proposals(best.flips[:count], best.estimates[:count])


class FlipSwitches(Move):
    """A switch is turned on or off, or one is turned on in place of another in its slot."""

    def applies(self, scaled: Scaled) -> bool:
        return scaled.formulation.switches is not None

    def propose(self, scaled: Scaled, outlook: Outlook) -> Proposals:
        on, n_slots = outlook.choices[outlook.n_decisions :], scaled.n_slots
        old, new = (
            np.append(outlook.best_places(states, outlook.n_decisions), -1) for states in (on, ~on)
        )
        is_single = (old[:, None] < 0) != (new < 0)
        is_exchange = (old[:, None] % n_slots == new % n_slots) & (old[:, None] >= 0) & (new >= 0)
        found = _summed(outlook, np.column_stack(_pairs(old, new, is_single | is_exchange)))
        if outlook.replacements is not None:
            is_pair = (found.flips >= 0).all(axis=1)
            rows, slots = np.divmod(found.flips[is_pair].T, n_slots)
            rows -= outlook.n_decisions
            found.estimates[is_pair] = outlook.replacements[slots[0], rows[0], rows[1]]
        return found


class MergeSwitches(Move):
    """Two switches are turned off, and one is turned on in their place.

    Where fixed costs dominate, closing one cell alone is mostly infeasible.
    """

    def applies(self, scaled: Scaled) -> bool:
        switches = scaled.formulation.switches
        return switches is not None and bool(switches.costs.any())

    def propose(self, scaled: Scaled, outlook: Outlook) -> Proposals:
        found = [Proposals(np.zeros((0, 3), int), np.zeros(0))]
        for slot, mergers in enumerate(outlook.mergers):
            if mergers is not None:
                flips = (outlook.n_decisions + mergers.switches) * scaled.n_slots + slot
                found.append(Proposals(flips, mergers.changes))
        return concatenated(found)


MOVES = (Reschedule(), FlipSwitches(), MergeSwitches())
