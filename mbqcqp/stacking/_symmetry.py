"""Which slots can trade places without changing the problem."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation


class _Row(NamedTuple):
    """A cap or a rule."""

    mark: Hashable  # all that does not concern a slot, such as its limit
    terms: frozenset[tuple[int, bytes]]  # each slot that it counts, and how

    def swapped(self, first: int, second: int) -> "_Row":
        trade = {first: second, second: first}
        return _Row(self.mark, frozenset((trade.get(slot, slot), how) for slot, how in self.terms))


def interchangeable_slots(formulation: Formulation) -> list[list[int]]:
    """The slots, in sets within which every order states the same problem.

    If a slot can trade places with each of two others, so can those two. So it is enough to try
    each slot against one of every set.
    """
    if formulation.n_slots == 1:
        return [[0]]
    rows_in: dict[int, set[_Row]] = defaultdict(set)
    for row in _rows(formulation):
        for slot, _ in row.terms:
            rows_in[slot].add(row)
    alike: dict[Hashable, list[list[int]]] = defaultdict(list)
    for slot in range(formulation.n_slots):
        seen = {(row.mark, how) for row in rows_in[slot] for at, how in row.terms if at == slot}
        sets = alike[_own_data(formulation, slot), frozenset(seen)]
        for slots in sets:
            if {row.swapped(slot, slots[0]) for row in rows_in[slot]} == rows_in[slots[0]]:
                slots.append(slot)
                break
        else:
            sets.append([slot])
    return [slots for sets in alike.values() for slots in sets]


def _own_data(formulation: Formulation, slot: int) -> tuple[bytes, ...]:
    given = None if formulation.assignment is None else formulation.assignment.T
    by_slot = formulation.demands, formulation.costs, formulation.stream_antennas, given
    # Adding zero turns -0.0 into 0.0.
    return tuple(
        (part[slot] + 0).tobytes() for part in by_slot if part is not None and len(part) > 1
    )


def _rows(formulation: Formulation) -> Iterator[_Row]:
    caps, rules = formulation.caps, formulation.rules
    for number, (columns, weights) in enumerate(_entries(caps.weights)):
        slots, vectors = np.divmod(columns, len(caps.vectors))
        shares = None if caps.stream_weights is None else tuple(caps.stream_weights[number])
        yield _Row(("cap", caps.limits[number], shares), _by_slot(slots, vectors, weights))
    for number, (columns, weights) in enumerate(_entries(rules.matrix)):
        users, slots = np.divmod(columns, formulation.n_slots)
        yield _Row(("rule", rules.bounds[number]), _by_slot(slots, users, weights))


def _entries(matrix: sparse.csr_array) -> Iterator[tuple[Array, Array]]:
    """Each row's columns, in order, and their weights."""
    if matrix.shape[0]:
        matrix = matrix.sorted_indices()
        for start, end in zip(matrix.indptr, matrix.indptr[1:]):
            yield matrix.indices[start:end], matrix.data[start:end]


def _by_slot(slots: Array, items: Array, weights: Array) -> frozenset[tuple[int, bytes]]:
    return frozenset(
        (slot, items[slots == slot].tobytes() + weights[slots == slot].tobytes())
        for slot in set(slots.tolist())
    )
