"""Long tables, in which labels such as the user and the antenna say where each row belongs."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from mbqcqp._support import naming
from mbqcqp._support.limits import MAX_ENTRIES
from mbqcqp.io._errors import SKIPPING, ChannelFileError, option
from mbqcqp.io._formats.table import Table
from mbqcqp.io._layout.columns import is_whole, name_columns
from mbqcqp.io._layout.request import Findings

# Labels are tried in this order. A label that follows from those before it is no key.
_ROLES = ("users", "antennas", "receive antennas", "realizations", None)


@attrs.frozen(eq=False)
class Key:
    """A column of labels, as each row's position along an axis."""

    column: int
    role: str | None
    positions: np.ndarray

    @property
    def length(self) -> int:
        return int(self.positions.max()) + 1


def find(table: Table, labels: Sequence[int], *, is_narrow: bool, findings: Findings) -> list[Key]:
    """Return the keys that place the rows in an array, or none if the rows are simply listed.

    Labels of unknown meaning count only in a narrow table, which has one value a row.
    """
    n_rows = len(table.values)
    candidates = sorted(
        filter(None, (_key(table, column) for column in labels)), key=lambda k: _ROLES.index(k.role)
    )
    users = next((key for key in candidates if key.role == "users"), None)
    if users and users.length == n_rows:
        return []
    keys: list[Key] = []
    for key in candidates:
        if 1 < key.length < n_rows and (key.role or is_narrow):
            keys += [key] if _distinct([*keys, key]) > _distinct(keys) else []
    size = math.prod(key.length for key in keys)
    is_named = {"users", "antennas"} <= {key.role for key in keys}
    is_filled = size == n_rows or (is_named and size <= MAX_ENTRIES)
    if len(keys) > 1 and is_filled and _distinct(keys) == n_rows:
        return _as_axes(table, keys, is_narrow, findings)
    if is_named:
        raise ChannelFileError(
            f"Several rows have the same labels in {_named(table, keys)}. "
            "Keep one row for each, or add a column that tells them apart."
        )
    _doubt_rows(table, candidates, users, findings)
    return []


def rows_name(table: Table, labels: Sequence[int]) -> str:
    """Return "user" or "antenna" if such a label differs in every row, and otherwise nothing."""
    candidates = filter(None, (_key(table, column) for column in labels))
    roles = {key.role for key in candidates if key.length == len(table.values) > 1}
    return "user" if "users" in roles else "antenna" if "antennas" in roles else ""


def arrange(values: np.ndarray, keys: Sequence[Key], *, allow_missing: bool) -> np.ndarray:
    """Place each row of values by its keys. The columns become the last axis."""
    shape = [key.length for key in keys]
    if len(values) < math.prod(shape) and not allow_missing:
        raise ChannelFileError(
            f"Its labels make {math.prod(shape):,} combinations, but the table has "
            f"{len(values):,} rows. Add the others, with 0 where nothing arrives, or leave out "
            f"those users with {SKIPPING}."
        )
    array = np.full((*shape, values.shape[1]), np.nan, values.dtype)
    array[tuple(key.positions for key in keys)] = values
    return array


def _key(table: Table, column: int) -> Key | None:
    role, values = naming.axis_role(table.names[column]), table.values[:, column]
    if column in table.words:
        order: dict[str, int] = {}
        positions = [order.setdefault(word, len(order)) for word in table.words[column]]
        return Key(column, role, np.array(positions))
    if not np.isfinite(values).all() or not (role or is_whole(values)):
        return None
    return Key(column, role, np.unique(values.real, return_inverse=True)[1])


def _distinct(keys: Sequence[Key]) -> int:
    return np.unique([key.positions for key in keys], axis=1).shape[1] if keys else 1


def _as_axes(table: Table, keys: list[Key], is_narrow: bool, findings: Findings) -> list[Key]:
    """Put the users and the antennas last, as in a stack of matrices."""
    roles = [key.role for key in keys]
    unknown = [key for key in keys if key.role in (None, "receive antennas")]
    if "users" not in roles and "antennas" not in roles:
        findings.doubts["long"] = (
            f"The table was read as a list of entries, with {_named(table, keys)} as the axes in "
            f"that order. Say which are the users with {option('users_axis')}."
        )
        return keys
    if not is_narrow and unknown:
        findings.doubts["rows"] = (
            f"Each user has several rows, which differ in {_named(table, unknown)} and were read "
            f"as realizations. Pick one with {option('index')}."
        )
    last = {"antennas": 2, "users": 1}
    return sorted(keys, key=lambda key: last.get(key.role or "", 0 if "users" in roles else 1))


def _doubt_rows(table: Table, candidates: list[Key], users: Key | None, findings: Findings) -> None:
    """Doubt that each row is a user, where the labels say otherwise."""
    n_rows = len(table.values)
    varying = [key for key in candidates if key.role == "realizations" and key.length == n_rows > 1]
    if users and (users.length > 1 or varying):
        cause = f"{_named(table, [users])} repeats"
    elif varying and not any(key.role == "antennas" and key.length > 1 for key in candidates):
        cause = f"the rows differ in {_named(table, varying)}"
    else:
        return
    findings.doubts["long"] = (
        f"Each row was read as a user, though {cause}. Keep one row a user, or confirm the "
        f"reading with {option('users_axis', 0)}."
    )


def _named(table: Table, keys: Sequence[Key]) -> str:
    return name_columns(table, [key.column for key in keys])
