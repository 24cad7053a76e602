"""How a batch or a study asks any solver or function for its answer, and what that is for."""

import math
from collections.abc import Mapping
from typing import Any

from mbqcqp.batches._calls import (
    bound_in,
    defaults_of,
    is_function,
    taken_by_problem,
    taken_by_solver,
)
from mbqcqp.batches._fingerprint import describe
from mbqcqp.control import Status
from mbqcqp.fairness import MarginResult, MaxMargin
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives._budget import budget_for
from mbqcqp.problems import Problem
from mbqcqp.result.outcome import Outcome


def check_solver(name: str, solver: Any, objective: Objective | None = None) -> None:
    """A function needs no objective, since its beams are judged by it."""
    if is_function(solver):
        return
    if isinstance(solver, type) or not callable(getattr(solver, "solve", None)):
        hint = " Add () to make one." if isinstance(solver, type) else ""
        raise TypeError(
            f"{name} must have a method solve(problem, seed=), or be a function of the problem, "
            f"got {solver!r}.{hint}"
        )
    if is_maximised(objective) and not taken_by_problem(solver.solve, {"objective": objective}):
        raise TypeError(
            f"{name} is a {type(solver).__name__}, whose solve has no argument objective, so it "
            f"cannot serve {type(objective).__name__}. Give it that argument. To have its beams "
            "judged as they are, pass its method solve in its place."
        )


def is_maximised(objective: Objective | None) -> bool:
    return objective is not None and not isinstance(objective, LeastPower)


def ask(
    solver: Any,
    problem: Any,
    seed: int,
    objective: Objective | None = None,
    offered: Mapping[str, Any] = {},
) -> Any:
    """``offered`` has what a function may ask for by name, besides the seed and the objective."""
    wanted = {} if objective is None else {"objective": objective}
    if is_function(solver):
        answer = solver(problem, **taken_by_solver(solver, {**offered, **wanted, "seed": seed}))
    else:
        if wanted and not is_maximised(objective):
            wanted = taken_by_solver(solver.solve, wanted)
        answer = solver.solve(problem, seed=seed, **wanted)
        if isinstance(answer, Outcome) and not serves(answer, objective):
            raise TypeError(
                f"{type(solver).__name__}.solve was asked for {objective!r}, but returned a result "
                f"for {objective_of(answer)!r}. Let it pass its argument objective on."
            )
    # The exact solver answers Ctrl-C with a result, but it was the batch that was meant.
    if getattr(split(answer)[1], "status", None) is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return answer


def split(answer: Any) -> tuple[Problem | Formulation | None, Any]:
    """A solver that designs the channels returns a pair: its own problem, and the answer to it."""
    is_pair = isinstance(answer, tuple) and len(answer) == 2
    return answer if is_pair and isinstance(answer[0], Problem | Formulation) else (None, answer)


def objective_of(result: Outcome) -> Objective:
    beams = result._without_design
    if isinstance(beams, MarginResult):
        return MaxMargin(beams.power_budget, of=beams.of)
    return getattr(beams, "objective", LeastPower())


def serves(result: Outcome, objective: Objective | None) -> bool:
    """Whether the result's value and bound are those of the objective, if there is one."""
    if objective is None or (own := objective_of(result)) is objective:
        return True
    if isinstance(own, MaxMargin) and isinstance(objective, MaxMargin):
        budgets = (budget_for(result.formulation, one.power_budget) for one in (own, objective))
        return own.of == objective.of and math.isclose(*budgets)
    return bool(describe(own) == describe(objective))


def objective_for_beams(
    solver: Any, objective: Objective | None, offered: Mapping[str, Any] = {}
) -> Objective:
    """Where no objective is given, a function that works within a budget is a max-min method."""
    if objective is not None:
        return objective
    has_budget = is_function(solver) and "power_budget" in defaults_of(solver)
    budget = {**offered, **bound_in(solver)}.get("power_budget") if has_budget else None
    return LeastPower() if budget is None else MaxMargin(budget)
