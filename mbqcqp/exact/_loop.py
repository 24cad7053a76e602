"""The one loop of every branch-and-bound: its limits, its reports, Ctrl-C and the status."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from mbqcqp.control import Control, Status

# The search ends at this share of the time limit, which leaves time to put the proof together.
SEARCH_SHARE = 0.95


class Limits(NamedTuple):
    """What the exact solver is asked for, apart from the time."""

    gap: float
    memory: float


class TreeSearch(Protocol):
    """The state of a search. After Ctrl-C at any point, its best point and its tree are valid."""

    @property
    def is_finished(self) -> bool:
        """Whether no node is left that is worth splitting."""

    @property
    def has_rank_gap(self) -> bool:
        """Whether the bound is that of a case which no branch can narrow."""

    @property
    def nbytes(self) -> int:
        """The memory in use, with what building the tree will add."""

    def start(self) -> None:
        """Make the root."""

    def step(self, seconds: float) -> None:
        """Split some open nodes, in well under the time that is left."""


def branch_and_bound(
    search: TreeSearch, report: Callable[[], bool], limits: Limits, control: Control
) -> Status:
    """Step until something ends the search, and say what did.

    ``report`` passes on the progress after each step, and tells whether there is no need to go on.
    """
    control.ledger.begin("search", share=SEARCH_SHARE)
    try:
        if control.out_of_time():
            return Status.TIME_LIMIT
        search.start()
        while not report() and not search.is_finished:
            if control.out_of_time():
                return Status.TIME_LIMIT
            if search.nbytes > limits.memory:
                return Status.MEMORY_LIMIT
            search.step(control.time_left())
    except KeyboardInterrupt:
        return Status.INTERRUPTED
    return Status.RANK_GAP if search.has_rank_gap else Status.FINISHED
