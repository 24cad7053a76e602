"""Which margin to try next."""

import math

# Beams that cannot reach this share of the targets, or of the bound, are not looked for.
_LEAST_MARGIN = 1e-15


class Secant:
    """Finds the margin at which the room, the budget over the power needed, is 1.

    The room is about linear in one over the margin, and zero where no power suffices.
    """

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high, self.stride = low, high, 1.0
        self.lowest = min(high, 1.0) * _LEAST_MARGIN
        self.tried: list[tuple[float, float]] = []

    def is_within(self, share: float) -> bool:
        return self.high <= max(self.low, self.lowest) * (1 + share)

    def narrow(self, margin: float, room: float) -> None:
        if room >= 1:
            self.low = max(self.low, margin)
        else:
            self.high = min(self.high, margin)

    def next_after(self, margin: float, room: float, share: float) -> float:
        """It aims ``share`` beyond the root, on the side that closes the bracket."""
        self.narrow(margin, room)
        guess = margin * room
        if room > 1e-6:
            self.tried.append((1 / margin, room))
            if len(self.tried) > 1 and room != self.tried[-2][1]:
                inverse, earlier = self.tried[-2]
                root = 1 / margin + (1 - room) * (inverse - 1 / margin) / (earlier - room)
                guess = 1 / root if root > 0 else 0.0
        guess *= 1 + share if room >= 1 else 1 - share
        if room > 1e-6 and max(self.low, self.lowest) < guess < self.high:
            return guess
        return self.middle()

    def middle(self) -> float:
        """Until some margin is reached, it goes down in ever longer strides."""
        if self.low:
            return math.sqrt(self.low * self.high)
        self.stride = min(self.stride * 8, 1e6)
        return max(self.high / self.stride, self.lowest)
