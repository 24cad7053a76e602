"""Objects as plain data, so that a stored study or batch can tell whether it is the same again.

What earlier releases stored must still match. So whatever is newly seen goes under a new key, which
is compared only if the file has it too.
"""

import contextlib
import dis
import enum
import functools
import hashlib
import inspect
import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from types import CodeType
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.contents import arrays_in
from mbqcqp._support.limits import check_entries
from mbqcqp._support.validation import Array, as_array
from mbqcqp._version import __version__
from mbqcqp.batches._calls import is_function, unbound
from mbqcqp.formulation import Formulation

# Stored checksums begin with these arrays, in this order, and count them even when empty.
_ALWAYS_SUMMED = (
    *("demands", "priorities", "costs", "caps.vectors", "caps.limits", "rules.bounds"),
    *(
        f"{name}.{part}"
        for name in ("caps.weights", "rules.matrix")
        for part in ("data", "row", "col")
    ),
)
# The study's cell states the slots, and the link is part of the demands already.
_NEVER_SUMMED = ("n_slots", "link")
# The instructions that mark a function's body. Others depend on where the function stands.
_MARKED = {"": ("BINARY_", "UNARY_", "COMPARE_"), ", numbers": ("LOAD_CONST", "LOAD_SMALL_INT")}
# One changed setting can change the checksum of every problem.
_CHANGES_SHOWN = 2


class _Described(dict[str, Any]):
    """An object's description. A file from before its class gained a field may lack that key."""

    def __init__(self, items: dict[str, Any], optional: set[str]) -> None:
        super().__init__(items)
        self.optional = optional


class _Essentials(dict[str, Any]):
    """A description of which only the keys that both sides have are compared.

    It is for the insides of this package and of SciPy, which change from release to release.
    """


def _state(value: Any) -> dict[str, Any]:
    names = list(getattr(value, "__dict__", ()))
    for kind in type(value).__mro__:
        names += [name for name, item in vars(kind).items() if inspect.ismemberdescriptor(item)]
    return {
        name: getattr(value, name)
        for name in names
        if not name.startswith("__") and hasattr(value, name)
    }


def _at_default(kind: type, field: Any, value: Any, described: Callable[[Any], Any]) -> bool:
    if attrs.has(type(value)) and isinstance(value, Sized) and not len(value):
        return True
    default = field.default
    if default is attrs.NOTHING:  # the class's own constructor holds the default
        argument = inspect.signature(kind).parameters.get(field.alias)
        if value is None or value is False or argument is None:
            return value is None or value is False
        default = argument.default
    if isinstance(default, attrs.Factory):  # type: ignore[arg-type]
        if default.takes_self:
            return False
        default = default.factory()
    if default is None or value is None:
        return value is default
    if callable(field.converter):
        with contextlib.suppress(TypeError, ValueError):  # it may need the instance
            default = field.converter(default)
    return bool(described(value) == described(default))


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
    if _is_array(value):
        with contextlib.suppress(Exception):  # NumPy cannot read it, or it is too large
            check_entries("value", np.shape(value))
            entries = digest(as_array("value", value))
            return _Essentials({"class": type(value).__name__, "entries": entries})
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
    if sparse.issparse(value):
        return _Essentials(inner({"data": getattr(value, "data", None)}))
    if inspect.isfunction(value) and (value.__module__ or "").startswith("mbqcqp."):
        return _Essentials(call=value.__name__)
    if inspect.isfunction(value):
        bound = inspect.getclosurevars(value).nonlocals
        defaults = [value.__defaults__, value.__kwdefaults__]
        return inner({"call": value.__name__, "defaults": defaults, "closure": bound})
    if inspect.isclass(value) or inspect.isroutine(value):
        return value.__name__
    state, optional = _state(value), set()
    if type(value).__module__.startswith("mbqcqp.formulation."):
        fields = attrs.fields_dict(type(value))
        return _Essentials(inner({name: state[name] for name in fields if name[0] != "_"}))
    for field in attrs.fields(type(value)) if attrs.has(type(value)) else ():
        if field.name.startswith("_") and not field.init:
            optional.add(field.name)
            if isinstance(state.get(field.name), Formulation):  # it restates a problem's fields
                del state[field.name]
        elif field.name in state and _at_default(type(value), field, state[field.name], inner):
            optional.add(field.name)
    if attrs.has(type(value)) and type(value).__module__.startswith("mbqcqp."):
        # Whatever else one of our objects holds follows from its public fields.
        public = {field.name for field in attrs.fields(type(value)) if field.name[0] != "_"}
        optional |= state.keys() - public
        state = {name: item for name, item in state.items() if name in public}
    return _Described({"class": type(value).__name__, **inner(state)}, optional)


def _is_array(value: Any) -> bool:
    """Tensors and data frames keep their numbers where no attribute shows them."""
    return hasattr(type(value), "__array__")


def digest(value: Any) -> str:
    """A short text that changes with the value's description."""
    return hashlib.sha256(json.dumps(describe(value)).encode()).hexdigest()[:12]


def code_marks(solvers: Mapping[str, Any]) -> dict[str, str]:
    """For each function, what changes with most edits of its body, but not with its comments.

    The global arrays and networks that it names are marked too. Each release of Python compiles in
    its own way, so only marks of the same one are compared.
    """
    marks = _Essentials()
    for name, solver in solvers.items():
        function = inspect.unwrap(unbound(solver)) if is_function(solver) else None
        if not inspect.isfunction(function) or (function.__module__ or "").startswith("mbqcqp."):
            continue
        for label, kinds in _MARKED.items():
            text = ascii(_ingredients(function.__code__, kinds)).encode()
            key = f"{name} ({sys.implementation.cache_tag}{label})"
            marks[key] = hashlib.sha256(text).hexdigest()[:12]
        for variable in _globals_in(function.__code__):
            value = function.__globals__.get(variable)
            if hasattr(type(value), "state_dict"):
                marks[f"{name} ({variable})"] = digest(value.state_dict())  # type: ignore[union-attr]
            elif _is_array(value):
                marks[f"{name} ({variable})"] = digest(value)
    return marks


def _ingredients(code: CodeType, kinds: tuple[str, ...]) -> list[Any]:
    """The names, the constants, and the instructions of these kinds."""
    constants = [
        _ingredients(constant, kinds) if isinstance(constant, CodeType) else describe(constant)
        for constant in code.co_consts
    ]
    steps = [(one.opname, one.arg) for one in dis.get_instructions(code)]
    return [code.co_names, constants, [step for step in steps if step[0].startswith(kinds)]]


def _globals_in(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield step.argval
        elif isinstance(step.argval, CodeType):
            yield from _globals_in(step.argval)


def _mark(array: Array) -> str:
    if array.dtype.kind not in "biufc":
        return str(array.tolist())
    size = np.abs(array).max(initial=0) or 1
    # The offsets make the norm depend on the entries' order, signs and phases.
    shifted = array.ravel() / size + np.exp(1j * np.arange(array.size))
    return f"{size:.8e} {np.linalg.norm(shifted):.8e}"


def checksum(formulation: Formulation) -> str:
    """Changes with the data, but not with another machine's rounding or with an unused field."""
    arrays = arrays_in(formulation)
    marks = [_mark(arrays.pop(name, np.zeros(0))) for name in _ALWAYS_SUMMED]
    marks += [
        f"{name} {_mark(arrays[name])}"
        for name in sorted(arrays)
        if name.partition(".")[0] not in _NEVER_SUMMED
    ]
    return hashlib.sha256(" ".join(marks).encode()).hexdigest()[:12]


def changes_in(stored: Any, wanted: Any) -> str:
    """The first few differences between a file's settings and these, or nothing."""
    return "; ".join(list(differences(stored, wanted))[:_CHANGES_SHOWN])


def warn_of_versions(path: Any, versions: Iterable[str], advice: str, stacklevel: int) -> None:
    if others := sorted(set(versions) - {__version__}):
        warnings.warn(
            f"{path} was written by version {' and '.join(others)} of mbqcqp, and this is "
            f"version {__version__}, whose results and times may differ. {advice}",
            stacklevel=stacklevel + 1,
        )


def differences(stored: Any, wanted: Any, name: str = "") -> Iterator[str]:
    """Where a description from a file differs from that of :func:`describe`, in words."""
    within = f"{name}." if name else ""
    both = type(stored) if isinstance(wanted, type(stored)) else None
    if both is dict and isinstance(wanted, _Essentials):
        for key in wanted:
            if key in stored:
                yield from differences(stored[key], wanted[key], within + key)
    elif both is dict and isinstance(wanted, _Described) and stored.get("class") == wanted["class"]:
        for key in stored | wanted:
            if key in stored and key in wanted:
                yield from differences(stored[key], wanted[key], within + key)
            elif key not in wanted.optional:
                old, new = (_brief(d[key]) if key in d else "absent" for d in (stored, wanted))
                yield f"{within}{key} is {old} in the file and {new} here"
    elif both is dict and stored.keys() == wanted.keys():
        for key in stored:
            yield from differences(stored[key], wanted[key], within + key)
    elif both is list and len(stored) == len(wanted) and any(map(_is_nested, wanted)):
        for index, pair in enumerate(zip(stored, wanted)):
            yield from differences(pair[0], pair[1], f"{name}[{index}]")
    elif stored != wanted:
        yield f"{name} is {_brief(stored)} in the file and {_brief(wanted)} here"


def _is_nested(description: Any) -> bool:
    return isinstance(description, dict | list)


def _brief(description: Any) -> str:
    if isinstance(description, dict):
        description = description.get("class", list(description))
    return repr(description)
