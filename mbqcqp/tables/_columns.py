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


def _dtype(values: list[Any]) -> str:
    # JSON has no infinity, so it is stored as a word.
    kinds = {float if value in ("inf", "-inf") else type(value) for value in values}
    if kinds == {bool}:
        return "?"
    if kinds == {int}:
        return "i8" if max(map(abs, values)) < 2**63 else "O"
    return "f8" if kinds <= {int, float} else "O"


def _figures(row: Row) -> dict[str, float]:
    figures = {name: math.nan if row.get(name) is None else row[name] for name in FIGURES}
    power, bound = figures["power"], figures["lower_bound"]
    figures["ratio"] = power / bound if bound != 0 else 1.0 if power == 0 else power * math.inf
    return figures


def record(row: Row, columns: Sequence[str]) -> tuple[Any, ...]:
    values = row | _figures(row) | {"version": row["mbqcqp"]}
    return tuple(values[name] for name in columns)


def all_columns(study: dict[str, Any]) -> dict[str, str]:
    """Every column that a study's table can have, with its dtype."""
    return {
        **{name: _dtype(values) for name, values in axes_of(study).items()},
        **{"draw": "i8", "solver": "O", "seed": "i8", "status": "O"},
        **dict.fromkeys(FIGURES, "f8"),
        **{"error": "O", "version": "O"},
    }


def without(table: Array, names: Sequence[str]) -> Array:
    kept = [name for name in table.dtype.names or () if name not in names]
    return table[kept].astype(np.dtype([(name, table.dtype[name]) for name in kept]))
