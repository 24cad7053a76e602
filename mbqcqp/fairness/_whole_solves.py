"""Max-min fairness by whole least-power solves, which takes any solver and any problem."""

import copy
import math

from mbqcqp._support.validation import Array
from mbqcqp.control import Control, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bracket import Bracket
from mbqcqp.fairness._secant import seek_margin
from mbqcqp.fairness.result import RAISED
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import LeastPower
from mbqcqp.objectives._run import solve_within
from mbqcqp.result import Result
from mbqcqp.solver import Solver, has_own_solve

# The solves end when they have the margin within this share, or after so many.
TOLERANCE, MAX_SOLVES = 2e-3, 14
# The share of the time left that one of them may take.
SHARE = 0.3
# Without a bound they start at this margin.
HIGHEST = 1e30


def _least_power(
    problem: Formulation, solver: Solver, control: Control, share: float, warm_start: Array | None
) -> Result:
    if not has_own_solve(solver):
        return solve_within(control, share, problem, solver, LeastPower(), warm_start)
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
    warm_start: Array | None = None,
) -> Result:
    """One solve within a share of the time left, whose beams and proof go to the bracket."""
    result, is_own = None, problem is bracket.formulation
    try:
        result = _least_power(
            RAISED[bracket.of](problem, margin), solver, control, share, warm_start
        )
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
            bracket.offer_beams(result.beamformers, result.assignment)
    return result


def seek_by_solves(
    bracket: Bracket,
    solver: Solver,
    tolerance: float = TOLERANCE,
    highest: float = HIGHEST,
) -> None:
    """Go down from the upper bound, and no further than the beams that the bracket has."""

    def attempt(margin: float) -> float:
        share = SHARE if bracket.margin else 2 * SHARE  # Any answer matters more than the next.
        try:
            result = solve_at(margin, bracket.formulation, bracket, solver, bracket.control, share)
        except (InfeasibleError, NoSolutionFoundError):
            return 0.0
        # The solve keeps the limits itself, and to lean on one says nothing of the next margin.
        return bracket.headroom(result.beamformers, within_limits=False)

    highest = min(bracket.upper_bound, highest)
    if highest > bracket.margin * (1 + tolerance):
        seek_margin(attempt, highest * (1 - tolerance / 4), bracket, tolerance, MAX_SOLVES, highest)
