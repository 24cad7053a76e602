"""A study's figure against one of its parameters, or its distribution over the draws."""

import math
import os
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mbqcqp._support.validation import Array, as_flag
from mbqcqp.plotting._axes import FIGURE_SIZE, axes_or_new, whole_ticks
from mbqcqp.result._readings import decibels
from mbqcqp.tables import read_table
from mbqcqp.tables._averages import (
    Grid,
    as_grid,
    check_figure,
    columns_of,
    has_maximised_value,
    is_metric,
    mean_and_reach,
    varying,
)

_LABELS = {
    "n_users": "Users",
    "n_antennas": "Antennas",
    "n_slots": "Slots",
    "snr_db": "SNR or SINR target (dB)",
    "power_budget": "Power budget",
}
_QUANTITIES = {
    "power": "Power",
    "lower_bound": "Lower bound",
    "ratio": "Power / lower bound",
    "margin_db": "Common margin (dB)",
    "margin_bound_db": "Limit on the margin (dB)",
    "seconds": "Time (s)",
}
# What each unit adds to 10 log10 of a number.
_OFFSETS = {"dB": 0, "dBm": 30}
# Distributions at different values of a parameter differ in their dashes.
_DASHES = ("-", "--", "-.", ":", (0, (6, 2, 1, 2, 1, 2)), (0, (9, 3)))
# Open markers of different shapes stay visible where lines coincide.
_MARKERS = "os^vDPX<>p"
# The height of the panel of feasible draws, beside 1 for the main one.
_SHARE_HEIGHT = 0.25


def plot_study(
    table: Any,
    x: str | None = None,
    *,
    y: str | None = None,
    unit: Literal["linear", "dB", "dBm"] | None = None,
    cdf: bool = False,
    bound: bool = True,
    xlabel: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A study's mean power, or another figure, against a parameter, with a line for each solver.

    Every point is a mean over the same draws: those that are feasible for every solver at every
    value. Otherwise a solver would look better for failing on the hard draws. A point at which no
    draw is feasible is left out, and is ignored in choosing those draws. Bands show 95 % confidence
    intervals of the means, and a panel below shows the share of all draws that is feasible.

    Parameters
    ----------
    table : structured array, data frame, str or Path
        What :func:`~mbqcqp.studies.read_table` returns, some of its rows, or the study's file.
    x : str, optional
        The parameter or size on the horizontal axis. No other may vary in the table. By default it
        is the one that does.
    y : str, optional
        The column to draw, such as ``"power"``, ``"value"``, ``"seconds"`` or a metric. By default
        it is what the solvers optimised: the margin, the objective's value or the power.
    unit : {"linear", "dB", "dBm"}, optional
        How to show the numbers, after they are averaged as they are. By default powers are in dB,
        and the rest is linear. Use ``"dBm"`` for watts, as when the problem has a noise power.
    cdf : bool
        Whether to draw the distribution over all draws in place of the mean, with a curve for each
        solver and value of ``x``. A draw without feasible beams counts as the worst. The entries of
        a metric with several, such as one a user, are pooled.
    bound : bool
        Whether to draw the proved bounds on the power, the margin or the value.
    xlabel : str, optional
        The label of the horizontal axis, in place of the column's name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. They give up some of their height to the lower panel.

    Examples
    --------
    >>> import tempfile
    >>> from mbqcqp.plotting import plot_study
    >>> from mbqcqp.studies import Study
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Study(n_users=3, n_antennas=[2, 4], n_draws=3).run(f"{folder}/rows.jsonl")
    ...     ax = plot_study(f"{folder}/rows.jsonl", "n_antennas")
    >>> [line.get_label() for line in ax.lines]
    ['default', 'Proved bound']
    """
    columns = columns_of(read_table(table) if isinstance(table, str | os.PathLike) else table)
    x = next(iter(varying(columns)), "n_users") if x is None else x
    y = _optimised(columns) if y is None else y
    check_figure(columns, y)
    grid, scale = as_grid(columns, x), _checked_unit(unit, y)
    bounds = grid.bounds(y) if as_flag("bound", bound) else None
    if as_flag("cdf", cdf):
        ax = lowest = axes_or_new(ax)
        _draw_distributions(ax, grid, x, y, scale, bounds)
    else:
        ax = axes_or_new(ax, size=(FIGURE_SIZE[0], FIGURE_SIZE[1] * (1 + _SHARE_HEIGHT)))
        lowest = _panel_below(ax)
        _draw_means(ax, lowest, grid, y, scale, bounds)
        lowest.set_xlabel(_as_text(_LABELS.get(x, x)))
    if xlabel is not None:
        lowest.set_xlabel(xlabel)
    for panel in (ax, lowest):
        panel.grid(True, alpha=0.3)
    return ax


def _optimised(columns: dict[str, Array]) -> str:
    if np.isfinite(columns.get("margin_db", np.nan)).any():
        return "margin_db"
    return "value" if has_maximised_value(columns) else "power"


def _checked_unit(unit: Any, column: str) -> str:
    if unit not in (None, "linear", *_OFFSETS):
        raise ValueError(f"unit must be 'linear', 'dB' or 'dBm', got {unit!r}.")
    if column.endswith("_db"):
        if unit not in (None, "dB"):
            raise ValueError(f"{column} is in dB already. Leave unit out.")
        return "linear"
    return str(unit or ("dB" if column in ("power", "lower_bound") else "linear"))


def _quantity(grid: Grid, column: str, unit: str) -> str:
    """What a column's numbers are, for an axis."""
    name = _QUANTITIES.get(column, column)
    if column in ("value", "bound"):
        name = " or ".join(dict.fromkeys(filter(None, grid.table.get("quantity", ())))) or "Value"
        name += ", proved bound" * (column == "bound")
    elif column == "ratio" and grid.is_maximised("value"):
        name = "Upper bound / value"
    return _as_text(name if unit == "linear" else f"{name.removesuffix(' (W)')} ({unit})")


def _draw_means(ax: Axes, below: Axes, grid: Grid, y: str, unit: str, bounds: Array | None) -> None:
    places, common = _places(grid, below), grid.common_draws(y)
    order, lines = places.argsort(), []
    for number, (values, shares) in enumerate(zip(grid.values(y), grid.feasible_shares())):
        style: dict[str, Any] = {"marker": _MARKERS[number % len(_MARKERS)], "fillstyle": "none"}
        means, reaches = (part[order] for part in _means(values[:, common], unit))
        [line] = ax.plot(places[order], means, label=_as_text(grid.solvers[number]), **style)
        style["color"] = line.get_color()
        band = means - reaches, means + reaches
        ax.fill_between(places[order], *band, color=style["color"], alpha=0.18, linewidth=0)
        below.plot(places[order], 100 * shares[order], **style)
        lines.append(line)
    if bounds is not None and np.isfinite(means := _means(bounds[:, common], unit)[0]).any():
        lines += ax.plot(places[order], means[order], "k_--", linewidth=1, label="Proved bound")

    _add_legend(ax, lines)
    ax.set_title(_caption(common, "measured" if is_metric(y) else "feasible"), fontsize="medium")
    name = _quantity(grid, y, unit)
    ax.set_ylabel(f"Mean {name[0].lower() + name[1:] if name[1:2].islower() else name}")
    below.set(ylabel="Feasible (%)", ylim=(-12, 112))
    below.set_yticks([0, 50, 100])


def _draw_distributions(
    ax: Axes, grid: Grid, x: str, y: str, unit: str, bounds: Array | None
) -> None:
    lines = []
    # A draw with no figure lies beyond the worst end of the axis. A metric has no worst end.
    missing = math.nan if is_metric(y) else -math.inf if grid.is_maximised(y) else math.inf
    for level, value in enumerate(grid.levels):
        where = f", {x} = {value}" if len(grid.levels) > 1 else ""
        style: dict[str, Any] = {"linestyle": _DASHES[level % len(_DASHES)]}
        for number, solver in enumerate(grid.solvers):
            samples = _in_unit(grid.samples(y, number, level), unit)
            steps = _steps(np.where(np.isnan(samples), missing, samples))
            lines += ax.plot(
                *steps, color=f"C{number}", label=_as_text(f"{solver}{where}"), **style
            )
        if bounds is not None and np.isfinite(bounds[level]).any():
            # Without a bound, a draw lies beyond the best end, unless it was proved infeasible.
            unbounded = np.where(grid.has_status("infeasible")[level], missing, -missing)
            samples = np.where(np.isnan(bounds[level]), unbounded, _in_unit(bounds[level], unit))
            steps = _steps(samples[np.isfinite(grid.values("draw")[:, level]).any(axis=0)])
            label = _as_text(f"Proved bound{where}")
            lines += ax.plot(*steps, color="black", linewidth=0.8, label=label, **style)
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    _add_legend(ax, lines, **(beside if len(grid.levels) > 1 else {}))
    ax.set(xlabel=_quantity(grid, y, unit), ylabel="CDF", ylim=(-0.02, 1.02))


def _steps(samples: Array) -> tuple[Array, Array]:
    """The corners of the empirical CDF. Infinite samples count, but lie off the axis."""
    ordered = np.sort(samples[~np.isnan(samples)])
    places = np.repeat(ordered, 2)
    shares = np.repeat(np.linspace(0, 1, len(ordered) + 1), 2)[1:-1]
    return places[np.isfinite(places)], shares[np.isfinite(places)]


def _in_unit(values: Array, unit: str) -> Array:
    return values if unit == "linear" else decibels(np.maximum(values, 0)) + _OFFSETS[unit]


def _means(values: Array, unit: str) -> tuple[Array, Array]:
    """The means and the reach of their confidence intervals, in the units of the axis."""
    means, reaches = mean_and_reach(values)
    if unit == "linear":
        return means, reaches
    means = np.where(means > 0, means, np.nan)
    return _in_unit(means, unit), 10 / np.log(10) * reaches / means


def _places(grid: Grid, ax: Axes) -> Array:
    """Where each value lies on the axis. Unless all are finite numbers, they are evenly spaced."""
    levels = grid.levels
    if all(type(level) in (int, float) and math.isfinite(level) for level in levels):
        if all(isinstance(level, int) for level in levels):
            whole_ticks(ax.xaxis)
        return np.array(levels, dtype=float)
    ax.set_xticks(range(len(levels)), [_as_text(level) for level in levels])
    return np.arange(len(levels))


def _panel_below(ax: Axes) -> Axes:
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, width, height = ax.get_position().bounds
        part = height * _SHARE_HEIGHT / (1 + _SHARE_HEIGHT)
        ax.set_position((left, bottom + part, width, height - part))
        below = ax.figure.add_axes((left, bottom, width, 0.8 * part), sharex=ax)
    else:
        rows = place.subgridspec(2, 1, height_ratios=[1, _SHARE_HEIGHT], hspace=0.05)
        ax.set_subplotspec(rows[0])
        below = ax.figure.add_subplot(rows[1], sharex=ax)
    ax.tick_params(labelbottom=False)
    return below


def _caption(common: Array, kind: str) -> str:
    if not common.any():
        return f"None of the {len(common)} draws is {kind} throughout, so there are no means"
    draws = f"all {len(common)} draws"
    if not common.all():
        draws = f"the {common.sum()} of {len(common)} draws that are {kind} throughout"
    return f"Means over {draws}\nBands: 95 % confidence intervals"


def _add_legend(ax: Axes, lines: list[Line2D], **style: Any) -> None:
    """Matplotlib would leave out a name that starts with an underscore."""
    legend = ax.legend(lines, ["-"] * len(lines), **style)
    for text, line in zip(legend.get_texts(), lines):
        text.set_text(str(line.get_label()))


def _as_text(value: Any) -> str:
    """A user's words, which must not be typeset as a formula."""
    return str(value).replace("$", r"\$")
