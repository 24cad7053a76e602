"""Beams for max-min fairness by the default search, at the margin that the relaxation allows.

Where the problem differs from margin to margin, the best point is then polished along a secant to
the margin at which it just uses the budget.
"""

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.scaled import PEAK_WEIGHT
from mbqcqp._support.linalg import abs2
from mbqcqp.control import Control
from mbqcqp.fairness._bounding import MAX_TRIES, TOLERANCE, Relaxed, is_homogeneous, scaled_at
from mbqcqp.fairness._bracket import TargetsBracket
from mbqcqp.fairness._secant import Secant
from mbqcqp.rounders._candidates import unscaled_beams
from mbqcqp.rounders._efforts import EFFORTS
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.point import Effort, Point
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._search.search import Search
from mbqcqp.rounders._search.starting import leading_beams
from mbqcqp.rounders.annealing import run_steps

# With no time left and no answer yet, the secant aims this far on the safe side.
_LATE_AIM = 0.25
_FOLLOWING = Effort(1e-6, 60, 1.0)
# A relaxed X that is this near to rank one is tried as it is.
_PURITY = 0.999


def offer_relaxed_beams(bracket: TargetsBracket, relaxed: Relaxed) -> None:
    """Where the relaxation is tight and there is one schedule, its beams are the answer."""
    formulation, factors = bracket.formulation, relaxed.solution.factors
    if formulation.decisions.has_choice or formulation.phase_only:
        return
    beams = leading_beams(factors if factors.ndim == 4 else factors[:, None], _PURITY)
    if beams is not None:
        assignment = formulation.decisions.forced[formulation.decisions.of_users]
        bracket.offer_beams(beams.reshape(formulation.beam_shape), assignment)


def _guide(scaled: Scaled, relaxed: Relaxed) -> Guide:
    solution, peak = relaxed.solution, scaled.caps.peak
    factors = scaled.reduce(solution.factors)
    bound = float(abs2(factors).sum()) * scaled.n_slots / len(factors)
    on_demands = solution.multipliers / (scaled.unit * scaled.needs)
    on_caps = solution.cap_multipliers
    if peak is not None and not relaxed.has_peak:  # The cost's weight of 1 becomes the budget's.
        on_caps = np.append(on_caps, 1.0)
    on_caps = scaled.caps.scaled(on_caps) / scaled.unit
    if peak is not None:
        every = np.broadcast_to(factors, (*scaled.beam_shape, factors.shape[3]))
        bound += PEAK_WEIGHT * float(
            (scaled.caps.weights @ scaled.along_caps(every).sum(axis=1))[peak].max()
        )
        share = 1.0 if relaxed.has_peak else PEAK_WEIGHT / on_caps[peak].sum()
        on_demands, on_caps = share * on_demands, share * on_caps
    fractions = solution.fractions[scaled.decisions.leaders]
    return Guide(factors, fractions, on_demands, on_caps, bound * solution.converged, TOLERANCE)


def search_margin(bracket: TargetsBracket, relaxed: Relaxed, effort: str, control: Control) -> None:
    formulation, margin = bracket.formulation, relaxed.margin
    # Near the bound the rank gap may leave no feasible start, so a second search may follow.
    for turn in range(1 if is_homogeneous(formulation) else 2):
        scaled = scaled_at(formulation, margin, bracket.budget)
        guide = _guide(scaled, relaxed)
        search = Search(
            scaled, guide._replace(bound=0.0) if turn else guide, EFFORTS[effort], control
        )
        if search.first_schedule is None:
            return
        run_steps(search)
        rooms = [_offer(bracket, scaled, point) for point in search.points]
        if rooms and not is_homogeneous(formulation):
            _follow(bracket, control, scaled, search.points[0], margin, rooms[0])
        # A search near the margin that was reached in the end need not be repeated.
        if (
            bracket.is_within(5 * TOLERANCE)
            or bracket.margin > 0.97 * margin
            or control.out_of_time()
        ):
            return
        margin = bracket.margin or margin / 2


def _offer(bracket: TargetsBracket, scaled: Scaled, point: Point) -> float:
    beams = unscaled_beams(scaled, point.beams, point.choices)
    room = bracket.offer_beams(beams, point.schedule[scaled.decisions.of_users])
    return 0.0 if point.excess else room


def _follow(
    bracket: TargetsBracket,
    control: Control,
    scaled: Scaled,
    point: Point,
    margin: float,
    room: float,
) -> None:
    """Polish one point from margin to margin."""
    secant = Secant(0.0, bracket.upper_bound)
    for _ in range(MAX_TRIES):
        is_late = control.out_of_time()
        # Beams that are a hair over the budget cannot be scaled down if they lean on a floor.
        is_reached = abs(room - 1) < TOLERANCE / 2 and bracket.margin > margin * (1 - TOLERANCE)
        if is_reached or (is_late and (bracket.margin or not room)):
            return
        margin = secant.next_after(margin, room, _LATE_AIM if is_late else TOLERANCE / 4)
        if secant.is_within(TOLERANCE) or bracket.is_within(TOLERANCE):
            return
        following = scaled_at(bracket.formulation, margin, bracket.budget)
        polisher = Polisher(following, control)
        if not point.excess:
            polisher.first_forces = [part.forces for part in point.parts]
        beams = point.beams * np.sqrt(scaled.unit / following.unit)
        moved = polisher.settle(polisher.descend(beams, point.choices, _FOLLOWING), _FOLLOWING)
        room = _offer(bracket, following, moved)
        if point.excess or not moved.excess:
            scaled, point = following, moved
