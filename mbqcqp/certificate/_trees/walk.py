"""Walk a proof tree, deriving every node's state and children from the problem alone."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mbqcqp._support.linalg import EPSILON
from mbqcqp.certificate._trees.branching import NO_USER, Children

# Numbers in the largest temporary array: enough to hide NumPy's overhead, and a few MiB.
CHUNK_ENTRIES = 2**19


class Cases(Protocol):
    """How a problem splits. Each feasible point of a node has a counterpart in some child."""

    def root(self) -> np.ndarray: ...
    def can_branch(self, states: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> np.ndarray: ...
    def children(self, states: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> Children: ...


def add_slots(bounds: np.ndarray) -> np.ndarray:
    """The sum over the last axis, rounded down."""
    return bounds.sum(axis=-1) * (1 - bounds.shape[-1] * EPSILON)


def is_array_of(
    array: np.ndarray, shape: tuple[int, ...], kind: str, low: float, high: float
) -> bool:
    return bool(
        array.shape == shape
        and array.dtype.kind == kind
        # The margins are for double precision, and narrow integers would overflow.
        and array.dtype.itemsize in ((8,) if kind == "f" else (4, 8))
        and ((array >= low) & (array < high)).all()
    )


def least_leaf(
    cases: Cases,
    users: np.ndarray,
    slots: np.ndarray,
    links: np.ndarray,
    leaf_bounds: Callable[[np.ndarray, np.ndarray], np.ndarray | None],
) -> float | None:
    """The least bound of any leaf, or None unless the leaves cover every case.

    ``leaf_bounds`` takes some leaves' links and states. It returns the terms of their bounds, or
    None if a lemma that they cite does not apply.
    """
    root = cases.root()
    step = max(1, CHUNK_ENTRIES // (root.size * root.shape[1]))
    visited = np.zeros(len(users), dtype=bool)
    pending = [(np.zeros(1, dtype=np.int64), root[None])]
    least = np.inf
    while pending:
        nodes, states = pending.pop()
        # One visit a node keeps the work in proportion to the tree, whatever its links say.
        repeated = len(np.unique(nodes)) < len(nodes)
        if repeated or nodes.max() >= len(visited) or visited[nodes].any():
            return None
        visited[nodes] = True

        leaf = users[nodes] == NO_USER
        bounds = leaf_bounds(links[nodes[leaf]], states[leaf])
        if bounds is None:
            return None
        least = min(least, add_slots(bounds).min(initial=np.inf))

        nodes, states = nodes[~leaf], states[~leaf]
        if not cases.can_branch(states, users[nodes], slots[nodes]).all():
            return None
        parents, states, _ = cases.children(states, users[nodes], slots[nodes])
        birth_order = np.arange(len(parents)) - np.searchsorted(parents, parents)
        nodes = links[nodes][parents] + birth_order
        pending += [
            (nodes[start : start + step], states[start : start + step])
            for start in range(0, len(nodes), step)
        ]
    return float(least) if visited.all() else None
