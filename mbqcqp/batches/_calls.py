"""Which of a study's values a user's function asks for."""

import functools
import inspect
from collections.abc import Callable
from typing import Any


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code may have no signature
        return [inspect.Parameter("keywords", inspect.Parameter.VAR_KEYWORD)]


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The arguments after the first that can be given by name, each with its default or None."""
    return {
        one.name: None if one.default is one.empty else one.default
        for one in _parameters(function)[1:]
        if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
    }


def bound_in(function: Callable[..., Any]) -> dict[str, Any]:
    """What ``functools.partial`` has fixed by name."""
    return function.keywords if isinstance(function, functools.partial) else {}


def unbound(function: Callable[..., Any]) -> Callable[..., Any]:
    return function.func if isinstance(function, functools.partial) else function


def taken_by_problem(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    """Those of the values that a problem's function names, or all if it takes any keyword."""
    if any(one.kind is one.VAR_KEYWORD for one in _parameters(function)):
        return values
    named = defaults_of(function)
    return {name: value for name, value in values.items() if name in named}


def taken_by_solver(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    """Those of the values that a solver's function names, and that it has not been bound to."""
    free = defaults_of(function).keys() - bound_in(function).keys()
    return {name: value for name, value in values.items() if name in free}


def taken_by_objective(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    """As for a solver, but the first argument counts too."""
    free = {one.name for one in _parameters(function)} - bound_in(function).keys()
    return {name: value for name, value in values.items() if name in free}


def is_function(solver: Any) -> bool:
    """Whether a solver is a function of the problem, and no object with a method ``solve``."""
    return callable(solver) and not isinstance(solver, type) and not hasattr(solver, "solve")
