"""Max-min fairness by whole least-power solves, which takes any solver and any problem."""

import contextlib
import copy
import math

import attrs

from mbqcqp.control import Control, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bracket import Bracket, TargetsBracket
from mbqcqp.fairness._secant import Secant
from mbqcqp.fairness.result import RAISED
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import LeastPower
from mbqcqp.objectives._run import solve_within
from mbqcqp.result import Result
from mbqcqp.solver import Solver, has_own_solve

# The solves end when they have the margin within this share, or after so many.
TOLERANCE, MAX_SOLVES = 2e-3, 14


def _least_power(problem: Formulation, solver: Solver, control: Control, share: float) -> Result:
    if not has_own_solve(solver):
        return solve_within(control, share, problem, solver, LeastPower())
    if (limit := control.for_part(share).ledger.time_limit) < math.inf:
        solver = copy.copy(solver)
        object.__setattr__(solver, "time_limit", limit)
    return solver.solve(problem, seed=control.rng)


def solve_at(
    margin: float,
    problem: Formulation,
    bracket: Bracket,
    solver: Solver,
    control: Control,
    share: float,
) -> tuple[Result, float]:
    """One solve within a share of the time left. It returns the room that its beams leave too."""
    result, is_own = None, problem is bracket.formulation
    try:
        result = _least_power(RAISED[bracket.of](problem, margin), solver, control, share)
    except KeyboardInterrupt as interrupt:
        result = getattr(interrupt, "result", None)
        raise
    except (InfeasibleError, NoSolutionFoundError) as error:
        if is_own and (problem.error_radii is not None or bracket.of == "floors"):
            bracket.offer_proof_of(
                margin, error.proof if isinstance(error, InfeasibleError) else error.certificate
            )
        raise
    finally:
        if result is not None:
            control.ledger.hurried |= result.status is Status.TIME_LIMIT
            if is_own:
                bracket.offer_proof_of(margin, result.certificate)
            room = bracket.offer_beams(result.beamformers, result.assignment)
    return result, room


def bisect_targets(bracket: TargetsBracket, solver: Solver, control: Control) -> None:
    formulation, margin = bracket.formulation, min(bracket.upper_bound, 1e30) * (1 - TOLERANCE / 2)
    if formulation.n_streams == 1 and len(formulation.caps) and not formulation.caps.is_signed:
        with contextlib.suppress(NoSolutionFoundError):
            solve_at(1.0, attrs.evolve(formulation, caps=None), bracket, solver, control, 0.25)
    secant = Secant(bracket.margin, margin * (1 + TOLERANCE))
    for _ in range(MAX_SOLVES):
        if secant.is_within(TOLERANCE) or (bracket.margin and control.out_of_time()):
            return
        room = 0.0
        with contextlib.suppress(InfeasibleError, NoSolutionFoundError):
            room = solve_at(margin, formulation, bracket, solver, control, 0.3)[1]
        secant.low = max(secant.low, bracket.margin)
        secant.high = min(secant.high, bracket.upper_bound)
        if len(formulation.caps):
            # Beams that lean on a cap have a room of 1 at any margin, which says nothing of the
            # next.
            secant.narrow(margin, room * (1 + 1e-8))
            margin = secant.middle()
        else:
            margin = secant.next_after(margin, room, TOLERANCE / 4)
