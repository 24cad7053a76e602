"""Which option of a problem a constraint or a rule came from, so that messages can name it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mbqcqp._support.validation import Array, list_some


class Origin(NamedTuple):
    """The rows that one option added. Each is about one item, such as an antenna, in one slot."""

    option: str
    noun: str  # what an item is called, or empty if the rows are about whole slots
    rows: Array
    items: Array
    slots: Array


def counted(noun: str, numbers: Array) -> str:
    distinct = np.unique(numbers)
    return f"{noun}{'s' * (len(distinct) > 1)} {list_some(distinct)}"


def by_up_to(excesses: Array) -> str:
    worst = 100 * excesses.max()
    if not 0 < worst < 1e6:
        return ""
    return f", by {'up to ' * (len(excesses) > 1)}{worst:.{6 if worst >= 1000 else 3}g} %"


def name_broken(
    origins: tuple[Origin, ...], broken: Array, excesses: Array, noun: str, verb: str
) -> Iterator[str]:
    """One clause for each option with broken rows, and one for the rows that have no option.

    ``excesses`` has the share by which each row is missed. The other rows are called ``noun``.
    """
    unnamed = broken.copy()
    for origin in origins:
        if (hit := broken[origin.rows]).any():
            unnamed[origin.rows] = False
            where = f" at {counted(origin.noun, origin.items[hit])}" if origin.noun else ""
            yield (
                f"{origin.option} is exceeded{where} in {counted('slot', origin.slots[hit])}"
                + by_up_to(excesses[origin.rows[hit]])
            )
    if unnamed.any():
        rows = list_some(np.flatnonzero(unnamed))
        yield f"{noun} {rows} is {verb}{by_up_to(excesses[unnamed])}"


def options_among(origins: tuple[Origin, ...], chosen: Array) -> list[str]:
    """The options that added any of the chosen rows."""
    return [origin.option for origin in origins if chosen[origin.rows].any()]
