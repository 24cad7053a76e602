"""Beams for max-min fairness by the default search, which takes any constraints.

It runs at the margin that the relaxation allows or, where the schedule decides the interference, at
one that a proposal has reached. If the problem differs from margin to margin, the best point is
then polished along a secant to the margin at which it just uses the budget.
"""

import numpy as np

from mbqcqp._scaled import Scaled, scale
from mbqcqp._scaled.scaled import PEAK_WEIGHT
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.fairness._bounding import MAX_TRIES, TOLERANCE, Relaxed, is_homogeneous, scaled_at
from mbqcqp.fairness._bracket import Bracket, TargetsBracket
from mbqcqp.fairness._frames import FrameSearch
from mbqcqp.fairness._secant import seek_margin
from mbqcqp.formulation._margins import with_floors_at
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._annealing.starts import noisy_draws
from mbqcqp.rounders._candidates import unscaled_beams
from mbqcqp.rounders._efforts import EFFORTS
from mbqcqp.rounders._frames.solver import suits_frames
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.point import ROUGH, Effort, Point
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._scheduling.proposals import Proposer, has_conflicts
from mbqcqp.rounders._search.search import Search
from mbqcqp.rounders._search.starting import leading_beams
from mbqcqp.rounders.annealing import run_steps

_FOLLOWING = Effort(1e-6, 60, 1.0)
# A relaxed X that is this near to rank one is tried as it is.
_PURITY = 0.999
# A search is not repeated if its beams reach this share of the margin at which it ran.
_NEAR = 0.97


def offer_relaxed_beams(bracket: Bracket, relaxed: RelaxedSolution) -> None:
    """Where the relaxation is tight and there is one schedule, its beams are the answer."""
    formulation, factors = bracket.formulation, relaxed.factors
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


def _search_at(bracket: TargetsBracket, relaxed: Relaxed, margin: float, effort: str) -> Search:
    scaled, warm = (
        scaled_at(bracket.formulation, margin, bracket.budget),
        bracket.control.warm_start,
    )
    guide = _guide(scaled, relaxed)
    guide = guide if margin == relaxed.margin else guide._replace(bound=0.0)
    warm_beams = None if warm is None else _reduced(scaled, warm)
    return Search(scaled, guide, EFFORTS[effort], bracket.control, warm_beams)


def _reduced(scaled: Scaled, beams: Array) -> Array:
    return np.broadcast_to(scaled.reduce(beams[..., None])[..., 0], scaled.beam_shape).copy()


def search_margin(bracket: TargetsBracket, relaxed: Relaxed, effort: str) -> None:
    formulation, margin, control = bracket.formulation, relaxed.margin, bracket.control
    search = _search_at(bracket, relaxed, margin, effort)
    if search.first_schedule is None:
        return
    if not has_conflicts(search.scaled):
        _run(bracket, search, margin)
        # Near the bound the rank gap may leave no feasible start, so a second search may follow.
        is_near = bracket.is_within(5 * TOLERANCE) or bracket.margin > _NEAR * margin
        if is_near or is_homogeneous(formulation):
            return
    elif not bracket.margin:  # The relaxation has seen no interference, so its margin is far off.
        schedule = next(Proposer(search.scheduler).proposals(search.first_schedule, 1))
        beams = noisy_draws(search.scaled, search.guide.factors, 1, control.rng)[0]
        _follow(bracket, search.scaled, search.polisher.descend(beams, schedule, ROUGH), margin)
    if not control.out_of_time():
        margin = bracket.margin or margin / 2
        search = _search_at(bracket, relaxed, margin, effort)
        if bracket.margin:
            beams, schedule = bracket.beams, bracket.assignment[formulation.decisions.leaders]
            search.offer(search.polisher.descend(_reduced(search.scaled, beams), schedule, ROUGH))
        if search.first_schedule is not None:
            _run(bracket, search, margin)


def _run(bracket: TargetsBracket, search: Search, margin: float) -> None:
    run_steps(search)
    for point in search.points:
        _offer(bracket, search.scaled, point)
    if not search.points or is_homogeneous(bracket.formulation) or bracket.is_within(TOLERANCE):
        return
    best, scaled = search.points[0], bracket.control.ledger.scaled(bracket.formulation)
    # The solve of a frame is quicker, and the polish sets deeper nulls.
    if search.has_dear_solves and suits_frames(scaled):
        beams = unscaled_beams(search.scaled, best.beams, best.choices)
        FrameSearch(bracket, scaled).balance(beams, best.schedule)
    else:
        _follow(bracket, search.scaled, best, margin)


def _problem_at(bracket: Bracket, margin: float) -> Scaled:
    if bracket.of == "floors":
        return scale(with_floors_at(bracket.formulation, margin))
    return scaled_at(bracket.formulation, margin, bracket.budget)


def follow_beams(bracket: Bracket, beams: Array, assignment: Array, first: float) -> None:
    """Polish beams in the problem's own units from a first margin to the largest."""
    scaled = _problem_at(bracket, first)
    start, schedule = _reduced(scaled, beams), assignment[scaled.decisions.leaders]
    point = Polisher(scaled, bracket.control).descend(start, schedule, _FOLLOWING)
    _follow(bracket, scaled, point, first)


def _offer(bracket: Bracket, scaled: Scaled, point: Point) -> float:
    """Offer a point's beams, and return their headroom."""
    beams = unscaled_beams(scaled, point.beams, point.choices)
    bracket.offer_beams(beams, point.schedule[scaled.decisions.of_users])
    return 0.0 if point.excess else bracket.headroom(beams, within_limits=True)


def _follow(bracket: Bracket, scaled: Scaled, point: Point, first: float) -> None:
    """Polish a point, which was solved at the first margin, from margin to margin."""

    def attempt(margin: float) -> float:
        nonlocal scaled, point
        if margin == first:
            return _offer(bracket, scaled, point)
        following = _problem_at(bracket, margin)
        polisher = Polisher(following, bracket.control)
        if not point.excess:
            polisher.first_forces = [part.forces for part in point.parts]
        beams = point.beams * np.sqrt(scaled.unit / following.unit)
        moved = polisher.settle(polisher.descend(beams, point.choices, _FOLLOWING), _FOLLOWING)
        if point.excess or not moved.excess:
            scaled, point = following, moved
        return _offer(bracket, following, moved)

    seek_margin(attempt, first, bracket, TOLERANCE, MAX_TRIES)
