"""Which method finds the max-min margin."""

import math
from typing import Any, Literal

import attrs
import numpy as np

from mbqcqp._scaled import scale
from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Seed, as_positive_number, as_seed
from mbqcqp.certificate import Certificate
from mbqcqp.certificate._multipliers import Multipliers, shapes
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bounding import bound_by_secant, bound_in_one_solve, bound_without_limits
from mbqcqp.fairness._bracket import Bracket, FloorsBracket, TargetsBracket
from mbqcqp.fairness._floors import raise_floors
from mbqcqp.fairness._searching import offer_relaxed_beams, search_margin
from mbqcqp.fairness._whole_solves import bisect_targets, solve_at
from mbqcqp.fairness.result import MarginResult
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import with_all_on
from mbqcqp.formulation._traits import n_phases
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.rounders import AnnealingRounder
from mbqcqp.solver import Solver

# This keeps every problem that the search states within the range of double precision.
_LARGEST_BUDGET = 1e100
# The share of a time limit at which the search must end.
_SEARCH_SHARE = 0.93


@pointing_out_slips
def maximize_margin(
    problem: Problem | Formulation,
    *,
    power_budget: float,
    solver: Solver | None = None,
    seed: Seed = None,
    of: Literal["targets", "floors"] = "targets",
) -> MarginResult:
    """Raise all users' SNRs or SINRs by the largest common factor that a power budget allows.

    This is max-min fair beamforming. The default solver needs one relaxation, and one search unless
    that is tight. With other stages, phases of few bits, switches or channel errors, it takes up to
    15 solves.

    Parameters
    ----------
    problem : Problem or Formulation
        Its priorities, caps, floors and rules all hold. It need not be feasible at a margin of 1.
    power_budget : float
        The limit on its objective: the total power, weighted if the slots have costs.
    solver : Solver, optional
        By default ``Solver()``. Its time limit holds for the whole call.
    seed : int or numpy.random.Generator, optional
        As for :meth:`Solver.solve`.
    of : {"targets", "floors"}
        What to raise. With ``"floors"``, the users' targets hold as they are, and all the floors of
        :meth:`Formulation.with_floor` are raised by a common factor, as in ISAC and SWIPT.

    Returns
    -------
    MarginResult
        The beams, their margin and a proved limit on it.

    Raises
    ------
    InfeasibleError
        If the floors and the caps were proved to contradict each other.
    NoSolutionFoundError
        If no beams were found that reach any margin within the budget.
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` holds the best result so far, or None.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem(np.eye(2), n_slots=1, antenna_limit=3.0)
    >>> round(mb.maximize_margin(problem, power_budget=10.0, seed=0).margin, 4)
    3.0
    """
    formulation, budget = formulation_of(problem), as_positive_number("power_budget", power_budget)
    if budget > _LARGEST_BUDGET:
        raise ValueError(
            f"power_budget must be at most {_LARGEST_BUDGET:g}. For none, give one just above what "
            "the caps allow."
        )
    solver, bracket = solver or Solver(), _bracket(formulation, budget, of)
    control = Control(rng=as_seed(seed), time_limit=getattr(solver, "time_limit", None))
    control.ledger.reserve_for(formulation)
    try:
        with one_blas_thread():
            if isinstance(bracket, FloorsBracket):
                raise_floors(bracket, solver, _relaxation_of(solver), control)
            elif isinstance(bracket, TargetsBracket):
                _raise_targets(bracket, solver, control)
    except KeyboardInterrupt as interrupt:
        interrupt.result = bracket.result(Status.INTERRUPTED)  # type: ignore[attr-defined]
        raise
    result = bracket.result(Status.TIME_LIMIT if control.ledger.hurried else Status.FINISHED)
    if result is None:
        raise _failure(formulation, control)
    return result


def _bracket(formulation: Formulation, budget: float, of: Any) -> Bracket:
    if not isinstance(of, str) or of not in ("targets", "floors"):
        raise ValueError(f"of must be 'targets' or 'floors', got {of!r}.")
    if of == "floors":
        if not (bracket := FloorsBracket(formulation, budget)).floors.any():
            raise ValueError(
                "of='floors' needs a problem with floors, and this one has none. Add them with "
                "problem.formulate().with_floor(...)."
            )
        return bracket
    if not formulation.priorities.any() and not (formulation.rules.bounds > 0).any():
        raise ValueError("The problem asks for no user to be served, so it has no margin.")
    return TargetsBracket(formulation, budget)


def _relaxation_of(solver: Any) -> StructuredRelaxation:
    relaxation = getattr(solver, "relaxation", None)
    return relaxation if type(relaxation) is StructuredRelaxation else StructuredRelaxation()


def _default_effort(solver: Solver, formulation: Formulation) -> str | None:
    """The effort of the default search, if that is the solver's and knows the problem's margin."""
    is_default = type(solver) is Solver and solver.relaxation is _relaxation_of(solver)
    is_known = (
        n_phases(formulation) is None
        and formulation.switches is None
        and formulation.error_radii is None
    )
    if is_default and is_known and type(solver.rounder) is AnnealingRounder:
        return solver.rounder.effort
    return None


def _may_be_stuck(bracket: TargetsBracket) -> bool:
    """Under an equality any beams use a limit in full, so the search can end far too early."""
    formulation = bracket.formulation
    is_far = formulation.caps.is_signed and not bracket.is_within(1.0)
    return is_far and bool(scale(formulation).caps.equal.any())


def _raise_targets(bracket: TargetsBracket, solver: Solver, control: Control) -> None:
    formulation, relaxation = bracket.formulation, _relaxation_of(solver)
    has_fixed_costs = formulation.switches is not None and formulation.switches.costs.any()
    if formulation.n_streams == 1 and not (len(formulation.caps) or has_fixed_costs):
        # The least-power beams are then the max-min beams, up to scale.
        solve_at(1.0, formulation, bracket, solver, control, 1.0)
        return
    relaxed = bound_in_one_solve(bracket, relaxation, control)
    if relaxed is None:
        bound_without_limits(bracket, relaxation, control)
        relaxed = bound_by_secant(bracket, relaxation, control)
    control.ledger.begin("rounding", share=_SEARCH_SHARE)
    if relaxed is not None and (effort := _default_effort(solver, formulation)):
        offer_relaxed_beams(bracket, relaxed)
        if not bracket.is_within(10 * OPTIMALITY_GAP):
            search_margin(bracket, relaxed, effort, control)
        if control.ledger.lacks_schedule or (bracket.margin and not _may_be_stuck(bracket)):
            return
    bisect_targets(bracket, solver, control)


def _failure(formulation: Formulation, control: Control) -> Exception:
    none = Multipliers(*map(np.zeros, shapes(with_all_on(formulation))))
    try:  # Floors may contradict the caps at any margin. Caps alone are met by sending nothing.
        if formulation.caps.is_signed and not control.out_of_time():
            without_users = attrs.evolve(formulation, priorities=0, rules=None)
            relax_and_prove(StructuredRelaxation(), without_users, control)
    except InfeasibleError as error:
        error.proof = attrs.evolve(error.proof, rule_multipliers=none.rules)
        return error
    remedy = "Raise the budget, loosen the limits, or search with more effort."
    if control.out_of_time():
        remedy = "The time limit ended the search; give it longer."
    return NoSolutionFoundError(
        f"No beams were found that reach any margin within the budget. {remedy}",
        Certificate(lower_bound=0, power=math.inf, **none.as_fields()),
    )
