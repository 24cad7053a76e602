"""The search for phases: race some descents, refine the best, and go onto the grid."""

import math
from typing import NamedTuple

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.design._descent import Landscape, Trial, descend
from mbqcqp.design._easing import Easing, has_kinks
from mbqcqp.design._grid import descend_on_grid, kicked
from mbqcqp.design._settings import EFFORTS, EffortName
from mbqcqp.design._shifters import Shifters, on_grid
from mbqcqp.design._solving import WholeSolves
from mbqcqp.formulation import Formulation
from mbqcqp.result import Result
from mbqcqp.rounders import Candidate, polish

# The share of a time limit at which each stage must end. The rest is for the bound.
_ENDS = {"starts": 0.4, "descent": 0.6, "grid": 0.8, "solve": 0.9}
# Beams that save less than this share of the power are the same ones again.
_NEW_BASIN = 1e-3
# The leader of a race is believed once so many descents, its own among them, end within this share.
_AGREEING, _LEVEL_WITH = 3, 1e-2
# Soft constraints end just outside the true ones. Where that is infeasible, these aim further in,
# each ten times as hard and with three times the room. A deep null needs the last.
_AIMING_INSIDE = [Easing(10.0 ** -(3 + step), 1 + 0.003 * 3**step) for step in range(7)]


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
        is_kinked, settings = has_kinks(shifters.template), EFFORTS[effort]
        self.settings = settings.for_rugged() if _pays_to_persist(shifters) else settings
        self.easings = [Easing(softness) for softness in settings.softness if is_kinked]
        self.easings = self.easings or [Easing()]
        self.solves = WholeSolves(control)
        self.best: Design | None = None
        self._is_exact = False
        # The last two landscapes, of which at least one has the latest progress.
        self._landscapes: list[Landscape] = []

    def run(self) -> None:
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

    def salvage(self) -> None:
        """Make designs of what the descents had reached when they were interrupted."""
        for landscape in self._landscapes:
            if landscape.lowest is not None:
                self._offer(landscape.lowest)

    def _begin(self, stage: str, ends_as: str | None = None) -> None:
        self.control.ledger.begin(stage, share=_ENDS[ends_as or stage])
        self.control.report()

    def _race(self) -> list[Trial]:
        """The ends of short descents, the best first."""
        control, settings, ends = self.control, self.settings, list[Trial]()
        phases = self.shifters.start(0, control.rng)
        landscape = self._landscape_at(phases, self.easings[0])
        self._is_exact = landscape.is_exact
        for number in range(1, settings.most_starts + 1):
            start = self.solves.first_trial(landscape, phases)
            if start := start or self.solves.climbed(landscape, phases):
                rival = min((end.level for end in ends), default=math.inf)
                ends.append(end := descend(landscape, start, settings.racing, rival=rival))
                if self._is_exact and not self.bits:  # The level is a true power already.
                    control.report(power=math.exp(end.level))
                elif end.level < rival - _NEW_BASIN:
                    self._offer(end)
            is_late = control.out_of_time() if ends else control.ledger.would_overrun()
            if is_late or (number >= settings.least_starts and _agree(ends)):
                break
            phases = self.shifters.start(number, control.rng)
        return sorted(ends, key=lambda end: end.level)

    def _refined(self, trial: Trial) -> Trial:
        """Descend as the easing ends, and again whenever a whole solve finds better beams."""
        trial, power = self._descended(trial, *self.easings[-2:])
        if self.bits or self._is_exact:
            return trial
        for easing in _AIMING_INSIDE:
            if power == math.inf and not self.control.out_of_time():
                trial, power = self._descended(trial, easing)
        for _ in range(self.settings.n_reschedules):
            anew = None if self.control.out_of_time() else self._solve_anew(trial.phases)
            if anew is None or anew.power > power * (1 - _NEW_BASIN):
                break
            trial = trial._replace(beams=anew.beamformers, assignment=anew.assignment)
            trial, power = self._descended(trial, *self.easings[-2:])
            power = min(power, anew.power)
        return trial

    def _descended(self, trial: Trial, *easings: Easing) -> tuple[Trial, float]:
        """The end of a descent under each easing in turn, and the power of its design."""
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
        landscape = Landscape(self.shifters, phases, easing, self.control)
        self._landscapes = [*self._landscapes[-1:], landscape]
        return landscape

    def _solve_anew(self, phases: Array) -> Result | None:
        result = self.solves.solve(self.shifters.formulation(phases), self.effort)
        if result is not None:
            found = Candidate(beamformers=result.beamformers, assignment=result.assignment)
            self._keep(phases, result.formulation, found)
        return result

    def _offer(self, trial: Trial) -> float:
        """Make a design of a trial, and return its power, which is infinite if that fails."""
        phases = on_grid(trial.phases, self.bits)
        if (formulation := self.shifters.formulation(phases)) is None:
            return math.inf
        beams = trial.beams[..., : formulation.n_antennas].reshape(formulation.beam_shape)
        found = polish(formulation, beams)
        return math.inf if found is None else self._keep(phases, formulation, found)

    def _keep(self, phases: Array, formulation: Formulation, found: Candidate) -> float:
        power = formulation.cost(found.beamformers)
        if self.best is None or power < self.best.power:
            self.best = Design(phases, formulation, found, power)
            self.control.report(power=power)
        return power


def _pays_to_persist(shifters: Shifters) -> bool:
    """Whether there are many local optima. Under channel errors a solve is too slow for that."""
    template = shifters.template
    has_choice = template.decisions.has_choice or template.switches is not None
    is_rugged = shifters.is_rugged or has_kinks(template) or has_choice
    return is_rugged and template.error_radii is None


def _agree(ends: list[Trial]) -> bool:
    leader = min((end.level for end in ends), default=0.0)
    return sum(end.level < leader + _LEVEL_WITH for end in ends) >= _AGREEING
