"""Plots as files, without pyplot or a display."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mbqcqp.plotting._axes import FIGURE_SIZE
from mbqcqp.plotting._beams import plot_beam_patterns
from mbqcqp.plotting._bounds import plot_bounds
from mbqcqp.plotting._grids import plot_power, plot_schedule
from mbqcqp.plotting._ratios import _as_ratios, plot_ratio_histogram, plot_ratios
from mbqcqp.result import Result

DOTS_AN_INCH = 130

RESULT_PLOTS: dict[str, Callable[..., Any]] = {
    "schedule.png": plot_schedule,
    "beam_patterns.png": plot_beam_patterns,
    "power.png": plot_power,
    "bounds.png": plot_bounds,
}
BATCH_PLOTS: dict[str, Callable[..., Any]] = {
    "ratios.png": plot_ratios,
    "ratio_histogram.png": plot_ratio_histogram,
}


def new_figure() -> Figure:
    return Figure(figsize=FIGURE_SIZE, dpi=DOTS_AN_INCH, layout="constrained")


def save_plots(
    subject: Result | Sequence[Result | float | None] | np.ndarray,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Write the plots of one result, or the ratio plots of a batch, and return their paths.

    The folder is made if need be. Unless ``overwrite``, nothing is written if any file exists.
    """
    if isinstance(subject, Result):
        plots = {k: v for k, v in RESULT_PLOTS.items() if v is not plot_bounds or subject.history}
    else:
        plots, subject = BATCH_PLOTS, _as_ratios(subject)
    paths = [Path(folder) / name for name in plots]
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists. Remove it, or choose another folder.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path, plot in zip(paths, plots.values()):
        figure = new_figure()
        plot(subject, ax=figure.subplots())
        figure.savefig(path)
    return paths
