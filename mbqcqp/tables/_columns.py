"""The columns of a study's table, and how rows become them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mbqcqp._support.validation import Array

Row = dict[str, Any]

# Each is both a column and the setting that lists its values.
SIZES = ("n_users", "n_antennas", "n_slots")
MARGINS = ("margin_db", "margin_bound_db")
FIGURES = ("power", "lower_bound", "ratio", *MARGINS, "seconds")
# No parameter may have one of these names, which are columns, keys of a row or arguments.
RESERVED = (
    *(*SIZES, "draw", "solver", "seed", "status", *FIGURES, "error", "version", "mbqcqp"),
    *("channels", "problem", "self"),
)
# A study without an objective may have parameters of these names, so rows store them with a prefix.
OF_OBJECTIVE = ("value", "bound", "quantity")
OBJECTIVE, METRIC = "objective.", "metrics."


def labels(described: list[Any]) -> list[Any]:
    """What stands for a parameter's values in the rows: themselves, or else their positions."""
    is_plain = not any(isinstance(value, dict | list) for value in described)
    return described if is_plain else list(range(len(described)))


def axes_of(study: dict[str, Any]) -> dict[str, list[Any]]:
    """The columns that tell a cell of the grid, each with its values."""
    parameters = study.get("parameters", {})
    return {
        **{name: study[name] for name in SIZES},
        **{name: labels(parameters[name]) for name in parameters},
    }


def as_stored(number: float) -> float | str | None:
    """JSON has no NaN, which is stored as null, and no infinity, which is stored as a word."""
    return None if math.isnan(number) else str(number) if math.isinf(number) else float(number)


def _dtype(values: list[Any]) -> str:
    kinds = {float if value in ("inf", "-inf") else type(value) for value in values}
    if kinds == {bool}:
        return "?"
    if kinds == {int}:
        return "i8" if max(map(abs, values)) < 2**63 else "O"
    return "f8" if kinds <= {int, float} else "O"


def _objects(values: Sequence[Any]) -> Array:
    return np.fromiter(values, object, len(values))


def _numbers(rows: Sequence[Row], key: str) -> Array:
    """A column of numbers, or of arrays if any row has several."""
    entries: list[Any] = [row.get(key) for row in rows]
    if not any(isinstance(entry, list) for entry in entries):
        return np.array(entries, float)
    return _objects([np.array([] if one is None else one, float, ndmin=1) for one in entries])


def _ratios(rows: Sequence[Row]) -> Array:
    power, bound, given = (_numbers(rows, k) for k in ("power", "lower_bound", OBJECTIVE + "ratio"))
    with np.errstate(all="ignore"):
        return np.where(np.isnan(given), np.where(power == bound, 1, power / bound), given)


def as_table(study: dict[str, Any], rows: Sequence[Row], *, versions: bool) -> Array:
    """The columns of the margin and of the objective are there only if a row has them."""
    keys = {key for row in rows for key in row}
    kinds = {name: _dtype(values) for name, values in axes_of(study).items()}
    kinds |= {"draw": "i8", "solver": "O", "seed": "i8", "status": "O"}
    columns = {name: np.array([row[name] for row in rows], kind) for name, kind in kinds.items()}
    if "objective" in study or (OBJECTIVE + "value" in keys and not {*OF_OBJECTIVE} & {*kinds}):
        columns["quantity"] = _objects([row.get(OBJECTIVE + "quantity", "") for row in rows])
        columns |= {name: _numbers(rows, OBJECTIVE + name) for name in ("value", "bound")}
    for name in FIGURES:
        if name not in MARGINS or MARGINS[0] in keys:
            columns[name] = _ratios(rows) if name == "ratio" else _numbers(rows, name)
    columns |= {name: _numbers(rows, METRIC + name) for name in study.get("metrics", ())}
    columns["error"] = _objects([row["error"] for row in rows])
    if versions:
        columns["version"] = _objects([row["mbqcqp"] for row in rows])
    table = np.empty(len(rows), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table
