"""A pointer for an option that is mistyped, or that belongs somewhere else."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

# How alike two names are if one is a typo of the other, and if it is another word for it.
_TYPO, _ALIKE = 0.8, 0.5
_LINK = "It belongs to the link budget: give the problem link=LinkBudget({name}=...)."
_STAGE = "It belongs to the solver: use Solver({name}=...).solve(problem)."
_HOMES = {
    "effort": "Use mbqcqp.solve(problem, effort=...), or "
    "Solver(rounder=AnnealingRounder(effort=...)).",
    "seed": "It belongs to the solve: use mbqcqp.solve(problem, seed=...) or "
    "solver.solve(problem, seed=...).",
    "progress": "Use mbqcqp.solve(problem, progress=True).",
    "n_samples": "Use Solver(rounder=GaussianRounder(n_samples=...)).",
    "gap": "Use mbqcqp.solve(problem, gap=...), or ExactSolver(gap=...).",
    "power_budget": "Use maximize_margin(problem, power_budget=...).",
    "groups": "Use MultiGroupProblem(channels, groups, n_slots).",
    **dict.fromkeys(
        ("whole_groups", "max_users_per_group"),
        "Use MultiGroupProblem(channels, groups, n_slots, {name}=...).",
    ),
    **dict.fromkeys(("rounder", "relaxation", "time_limit"), _STAGE),
    **dict.fromkeys(("noise", "noise_dbm", "snr", "snr_db", "convention"), _LINK),
}


def _pointer(name: str, options: Collection[str]) -> str:
    if name in _HOMES:
        return _HOMES[name].format(name=name)
    if close := difflib.get_close_matches(name.lower(), options, n=1, cutoff=_TYPO):
        return f"Did you mean {close[0]!r}?"
    if close := difflib.get_close_matches(name.lower(), options, n=3, cutoff=_ALIKE):
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"It takes {', '.join(options) or 'none'}."


def pointing_out_slips(function: _Function) -> _Function:
    """Add a pointer to the TypeError for an unknown keyword. The signature stays as it is."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    options = dict.fromkeys(name for name in parameters if name != "self")
    called = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in options:
                raise TypeError(
                    f"{called}() got an unexpected keyword argument {name!r}. "
                    + _pointer(name, options)
                )
        return function(*arguments, **keywords)

    return cast(_Function, checked)
