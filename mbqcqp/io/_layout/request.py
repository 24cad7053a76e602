"""What the caller says that a file means, and what the reader finds to say in return."""

import contextlib
import os
from collections.abc import Callable, Iterable
from typing import Any

import attrs

from mbqcqp._support.validation import as_array, as_integer


def integer(value: Any, argument: str) -> int:
    """An array may hold it as a float, as MATLAB's do. A bare float or list is a slip."""
    if type(value) not in (float, list):
        with contextlib.suppress(TypeError, ValueError):
            return as_integer(argument, value)
    raise TypeError(f"{argument} takes whole numbers, not {value!r}.")


def listed(values: Any, argument: str) -> list[Any]:
    """Return the items of a list, a tensor, or a row or a column as MATLAB keeps them."""
    if hasattr(values, "shape"):
        return list(as_array(argument, values).ravel())
    return list(values) if isinstance(values, Iterable) else [values]


def _axis(argument: str) -> Any:
    def convert(value: Any) -> int | None:
        return None if value is None else integer(value, argument)

    return attrs.field(default=None, converter=convert)


def _name(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, str | None):
        raise TypeError(f"{field.name} must be a name as a string, not {value!r}.")


def _path(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, str | os.PathLike | None):
        raise TypeError(f"{field.name} must be a file name, not a {type(value).__name__}.")


def _one_of(*choices: str) -> Callable[[Any, Any, Any], None]:
    def check(_: Any, field: Any, value: Any) -> None:
        if not isinstance(value, str | None) or value not in (None, *choices):
            wanted = " or ".join(map(repr, choices))
            raise ValueError(f"{field.name} must be {wanted}, got {value!r}.")

    return check


def _columns(value: str | Iterable[int | str] | None) -> tuple[int | str, ...] | None:
    if value is None:
        return None
    if isinstance(value, str):
        return tuple(item.strip() for item in value.split(","))
    if not (isinstance(value, Iterable) or hasattr(value, "shape")):
        raise TypeError(f"columns must be a list of numbers or names, not {value!r}.")
    items = listed(value, "columns")
    return tuple(item if isinstance(item, str) else integer(item, "columns") for item in items)


@attrs.frozen(kw_only=True)
class Request:
    """The options of :func:`mbqcqp.io.read_channels`, apart from the index."""

    variable: str | None = attrs.field(default=None, validator=_name)
    imag_variable: str | None = attrs.field(default=None, validator=_name)
    imag_file: str | os.PathLike[str] | None = attrs.field(default=None, validator=_path)
    users_axis: int | None = _axis("users_axis")
    antennas_axis: int | None = _axis("antennas_axis")
    slots_axis: int | None = _axis("slots_axis")
    parts: str | None = attrs.field(default=None, validator=_one_of("pairs", "halves"))
    parts_axis: int | None = _axis("parts_axis")
    magnitude_unit: str | None = attrs.field(default=None, validator=_one_of("linear", "db"))
    phase_unit: str | None = attrs.field(default=None, validator=_one_of("radians", "degrees"))
    columns: tuple[int | str, ...] | None = attrs.field(default=None, converter=_columns)
    allow_missing: bool = False
    # The option that `slots_axis` stands for, since the command reads other third axes through it.
    third_option: str = "slots_axis"
    # One square matrix a user, whose rows are then the third axis.
    covariances: bool = False

    @property
    def has_parts_within(self) -> bool:
        return self.parts is not None or self.parts_axis is not None

    @property
    def has_parts_apart(self) -> bool:
        return self.imag_variable is not None or self.imag_file is not None

    @property
    def is_polar(self) -> bool:
        return self.magnitude_unit is not None or self.phase_unit is not None


@attrs.define
class Findings:
    """What the steps of one read have to tell the user."""

    # How the numbers were read, for the line that describes the channels.
    notes: list[str] = attrs.Factory(list)
    # Reasons to think that the file means something else, each with its remedy, by topic.
    doubts: dict[str, str] = attrs.Factory(dict)
    # Reasons to think that real numbers are parts. They count only if the result is real.
    signs: list[str] = attrs.Factory(list)
    # Each column of a table, and what it was taken for.
    columns: list[tuple[str, str]] = attrs.Factory(list)
