"""A study's figure against one of its parameters."""

import math
import os
from typing import Any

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
    mean_and_reach,
    varying,
)

_LABELS = {
    "n_users": "Users",
    "n_antennas": "Antennas",
    "n_slots": "Slots",
    "snr_db": "SNR or SINR target (dB)",
    "power": "Mean power (dB)",
    "lower_bound": "Mean lower bound (dB)",
    "ratio": "Mean power / lower bound",
    "margin_db": "Mean common margin (dB)",
    "margin_bound_db": "Mean limit on the margin (dB)",
    "seconds": "Mean time (s)",
}
# Open markers of different shapes stay visible where lines coincide.
_MARKERS = "os^vDPX<>p"
# The height of the panel of feasible draws, beside 1 for the main one.
_SHARE_HEIGHT = 0.25


def plot_study(
    table: Any,
    x: str | None = None,
    *,
    y: str | None = None,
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
        The column to average: ``"power"``, ``"ratio"``, ``"seconds"`` or ``"margin_db"``. By
        default it is the margin if the table has one, and otherwise the power. Powers are averaged
        as they are and then shown in dB, which is dBW if the problem has a noise power.
    bound : bool
        Whether to draw the mean of the proved bounds on the power or the margin.
    xlabel : str, optional
        The label of the horizontal axis, in place of the parameter's name.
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
    has_margins = np.isfinite(columns.get("margin_db", np.nan)).any()
    y = ("margin_db" if has_margins else "power") if y is None else y
    check_figure(columns, y)
    grid = as_grid(columns, x)
    bounds, common = grid.bounds(y) if as_flag("bound", bound) else None, grid.common_draws()
    ax = axes_or_new(ax, size=(FIGURE_SIZE[0], FIGURE_SIZE[1] * (1 + _SHARE_HEIGHT)))
    below = _panel_below(ax)

    places = _places(grid, below)
    order, lines = places.argsort(), []
    for number, (values, shares) in enumerate(zip(grid.values(y), grid.feasible_shares())):
        style: dict[str, Any] = {"marker": _MARKERS[number % len(_MARKERS)], "fillstyle": "none"}
        means, reaches = (part[order] for part in _shown(y, values[:, common]))
        [line] = ax.plot(places[order], means, label=_as_text(grid.solvers[number]), **style)
        style["color"] = line.get_color()
        band = means - reaches, means + reaches
        ax.fill_between(places[order], *band, color=style["color"], alpha=0.18, linewidth=0)
        below.plot(places[order], 100 * shares[order], **style)
        lines.append(line)
    if bounds is not None and np.isfinite(means := _shown(y, bounds[:, common])[0]).any():
        lines += ax.plot(places[order], means[order], "k_--", linewidth=1, label="Proved bound")

    _add_legend(ax, lines)
    ax.set_title(_caption(common), fontsize="medium")
    ax.set_ylabel(_LABELS[y])
    below.set_xlabel(_as_text(_LABELS.get(x, x)) if xlabel is None else xlabel)
    below.set(ylabel="Feasible (%)", ylim=(-12, 112))
    below.set_yticks([0, 50, 100])
    for panel in (ax, below):
        panel.grid(True, alpha=0.3)
    return ax


def _shown(column: str, values: Array) -> tuple[Array, Array]:
    """The means and the reach of their confidence intervals, in the units of the axis."""
    means, reaches = mean_and_reach(values)
    if column not in ("power", "lower_bound"):
        return means, reaches
    means = np.where(means > 0, means, np.nan)
    return decibels(means), 10 / np.log(10) * reaches / means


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


def _caption(common: Array) -> str:
    if not common.any():
        return f"None of the {len(common)} draws is feasible throughout, so there are no means"
    draws = f"all {len(common)} draws"
    if not common.all():
        draws = f"the {common.sum()} of {len(common)} draws that are feasible throughout"
    return f"Means over {draws}\nBands: 95 % confidence intervals"


def _add_legend(ax: Axes, lines: list[Line2D]) -> None:
    """Matplotlib would leave out a name that starts with an underscore."""
    legend = ax.legend(lines, ["-"] * len(lines))
    for text, line in zip(legend.get_texts(), lines):
        text.set_text(str(line.get_label()))


def _as_text(value: Any) -> str:
    """A user's words, which must not be typeset as a formula."""
    return str(value).replace("$", r"\$")
