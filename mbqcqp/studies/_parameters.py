"""The parameters that a study sweeps, beyond its sizes."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mbqcqp._support.validation import as_array
from mbqcqp.batches._calls import bound_in, taken_by_objective, taken_by_problem, taken_by_solver
from mbqcqp.batches._fingerprint import describe
from mbqcqp.objectives import Objective
from mbqcqp.tables._columns import OF_OBJECTIVE, RESERVED, SIZES


def as_parameters(value: Any) -> dict[str, tuple[Any, ...]]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise TypeError(
            f"parameters must map names to values, as in {{'snr_db': [0, 5, 10]}}, got {value!r}."
        )
    for name in value:
        if name in SIZES:
            raise ValueError(f"parameters has {name!r}. Give its values as Study({name}=...).")
        if name in RESERVED or not name.isidentifier():
            raise ValueError(
                f"parameters has {name!r}, which the study uses itself, or which cannot name an "
                "argument. Choose another name."
            )
    return {name: _as_values(f"parameters[{name!r}]", values) for name, values in value.items()}


def _as_values(name: str, given: Any) -> tuple[Any, ...]:
    if hasattr(given, "shape"):
        array = np.atleast_1d(as_array(name, given))
        given = (array.ravel() if array.size in array.shape else array).tolist()
    if isinstance(given, set | frozenset | Mapping):
        raise TypeError(f"{name} must be a list of values, got {type(given).__name__}.")
    several = isinstance(given, Iterable) and not isinstance(given, str)
    values = [
        one.item() if isinstance(one, np.generic) else one
        for one in (given if several else [given])
    ]
    if any(isinstance(one, float) and math.isnan(one) for one in values):
        raise ValueError(f"{name} holds NaN. Leave that value out.")
    described = describe_values(values)
    if not values or any(one in described[:index] for index, one in enumerate(described)):
        raise ValueError(f"{name} must hold at least one value, and each once, got {given!r}.")
    return tuple(values)


def describe_values(values: Iterable[Any]) -> list[Any]:
    """The values for JSON. An array is written out, or its checksum would pass for a name."""
    return [describe(one.tolist() if _is_written_out(one) else one) for one in values]


def _is_written_out(value: Any) -> bool:
    """Arrays are, and so is a tensor of one number, which then stands in its column as it is."""
    return isinstance(value, np.ndarray) or (
        getattr(value, "shape", None) == () and hasattr(value, "tolist")
    )


def check_used(
    parameters: Mapping[str, Any],
    problem: Callable[..., Any],
    objective: Any,
    functions: Iterable[Any],
) -> None:
    """A parameter that nothing takes would give the same rows for each of its values."""
    values = dict(parameters)
    for name in values.keys() & bound_in(problem).keys():
        raise ValueError(
            f"parameters has {name!r}, which problem is already bound to. Give it in one place."
        )
    if any(isinstance(one, Objective) for one in values.get("objective", ())):
        raise ValueError(
            "parameters has 'objective'. Name it 'goal', and give objective=lambda goal: goal."
        )
    for name in values.keys() & {*OF_OBJECTIVE, "objective"} if objective is not None else ():
        raise ValueError(
            f"parameters has {name!r}, which a study with an objective uses itself. Choose another "
            "name."
        )
    used = set(taken_by_problem(problem, values))
    if callable(objective):
        used.update(taken_by_objective(objective, values))
    for function in functions:
        used.update(taken_by_solver(function, values))
    for name in values:
        if name not in used:
            raise TypeError(
                f"parameters has {name!r}, but neither problem nor any solver takes it. Give "
                f"problem a function such as make(channels, n_slots, {name}), or objective one "
                f"such as make({name})."
            )
