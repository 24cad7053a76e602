"""The exact solver: the default's answer, then a tree that improves it and proves it."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Seed, as_positive_number, time_limit_or_none
from mbqcqp.control import Control, Progress, Status
from mbqcqp.exact._loop import Limits
from mbqcqp.exact._margin import prove_margin
from mbqcqp.exact._power import prove_least_power
from mbqcqp.exact._rates.proving import prove_rates
from mbqcqp.fairness import MaxMargin
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives._run import run
from mbqcqp.objectives.objective import as_objective
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.rates import RateUtility
from mbqcqp.rates._least_power import suited_to
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome
from mbqcqp.rounders import AnnealingRounder
from mbqcqp.solver import Solver

# Which search proves which objective.
_PROVERS: dict[type, Callable[..., Outcome]] = {
    LeastPower: prove_least_power,
    MaxMargin: prove_margin,
    RateUtility: prove_rates,
}
# Demands are met to 1e-9 only, so a smaller gap would say nothing more.
_LEAST_GAP = 1e-9
# A smaller limit is a number meant in other units than bytes.
_LEAST_MEMORY = 2**16


def _gap(value: float) -> float:
    if not isinstance(value, bool) and isinstance(value, int | float) and value == 0:
        raise ValueError(f"gap cannot be 0 in floating point. Use {_LEAST_GAP:g} or more.")
    gap = as_positive_number("gap", value)
    if not _LEAST_GAP <= gap < float("inf"):
        raise ValueError(
            f"gap must be finite and at least {_LEAST_GAP:g}, got {value!r}. It is a share of the "
            "value: 0.01 is one per cent."
        )
    return gap


def _bytes(value: float) -> float:
    limit = as_positive_number("memory_limit", value)
    if limit < _LEAST_MEMORY:
        raise ValueError(
            f"memory_limit is in bytes and must be at least {_LEAST_MEMORY:,}, got {value!r}. "
            "For 4 GB, write 4e9."
        )
    return limit


@open_to_subclasses
@attrs.frozen(kw_only=True)
class ExactSolver:
    """Branch-and-bound to the optimum, with a proof that ``verify`` replays.

    It takes every problem and every objective; :doc:`/exact` says where it closes the gap. At a
    limit, or on Ctrl-C during the search, it returns the best beams and the best proved bound so
    far, and the result's ``status`` says why it stopped.

    Parameters
    ----------
    gap : float
        Stop when the result's ``ratio`` is at most ``1 + gap``. At least 1e-9.
    time_limit : float or None
        Seconds for the whole solve, its start included, or None for no limit.
    memory_limit : float
        Bytes that the search and its proof may hold, by the solver's own count.
    effort : {"low", "normal", "high"}
        How long to search for the starting answer.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem([[2, 0], [0, 2], [1, 1], [1, -1]], n_slots=1)
    >>> result = mb.ExactSolver(gap=1e-6).solve(problem, seed=0)
    >>> result.status.value, round(result.power, 6), result.verify()
    ('optimal', 2.5, True)
    """

    gap: float = attrs.field(default=1e-4, converter=_gap)
    time_limit: float | None = attrs.field(default=60.0, converter=time_limit_or_none)
    memory_limit: float = attrs.field(default=2e9, converter=_bytes)
    effort: Literal["low", "normal", "high"] = attrs.field(default="normal")

    def __attrs_post_init__(self) -> None:
        AnnealingRounder(effort=self.effort)  # It names an effort that it does not know.

    def solve(
        self,
        problem: Problem | Formulation,
        *,
        objective: Objective = LeastPower(),
        seed: Seed = None,
        warm_start: Outcome | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result | Any:
        """Start from the answer of ``Solver()``, and search until the gap or a limit is reached.

        Parameters
        ----------
        problem : Problem or Formulation
            What is possible.
        objective : Objective
            What is wanted. By default it is the least power.
        seed, warm_start
            For the starting answer, as in :meth:`Solver.solve`. The tree itself is deterministic.
        callback : callable, optional
            Called with a :class:`Progress` as the stages advance, and after each step of the
            stage ``"search"``.

        Returns
        -------
        Result, MarginResult or RateResult
            It holds the tree, which ``verify`` replays. A ``Result`` has an
            :class:`ExactCertificate`.

        Raises
        ------
        InfeasibleError
            If the relaxation proves the problem infeasible.
        NoSolutionFoundError
            If neither the start nor the search found feasible beams.
        """
        formulation = formulation_of(problem)
        return run(
            functools.partial(self._search, formulation, as_objective(objective)),
            formulation,
            seed=seed,
            time_limit=self.time_limit,
            callback=callback,
            warm_start=warm_start,
        )

    def _search(self, formulation: Formulation, objective: Objective, control: Control) -> Outcome:
        stages = Solver(rounder=AnnealingRounder(effort=self.effort))
        limits = Limits(self.gap, self.memory_limit)
        objective = suited_to(formulation, objective)
        for kind, prove in _PROVERS.items():
            if isinstance(objective, kind):
                return prove(formulation, objective, stages, limits, control)
        result: Any = objective._search(formulation, stages, control)
        is_within = result.ratio <= 1 + self.gap
        return attrs.evolve(result, status=Status.OPTIMAL if is_within else Status.NO_TREE)
