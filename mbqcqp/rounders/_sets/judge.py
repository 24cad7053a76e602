"""What an objective tells the search over sets."""

from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeVar

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.starts import jittered
from mbqcqp.rounders._polish.point import GLANCE, Part, Point, Ranked
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._scheduling.scheduler import Scheduler
from mbqcqp.rounders._sets.estimates import Estimates, estimate
from mbqcqp.rounders._sets.moves import Outlook


class Judged(Ranked, Protocol):
    """Choices with their worth. ``power`` stands for any positive cost that is to be lowered."""

    @property
    def choices(self) -> Array: ...


Verdict = TypeVar("Verdict", bound=Judged)


class Judge(ABC, Generic[Verdict]):
    """It solves slots whose users are given, says what that is worth, and prices changes."""

    #: Whether its solves find the optimum from any start.
    is_exact = False

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.scaled, self.control = scheduler, scheduler.scaled, scheduler.control

    @abstractmethod
    def solve(self, choices: Array, known: Verdict, noise: float = 0.0) -> Verdict:
        """Solve the slots whose choices differ from ``known``, from its beams with some noise."""

    @abstractmethod
    def outlook(self, point: Verdict) -> Outlook:
        """What the multipliers say that each single change would cost."""

    def settle(self, point: Verdict) -> Verdict:
        """Improve a new best point, where that is worth the time."""
        return point

    def finish(self, point: Verdict) -> Verdict:
        """Solve a point that just misses its constraints to more digits."""
        return point


class PolishJudge(Judge[Point]):
    """The least power, by the polish. It takes any constraints and any switches."""

    # Where a slot's solve is local, a set gets so many tries before its best is trusted.
    n_tries = 2
    # So many slots' estimates are remembered.
    n_remembered = 2000

    def __init__(self, polisher: Polisher) -> None:
        super().__init__(polisher.scheduler)
        self.polisher, self.is_exact = polisher, polisher.is_exact
        self._estimates: dict[int, tuple[Part, list[Estimates]]] = {}

    def solve(self, choices: Array, known: Point, noise: float = 0.0) -> Point:
        scaled, beams = self.scaled, known.beams
        if not self.is_exact:
            # A stream that enters a slot brings its strongest beam along.
            powers = abs2(beams).sum(axis=2)
            strongest = beams[powers.argmax(axis=0), np.arange(scaled.n_streams)]
            entering = scaled.beams_in_use(choices[: len(known.schedule)]) & (
                powers < 1e-9 * powers.max(axis=0)
            )
            beams = np.where(entering[..., None], strongest, beams)
            beams = jittered(beams[None], noise, self.control.rng)[0] if noise else beams
        return self.polisher.descend(beams, choices, GLANCE, known, self.n_tries)

    def outlook(self, point: Point) -> Outlook:
        polisher, decisions = self.polisher, self.scaled.decisions
        if len(self._estimates) > self.n_remembered + len(point.parts):
            self._estimates.clear()
        by_slot: dict[int, Estimates] = {}
        for slots, solver, part in zip(polisher.slots, polisher.solvers, point.parts):
            if id(part) not in self._estimates:
                self._estimates[id(part)] = (
                    part,
                    [estimate(solver.scaled, part, q) for q in range(len(slots))],
                )
            by_slot.update(zip(slots.tolist(), self._estimates[id(part)][1]))
        changes, *pairs, mergers = zip(*[by_slot[slot] for slot in range(len(by_slot))])
        exchanges, replacements = (None if each[0] is None else np.array(each) for each in pairs)
        table = np.array(changes).T.copy()
        table[: len(decisions)][~decisions.reachable] = np.inf
        return Outlook(point.choices, table, exchanges, replacements, len(decisions), mergers)

    def settle(self, point: Point) -> Point:
        return point if self.is_exact else self.polisher.settle(point, GLANCE)

    def finish(self, point: Point) -> Point:
        return self.polisher.finish(point)
