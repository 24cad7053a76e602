"""A study's figures against one column, averaged over the same draws at every point."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mbqcqp._support.validation import Array, list_some
from mbqcqp.tables._columns import FIGURES, MARGINS, OF_OBJECTIVE, RESERVED, SIZES

_CONFIDENCE = 0.95
# Beams that use the tolerance of an evaluation may beat a bound by this share.
_SLACK = 1e-3
_BOUNDS = {"power": "lower_bound", "margin_db": "margin_bound_db", "value": "bound"}


class Grid(NamedTuple):
    """A table whose rows differ only in their solver, their draw and one more column."""

    table: dict[str, Array]
    solvers: list[str]
    levels: list[Any]
    places: tuple[Array, Array, Array]  # each row's solver, level and draw

    def values(self, column: str) -> Array:
        """A column as (solvers, levels, draws), with NaN where there is no row.

        An entry of several numbers counts by their mean.
        """
        values, entries = (
            np.full([place.max() + 1 for place in self.places], np.nan),
            self.table[column],
        )
        if entries.dtype == object:
            entries = np.array([np.mean(entry) if np.size(entry) else np.nan for entry in entries])
        values[self.places] = entries
        return values

    def samples(self, column: str, solver: int, level: int) -> Array:
        """Every number that a column has for one solver at one level."""
        entries = self.table[column][(self.places[0] == solver) & (self.places[1] == level)]
        return np.concatenate([[], *map(np.ravel, entries)])

    def has_status(self, status: str) -> Array:
        """Whether any solver ended so, (levels, draws)."""
        found = np.zeros([place.max() + 1 for place in self.places], dtype=bool)
        found[self.places] = self.table.get("status", "") == status
        return np.asarray(found.any(axis=0))

    def feasible_shares(self) -> Array:
        """Among the draws that have been run, (solvers, levels). It is NaN where none has."""
        n_run, n_feasible = (
            np.isfinite(self.values(name)).sum(axis=2) for name in ("draw", "power")
        )
        return np.divide(n_feasible, n_run, out=np.full(n_run.shape, np.nan), where=n_run > 0)

    def common_draws(self, column: str) -> Array:
        """The draws that count at every point, but for points at which no draw does.

        A draw counts if it is feasible. For a metric, it is enough that it has a value.
        """
        counts = ~np.isnan(self.values(column if is_metric(column) else "power"))
        return np.asarray(counts[counts.any(axis=2)].all(axis=0) & counts.any())

    def is_maximised(self, column: str) -> bool:
        return column in MARGINS or (column in OF_OBJECTIVE and has_maximised_value(self.table))

    def bounds(self, column: str) -> Array | None:
        """The best proved bound on a column, (levels, draws), if it has one."""
        if column not in _BOUNDS:
            return None
        sign = 1 if self.is_maximised(column) else -1
        bounds = sign * self.values(_BOUNDS[column])
        # A design with a surface solves another problem, so a bound may not hold for all lines.
        best = np.fmax.reduce(sign * self.values(column))
        slack = _SLACK * (10 / math.log(10) if column in MARGINS else abs(best))
        return sign * np.fmin.reduce(np.where(bounds < best - slack, np.nan, bounds))


def has_maximised_value(table: dict[str, Array]) -> bool:
    """A row of the least power has a lower bound, and a row of any other objective has none."""
    if "value" not in figures_of(table):
        return False
    return bool((~np.isnan(table["value"]) & np.isnan(table["lower_bound"])).any())


def is_metric(column: str) -> bool:
    return column not in (*FIGURES, *OF_OBJECTIVE)


def columns_of(table: Any) -> dict[str, Array]:
    """The columns of a structured array or a data frame."""
    names = getattr(table, "columns", getattr(getattr(table, "dtype", None), "names", None))
    if names is None or not {"draw", "solver", "power", "lower_bound"} <= set(names):
        raise TypeError(
            f"table must be a study's table or the path of its file, got {type(table).__name__}. "
            "Get the table with read_table(path)."
        )
    columns = {name: np.atleast_1d(np.asarray(table[name])) for name in names}
    if not len(columns["draw"]):
        raise ValueError("table has no rows. Run the study first, or check your selection.")
    return columns


def varying(table: dict[str, Array]) -> list[str]:
    """The sizes and parameters that take several values. They come before the column "draw"."""
    names = list(table)
    axes = [name for name in names[: names.index("draw")] if name in SIZES or name not in RESERVED]
    return [name for name in axes if len(_numbered(table[name])[0]) > 1]


def figures_of(table: dict[str, Array]) -> list[str]:
    """The columns that can be drawn. They come after the column "draw"."""
    words = ("draw", "solver", "seed", "status", "quantity", "error", "version")
    return [name for name in list(table)[list(table).index("draw") :] if name not in words]


def check_figure(table: dict[str, Array], name: str) -> None:
    figures = figures_of(table)
    if name not in figures:
        raise ValueError(f"y must be one of the table's {', '.join(figures)}, got {name!r}.")


def as_grid(table: dict[str, Array], column: str) -> Grid:
    if column not in table or column in figures_of(table) or column in {*RESERVED} - {*SIZES}:
        raise ValueError(
            f"x must name a size or a parameter of the study, got {column!r}. Those that vary are: "
            f"{list_some(varying(table)) or 'none'}."
        )
    for other in varying(table):
        if other != column:
            first = table[other].tolist()[0]
            raise ValueError(
                f"{other} varies too, and a mean over it would say little. Select one value of "
                f"it, as in table[table[{other!r}] == {first!r}]."
            )
    (solvers, by_solver), (levels, by_level), (_, by_draw) = (
        _numbered(table[name]) for name in ("solver", column, "draw")
    )
    if len(set(zip(by_solver, by_level, by_draw))) < len(by_draw):
        raise ValueError(
            f"table has several rows for one solver, draw and value of {column}. If it joins "
            "studies, give their solvers different names."
        )
    return Grid(table, solvers, levels, (by_solver, by_level, by_draw))


def _numbered(column: Array) -> tuple[list[Any], Array]:
    """The distinct values in the order first seen, and each entry's place among them."""
    places: dict[Any, int] = {}
    # A data frame holds None as NaN, which is not equal to itself.
    values = (None if value != value else value for value in column.tolist())
    numbers = [places.setdefault(value, len(places)) for value in values]
    return list(places), np.array(numbers)


def mean_and_reach(values: Array) -> tuple[Array, Array]:
    """The mean over the last axis, and how far its confidence interval reaches to each side."""
    count = values.shape[-1]
    if count < 2:
        unknown = np.full(values.shape[:-1], np.nan)
        return values[..., 0] if count else unknown, unknown
    quantile = special.stdtrit(count - 1, (1 + _CONFIDENCE) / 2)
    with np.errstate(invalid="ignore"):  # a ratio may be infinite
        return values.mean(axis=-1), quantile * values.std(axis=-1, ddof=1) / math.sqrt(count)
