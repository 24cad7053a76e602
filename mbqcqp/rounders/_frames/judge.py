"""The judge of whole schedules whose slots `FrameSolver` suits, for any aim."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mbqcqp._scaled.symmetry import slots_cost_alike
from mbqcqp._scaled.unicast import is_unicast
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.starts import jittered
from mbqcqp.rounders._frames.solver import Aim, Frame, FrameSolver
from mbqcqp.rounders._scheduling.scheduler import Scheduler
from mbqcqp.rounders._sets.judge import Judge
from mbqcqp.rounders._sets.moves import Outlook

# The bytes of beams and multipliers that the memory may hold.
_MEMORY_BYTES = 2**27
# A search is given so many trials for each pair of a decision and a slot, if they fit so many
# microseconds. Otherwise it gets the geometric mean of what it wants and what fits.
_TRIALS_A_PAIR, _BUDGET = 5.0, 2e5
# A trial solves two slots in about four steps each, and has this overhead in microseconds.
_STEPS_A_TRIAL, _OVERHEAD = 8, 400
# With up to so many decisions, the general search is quick and often tries every schedule.
_FEW_DECISIONS = 12


class Frames(NamedTuple):
    """A schedule with the frames of all its slots. Their total cost is its ``power``."""

    frames: tuple[Frame, ...]
    choices: Array
    power: float
    excess: float = 0.0

    @property
    def beams(self) -> Array:
        return np.stack([frame.beams for frame in self.frames])

    @property
    def roots(self) -> Array:
        return np.array([frame.root for frame in self.frames])

    @property
    def radiated(self) -> float:
        return float(abs2(self.beams).sum())


class FrameJudge(Judge[Frames]):
    """It values a schedule by the sum of its slots' costs under one `Aim`."""

    def __init__(self, scheduler: Scheduler, tolerance: float) -> None:
        """A slot is solved to within this share of the mean cost of a slot."""
        super().__init__(scheduler)
        scaled, self.tolerance, self.aim = self.scaled, tolerance, Aim(1.0, 1.0)
        distinct = np.arange(1 if slots_cost_alike(scaled) else scaled.n_slots)[:, None]
        solvers = [FrameSolver(scaled.in_slots(slot), self.control) for slot in distinct]
        self.solvers = solvers * (scaled.n_slots // len(solvers))
        self._solved: dict[tuple[FrameSolver, bytes], Frame] = {}
        self._changes: dict[int, tuple[Frame, Array]] = {}

    def n_trials(self, schedule: Array) -> float:
        """How many changes a search at the normal effort tries."""
        n_served = self.scaled.decisions.by_demand(schedule).sum(axis=0).max()
        microseconds = _OVERHEAD + _STEPS_A_TRIAL * self.solvers[0].microseconds(n_served)
        wanted = _TRIALS_A_PAIR * schedule.size
        return min(wanted, math.sqrt(wanted * _BUDGET / microseconds))

    def has_narrow_groups(self, schedule: Array) -> bool:
        """Whether the users who share a beam mostly have similar channels, as under a satellite.

        Their phases then leave no choice, so a frame's descent finds its optimum from any start.
        """
        scaled, total, count = self.scaled, 0.0, 0
        for slot, served in enumerate(scaled.decisions.by_demand(schedule).T):
            own, rows = scaled.streams.of_demands[served], scaled.own_directions(slot)[served, 0]
            are_fellows = np.triu(own[:, None] == own, 1)
            total += abs2(rows @ rows.conj().T)[are_fellows].sum()
            count += int(are_fellows.sum())
        # The mean squared cosine must lie nearer to 1 than to that of random channels.
        return total >= count * (1 + 1 / scaled.dimension) / 2 and not is_unicast(scaled)

    def is_conclusive(self, schedule: Array) -> bool:
        """Whether the general search is not worth its time after one that has ended here."""
        return len(schedule) > _FEW_DECISIONS and self.has_narrow_groups(schedule)

    def _joined(self, frames: Iterable[Frame], schedule: Array) -> Frames:
        frames = tuple(frames)
        return Frames(frames, schedule, sum(frame.cost for frame in frames))

    def start(self, schedule: Array, power: float) -> Frames:
        """Beams that cost next to no time, with at most this total power."""
        served = self.scaled.decisions.by_demand(schedule).T
        share = power / max(int(served.any(axis=1).sum()), 1)
        return self._joined(
            (solver.start(own.copy(), share) for solver, own in zip(self.solvers, served)), schedule
        )

    def solve_all(self, point: Frames, aim: Aim, tolerance: float | None = None) -> Frames:
        """Solve every slot for this aim, which then holds for all that follows."""
        self.aim, self._solved, self._changes = aim, {}, {}
        frames = [
            frame._replace(cost=math.inf)
            if self.control.ledger.would_overrun()
            else solver.solve(frame.served, frame, aim, tolerance or self.tolerance)
            for solver, frame in zip(self.solvers, point.frames)
        ]
        return self._joined(frames, point.choices)

    def best_of(self, point: Frames, schedules: Iterable[Array]) -> Frames:
        """The best of a point and of other schedules, each of which is solved afresh."""
        for schedule in schedules:
            if self.control.out_of_time():
                break
            trial = self.solve_all(self.start(schedule, point.radiated), self.aim)
            point = trial if trial.power < point.power else point
        return point

    def _with_entering_beams(self, start: Frame, served: Array, known: Frames) -> Frame:
        """A stream that enters a slot brings the beam along that has served its users so far."""
        streams, beams = self.scaled.streams.of_demands, start.beams.copy()
        for demand in np.flatnonzero(served & (abs2(beams).sum(axis=1) == 0)[streams]).tolist():
            for frame in known.frames:
                if frame.served[demand]:
                    beams[streams[demand]] = frame.beams[streams[demand]]
        return start._replace(beams=beams)

    def solve(self, choices: Array, known: Frames, noise: float = 0.0) -> Frames:
        frames, served = list(known.frames), self.scaled.decisions.by_demand(choices)
        if len(self._solved) * 2 * (frames[0].beams.nbytes + 16 * len(served)) > _MEMORY_BYTES:
            self._solved, self._changes = {}, {}
        others = min(known.power / len(frames), 1.0)
        for slot in (choices != known.choices).any(axis=0).nonzero()[0].tolist():
            solver, start, own = self.solvers[slot], frames[slot], served[:, slot].copy()
            old = self._solved.get(key := (solver, own.tobytes()))
            if old is None:
                start = self._with_entering_beams(start, own, known)
            if noise:
                beams = jittered(start.beams[None, None], noise, self.control.rng)[0, 0]
                start = start._replace(beams=beams)
            if old is None or noise:
                new = solver.solve(own, start, self.aim, self.tolerance, others)
                self._solved[key] = new if old is None or new.cost < old.cost else old
            frames[slot] = self._solved[key]
        return self._joined(frames, choices)

    def outlook(self, point: Frames) -> Outlook:
        decisions = self.scaled.decisions
        for solver, frame in zip(self.solvers, point.frames):
            if id(frame) not in self._changes:
                changes = decisions.by_decision(solver.changes(frame, self.aim), np.add)
                self._changes[id(frame)] = frame, changes
        table = np.column_stack([self._changes[id(frame)][1] for frame in point.frames])
        table[~decisions.reachable] = np.inf
        return Outlook(point.choices, table, None, None, len(decisions))
