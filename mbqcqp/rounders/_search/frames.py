"""Steps for groups that interfere, which start from schedules with few conflicts."""

from collections.abc import Iterator

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.starts import noisy_draws
from mbqcqp.rounders._frames.judge import FrameJudge, Frames
from mbqcqp.rounders._frames.solver import Aim, suits_frames
from mbqcqp.rounders._polish.point import ROUGH
from mbqcqp.rounders._scheduling.proposals import Proposer, has_conflicts
from mbqcqp.rounders._search.search import Search, Step
from mbqcqp.rounders._sets.local_search import LocalSearch


def _needs_schedule(search: Search) -> bool:
    is_warm = search.warm_beams is not None and search.is_feasible
    return has_conflicts(search.scaled) and not is_warm


def _proposals(search: Search, count: int) -> Iterator[Array]:
    assert search.first_schedule is not None
    count = max(round(count * search.settings.moves**0.5), 1)
    return Proposer(search.scheduler).proposals(search.first_schedule, count)


@attrs.frozen
class ScheduleFrames(Step):
    """Judge some proposals by the quick solve of a frame, and search on from the best."""

    n_proposals: int = 3
    # The price of a slot's power. The users then miss their amplitudes by about this share, times
    # the slope of the power in decibels against the targets.
    shortfall: float = 1e-3
    tolerance: float = 2e-3
    # Where `ChooseSets` will go on from its best, it makes only this share of its trials.
    opening_share: float = 0.25

    def applies(self, search: Search) -> bool:
        scaled = search.scaled
        has_own_method = search.polisher.is_exact and not len(scaled.caps)
        return _needs_schedule(search) and suits_frames(scaled) and not has_own_method

    def _aim(self, search: Search, power: float) -> Aim:
        return Aim(1.0, self.shortfall * search.scaled.n_slots / power)

    def _offer(self, search: Search, point: Frames) -> None:
        """Let the polish meet the targets exactly."""
        polisher, price = search.polisher, self._aim(search, point.radiated).price
        parts = []
        for slot, (solver, frame) in enumerate(zip(polisher.solvers, point.frames)):
            forces, needs = frame.multipliers / price, solver.scaled.needs[:, 0]
            forces[: len(needs)] /= np.sqrt(needs)
            parts.append(solver.solve(point.choices[:, [slot]], frame.beams[None], forces, ROUGH))
        search.offer(polisher.joined(parts))

    def run(self, search: Search) -> None:
        judge = FrameJudge(search.scheduler, self.tolerance)
        proposals = _proposals(search, self.n_proposals)
        schedule = next(proposals)
        # This much would do if each user had a beam and no interference.
        power = float(search.scaled.needs[search.scaled.decisions.by_demand(schedule)].sum())
        point = judge.solve_all(judge.start(schedule, power), self._aim(search, power))
        if point.roots.min() > 1 - self.shortfall**0.5:
            point = judge.solve_all(point, self._aim(search, point.radiated))
        self._offer(search, point)
        if not search.is_done():
            point = judge.best_of(point, proposals)
            n_trials = search.settings.moves * judge.n_trials(schedule)
            if search.is_feasible and not (
                judge.is_conclusive(point.choices) or search.has_dear_solves
            ):
                n_trials *= self.opening_share
            point = LocalSearch(judge).run(point, n_trials, is_thorough=True)
            self._offer(search, point)
        search.is_settled = search.is_feasible and judge.is_conclusive(point.choices)


@attrs.frozen
class PolishProposals(Step):
    """Polish draws on some proposals, where the quick solve of a frame is not used."""

    n_proposals: int = 3

    def applies(self, search: Search) -> bool:
        return _needs_schedule(search) and not ScheduleFrames().applies(search)

    def run(self, search: Search) -> None:
        for schedule in _proposals(search, self.n_proposals):
            beams = noisy_draws(search.scaled, search.guide.factors, 1, search.rng)[0]
            search.offer(search.polisher.polish(beams, ROUGH, schedule))
            if search.is_done():
                return
