"""Which method finds the max-min margin."""

import contextlib
from typing import Any

import attrs

from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.errors import NoSolutionFoundError
from mbqcqp.fairness._alternating import alternate
from mbqcqp.fairness._bounding import (
    RELAXATION_SHARE,
    begin,
    bound_by_secant,
    bound_by_worst_slot,
    bound_in_one_solve,
    bound_without_limits,
)
from mbqcqp.fairness._bracket import Bracket, FloorsBracket, TargetsBracket
from mbqcqp.fairness._floors import bound_floors, raise_floors
from mbqcqp.fairness._frames import FrameSearch
from mbqcqp.fairness._searching import offer_relaxed_beams, search_margin
from mbqcqp.fairness._whole_solves import SHARE, seek_by_solves, solve_at
from mbqcqp.fairness.result import MarginResult
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import at_margin
from mbqcqp.formulation._traits import n_phases
from mbqcqp.objectives._failure import refute_limits, remedy, without_proof
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.rounders import AnnealingRounder, Candidate
from mbqcqp.rounders._efforts import EFFORTS
from mbqcqp.rounders._frames.solver import suits_frames
from mbqcqp.solver import Solver, has_own_solve

# The shares of the time left that the search over frames and the last stage may take.
_FRAMES_SHARE, _LAST_SHARE = 0.7, 0.88


def raise_margin(
    formulation: Formulation,
    budget: float,
    of: str,
    solver: Any,
    control: Control,
    found: Candidate | None = None,
) -> MarginResult:
    """``solver`` is a `Solver`, or anybody's that finds the least power.

    Beams that were ``found`` elsewhere take the search's place, and only the bound is proved.
    """
    bracket = _bracket(formulation, budget, of, control)
    control.ledger.on_interrupt = lambda: bracket.result(Status.INTERRUPTED)
    control.report_value()
    if found is not None:
        bracket.offer_beams(found.beamformers, found.assignment)
        _prove(bracket, _relaxation_of(solver), control)
    elif isinstance(bracket, FloorsBracket):
        is_default = _default_effort(solver, formulation) is not None
        raise_floors(bracket, solver, _relaxation_of(solver), is_default=is_default)
    elif isinstance(bracket, TargetsBracket):
        if (error := refute_limits(formulation, control.for_part(SHARE), budget)) is not None:
            raise error
        _raise_targets(bracket, solver, control)
    if (result := bracket.result(control.ledger.status)) is None:
        raise _failure(formulation, control)
    return result


def _bracket(formulation: Formulation, budget: float, of: str, control: Control) -> Bracket:
    if of == "floors":
        if not (bracket := FloorsBracket(formulation, budget, control)).floors.any():
            raise ValueError(
                "of='floors' needs a problem with floors, and this one has none. Add them with "
                "problem.formulate().with_floor(...)."
            )
        return bracket
    if not formulation.priorities.any() and not (formulation.rules.bounds > 0).any():
        raise ValueError("The problem asks for no user to be served, so it has no margin.")
    return TargetsBracket(formulation, budget, control)


def _relaxation_of(solver: Any) -> StructuredRelaxation:
    relaxation = getattr(solver, "relaxation", None)
    return relaxation if type(relaxation) is StructuredRelaxation else StructuredRelaxation()


def _is_default(solver: Solver) -> bool:
    has_relaxation = not has_own_solve(solver) and solver.relaxation is _relaxation_of(solver)
    return has_relaxation and type(solver.rounder) is AnnealingRounder


def _default_effort(solver: Solver, formulation: Formulation) -> str | None:
    """The effort of the default search, if that is the solver's and knows the problem's margin."""
    is_known = (
        n_phases(formulation) is None
        and formulation.switches is None
        and formulation.error_radii is None
    )
    if is_known and _is_default(solver) and isinstance(solver.rounder, AnnealingRounder):
        return solver.rounder.effort
    return None


def _prove(bracket: Bracket, relaxation: StructuredRelaxation, control: Control) -> None:
    if isinstance(bracket, FloorsBracket):
        bound_floors(bracket, relaxation, control)
    elif isinstance(bracket, TargetsBracket):
        if bound_in_one_solve(bracket, relaxation, control) is None:
            bound_without_limits(bracket, relaxation, control)
            begin(control, "relaxation", _LAST_SHARE)
            if not bound_by_worst_slot(bracket, relaxation, control):
                bound_by_secant(bracket, relaxation, control)
        if bracket.formulation.error_radii is not None and bracket.margin:  # Those left errors out.
            raised = at_margin(bracket.formulation, bracket.margin)
            bracket.offer_proof_of(bracket.margin, relax_and_prove(relaxation, raised, control))


def _raise_targets(bracket: TargetsBracket, solver: Solver, control: Control) -> None:
    formulation, relaxation = bracket.formulation, _relaxation_of(solver)
    has_fixed_costs = formulation.switches is not None and formulation.switches.costs.any()
    if formulation.n_streams == 1 and not (len(formulation.caps) or has_fixed_costs):
        # The least-power beams are then the max-min beams, up to scale.
        solve_at(1.0, formulation, bracket, solver, control, 1.0)
        return
    effort, is_settled = _default_effort(solver, formulation), False
    if (relaxed := bound_in_one_solve(bracket, relaxation, control)) is None:
        bound_without_limits(bracket, relaxation, control)
    elif effort:
        offer_relaxed_beams(bracket, relaxed.solution)
    if effort and formulation.n_streams > 1 and not bracket.is_within(10 * OPTIMALITY_GAP):
        begin(control, "rounding", _FRAMES_SHARE)
        if suits_frames(scaled := control.ledger.scaled(formulation)):
            if relaxed is None:
                is_settled = FrameSearch(bracket, scaled).run(EFFORTS[effort])
            else:
                FrameSearch(bracket, scaled).start_from(relaxed.solution.factors)
    begin(control, "relaxation", _LAST_SHARE if is_settled else RELAXATION_SHARE)
    if is_settled and not _is_over(bracket) and bound_by_worst_slot(bracket, relaxation, control):
        return
    if relaxed is None and not _is_over(bracket):
        relaxed = bound_by_secant(bracket, relaxation, control)
        if effort and relaxed is not None:
            offer_relaxed_beams(bracket, relaxed.solution)
    begin(control, "rounding", _LAST_SHARE)
    if effort and relaxed is not None and not (is_settled or _is_over(bracket)):
        search_margin(bracket, relaxed, effort)
    if not (effort and (bracket.margin or control.ledger.lacks_schedule)):
        _raise_by_solves(bracket, solver, control)


def _is_over(bracket: TargetsBracket) -> bool:
    is_late = bracket.margin > 0 and bracket.control.out_of_time()
    return is_late or bracket.is_within(10 * OPTIMALITY_GAP)


def _raise_by_solves(bracket: TargetsBracket, solver: Solver, control: Control) -> None:
    formulation = bracket.formulation
    if formulation.n_streams == 1 and len(formulation.caps) and not formulation.caps.is_signed:
        with contextlib.suppress(NoSolutionFoundError):  # These beams fit once they are scaled.
            solve_at(1.0, attrs.evolve(formulation, caps=None), bracket, solver, control, SHARE)
    is_settled = not _is_over(bracket) and _is_default(solver) and alternate(bracket, solver)
    if not (is_settled or _is_over(bracket)):
        seek_by_solves(bracket, solver)


def _failure(formulation: Formulation, control: Control) -> Exception:
    if (error := refute_limits(formulation, control)) is not None:
        return error
    usual = "Raise the budget, loosen the limits, or search with more effort."
    return NoSolutionFoundError(
        "No beams were found that reach any margin within the budget. "
        + remedy(formulation, control, usual),
        without_proof(formulation),
    )
