"""The search for phases: race some descents, refine the best, and go onto the grid."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from mbqcqp._support.validation import Array
from mbqcqp.certificate import Certificate
from mbqcqp.control import Control, Status
from mbqcqp.design._descent import Landscape, Trial, descend
from mbqcqp.design._easing import Easing
from mbqcqp.design._goals import Goal
from mbqcqp.design._grid import descend_on_grid, kicked
from mbqcqp.design._settings import EFFORTS, EffortName, Pace
from mbqcqp.design._shifters import Shifters, Solved, on_grid
from mbqcqp.design._solving import WholeSolves
from mbqcqp.errors import NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.objectives._failure import without_proof

_Result = TypeVar("_Result")

# The share of a time limit at which each stage must end. The rest is for the bound.
_ENDS = {"starts": 0.4, "descent": 0.6, "grid": 0.8, "solve": 0.9}
# Beams that lower the level by less than this are the same ones again.
_NEW_BASIN = 1e-3
# The leader of a race is believed once so many descents, its own among them, end within this share.
_AGREEING, _LEVEL_WITH = 3, 1e-2
# Soft constraints end just outside the true ones. Where that is infeasible, these aim further in,
# each ten times as hard and with three times the room. A deep null needs the last.
_AIMING_INSIDE = [Easing(10.0 ** -(3 + step), 1 + 0.003 * 3**step) for step in range(7)]
# A start that is to serve everybody descends with channels 20 dB stronger, and only roughly.
_HIGH_SNR, _ROUGHLY = Easing(margin=0.01), Pace(1e-2, 2, 10, n_prices=1)


class Design(NamedTuple):
    """Phases, on the grid if there is one, with beams that are feasible for their problem."""

    phases: Array
    formulation: Formulation
    solved: Solved


class DesignSearch:
    def __init__(
        self, shifters: Shifters, goal: Goal, bits: int | None, effort: EffortName, control: Control
    ) -> None:
        self.shifters, self.goal, self.bits = shifters, goal, bits
        self.effort, self.control = effort, control
        self.settings = goal.settings(EFFORTS[effort], shifters)
        self.easings = [Easing(softness) for softness in self.settings.softness] or [Easing()]
        self.solves = WholeSolves(goal, control)
        self.best: Design | None = None
        self._is_exact = False
        # The first landscapes, which have the race, and the last, which have the latest progress.
        self._landscapes: list[Landscape] = []

    def run(self, finish: Callable[[Design, Status], _Result]) -> _Result | None:
        """What ``finish`` makes of the best design, also on Ctrl-C. None if none is feasible."""

        def salvaged() -> _Result | None:
            for landscape in self._landscapes:
                if landscape.lowest is not None:
                    self._offer(landscape.lowest)
            return self.best and finish(self.best, Status.INTERRUPTED)

        self.control.ledger.on_interrupt = salvaged
        self._search()
        return self.best and finish(self.best, Status.FINISHED)

    def failure(self, hardware: str, bound: Certificate | None = None) -> NoSolutionFoundError:
        """``hardware`` is what more of may help."""
        remedy = f"Add {hardware}, search with more effort, {self.goal.remedy}."
        if self.control.ledger.hurried:
            remedy = "The time limit ended the search; give it longer."
        if said := self.solves.failure.partition(". ")[0]:
            remedy += f' At some of the phases that were tried, a solve said: "{said}".'
        return NoSolutionFoundError(
            "No phases were found for which the problem is feasible, though that was not proved "
            f"impossible. {remedy}",
            bound or without_proof(self.shifters.template),
        )

    def _search(self) -> None:
        """Leave the best design in ``best``, if any is feasible."""
        self._begin("starts")
        if not (finalists := self._race()[: self.settings.n_finalists]):
            return
        self._begin("descent", ends_as="descent" if self.bits else "grid")
        finalists = [self._refined(trial) for trial in finalists]
        if self.bits:
            self._begin("grid")
            self._search_grid(finalists, self.bits, self.easings[-2:][0])
            if self.best is None:
                self._search_grid(finalists, self.bits, _AIMING_INSIDE[1])
        self._begin("solve")
        if self.best is None:
            self._solve_anew(on_grid(finalists[0].phases, self.bits))
        elif not self._is_exact and (self.bits or self.control.ledger.hurried):
            self._solve_anew(self.best.phases)

    def _begin(self, stage: str, ends_as: str | None = None) -> None:
        self.control.ledger.begin(stage, share=_ENDS[ends_as or stage])
        self.goal.report(self.control)

    def _race(self) -> list[Trial]:
        """The ends of short descents, the best first."""
        control, settings, ends = self.control, self.settings, list[Trial]()
        phases = self._start(0)
        landscape = self._landscape_at(phases, self.easings[0])
        self._is_exact = landscape.is_exact
        for number in range(1, settings.most_starts + 1):
            start = self.solves.first_trial(landscape, phases)
            if start := start or self.solves.climbed(landscape, phases):
                rival = min((end.level for end in ends), default=math.inf)
                ends.append(end := descend(landscape, start, settings.racing, rival=rival))
                if self._is_exact and not self.bits:  # The level is a true one already.
                    self.goal.report(control, end.level)
                elif end.level < rival - _NEW_BASIN:
                    self._offer(end)
            is_late = control.out_of_time() if ends else control.ledger.would_overrun()
            if is_late or (number >= settings.least_starts and _agree(ends)):
                break
            phases = self._start(number)
        return sorted(ends, key=lambda end: end.level)

    def _start(self, number: int) -> Array:
        """The phases do nothing for a user who is left out, so who is served depends on the start.

        Where users may be left out, the starts take turns. One first descends at a high SNR, where
        as many are served as can be, and the next favours a few of them.
        """
        shifters, control = self.shifters, self.control
        if not self.goal.is_selective or shifters.template.n_streams == 1:
            return shifters.start(number, control.rng)
        if number % 2:
            return shifters.start_for_some(control.rng)
        phases = shifters.start(number, control.rng)
        landscape = self._landscape_at(phases, _HIGH_SNR)
        if (start := landscape.first(phases)) is None:
            return phases
        return descend(landscape, start, _ROUGHLY).phases

    def _refined(self, trial: Trial) -> Trial:
        """Descend as the easing ends, and again whenever a whole solve finds better beams."""
        trial, level = self._descended(trial, *self.easings[-2:])
        if self.bits or self._is_exact:
            return trial
        for easing in _AIMING_INSIDE:
            if level == math.inf and not self.control.out_of_time():
                trial, level = self._descended(trial, easing)
        for _ in range(self.settings.n_reschedules):
            anew = None if self.control.out_of_time() else self._solve_anew(trial.phases)
            if anew is None or anew.level > level - _NEW_BASIN:
                break
            trial, level = self._descended(trial._replace(solved=anew), *self.easings[-2:])
            level = min(level, anew.level)
        return trial

    def _descended(self, trial: Trial, *easings: Easing) -> tuple[Trial, float]:
        """The end of a descent under each easing in turn, and the level of its design."""
        for easing in easings:
            if self.control.out_of_time():
                break
            landscape = self._landscape_at(trial.phases, easing)
            if (start := self.solves.trial_near(landscape, trial, trial.phases)) is not None:
                trial = descend(landscape, start, self.settings.refining)
        return trial, self._offer(trial)

    def _search_grid(self, finalists: list[Trial], bits: int, easing: Easing) -> None:
        """Descend from roundings of the finalists, and then from kicks to the best of those."""
        rng, settings, best = self.control.rng, self.settings, None
        landscape = self._landscape_at(finalists[0].phases, easing)
        for number in range(settings.n_roundings + settings.n_kicks):
            if self.control.out_of_time():
                break
            if best is None or number < settings.n_roundings:
                trial = finalists[number % len(finalists)]
                phases = self.shifters.turned(trial.phases, rng) if number else trial.phases
            else:
                trial, phases = best, kicked(best.phases, bits, rng)
            if (start := self.solves.trial_near(landscape, trial, on_grid(phases, bits))) is None:
                continue
            end = descend_on_grid(landscape, start, bits, settings.grid_solves)
            best = end if best is None or end.level < best.level else best
            if end is best or not self._is_exact:  # Soft levels may rank the ends wrongly.
                self._offer(end)

    def _landscape_at(self, phases: Array, easing: Easing) -> Landscape:
        landscape = Landscape(self.shifters, self.goal, phases, easing, self.control)
        self._landscapes = [*self._landscapes[:2], *self._landscapes[2:][-1:], landscape]
        return landscape

    def _solve_anew(self, phases: Array) -> Solved | None:
        formulation = self.shifters.formulation(phases)
        if formulation is None or (solved := self.solves.solve(formulation, self.effort)) is None:
            return None
        self._keep(Design(phases, formulation, solved))
        return solved

    def _offer(self, trial: Trial) -> float:
        """Make a design of a trial, and return its level, which is infinite if that fails."""
        phases = on_grid(trial.phases, self.bits)
        if (formulation := self.shifters.formulation(phases)) is None:
            return math.inf
        start = trial.solved._replace(beams=trial.solved.beams[..., : formulation.n_antennas])
        if (solved := self.goal.polished(formulation, start, self.control.for_part(1.0))) is None:
            return math.inf
        self._keep(Design(phases, formulation, solved))
        return solved.level

    def _keep(self, design: Design) -> None:
        if self.best is None or design.solved.level < self.best.solved.level:
            self.best = design
            self.goal.report(self.control, design.solved.level)


def _agree(ends: list[Trial]) -> bool:
    leader = min((end.level for end in ends), default=0.0)
    return sum(end.level < leader + _LEVEL_WITH for end in ends) >= _AGREEING
