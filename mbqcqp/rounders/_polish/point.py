"""What the polish returns, and how hard it tries."""

from typing import NamedTuple, Protocol

from mbqcqp._support.validation import Array


class Effort(NamedTuple):
    tolerance: float  # the relative gain of a step below which to stop
    max_steps: int
    share: float  # of the usual length of a search on a grid or on signs


# Enough to sift schedules, to rank candidates, and to finish the winner.
GLANCE, ROUGH, FINE = Effort(2e-3, 12, 0.5), Effort(1e-4, 25, 1.0), Effort(1e-8, 200, 3.0)


class Part(NamedTuple):
    """The beams of S slots that no cap ties to others. Mostly S is 1.

    ``choices`` has a row for each of the B decisions, true where it is scheduled, and then one for
    each switch, true where it may be on.
    """

    choices: Array  # (B + K, S)
    beams: Array  # (S, G, n)
    forces: Array  # the multipliers of the rows of `_scaled.rows`, on amplitudes
    excess: float  # roughly the share by which the worst constraint is broken, or 0
    power: float  # the objective, with the costs of the switches
    tolerance: float  # of the effort that it was solved with


class Point(NamedTuple):
    """The parts of all the slots, and the same joined together."""

    parts: tuple[Part, ...]
    choices: Array  # (B + K, Q)
    schedule: Array  # (B, Q), the first rows of the choices
    beams: Array  # (Q, G, n)
    excess: float
    power: float


class Ranked(Protocol):
    """A part, a point, or anything else that `rank` can order."""

    @property
    def excess(self) -> float: ...

    @property
    def power(self) -> float: ...


def rank(found: Ranked) -> tuple[float, float]:
    """A key that sorts the best first."""
    return found.excess, found.power


def beats(new: Ranked, old: Ranked, margin: float) -> bool:
    """Whether the new one is better by more than this share."""
    if new.excess or old.excess:
        return new.excess < old.excess * (1 - margin)
    return new.power < old.power * (1 - margin)
