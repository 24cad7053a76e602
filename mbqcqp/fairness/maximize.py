"""Which method finds the max-min margin."""

import contextlib
import copy
import math
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Seed, as_generator, as_positive_number
from mbqcqp.certificate import Certificate
from mbqcqp.certificate._multipliers import Multipliers, multipliers_of, shapes
from mbqcqp.control import Control, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bracket import Bracket, Secant
from mbqcqp.fairness._climb import Climb
from mbqcqp.fairness.result import MarginResult, at_margin
from mbqcqp.formulation import Formulation
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.rounders import AnnealingRounder
from mbqcqp.rounders._grid import n_phases
from mbqcqp.solver import Solver

# Whole solves end when they have the margin within this share, or after so many.
_TOLERANCE, _MAX_SOLVES = 2e-3, 14
# This keeps every problem that the search states within the range of double precision.
_LARGEST_BUDGET = 1e100
# The shares of a time limit at which the first bound, the relaxation and the search must end.
_SHARES = (0.15, 0.45, 0.93)


def maximize_margin(
    problem: Problem | Formulation,
    *,
    power_budget: float,
    solver: Solver | None = None,
    seed: Seed = None,
) -> MarginResult:
    """Raise all users' SNRs or SINRs by the largest common factor that a power budget allows.

    This is max-min fair beamforming. The default solver handles limits with one relaxation and one
    search. With other stages, or phases of few bits, it takes up to 15 solves.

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

    Raises
    ------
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
    if not formulation.priorities.any() and not (formulation.rules.bounds > 0).any():
        raise ValueError("The problem asks for no user to be served, so it has no margin.")
    solver, bracket = solver or Solver(), Bracket(formulation, budget)
    control = Control(rng=as_generator(seed), time_limit=getattr(solver, "time_limit", None))
    try:
        with one_blas_thread():
            _maximize(bracket, solver, control)
    except KeyboardInterrupt as interrupt:
        interrupt.result = bracket.result(Status.INTERRUPTED)  # type: ignore[attr-defined]
        raise
    result = bracket.result(Status.TIME_LIMIT if control.ledger.hurried else Status.FINISHED)
    if result is None:
        raise _failure(formulation, control)
    return result


def _maximize(bracket: Bracket, solver: Solver, control: Control) -> None:
    formulation = bracket.formulation
    if formulation.n_streams == 1 and not len(formulation.caps):
        # The problem is then the same at every margin, up to scale.
        _solve_at(1.0, formulation, bracket, solver, control, 1.0)
        return
    relaxation: Any = getattr(solver, "relaxation", None)
    is_default = type(solver) is Solver and type(relaxation) is StructuredRelaxation
    relaxation = relaxation if is_default else StructuredRelaxation()
    control.ledger.begin("relaxation", share=_SHARES[0])
    _bound_without_limits(bracket, relaxation, control)
    control.ledger.begin("relaxation", share=_SHARES[1])
    climb = Climb(bracket, control)
    if bracket.upper_bound < math.inf:
        climb.bound(relaxation)
    control.ledger.begin("rounding", share=_SHARES[2])
    on_grid = n_phases(formulation) is not None
    is_default &= not on_grid and not (formulation.phase_only and formulation.costs.ndim == 3)
    if is_default and type(solver.rounder) is AnnealingRounder and climb.relaxed is not None:
        climb.search(solver.rounder.effort)
        if bracket.margin or control.ledger.lacks_schedule:
            return
    _by_whole_solves(bracket, solver, control)


def _bound_without_limits(bracket: Bracket, relaxation: Any, control: Control) -> None:
    """A first bound, which comes fast and sets the scale: one stream, and no caps."""
    formulation = bracket.formulation
    plain = {"streams": None, "interference": None, "phase_only": False, "phase_bits": None}
    bare, no_caps = attrs.evolve(formulation, caps=None, **plain), np.zeros(len(formulation.caps))  # type: ignore[arg-type]
    try:
        relaxed = relax_and_prove(relaxation, bare, control)
    except InfeasibleError as error:  # its proof must be about the problem that was given
        error.proof = attrs.evolve(error.proof, cap_multipliers=no_caps)
        raise
    y, _, on_rules, _ = multipliers_of(relaxed)
    margin = bracket.budget / (relaxed.lower_bound or 1.0)
    margin = 1.0 if formulation.n_streams == 1 else min(margin, 1e30)
    bracket.offer_proof(margin, Multipliers(y * margin, no_caps, on_rules * margin))


def _solve_at(
    margin: float,
    problem: Formulation,
    bracket: Bracket,
    solver: Solver,
    control: Control,
    share: float,
) -> float:
    """One whole solve within a share of the time left. Returns the room that its beams leave."""
    if control.time_left() < math.inf:
        solver = copy.copy(solver)
        object.__setattr__(solver, "time_limit", max(share * control.time_left(), 1e-9))
    result = None
    try:
        result = solver.solve(at_margin(problem, margin), seed=control.rng)
    except KeyboardInterrupt as interrupt:
        result = getattr(interrupt, "result", None)
        raise
    finally:
        if result is not None:
            control.ledger.hurried |= result.status is Status.TIME_LIMIT
            proof = multipliers_of(result.certificate)
            if problem is bracket.formulation:
                is_proved = type(solver) is Solver and margin == 1 and problem.n_streams == 1
                bracket.offer_proof(margin, proof, is_proved=is_proved)
            room = bracket.offer_beams(result.beamformers, result.assignment)
    return room


def _by_whole_solves(bracket: Bracket, solver: Solver, control: Control) -> None:
    formulation, margin = bracket.formulation, min(bracket.upper_bound, 1e30) * (1 - _TOLERANCE / 2)
    if formulation.n_streams == 1 and not formulation.caps.is_signed:
        with contextlib.suppress(NoSolutionFoundError):
            _solve_at(1.0, attrs.evolve(formulation, caps=None), bracket, solver, control, 0.25)
    secant = Secant(bracket.margin, margin * (1 + _TOLERANCE))
    for _ in range(_MAX_SOLVES):
        if secant.is_within(_TOLERANCE) or (bracket.margin and control.out_of_time()):
            return
        room = 0.0
        with contextlib.suppress(InfeasibleError, NoSolutionFoundError):
            room = _solve_at(margin, formulation, bracket, solver, control, 0.3)
        secant.low = max(secant.low, bracket.margin)
        # Beams that lean on a cap have a room of 1 at any margin, which says nothing of the next.
        secant.narrow(margin, room * (1 + 1e-8))
        margin = secant.middle()


def _failure(formulation: Formulation, control: Control) -> Exception:
    none = Multipliers(*map(np.zeros, shapes(formulation)))
    try:  # the caps and floors may contradict each other at any margin
        StructuredRelaxation().solve(attrs.evolve(formulation, priorities=0, rules=None))
    except InfeasibleError as error:
        error.proof = attrs.evolve(error.proof, rule_multipliers=none.rules)
        return error
    remedy = "Raise the budget, loosen the caps, floors or rules, or search with more effort."
    if control.out_of_time():
        remedy = "The time limit ended the search; give it longer."
    return NoSolutionFoundError(
        f"No beams were found that reach any margin within the budget. {remedy}",
        Certificate(lower_bound=0, power=math.inf, **none.as_fields()),
    )
