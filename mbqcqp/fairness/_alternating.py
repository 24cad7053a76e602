"""Max-min fairness by the default least-power search, for switches and channel errors.

A search chooses the schedule and the switches at one margin. The polish keeps them, and takes the
beams along a secant to the margin at which they just use the budget. The next search starts there.
"""

import math

import attrs

from mbqcqp._support.validation import Array
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bracket import TargetsBracket
from mbqcqp.fairness._secant import seek_margin
from mbqcqp.fairness._whole_solves import HIGHEST, MAX_SOLVES, SHARE, TOLERANCE, solve_at
from mbqcqp.formulation._margins import at_margin
from mbqcqp.formulation._samples import Samples
from mbqcqp.rounders import AnnealingRounder, Candidate
from mbqcqp.rounders._hardening import hardened
from mbqcqp.rounders.polishing import polish_within
from mbqcqp.solver import Solver

# Hasty searches follow the thorough one for as long as the last has gained this share.
_WORTHWHILE = 0.02


def _follow(bracket: TargetsBracket, start: Candidate, first: float) -> None:
    """Polish beams, which serve the first margin, from margin to margin."""
    control, last = bracket.control, first

    def attempt(margin: float) -> float:
        nonlocal start, last
        if margin != last:
            problem, part = at_margin(bracket.formulation, margin), control.for_part(1.0)
            moved = attrs.evolve(start, beamformers=start.beamformers * math.sqrt(margin / last))
            if problem.error_radii is None:
                found = polish_within(problem, moved.beamformers, part)
            else:
                found = hardened(problem, Samples.weakest(problem), moved, part)[0]
            if found is None:
                return 0.0
            start, last = found, margin
            bracket.offer_beams(start.beamformers, start.assignment)
        return bracket.headroom(start.beamformers, within_limits=False)

    seek_margin(attempt, first, bracket, TOLERANCE, MAX_SOLVES)


def _search(bracket: TargetsBracket, solver: Solver, margin: float, warm: Array | None) -> None:
    control = bracket.control
    share = SHARE if bracket.margin else 2 * SHARE  # Any answer matters more than the next.
    try:
        result = solve_at(margin, bracket.formulation, bracket, solver, control, share, warm)
    except (InfeasibleError, NoSolutionFoundError):
        return
    if not (bracket.margin and control.out_of_time()):
        found = Candidate(beamformers=result.beamformers, assignment=result.assignment)
        _follow(bracket, found, margin)


def alternate(bracket: TargetsBracket, solver: Solver) -> bool:
    """It tells whether the beams use the budget.

    If they do not, the limits set the margin, and less power is no sign of a better choice.
    """
    hasty = Solver(relaxation=solver.relaxation, rounder=AnnealingRounder(effort="low"))

    def find_first(margin: float) -> float | None:
        _search(bracket, hasty, margin, None)
        return None if bracket.margin else 0.0

    highest = min(bracket.upper_bound, HIGHEST)
    seek_margin(find_first, highest * (1 - TOLERANCE / 4), bracket, TOLERANCE, MAX_SOLVES, highest)
    for stages in (solver, *[hasty] * MAX_SOLVES):
        reached = bracket.margin
        if not reached or bracket.is_within(TOLERANCE) or bracket.control.out_of_time():
            break
        _search(bracket, stages, reached, bracket.beams)
        if bracket.margin < reached * (1 + _WORTHWHILE):
            break
    return (
        bracket.margin > 0 and bracket.headroom(bracket.beams, within_limits=False) < 1 + TOLERANCE
    )
