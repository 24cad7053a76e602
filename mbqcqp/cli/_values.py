"""The values of options: numbers, lists of numbers, and arrays in files."""

import argparse
import os
from typing import Any

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.cli._arguments.types import flag
from mbqcqp.cli._console import CommandError, explain, usage_error
from mbqcqp.io._selection import read_array


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    values = {name: getattr(options, name) for name in names}
    return {name: value for name, value in values.items() if not (value is None or value is False)}


def refuse(options: argparse.Namespace, *names: str, reason: str) -> None:
    """An option that would do nothing is an error, not something to ignore."""
    for name in given(options, *names):
        raise usage_error(f"{flag(name)} {reason}. Leave it out.")


def split_source(source: str) -> tuple[str, str | None]:
    """The two parts of FILE:VARIABLE. A colon may also belong to the name of the file."""
    path, _, variable = source.rpartition(":")
    if os.path.exists(source) or not os.path.splitdrive(source)[1].count(":"):
        return source, None
    return path, variable


def load(name: str, value: float | list[float] | str, **options: Any) -> Array:
    """The numbers of an option, from its file if it names one, as `read_array` reads it."""
    if not isinstance(value, str):
        return np.array(value)
    try:
        return np.squeeze(read_array(*split_source(value), **options))
    except (OSError, ValueError) as error:
        message = explain(error).replace("variable (--variable)", "FILE:VARIABLE")
        message = message.replace("could be the channels", "could be meant")
        raise CommandError(f"{flag(name)}: {message}") from error
