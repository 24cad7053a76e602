"""The search for phases: race some descents, refine the best, and go onto the grid."""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.control import Control, Status
from mbqcqp.design._descent import Landscape, Trial, descend
from mbqcqp.design._easing import Easing, has_kinks
from mbqcqp.design._grid import descend_on_grid, kicked
from mbqcqp.design._settings import EFFORTS, EffortName
from mbqcqp.design._shifters import Shifters, on_grid
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.result import Result
from mbqcqp.rounders import AnnealingRounder, Candidate, polish
from mbqcqp.solver import Solver

# The shares of a time limit at which the race, the refining and the grid's search must end.
_RACE_SHARE, _REFINING_SHARE, _GRID_SHARE, _LAST_SHARE = 0.4, 0.6, 0.75, 0.85
# One whole solve may take this share of the time that its stage has left.
_SOLVE_SHARE = 0.4
# A whole solve that saves less than this share has found the same beams again.
_NEW_BASIN = 1e-3
# The leader of a race is believed once so many descents, its own among them, end within this share.
_AGREEING, _LEVEL_WITH = 3, 1e-2
# An infeasible start is tried with its targets lowered by these factors, and then climbs back in
# at most so many descents.
_LOWERED, _MAX_CLIMBS = (0.5, 0.1, 1e-2, 1e-4, 1e-8), 8
# Soft constraints end just outside the true ones. Where that is infeasible, these aim further in.
_AIMING_INSIDE = (Easing(1e-3, 1.003), Easing(1e-4, 1.01), Easing(1e-5, 1.03), Easing(1e-6, 1.1))


class Design(NamedTuple):
    """Phases, on the grid if there is one, with beams that are feasible for their problem."""

    phases: Array
    formulation: Formulation
    candidate: Candidate
    power: float


class Search:
    def __init__(
        self, shifters: Shifters, bits: int | None, effort: EffortName, control: Control
    ) -> None:
        self.shifters, self.bits, self.effort, self.control = shifters, bits, effort, control
        is_rugged = shifters.is_rugged or has_kinks(shifters.template)
        self.settings = EFFORTS[effort].for_rugged() if is_rugged else EFFORTS[effort]
        self.softness = self.settings.softness if has_kinks(shifters.template) else (0.0,)
        self.best: Design | None = None
        #: Why the last whole solve failed.
        self.failure = ""
        self._landscape: Landscape | None = None

    def run(self) -> None:
        ledger, settings = self.control.ledger, self.settings
        ledger.begin("starts", share=_RACE_SHARE)
        finalists = self._race()[: settings.n_finalists]
        ledger.begin("descent", share=_REFINING_SHARE if self.bits else _GRID_SHARE)
        finalists = [self._refined(trial) for trial in finalists]
        if self.bits and finalists:
            ledger.begin("grid", share=_GRID_SHARE)
            self._search_grid(finalists, self.bits)
        ledger.begin("solve", share=_LAST_SHARE)
        if self.best is not None and (self.bits or ledger.hurried):
            self._solve_anew(self.best.phases)

    def salvage(self) -> None:
        """Make a design of what a descent had reached when it was interrupted."""
        if self._landscape is not None and self._landscape.lowest is not None:
            self._offer(self._landscape.lowest)

    def _race(self) -> list[Trial]:
        """The ends of short descents, the best first."""
        ends, landscape = list[Trial](), None
        for number in range(self.settings.most_starts):
            is_enough = number >= self.settings.least_starts and _agree(ends)
            if is_enough or (ends and self.control.out_of_time()):
                break
            phases = self.shifters.start(number, self.control.rng)
            landscape = landscape or self._landscape_at(phases, Easing(self.softness[0]))
            start = self._solved(landscape, phases) or self._climbed(landscape, phases)
            if start is None:
                continue
            rival = min((end.level for end in ends), default=math.inf)
            self._landscape = landscape
            ends.append(descend(landscape, start, self.settings.racing, rival=rival))
            if landscape.is_exact:
                self.control.report(power=math.inf if self.bits else math.exp(ends[-1].level))
            elif ends[-1].level < rival - _NEW_BASIN:
                self._offer(ends[-1])
        return sorted(ends, key=lambda end: end.level)

    def _refined(self, trial: Trial) -> Trial:
        """Descend as the easing ends, and again whenever a whole solve finds better beams."""
        for softness in self.softness:
            trial = self._descended(trial, Easing(softness))
        power = self._offer(trial)
        if self.bits or self._landscape.is_exact:
            return trial
        for easing in _AIMING_INSIDE:
            if power < math.inf or self.control.out_of_time():
                break
            trial = self._descended(trial, easing)
            power = self._offer(trial)
        for _ in range(self.settings.n_reschedules):
            anew = None if self.control.out_of_time() else self._solve_anew(trial.phases)
            if anew is None or anew.power > power * (1 - _NEW_BASIN):
                break
            trial = trial._replace(beams=anew.beamformers, assignment=anew.assignment)
            for softness in self.softness[-2:]:
                trial = self._descended(trial, Easing(softness))
            power = min(anew.power, self._offer(trial))
        return trial

    def _search_grid(self, finalists: list[Trial], bits: int) -> None:
        """Descend from roundings of the finalists, and then from kicks to the best of those."""
        rng, settings, best = self.control.rng, self.settings, None
        landscape = self._landscape_at(finalists[0].phases, Easing(self.softness[-2:][0]))
        for number in range(settings.n_roundings + settings.n_kicks):
            if self.control.out_of_time():
                break
            if best is None or number < settings.n_roundings:
                trial = finalists[number % len(finalists)]
                phases = self.shifters.turned(trial.phases, rng) if number else trial.phases
            else:
                trial, phases = best, kicked(best.phases, bits, rng)
            phases = on_grid(phases, bits)
            start = landscape.near(trial, phases) or self._solved(landscape, phases)
            if start is None:
                continue
            end = descend_on_grid(landscape, start, bits, settings.grid_solves)
            if best is None or end.level < best.level:
                self._offer(best := end)

    def _landscape_at(self, phases: Array, easing: Easing) -> Landscape:
        self._landscape = Landscape(self.shifters, phases, easing, self.control)
        return self._landscape

    def _descended(self, trial: Trial, easing: Easing) -> Trial:
        """The trial stays as it is if there is no time, or no feasible start near it."""
        if self.control.out_of_time():
            return trial
        landscape = self._landscape_at(trial.phases, easing)
        start = landscape.near(trial, trial.phases) or self._solved(landscape, trial.phases)
        return trial if start is None else descend(landscape, start, self.settings.refining)

    def _climbed(self, goal: Landscape, phases: Array) -> Trial | None:
        """A feasible trial from an infeasible start, by descents at rising targets."""
        softness, trial = goal.easing.softness, None
        for margin in _LOWERED:
            landscape = self._landscape_at(phases, Easing(softness, margin))
            if (trial := self._solved(landscape, phases)) is not None:
                break
        for _ in range(_MAX_CLIMBS):
            if trial is None or self.control.ledger.would_overrun():
                break
            trial = descend(landscape, trial, self.settings.racing)
            phases, reached = trial.phases, landscape.easing.margin
            if found := goal.near(trial, phases) or self._solved(goal, phases):
                return found
            for share in (0.5, 0.25, 0.1, 0.03):  # of the way that is left, in decibels
                landscape = self._landscape_at(phases, Easing(softness, reached ** (1 - share)))
                if higher := landscape.near(trial, phases):
                    break
            trial = higher
        return None

    def _solved(self, landscape: Landscape, phases: Array) -> Trial | None:
        """A trial from scratch, with the schedule that a quick whole solve chooses."""
        if landscape.is_exact:
            template = self.shifters.template
            return landscape.trial(phases, np.zeros(template.beam_shape), template.reachable)
        formulation = landscape.formulation(phases)
        result = None if formulation is None else self._solve(formulation, "low")
        if result is None:
            return None
        return landscape.trial(phases, result.beamformers, result.assignment)

    def _solve(self, formulation: Formulation, effort: EffortName) -> Result | None:
        try:
            return solve_within(self.control, _SOLVE_SHARE, formulation, effort)
        except (InfeasibleError, NoSolutionFoundError) as error:
            self.failure = str(error)
            return None

    def _solve_anew(self, phases: Array) -> Result | None:
        formulation = self.shifters.formulation(phases)
        result = None if formulation is None else self._solve(formulation, self.effort)
        if formulation is not None and result is not None:
            found = Candidate(beamformers=result.beamformers, assignment=result.assignment)
            self._keep(Design(phases, formulation, found, result.power))
        return result

    def _offer(self, trial: Trial) -> float:
        """Make a design of a trial, and return its power, which is infinite if that fails."""
        phases = on_grid(trial.phases, self.bits)
        if (formulation := self.shifters.formulation(phases)) is None:
            return math.inf
        beams = trial.beams[..., : formulation.n_antennas].reshape(formulation.beam_shape)
        if (found := polish(formulation, beams)) is None:
            return math.inf
        self._keep(
            design := Design(phases, formulation, found, formulation.cost(found.beamformers))
        )
        return design.power

    def _keep(self, design: Design) -> None:
        if self.best is None or design.power < self.best.power:
            self.best = design
            self.control.report(power=design.power)


def _agree(ends: list[Trial]) -> bool:
    leader = min((end.level for end in ends), default=0.0)
    return sum(end.level < leader + _LEVEL_WITH for end in ends) >= _AGREEING


def solve_within(
    control: Control, share: float, formulation: Formulation, effort: EffortName
) -> Result:
    """A whole solve, in a share of the time that the stage has left."""
    limit = None if control.time_left() == math.inf else max(share * control.time_left(), 1e-9)
    solver = Solver(rounder=AnnealingRounder(effort=effort), time_limit=limit)
    result = solver.solve(formulation, seed=control.rng)
    control.ledger.hurried |= result.status is Status.TIME_LIMIT
    return result
