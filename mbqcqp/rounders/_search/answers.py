"""Which answer the default rounder gives: the relaxation's own, a draw, or the search's best."""

import numpy as np

from mbqcqp.certificate import worst_case_ratio
from mbqcqp.control import OPTIMALITY_GAP
from mbqcqp.formulation import Formulation
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._candidates import candidate_from, report_power
from mbqcqp.rounders._draws import Draw, best_draw
from mbqcqp.rounders._polish.point import Point
from mbqcqp.rounders._search.search import Search
from mbqcqp.rounders._zero_forcing import zero_forced
from mbqcqp.rounders.rounder import Candidate

# This many of the paper's trials all miss its ratio with a chance below 2e-9. A few serve as a
# first answer.
_PAPER_TRIALS, _FIRST_TRIALS = 256, 8
# A plain search of fewer microseconds needs no first answer.
_SHORT_SEARCH = 10_000
# Once time is up, a draw within this factor of the bound is not worth the start of a search.
_ACCEPTABLE_RATIO = 3.0
# Nor is one within this factor, if that start alone would overrun, at so many bytes a second.
_TOLERABLE_RATIO, _SET_UP_SPEED = 10.0, 2e8


def tight_answer(formulation: Formulation, relaxed: RelaxedSolution) -> Candidate | None:
    """The relaxed solution itself, if it is a set of feasible beams that meet the bound."""
    if relaxed.factors.shape[-1] > 1 or formulation.decisions.has_choice:
        return None
    beams = relaxed.factors[..., 0]
    assignment = formulation.decisions.forced[formulation.decisions.of_users]
    if formulation.cost(beams) > relaxed.lower_bound * (
        1 + OPTIMALITY_GAP
    ) or formulation.violations(beams, assignment):
        return None
    return Candidate(beamformers=beams, assignment=assignment, n_paper_trials=_PAPER_TRIALS)


class Answers:
    """A few draws give an early answer, and all of the paper's keep its worst-case ratio."""

    def __init__(self, search: Search) -> None:
        self.search, self.ratio = search, worst_case_ratio(search.scaled.formulation)
        self.drawn: Draw | None = None

    def _draw(self, n_trials: int) -> Draw | None:
        search = self.search
        assert search.first_schedule is not None
        return best_draw(
            search.scaled, search.guide, search.first_schedule, n_trials, search.control
        )

    def first_is_enough(self) -> bool:
        """Make the first draws, and tell whether the search may be left out."""
        search, scaled, control = self.search, self.search.scaled, self.search.control
        if search.polisher.n_switches:  # A draw would have every antenna on.
            return False
        if self.ratio is not None and (
            search.warm_beams is not None or search.plan.microseconds < _SHORT_SEARCH
        ):
            return False
        # Draws from an X of rank one differ only by factors, which power control takes out.
        self.drawn = self._draw(_FIRST_TRIALS if search.guide.factors.shape[3] > 1 else 1)
        if self.drawn is None and control.time_left() < np.inf:
            assert search.first_schedule is not None
            self.drawn = zero_forced(scaled, search.guide, search.first_schedule, control)
        if self.drawn is None:
            return False
        report_power(scaled, control, self.drawn.power)
        enough = _ACCEPTABLE_RATIO if control.out_of_time() else 1 + OPTIMALITY_GAP
        if control.ledger.would_overrun(scaled.directions.nbytes / _SET_UP_SPEED):
            enough = _TOLERABLE_RATIO
        return self.drawn.power <= search.guide.bound * enough and self.best() is not None

    def best(self) -> Candidate | None:
        search = self.search
        found: list[Point | Draw] = [point for point in search.points if not point.excess]
        found += [self.drawn] if self.drawn else []
        # No number of trials could promise more than a power within the paper's ratio.
        promised, fallback = search.guide.bound * (self.ratio or 0.0), None
        if self.ratio is not None and min((one.power for one in found), default=np.inf) > promised:
            found += [fallback] if (fallback := self._draw(_PAPER_TRIALS)) else []
        for one in sorted(found, key=lambda one: one.power):
            trials = fallback.n_trials if fallback and one.power <= fallback.power else 0
            trials = _PAPER_TRIALS if one.power <= promised else trials
            if candidate := candidate_from(search.scaled, one.beams, one.choices, trials):
                return candidate
        return None
