"""Objects as plain data, so that a file can tell whether it belongs to a study."""

import enum
import functools
import hashlib
import inspect
import logging
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mbqcqp.formulation import Formulation


def _state(value: Any) -> dict[str, Any]:
    names = list(getattr(value, "__dict__", ()))
    for kind in type(value).__mro__:
        names += [name for name, item in vars(kind).items() if inspect.ismemberdescriptor(item)]
    return {
        name: getattr(value, name)
        for name in names
        if not name.startswith("__") and hasattr(value, name)
    }


def describe(value: Any, _within: tuple[int, ...] = ()) -> Any:
    """The names and settings that make up a value, for JSON. Code is known by its name alone."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, complex | bytes | os.PathLike | enum.Enum | np.dtype):
        return str(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if id(value) in _within or inspect.ismodule(value) or isinstance(value, logging.Logger):
        return type(value).__name__

    def inner(item: Any) -> Any:
        return describe(item, (*_within, id(value)))

    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return inner(value.tolist())
        return f"{value.dtype}{list(value.shape)} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=str)
    if isinstance(value, functools.partial):
        return inner({"call": value.func, "args": value.args, "keywords": value.keywords})
    if inspect.ismethod(value):
        return inner({"call": value.__name__, "of": value.__self__})
    if inspect.isfunction(value):
        bound = inspect.getclosurevars(value).nonlocals
        defaults = [value.__defaults__, value.__kwdefaults__]
        return inner({"call": value.__name__, "defaults": defaults, "closure": bound})
    if inspect.isclass(value) or inspect.isroutine(value):
        return value.__name__
    return {"class": type(value).__name__, **inner(_state(value))}


def checksum(formulation: Formulation) -> str:
    """Changes with the data, but not with another machine's rounding."""
    caps, rules, marks = formulation.caps, formulation.rules, []
    parts = [formulation.demands, formulation.priorities, formulation.costs]
    parts += [caps.vectors, caps.limits, rules.bounds]
    for matrix in (caps.weights.tocoo(), rules.matrix.tocoo()):
        parts += [matrix.data, matrix.row, matrix.col]
    for part in parts:
        size = np.abs(part).max(initial=0) or 1
        # The offsets make the norm depend on the entries' order, signs and phases.
        shifted = part.ravel() / size + np.exp(1j * np.arange(part.size))
        marks.append(f"{size:.8e} {np.linalg.norm(shifted):.8e}")
    return hashlib.sha256(" ".join(marks).encode()).hexdigest()[:12]


def differences(stored: Any, wanted: Any, name: str = "") -> Iterator[str]:
    """Where two descriptions differ, in words."""
    if isinstance(stored, dict) and isinstance(wanted, dict) and stored.keys() == wanted.keys():
        for key in stored:
            yield from differences(stored[key], wanted[key], f"{name}.{key}" if name else key)
    elif stored != wanted:
        yield f"{name} is {_brief(stored)} in the file and {_brief(wanted)} here"


def _brief(description: Any) -> str:
    if isinstance(description, dict):
        description = description.get("class", list(description))
    return repr(description)
