"""The default solver in one call."""

from typing import Any, Literal

from mbqcqp._support.progress import progress_line
from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.validation import Seed
from mbqcqp.exact import ExactSolver
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.problems.problem import Problem
from mbqcqp.result import Result
from mbqcqp.rounders import AnnealingRounder
from mbqcqp.solver import Solver


@pointing_out_slips
def solve(
    problem: Problem | Formulation,
    *,
    objective: Objective = LeastPower(),
    gap: float | None = None,
    effort: Literal["low", "normal", "high"] = "normal",
    time_limit: float | None = None,
    seed: Seed = None,
    progress: bool = False,
) -> Result | Any:
    """Find feasible beamformers, and prove how far from optimal they can be.

    This is ``Solver(rounder=AnnealingRounder(effort=effort), time_limit=time_limit).solve(...)``.
    Use :class:`Solver` itself for other stages, warm starts and callbacks.

    Parameters
    ----------
    problem : Problem or Formulation
        What is possible.
    objective : Objective
        What is wanted. By default it is the least power.
    gap : float, optional
        Asks for a proof that the result lies within this share of the optimum, by
        :class:`ExactSolver`. Unless you give a ``time_limit``, that stops after 60 s.
    effort : {"low", "normal", "high"}
        How long to search for better beams.
    time_limit : float, optional
        The seconds after which the best result so far is returned.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result, unless the time limit cuts the search short.
    progress : bool
        Whether to show the stage, the bound and the best value on standard error.

    Returns
    -------
    Result, MarginResult or RateResult
        The beams, the schedule and the proved bound, in the class that suits the objective.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> result = mb.solve(mb.MultiSlotProblem([[1, 1j], [1, 0]], n_slots=2), seed=0)
    >>> round(result.power, 6), round(result.lower_bound, 6)
    (1.0, 1.0)
    """
    solver: Solver | ExactSolver
    if gap is not None:
        limit = {} if time_limit is None else {"time_limit": time_limit}
        solver = ExactSolver(gap=gap, effort=effort, **limit)
    else:
        solver = Solver(rounder=AnnealingRounder(effort=effort), time_limit=time_limit)
    if not progress:
        return solver.solve(problem, objective=objective, seed=seed)
    with progress_line() as show:
        return solver.solve(problem, objective=objective, seed=seed, callback=show)
