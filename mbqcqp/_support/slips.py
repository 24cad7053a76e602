"""A pointer for an option that is mistyped, or that belongs somewhere else."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

# How alike two names are if one is a typo of the other, and if it is another word for it.
_TYPO, _ALIKE = 0.8, 0.5
# Where the options of a solver go in a call that takes a solver, such as a design's.
_SOLVERS = {
    "effort": "Solver(rounder=AnnealingRounder(effort=...))",
    "n_samples": "Solver(rounder=GaussianRounder(n_samples=...))",
    "gap": "ExactSolver(gap=...)",
    **{name: f"Solver({name}=...)" for name in ("rounder", "relaxation", "time_limit")},
}
# The options that only some problems have.
_PROBLEMS = {
    "groups": "MultiGroupProblem(channels, groups, n_slots)",
    "n_served": "AdmissionProblem(channels, n_served, groups=...), with groups if there are any",
    "common_snr_db": "LayeredProblem(channels, groups, common_snr_db=...)",
    **{
        name: f"MultiGroupProblem(channels, groups, n_slots, {name}=...)"
        for name in ("whole_groups", "max_users_per_group")
    },
    **{
        name: f"MultiCellProblem(channels, groups, {name}=...), on (users, cells, antennas)"
        for name in ("cells", "cell_costs", "cell_power_limit")
    },
}
_OF_ALL_PROBLEMS = (
    *("n_slots", "priorities", "assignment", "link", "antenna_limit", "slot_power_limit"),
    *("max_users_per_slot", "max_active_antennas", "phase_only", "phase_bits", "error_radius"),
)
_OBJECTIVES = {
    "power_budget": "MaxMargin(power_budget=...) or SumRate(power_budget=...)",
    "weights": "SumRate(power_budget, weights=...)",
    "keep_targets": "SumRate(power_budget, keep_targets=True)",
    "circuit_power": "EnergyEfficiency(power_budget, circuit_power=...)",
}
_HOMES = {
    "effort": "Use mbqcqp.solve(problem, effort=...), or " + _SOLVERS["effort"] + ".",
    "gap": "Use mbqcqp.solve(problem, gap=...), or ExactSolver(gap=...).",
    "progress": "Use mbqcqp.solve(problem, progress=True).",
    **dict.fromkeys(
        ("seed", "objective", "callback", "warm_start"),
        "It belongs to the solve: use solver.solve(problem, {name}=...), with solver = Solver().",
    ),
    **dict.fromkeys(
        ("noise", "noise_dbm", "snr", "snr_db", "convention"),
        "It belongs to the link budget: give the problem link=LinkBudget({name}=...).",
    ),
}
# What one class lacks for a reason of its own.
_LACKING = {
    ("SubbandProblem", "n_slots"): "The first axis of the channels counts the slots. Leave it out.",
    ("TwoSlotProblem", "priorities"): "Use MultiSlotProblem(channels, 2, priorities=...).",
    ("AdmissionProblem", "priorities"): "It serves a user once or not at all. To insist on some, "
    "use problem.formulate().with_rule(users=[...], at_least=1, per_user=True).",
    ("MultiUserMimoProblem", "groups"): "Each user has its own streams here. For one stream a "
    "group, use MimoProblem(channels, groups=...).",
    ("evaluate", "seed"): "Judging beams draws nothing at random. Leave it out.",
}


def _home(called: str, name: str, options: Collection[str]) -> str | None:
    """Where an option of another part of the library goes, without losing what the call is for."""
    if (called, name) in _LACKING:
        return _LACKING[called, name]
    if name in _SOLVERS and "solver" in options:
        return f"It belongs to the solver: give solver={_SOLVERS[name]}."
    if name in _HOMES:
        return _HOMES[name].format(name=name)
    if name in _SOLVERS:
        return f"It belongs to the solver: use {_SOLVERS[name]}.solve(problem)."
    if name in _OBJECTIVES:
        given = "give" if "objective" in options else "call mbqcqp.solve with"
        return f"It belongs to the objective: {given} objective={_OBJECTIVES[name]}."
    if name in _PROBLEMS:
        return f"It belongs to the problem: use {_PROBLEMS[name]}."
    if name in _OF_ALL_PROBLEMS and "channels" not in options:
        return f"It belongs to the problem, as in MultiSlotProblem(channels, {name}=...)."
    return None


def _pointer(called: str, name: str, options: Collection[str]) -> str:
    if (home := _home(called, name, options)) is not None:
        return home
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
                    + _pointer(called, name, options)
                )
        return function(*arguments, **keywords)

    return cast(_Function, checked)
