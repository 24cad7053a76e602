"""The objective of the largest common margin."""

import functools
import math
from typing import Any, Literal

import attrs

from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.validation import Array, Seed
from mbqcqp.control import Control
from mbqcqp.fairness._raising import raise_margin
from mbqcqp.fairness.result import MarginResult, margin_of
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import with_floors_at
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.formulation._rates import refuse_rate_targets
from mbqcqp.objectives import Objective
from mbqcqp.objectives._budget import budget_for, budget_or_none
from mbqcqp.objectives._run import run
from mbqcqp.objectives.objective import Stages
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.solver import Solver, as_solver, has_own_solve


def _check_of(_: Any, __: Any, of: Any) -> None:
    if not isinstance(of, str) or of not in ("targets", "floors"):
        raise ValueError(f"of must be 'targets' or 'floors', got {of!r}.")


@attrs.frozen
class MaxMargin(Objective):
    """Raise all users' SNRs or SINRs by the largest common factor that a power budget allows.

    This is max-min fair beamforming. The problem's priorities, caps, floors and rules all hold, and
    it need not be feasible at a margin of 1. Its results are of the class :class:`MarginResult`.

    Parameters
    ----------
    power_budget : float, optional
        The limit on the total power of all slots, weighted if they have costs. It may be left out
        where the problem's own limits bound the power.
    of : {"targets", "floors"}
        What to raise. With ``"floors"``, the users' targets hold as they are, and all the floors of
        :meth:`Formulation.with_floor` are raised by a common factor, as in ISAC and SWIPT.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem(np.eye(2), antenna_limit=3.0)
    >>> round(mb.solve(problem, objective=mb.MaxMargin(), seed=0).value, 4)
    3.0
    """

    power_budget: float | None = attrs.field(default=None, converter=budget_or_none)
    of: Literal["targets", "floors"] = attrs.field(
        default="targets", validator=_check_of, kw_only=True
    )

    def value(self, formulation: Formulation, beamformers: Array, assignment: Array) -> float:
        """The least factor by which a scheduled user beats its target, or a floor is met."""
        return margin_of(formulation, stacked_beams(formulation, beamformers), assignment, self.of)

    @property
    def _keeps_targets(self) -> bool:
        return self.of == "floors"

    def _required(self, formulation: Formulation) -> Formulation:
        return with_floors_at(formulation, 0.0) if self.of == "floors" else formulation

    def _in_words(self, value: float) -> str:
        return f"{10 * math.log10(value):.2f} dB" if value > 0 else "none"

    @property
    def _name(self) -> str:
        return "Common margin" if self.of == "targets" else "Common margin on the floors"

    def _search(self, formulation: Formulation, stages: Stages, control: Control) -> MarginResult:
        refuse_rate_targets(formulation, "MaxMargin")
        budget = budget_for(formulation, self.power_budget)
        return raise_margin(formulation, budget, self.of, stages, control)


@pointing_out_slips
def maximize_margin(
    problem: Problem | Formulation,
    *,
    power_budget: float | None = None,
    solver: Solver | None = None,
    seed: Seed = None,
    of: Literal["targets", "floors"] = "targets",
) -> MarginResult:
    """Solve for the objective ``MaxMargin(power_budget, of=of)``.

    Parameters
    ----------
    problem : Problem or Formulation
        What is possible.
    power_budget, of
        As for :class:`MaxMargin`.
    solver : Solver or ExactSolver, optional
        By default ``Solver()``. Its time limit holds for the whole call. A solver with a ``solve``
        of your own is asked for the least power at several margins.
    seed : int or numpy.random.Generator, optional
        As for :meth:`Solver.solve`, whose errors it raises.

    Returns
    -------
    MarginResult
        The beams, their margin and a proved limit on it.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> problem = mb.MultiSlotProblem(np.eye(2), n_slots=1, antenna_limit=3.0)
    >>> round(mb.maximize_margin(problem, power_budget=10.0, seed=0).margin, 4)
    3.0
    """
    formulation, objective = formulation_of(problem), MaxMargin(power_budget, of=of)
    solver = as_solver(solver)
    if not has_own_solve(solver):
        return solver.solve(formulation, objective=objective, seed=seed)
    search = functools.partial(objective._search, formulation, solver)
    return run(search, formulation, seed=seed, time_limit=getattr(solver, "time_limit", None))
