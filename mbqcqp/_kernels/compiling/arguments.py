"""The arguments that kernels are compiled for, and how other arguments are turned into those."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


def standard(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments with writable arrays in C order, and with numbers as wide as annotated.

    Kernels are compiled for these alone, since each further signature takes seconds to compile.
    """
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    if len(names) != len(arguments):
        raise TypeError(f"{function.__name__} takes {len(names)} arguments, got {len(arguments)}.")
    return tuple(map(_standard, arguments, map(function.__annotations__.get, names)))


def _standard(value: Any, annotation: Any = None) -> Any:
    if isinstance(value, np.ndarray):
        return value if value.flags.carray else value.copy()
    if isinstance(value, tuple):
        if not hasattr(value, "_fields"):
            return tuple(map(_standard, value))
        annotations = map(getattr(type(value), "__annotations__", {}).get, value._fields)
        return type(value)(*map(_standard, value, annotations))
    if isinstance(value, int | np.integer | np.bool_):
        if annotation is float:
            return float(value)
        if annotation is int or isinstance(value, np.integer):
            return int(value)
    return value


def _arrays(values: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, tuple):
            yield from _arrays(value)
        elif isinstance(value, np.ndarray):
            yield value


def need_copies(arguments: tuple[Any, ...]) -> bool:
    return not all(array.flags.carray for array in _arrays(arguments))


def call_on_copies(
    compiled: Callable[..., Any], function: Callable[..., Any], *arguments: Any
) -> Any:
    """Run a kernel on the standard arguments, and pass on what it writes to any copied array."""
    passed = standard(function, arguments)
    copied = [
        (array, copy, copy.tobytes())
        for array, copy in zip(_arrays(arguments), _arrays(passed))
        if copy is not array
    ]
    value = compiled(*passed)
    for array, copy, before in copied:
        if copy.tobytes() != before:
            array[...] = copy  # NumPy refuses this if the array is read-only.
    return value


def describe(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """A key that is equal for arguments that the same machine code takes in the same way."""
    return type(values), *[
        (value.dtype.str, value.ndim, value.flags.carray)
        if isinstance(value, np.ndarray)
        else describe(value)
        if isinstance(value, tuple)
        else type(value)
        for value in values
    ]
