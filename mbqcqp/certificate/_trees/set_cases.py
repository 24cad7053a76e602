"""How a problem splits on its schedule, its switches and its grid of phases.

A node's state has a column for each slot, and a row for each decision, then for each switch, and
then, on a grid, for each entry of each beam. A decision's row is as in `branching`. A switch is
``FREE``, ``ON`` or ``OFF``. An entry is ``FREE``, or has the code k + 1 for the phase k of the
grid, counted from that of the first entry that was fixed in its beam.

Caps tie slots into units. A lemma bounds what one unit's beams cost under premises, which are a
state of its slots; `set_problems` has the problem that those define.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import number_alike
from mbqcqp._support.validation import Array
from mbqcqp.certificate._trees.branching import (
    ON_SCHEDULE,
    Children,
    branch,
    can_branch,
    root_state,
)
from mbqcqp.certificate._trees.phase_model import check_size, find_twins, slot_kinds
from mbqcqp.certificate._trees.rules import Rules
from mbqcqp.certificate._trees.sectors import FREE
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._constraints import Constraints, tied_slots
from mbqcqp.formulation._traits import n_phases

ON, OFF = 1, -1
# A grid is branched on only up to so many phases, and so many entries in a slot's beams.
_MOST_PHASES, _MOST_ENTRIES = 16, 64


def _rows(caps: Constraints, weights: sparse.csr_array) -> list[tuple[Any, ...]]:
    weights = sparse.csr_array(weights).sorted_indices()
    shares = np.ones((len(caps), 1)) if caps.stream_weights is None else caps.stream_weights
    ends = zip(weights.indptr, weights.indptr[1:], caps.limits, shares)
    return [
        (*weights.indices[a:b].tolist(), weights.data[a:b].tobytes(), c, d.tobytes())
        for a, b, c, d in ends
    ]


class SetCases:
    is_complex = True  # It tells `branching` not to tell signs apart.

    def __init__(self, formulation: Formulation) -> None:
        check_size(formulation)
        self.formulation = formulation
        self.rules = Rules.of(formulation)
        self.n_slots = formulation.n_slots
        self.switches, self.n_decisions = formulation.switches, len(formulation.decisions)
        self.first_phase = self.n_decisions + len(self.switches or ())
        self.n_phases = n_phases(formulation) or 0
        n_entries = formulation.n_streams * formulation.n_antennas
        self.n_phases *= self.n_phases <= _MOST_PHASES and n_entries <= _MOST_ENTRIES
        further = self.first_phase - self.n_decisions + n_entries * bool(self.n_phases)
        self.reachable = np.pad(
            formulation.decisions.reachable, ((0, further), (0, 0)), constant_values=True
        )
        self.slots = tied_slots(formulation.caps.weights, self.n_slots)
        self.caps = [self._caps_within(slots) for slots in self.slots]
        kinds, seen = slot_kinds(formulation), dict[Any, int]()
        #: Units of one kind have exactly the same data, and so share their lemmas.
        self.kinds = np.array(
            [
                seen.setdefault(
                    (*kinds[slots], *(_rows(caps, caps.weights) if caps else ())), len(seen)
                )
                for slots, caps in zip(self.slots, self.caps)
            ]
        )
        alike = number_alike(np.column_stack([kinds, self.reachable.T]))
        self.twins = find_twins(alike, self._survive_swap)

    def _columns(self, slots: Array) -> Array:
        n_vectors = len(self.formulation.caps.vectors)
        return (slots[:, None] * n_vectors + np.arange(n_vectors)).ravel()

    def _caps_within(self, slots: Array) -> Constraints | None:
        caps = self.formulation.caps
        if not len(caps):
            return None
        weights = caps.weights[:, self._columns(slots)]
        rows = np.flatnonzero(np.diff(weights.indptr))
        shares = None if caps.stream_weights is None else caps.stream_weights[rows]
        return (
            Constraints(caps.vectors, weights[rows], caps.limits[rows], shares)
            if len(rows)
            else None
        )

    def _survive_swap(self, first: int, second: int) -> bool:
        caps, order = self.formulation.caps, np.arange(self.n_slots)
        order[[first, second]] = second, first
        return self.rules.survive_swap(first, second) and (
            not len(caps)
            or set(_rows(caps, caps.weights))
            == set(_rows(caps, caps.weights[:, self._columns(order)]))
        )

    def switch_states(self, states: Array) -> Array:
        """A view of the switches' rows of states (..., rows, slots)."""
        return states[..., self.n_decisions : self.first_phase, :]

    def phase_states(self, states: Array) -> Array:
        """The entries' codes as (..., slots, G, N), or with no stream if there is no grid."""
        codes = states[..., self.first_phase :, :].swapaxes(-1, -2)
        n = self.formulation.n_antennas
        return codes.reshape(*codes.shape[:-1], codes.shape[-1] // n, n)

    def usable(self, states: Array, slots: Array) -> Array:
        """The entries, (..., slots, G, N), that the states of these slots leave to the beams."""
        formulation, masks = self.formulation, self.formulation.stream_antennas
        usable = np.ones((formulation.n_streams, formulation.n_antennas), dtype=bool)
        if masks is not None:
            usable = masks[slots % len(masks)]
        if self.switches is not None:
            usable = usable & self.switches.usable(
                self.switch_states(states).swapaxes(-1, -2) != OFF
            )
        return np.broadcast_to(usable, (*states.shape[:-2], states.shape[-1], *usable.shape[-2:]))

    def _settled(self, states: Array) -> Array:
        """Turn off, in place, each free switch that no longer fits within the limits."""
        if self.switches is not None and len(self.switches.limits):
            own = self.switch_states(states)
            used = self.switches.weights @ (own == ON)
            # This is a little looser than the formulation's own test.
            most = self.switches.limits[:, None, None] * (1 + 2e-9)
            is_over = (used[..., None, :] + self.switches.weights[..., None] > most).any(axis=-3)
            own[is_over & (own == FREE)] = OFF
        return states

    def root(self) -> Array:
        return self._settled(root_state(self))

    def can_branch(self, states: Array, rows: Array, slots: Array) -> Array:
        """A phase may be fixed only once it is known that its antenna sends."""
        nodes, is_decision = np.arange(len(states)), rows < self.n_decisions
        allowed = np.where(
            is_decision,
            (slots == ON_SCHEDULE) & can_branch(states, rows, np.full(len(rows), ON_SCHEDULE)),
            (slots >= 0) & (states[nodes, rows, slots] == FREE),
        )
        for node in np.flatnonzero(allowed & (rows >= self.first_phase)):
            column = states[node][:, slots[[node]]]
            is_usable = self.usable(column, slots[[node]]).ravel()[rows[node] - self.first_phase]
            allowed[node] = is_usable and (self.switch_states(column) != FREE).all()
        return allowed

    def children(self, states: Array, rows: Array, slots: Array) -> Children:
        on_schedule = np.flatnonzero(rows < self.n_decisions)
        others = np.flatnonzero(rows >= self.n_decisions)
        found = branch(self, states[on_schedule], rows[on_schedule], slots[on_schedule])
        if not len(others):
            return found
        # Zero stands for no case. A beam may be turned until one of its entries has been fixed.
        codes = np.zeros((len(others), max(self.n_phases, 2)), np.int32)
        codes[:, :2] = ON, OFF
        for place in np.flatnonzero(rows[others] >= self.first_phase):
            node = others[place]
            stream = (rows[node] - self.first_phase) // self.formulation.n_antennas
            count = (
                self.n_phases if self.phase_states(states[node])[slots[node], stream].any() else 1
            )
            codes[place] = (np.arange(codes.shape[1]) + 1) * (np.arange(codes.shape[1]) < count)
        at, cases = codes.nonzero()
        parents, grown = others[at], states[others[at]]
        grown[np.arange(len(at)), rows[parents], slots[parents]] = codes[at, cases]
        both = zip(
            (on_schedule[found.parents], *found[1:]),
            (parents, self._settled(grown), slots[parents]),
        )
        joined = [np.concatenate(pair) for pair in both]
        return Children(*(part[joined[0].argsort(kind="stable")] for part in joined))

    def premises_hold(self, premises: Array, states: Array) -> Array:
        """Whether states (nodes, rows, slots) imply premises of the same shape."""
        served = (premises[:, : self.n_decisions] == FREE) | (states[:, : self.n_decisions] > FREE)
        further = premises[:, self.n_decisions :]
        return served.all(axis=(1, 2)) & (
            (further == FREE) | (further == states[:, self.n_decisions :])
        ).all(axis=(1, 2))

    def bound_terms(self, states: Array, bounds: Array, prices: Array | None) -> Array:
        """The terms, (nodes, any), of the nodes' bounds: their lemmas', and what those leave out.

        That is the cost of the switches that are on, and the ``prices`` (nodes, B, Q) of the users
        who are served, or must still be served somewhere, beyond the lemmas' premises.
        """
        terms = [bounds]
        if self.switches is not None:
            terms.append(
                ((self.switch_states(states) == ON) * self.switches.costs[:, None]).reshape(
                    len(states), self.n_slots * len(self.switches)
                )
            )
        if prices is not None:
            schedules = states[:, : self.n_decisions]
            n_lacking = self.rules.fewest[:, None] - (schedules > FREE).sum(axis=2, keepdims=True)
            cheapest = np.sort(np.where(schedules == FREE, prices, np.inf), axis=2)
            owed = np.where(
                (np.arange(self.n_slots) < n_lacking) & (cheapest < np.inf), cheapest, 0
            )
            terms.append(
                (owed + prices * (schedules > FREE)).reshape(
                    len(states), self.n_slots * self.n_decisions
                )
            )
        return np.hstack(terms)
