"""What the multipliers say that a change of users or antennas would do to a slot's power.

A change of the beam v costs about v^H R v, for R = I + sum_i stiffness_i y_i H_i: the multipliers y
of the binding demands resist both interference and losing their signal. So a demand that lacks the
amplitude a costs a^2 / (h^H R^-1 h) to add, and one that leaves saves f^2 h^H R^-1 h, with its
own term taken out of R. Its force f is its multiplier times the amplitude that it needs.
The other beams give way to a demand that binds, which
divides the interference that it must overcome by 1 + t y h^H R^-1 h for its weight t. With that,
the figures for unicast are exact in the limit of zero forcing. An antenna's entry is treated
likewise. They only rank moves, each of which is then solved.
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.rounders._polish.point import Part
from mbqcqp.rounders._polish.subspaces import shared_matrices, usable_coordinates
from mbqcqp.rounders._sets.cells import CellSets, Mergers, has_cells

# How firmly a binding user of one stream holds on to its signal.
_STIFFNESS = 4.0
# Exchanges are estimated in pairs for up to so many demands.
_MOST_PAIRED = 200


class Estimates(NamedTuple):
    """For one slot, with a row for each of the B decisions and then the K switches."""

    changes: Array  # (B + K,): the change of the power if that choice alone is flipped
    # (B, B): what it costs to add the column's decision once the row's has left, if that is known.
    exchanges: Array | None
    # (K, K): the change of the power if the column's switch takes the place of the row's, if known.
    replacements: Array | None
    mergers: Mergers | None = None


class _Slot:
    """One slot of a part, with R^-1 on the antennas that are on."""

    def __init__(self, scaled: Scaled, part: Part, slot: int) -> None:
        streams, n_decisions, n = scaled.streams, len(scaled.decisions), scaled.dimension
        self.scaled = scaled
        self.part = part
        self.slot = slot
        self.needs = scaled.needs[:, slot].clip(max=1e100)
        self.served = scaled.decisions.by_demand(part.choices[:n_decisions, slot])
        self.signals, self.leaks = streams.split(scaled.received(part.beams)[:, slot, :, 0])
        forces = part.forces[slot : scaled.needs.size : scaled.n_slots]
        self.multipliers = np.abs(forces) / np.sqrt(self.needs + self.leaks)
        self.weights = streams.leaks.max(axis=1) if streams.count > 1 else np.zeros(len(forces))
        self.loads = loads = np.minimum(
            self.multipliers * (self.weights if streams.count > 1 else _STIFFNESS), 1e10
        )
        self.matrices = shared_matrices(scaled, slot, loads)
        if len(on := part.choices[n_decisions:]):
            usable = usable_coordinates(scaled, on)[slot]
            both = usable[:, :, None] & usable[:, None]
            self.inverses = np.linalg.inv(np.where(both, self.matrices, np.eye(n))) * both
        else:
            self.inverses = np.linalg.inv(self.matrices)
        self.rows = rows = scaled.own_directions(slot)
        if len(self.inverses) == 1:
            self.steered = (rows.reshape(-1, n) @ self.inverses[0]).reshape(rows.shape)
        else:
            self.steered = rows @ self.inverses[streams.of_demands]
        self.reaches = (self.steered * rows.conj()).real.sum(axis=(1, 2)) + 1e-100
        #: By this factor a demand's reach grows once its own term has left R.
        self.boosts = 1 / np.maximum(1 - loads * self.reaches, 1e-6)
        #: Taking a demand's term out of R adds this multiple of R^-1 H R^-1 to the inverse.
        self.releases = loads * self.boosts

    def _lacks(self) -> Array:
        """The squared amplitude that each demand lacks, once the other beams have given way."""
        share = np.maximum(1 - np.sqrt(self.signals / (self.needs + self.leaks)), 0)
        needed = self.needs + self.leaks / (1 + self.weights * share)
        return np.maximum(np.sqrt(needed) - np.sqrt(self.signals), 0) ** 2

    def decision_changes(self) -> Array:
        freed = self.multipliers**2 * (self.needs + self.leaks * self.boosts) * self.boosts
        changes = np.where(self.served, -freed * self.reaches, self._lacks() / self.reaches)
        return self.scaled.decisions.by_decision(changes, np.add)

    def exchanges(self) -> Array | None:
        decisions, rows, streams = self.scaled.decisions, self.rows[:, 0], self.scaled.streams
        is_simple = decisions.are_demands and len(self.inverses) == self.rows.shape[1] == 1
        if not (is_simple and decisions.has_choice and len(rows) <= _MOST_PAIRED):
            return None
        (members,), table = self.served.nonzero(), np.zeros((len(rows), len(rows)))
        couplings = self.steered[members, 0].conj() @ rows.T
        pulls = self.releases[members, None] * couplings
        if streams.count < len(rows):
            lacks = self._lacks()
        else:
            # The amplitudes (leaver, listener, beam), once the beams no longer avoid the leaver.
            heard = rows @ self.part.beams[self.slot, streams.of_demands[members]].T
            powers = abs2(heard + pulls[..., None] * heard[members, None])
            places = np.arange(len(members))
            kept = self.signals[members] / (powers[:, members, places] + 1e-100)
            kept[places, places] = 0
            lacks = self.needs + (powers @ kept[..., None])[..., 0] * self.weights / (
                1 + self.weights
            )
        table[members] = lacks / (self.reaches + (pulls * couplings.conj()).real)
        return table

    def _pulls(self) -> Array:
        """The Lagrangian's gradient, (G, n), which is zero on the antennas that are on."""
        scaled = self.scaled
        seen = scaled.directions[scaled.frames.kinds[self.slot % len(scaled.frames.kinds)]]
        seen = seen.reshape(len(seen), -1, scaled.dimension)
        amplitudes = (seen @ self.part.beams[self.slot, :, :, None])[..., 0]
        weights = (scaled.streams.signs() * self.multipliers[:, None]).repeat(
            self.rows.shape[1], axis=0
        )
        return ((amplitudes * weights.T)[:, None] @ seen.conj())[:, 0]

    def cell_sets(self) -> CellSets | None:
        """The estimates for whole arrays, where they apply."""
        scaled, (binding,) = self.scaled, (self.served & (self.loads > 0)).nonzero()
        if (switches := scaled.formulation.switches) is None or not has_cells(scaled, len(binding)):
            return None
        return CellSets(
            self.rows[binding, 0] * np.sqrt(self.loads[binding, None]),
            (self.multipliers * self.needs)[binding],
            switches.antennas,
            self.part.choices[len(scaled.decisions) :, self.slot],
            switches.costs / scaled.unit,
        )

    def switch_changes(self) -> tuple[Array, Array | None]:
        """What flipping each switch would change, and replacing one antenna by another."""
        scaled, slot, matrices = self.scaled, self.slot, self.matrices
        if (switches := scaled.formulation.switches) is None:
            return np.zeros(0), None
        # How the entries that are on follow a new one, and how stiff that one then is.
        follow, diagonals = self.inverses @ matrices, np.einsum("gnn->gn", self.inverses).real
        stiffness = np.maximum(np.einsum("gnn->gn", matrices - matrices @ follow).real, 1)
        beams, pulls = scaled.to_antennas(self.part.beams)[slot], self._pulls()
        losses = abs2(beams) / np.where(diagonals > 0, diagonals, np.inf)
        gains = abs2(pulls) / stiffness * (diagonals == 0)
        by_entry = np.stack([losses, gains])
        if scaled.antenna_numbers is not None:
            numbers = scaled.antenna_numbers[
                scaled.frames.kinds_in(slot, np.arange(scaled.n_streams))
            ]
            by_entry, inside = (
                np.zeros((2, scaled.n_streams, scaled.formulation.n_antennas)),
                by_entry,
            )
            np.put_along_axis(by_entry, numbers[None], inside, axis=2)
        (loss, gain), fixed = switches.totals(by_entry), switches.costs / scaled.unit
        is_on = self.part.choices[len(scaled.decisions) :, slot]
        changes = np.where(is_on, loss - fixed * (loss > 0), fixed - gain)
        if (
            len(matrices) > 1
            or not switches.streams.all()
            or switches.antennas.sum() > len(switches)
            or scaled.antenna_numbers is not None
        ):
            return changes, None
        # Antenna k enters with the entries pulls / stiffness, and antenna j must then lose the
        # rest.
        follow, entries = follow[0], pulls / stiffness
        rest = abs2(beams).sum(axis=0)[:, None] + abs2(follow) * abs2(entries).sum(axis=0)
        rest -= 2 * (follow * (adjoint(beams) @ entries)).real
        antennas = switches.antennas.argmax(axis=1)
        table = (rest / (diagonals.T + abs2(follow) / stiffness + 1e-100))[
            np.ix_(antennas, antennas)
        ]
        return changes, table + changes - fixed[:, None]


def estimate(scaled: Scaled, part: Part, slot: int) -> Estimates:
    """For one of the slots of a part. ``scaled`` is the problem of those slots alone."""
    state = _Slot(scaled, part, slot)
    cells = state.cell_sets()
    on_switches, *exchanged = state.switch_changes() if cells is None else cells.estimates()
    return Estimates(
        np.append(state.decision_changes(), on_switches), state.exchanges(), *exchanged
    )
