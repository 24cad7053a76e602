"""Scheduling decisions. One governs all the demands of a user, and all the users of a bundle."""

import functools

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import smallest
from mbqcqp._support.validation import Array, name_users, read_only


@attrs.frozen(eq=False, repr=False)
class Decisions:
    """B decisions for M users with D demands. In the paper's problem the three are the same."""

    owners: Array  # (D,) each demand's user
    of_users: Array  # (M,)
    of_demands: Array  # (D,)
    leaders: Array  # (B,) one user of each
    priorities: Array  # (B,)
    reachable: Array  # (B, Q)
    # The pairs, (B, Q), that every schedule has. Only there may a bound use interference.
    forced: Array
    are_demands: bool  # whether decision k is demand k
    has_choice: bool  # whether there is more than one schedule
    top_priority: int
    n_optional: int  # how many have a priority of 0, and so need not be served

    def __len__(self) -> int:
        return len(self.priorities)

    def cheapest(self, costs: Array) -> Array:
        """The schedule that gives each decision its cheapest slots, with ties to the lowest."""
        costs = np.where(self.reachable, costs, np.inf)
        if self.top_priority > 1 or self.n_optional:
            return smallest(costs, self.priorities)
        return costs.argmin(axis=1)[:, None] == np.arange(costs.shape[1])

    def by_decision(self, values: Array, join: np.ufunc) -> Array:
        """Values (D, ...) by decision, joined with ``np.add``, ``np.maximum`` or the like."""
        return values if self.are_demands else _joined(values, self.of_demands, join)

    def by_demand(self, values: Array) -> Array:
        """Values (B, ...) with one for each demand."""
        return values if self.are_demands else values[self.of_demands]

    def columns_joined(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """A matrix on the pairs of a user and a slot, as one on those of a decision and a slot."""
        entries, n_slots = matrix.tocoo(), self.reachable.shape[1]
        columns = self.of_users[entries.col // n_slots] * n_slots + entries.col % n_slots
        shape = (matrix.shape[0], self.reachable.size)
        return sparse.csr_array((entries.data, (entries.row, columns)), shape=shape)

    def worst_by_user(self, values: Array) -> Array:
        """The least of the values (D, ...) among each user's demands."""
        return values if self.are_demands else _joined(values, self.owners, np.minimum)


def _joined(values: Array, labels: Array, join: np.ufunc) -> Array:
    order = np.argsort(labels, kind="stable")
    return join.reduceat(values[order], np.flatnonzero(np.diff(labels[order], prepend=-1)))


def find_decisions(
    heard: Array, priorities: Array, owners: Array | None, bundles: Array | None
) -> Decisions:
    """``heard`` (D, Q) tells where a demand's own stream can reach it at all."""
    if owners is None and bundles is None and heard.all():
        return _plain_decisions(priorities.tobytes(), heard.shape[1])
    return _decisions(heard, priorities, owners, bundles)


@functools.lru_cache(maxsize=4)
def _plain_decisions(priorities: bytes, n_slots: int) -> Decisions:
    """The problems of a batch share these, and so are quicker to make and to pickle."""
    counts = np.frombuffer(priorities, np.int64)
    return _decisions(np.ones((len(counts), n_slots), dtype=bool), counts, None, None)


def _decisions(
    heard: Array, priorities: Array, owners: Array | None, bundles: Array | None
) -> Decisions:
    are_demands, users = owners is None and bundles is None, np.arange(len(priorities))
    owners, of_users = users if owners is None else owners, users if bundles is None else bundles
    reachable = heard = heard if are_demands else _joined(heard, owners, np.logical_and)
    n_spare = heard.sum(axis=1) - priorities
    short = n_spare < 0
    if (blocked := short & ~heard.any(axis=1)).any():
        raise ValueError(
            f"A channel is zero for {name_users(blocked)} (counting from 0), so no beam can serve "
            "them. Leave those users out, as io.ReachableUsers does. If their stream has only some "
            "antennas, give it one that they hear."
        )
    if bundles is not None:
        reachable = _joined(heard, bundles, np.logical_and)
        priorities = _joined(priorities, bundles, np.maximum)
        n_spare = reachable.sum(axis=1) - priorities
        short = n_spare[bundles] < 0
    if short.any():
        raise ValueError(
            f"The channel of {name_users(short)} is zero in so many slots that the priority "
            "cannot be met. Lower the priority or leave those users out."
        )
    return Decisions(
        owners=owners,
        of_users=of_users,
        of_demands=of_users[owners],
        leaders=users if bundles is None else _joined(users, bundles, np.minimum),
        priorities=priorities,
        reachable=read_only(reachable),
        forced=read_only(reachable & (n_spare == 0)[:, None]),
        are_demands=are_demands,
        has_choice=bool(np.count_nonzero(n_spare)),
        top_priority=int(priorities.max()),
        n_optional=len(priorities) - int(np.count_nonzero(priorities)),
    )
