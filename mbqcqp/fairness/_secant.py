"""The one loop that seeks a margin, for a bound or for beams, on the targets or on the floors.

An attempt at a margin returns its *headroom*: the factor by which what was found there could be
raised within the budget and the limits. That is about linear in one over the margin, 1 at the
margin that is sought, and 0 where no power suffices.
"""

import math
from collections.abc import Callable

from mbqcqp.fairness._bracket import Bracket
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE

# Beams that cannot reach this share of the targets, or of the bound, are not looked for.
_LEAST_MARGIN = 1e-15
# A headroom below this says nothing of where the margin lies.
_LEAST_HEADROOM = 1e-6
# With no time left and no answer yet, it aims this far on the safe side.
_LATE_AIM = 0.25


class Secant:
    """The margin lies between ``low`` and ``high``."""

    def __init__(self, high: float) -> None:
        self.low, self.high, self.stride = 0.0, high, 1.0
        self.lowest = min(high, 1.0) * _LEAST_MARGIN
        self.last: tuple[float, float] | None = None

    def is_within(self, share: float) -> bool:
        return self.high <= max(self.low, self.lowest) * (1 + share)

    def _root(self, margin: float, headroom: float) -> float:
        """Where the line through the last two attempts reaches 1, or 0 if it never does."""
        last, self.last = self.last, (1 / margin, headroom)
        if last is None:
            return margin * headroom
        if (headroom - last[1]) * (1 / margin - last[0]) <= 0:
            return 0.0  # A floor or an equality sets the power here, and the margin does not.
        root = 1 / margin + (1 - headroom) * (last[0] - 1 / margin) / (last[1] - headroom)
        return 1 / root if root > 0 else 0.0

    def _middle(self) -> float:
        """While one end is open, it goes towards that in ever longer strides."""
        if self.low and self.high < math.inf:
            return math.sqrt(self.low * self.high)
        self.stride = min(self.stride * 8, 1e6)
        return self.low * self.stride if self.low else max(self.high / self.stride, self.lowest)

    def next_after(self, margin: float, headroom: float, share: float) -> float:
        """It aims ``share`` beyond the root, on the side that closes the bracket."""
        headroom *= 1 + FEASIBILITY_TOLERANCE  # An equality may pin the power at the very budget.
        if headroom >= 1:
            self.low = max(self.low, margin)
        else:
            self.high = min(self.high, margin)
        root = self._root(margin, headroom) if headroom > _LEAST_HEADROOM else 0.0
        guess = root * (1 + share if headroom >= 1 else 1 - share)
        # A root at the margin that other beams have reached is confirmed just above it.
        guess = max(guess, self.low * (1 + share)) if guess > self.low * (1 - 4 * share) else 0.0
        return guess if self.lowest < guess < self.high else self._middle()


def seek_margin(
    attempt: Callable[[float], float | None],
    first: float,
    bracket: Bracket,
    tolerance: float,
    max_attempts: int,
    highest: float = math.inf,
) -> None:
    """Make attempts until the margin is known within the tolerance, or one returns None.

    They offer what they find to the bracket. Once time is up they go on only while that has no
    beams, and no longer than the time limit's grace.
    """
    secant, margin, control = Secant(min(highest, bracket.upper_bound)), first, bracket.control
    for _ in range(max_attempts):
        if (headroom := attempt(margin)) is None:
            return
        is_late = control.out_of_time()
        if is_late and (bracket.margin or control.ledger.would_overrun(is_vital=True)):
            return
        secant.low = max(secant.low, bracket.margin)
        secant.high = min(secant.high, bracket.upper_bound)
        margin = secant.next_after(margin, headroom, _LATE_AIM if is_late else tolerance / 4)
        if secant.is_within(tolerance):
            return
