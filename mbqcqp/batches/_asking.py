"""How a batch or a study asks any solver or function for its answer."""

from collections.abc import Mapping
from typing import Any

from mbqcqp.batches._calls import is_function, taken_by_solver
from mbqcqp.control import Status
from mbqcqp.formulation import Formulation
from mbqcqp.problems import Problem


def check_solver(name: str, solver: Any) -> None:
    if is_function(solver):
        return
    if isinstance(solver, type) or not callable(getattr(solver, "solve", None)):
        hint = " Add () to make one." if isinstance(solver, type) else ""
        raise TypeError(
            f"{name} must have a method solve(problem, seed=), or be a function of the problem, "
            f"got {solver!r}.{hint}"
        )


def ask(solver: Any, problem: Any, seed: int, offered: Mapping[str, Any] = {}) -> Any:
    """``offered`` has what a function may ask for by name, besides the seed."""
    if is_function(solver):
        answer = solver(problem, **taken_by_solver(solver, {**offered, "seed": seed}))
    else:
        answer = solver.solve(problem, seed=seed)
    # The exact solver answers Ctrl-C with a result, but it was the batch that was meant.
    if getattr(split(answer)[1], "status", None) is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return answer


def split(answer: Any) -> tuple[Problem | Formulation | None, Any]:
    """A solver that designs the channels returns a pair: its own problem, and the answer to it."""
    is_pair = isinstance(answer, tuple) and len(answer) == 2
    return answer if is_pair and isinstance(answer[0], Problem | Formulation) else (None, answer)
