"""How a node splits into cases. The search and the replay both take the children from here.

A node's state is an (M, Q) array of the codes in `sectors`. Every feasible point of a node has
a counterpart of the same power in one of its children.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mbqcqp.certificate._trees.rules import Rules
from mbqcqp.certificate._trees.sectors import (
    ANY_PHASE,
    FIRST_ARC,
    FREE,
    NEGATIVE,
    POSITIVE,
    UNSERVED,
    is_divisible,
)

# In place of a slot: the branch is on which slot serves the user, not on its phase in a slot.
ON_SCHEDULE = -1
# In place of a user: the node has no branch.
NO_USER = -1


class Layout(Protocol):
    """What the branching needs to know of a problem."""

    @property
    def n_slots(self) -> int: ...
    @property
    def is_complex(self) -> bool: ...
    @property
    def reachable(self) -> np.ndarray: ...
    @property
    def twins(self) -> np.ndarray: ...
    @property
    def rules(self) -> Rules: ...


class Children(NamedTuple):
    """The children of a batch of nodes, in the order of their parents."""

    parents: np.ndarray  # (C,) positions in the batch
    states: np.ndarray  # (C, M, Q)
    slots: np.ndarray  # (C,) the slot whose demands grew, or Q if none did


def root_state(layout: Layout) -> np.ndarray:
    """Everything is open, except that a zero channel cannot be served."""
    return np.where(layout.reachable, FREE, UNSERVED).astype(np.int32)


def can_branch(states: np.ndarray, users: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Whether each branch is defined. Each one that is narrows the state, so trees are finite."""
    nodes = np.arange(len(states))
    divisible = is_divisible(states[nodes, users, slots])
    return np.where(slots == ON_SCHEDULE, (states[nodes, users] == FREE).any(axis=1), divisible)


def branch(layout: Layout, states: np.ndarray, users: np.ndarray, slots: np.ndarray) -> Children:
    """Split each node on its user, and leave out the children that the rules forbid."""
    on_schedule = slots == ON_SCHEDULE
    codes = _schedule_cases(layout, states, users)
    if not on_schedule.all():
        codes[~on_schedule] = _phase_cases(*(a[~on_schedule] for a in (states, users, slots)))
    parents, child_slots, cases = np.nonzero(codes)

    rows = states[parents, users[parents]]
    place = np.arange(layout.n_slots)
    passed_over = on_schedule[parents, None] & (rows == FREE) & (place < child_slots[:, None])
    rows[passed_over] = UNSERVED
    rows = np.where(place == child_slots[:, None], codes[parents, child_slots, cases, None], rows)
    children = states[parents]
    children[np.arange(len(parents)), users[parents]] = rows

    schedules = children[:, : len(layout.rules.fewest)]
    kept = layout.rules.may_hold(schedules > FREE, schedules == FREE)
    return Children(parents[kept], children[kept], child_slots[kept])


def _no_cases(states: np.ndarray) -> np.ndarray:
    """A table of new codes by node, slot and case, in which zero stands for no child."""
    return np.zeros((len(states), states.shape[2] + 1, FIRST_ARC), dtype=np.int32)


def _schedule_cases(layout: Layout, states: np.ndarray, users: np.ndarray) -> np.ndarray:
    """Which of the user's free slots is the first to serve it? The last case is: none."""
    # If an earlier slot has the same data and state, exchanging the two gives an earlier case.
    repeats = (layout.twins >= 0) & (states == states[:, :, layout.twins]).all(axis=1)
    distinct = (states[np.arange(len(states)), users] == FREE) & ~repeats
    codes = _no_cases(states)
    if layout.is_complex:
        codes[:, :-1, 0] = ANY_PHASE * distinct
    else:
        # A beam may change sign until one of its users has fixed it.
        codes[:, :-1, 0] = POSITIVE * distinct
        codes[:, :-1, 1] = NEGATIVE * (distinct & (states > ANY_PHASE).any(axis=1))
    codes[:, -1, 0] = UNSERVED
    return codes


def _phase_cases(states: np.ndarray, users: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Phase zero for the first user of a slot, whose beam may still turn; then arcs."""
    nodes = np.arange(len(states))
    present = states[nodes, users, slots, None]
    may_turn = (states[nodes, :, slots] <= ANY_PHASE).all(axis=1, keepdims=True)
    case = np.arange(FIRST_ARC)
    arcs = np.where(present == ANY_PHASE, FIRST_ARC + case, (2 * present + case) * (case < 2))
    codes = _no_cases(states)
    codes[nodes, slots] = np.where(may_turn, POSITIVE * (case == 0), arcs)
    return codes
