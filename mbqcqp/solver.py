"""The solver: two stages and a time limit, for any objective."""

import functools
from collections.abc import Callable
from typing import Any

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Seed, time_limit_or_none
from mbqcqp.control import Progress
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives._run import run
from mbqcqp.objectives.objective import as_objective
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.rates._least_power import suited_to
from mbqcqp.relaxations import Relaxation, StructuredRelaxation
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome
from mbqcqp.rounders import AnnealingRounder, Rounder


def _stage(kind: type) -> Callable[..., None]:
    def check(_: Any, field: Any, value: Any) -> None:
        if not isinstance(value, kind):
            hint = " Add () to make one." if isinstance(value, type) else ""
            raise TypeError(f"{field.name} must be a {kind.__name__}, got {value!r}.{hint}")

    return check


@open_to_subclasses
@attrs.frozen(kw_only=True)
class Solver:
    """Solves a problem by semidefinite relaxation and rounding, and verifies the result.

    Parameters
    ----------
    relaxation : Relaxation
        Gives the bound and the rounder's starting point. By default
        :class:`StructuredRelaxation`.
    rounder : Rounder
        Finds the beams. By default :class:`AnnealingRounder`.
    time_limit : float, optional
        Seconds after which the best result so far is returned. Time spent on compiling the kernels
        does not count.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.TwoSlotProblem([[1, 0], [0, 1], [1, 1]])
    >>> round(mb.Solver().solve(problem, seed=0).power, 6)
    2.0
    >>> paper = mb.Solver(relaxation=mb.PicosSDPRelaxation(), rounder=mb.GaussianRounder())
    >>> round(paper.solve(problem, seed=0).certificate.lower_bound, 5)
    2.0
    """

    relaxation: Relaxation = attrs.field(
        default=StructuredRelaxation(), validator=_stage(Relaxation)
    )
    rounder: Rounder = attrs.field(default=AnnealingRounder(), validator=_stage(Rounder))
    time_limit: float | None = attrs.field(default=None, converter=time_limit_or_none)

    def solve(
        self,
        problem: Problem | Formulation,
        *,
        objective: Objective = LeastPower(),
        seed: Seed = None,
        warm_start: Outcome | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result | Any:
        """Find feasible beams and prove how far from optimal they can be.

        Parameters
        ----------
        problem : Problem or Formulation
            What is possible.
        objective : Objective
            What is wanted. By default it is the least power.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same result, unless the time limit cuts the search short.
        warm_start : Result, MarginResult or RateResult, optional
            The result for similar channels, with the same antennas and slots. The default rounder
            then refines its beams in place of a full search. The bound is proved anew.
        callback : callable, optional
            Called with a :class:`Progress` as the stages advance.

        Returns
        -------
        Result, MarginResult or RateResult
            The beams, the schedule and the proved bound, in the class that suits the objective.

        Raises
        ------
        InfeasibleError
            If the problem was proved infeasible.
        NoSolutionFoundError
            If nothing feasible was found, though that was not proved impossible.
        SolverError
            If a stage failed or returned something invalid.
        KeyboardInterrupt
            On Ctrl-C. Its attribute ``result`` holds the best result so far, or None.
        """
        formulation = formulation_of(problem)
        return run(
            functools.partial(
                suited_to(formulation, as_objective(objective))._search, formulation, self
            ),
            formulation,
            seed=seed,
            time_limit=self.time_limit,
            callback=callback,
            warm_start=warm_start,
        )


def as_solver(value: Any) -> Any:
    """Anything with a method ``solve``. None stands for the default."""
    if value is None:
        return Solver()
    if isinstance(value, type) or not callable(getattr(value, "solve", None)):
        hint = " Add () to make one." if isinstance(value, type) else ""
        raise TypeError(f"solver must be a Solver or an ExactSolver, got {value!r}.{hint}")
    return value


def has_own_solve(solver: Any) -> bool:
    """Whether somebody else wrote its ``solve``, which may then know the least power only."""
    return not getattr(solver.solve, "__module__", "").startswith(("mbqcqp.solver", "mbqcqp.exact"))
