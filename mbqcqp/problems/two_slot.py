"""The paper's problem P1."""

import attrs

from mbqcqp._validation import Array
from mbqcqp.problems.multi_slot import MultiSlotProblem


@attrs.frozen(eq=False, repr=False, slots=False)
class TwoSlotProblem(MultiSlotProblem):
    """Serve each user in one of two slots, at the least total power.

    Parameters
    ----------
    channels : array of shape (M, N)
        As for :class:`MultiSlotProblem`, whose options from ``field`` on apply too.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> round(mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0).power, 6)
    0.5
    """

    n_slots: int = attrs.field(default=2, init=False)
    priorities: Array = attrs.field(default=1, init=False)  # type: ignore[assignment]
