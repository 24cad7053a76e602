"""The plots of a result, or of a batch, as the panels of one picture. It needs Matplotlib."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mbqcqp import plotting
from mbqcqp.io._storage.atomic import atomic_write
from mbqcqp.plotting._axes import FIGURE_SIZE
from mbqcqp.problems._outline import n_cells
from mbqcqp.result.outcome import Outcome

_DOTS_AN_INCH = 110


def save_result_picture(result: Outcome, path: str, *, overwrite: bool) -> None:
    plots: list[Callable[..., Any]] = [
        plotting.plot_schedule,
        plotting.plot_power,
        plotting.plot_beam_patterns,
    ]
    if result.formulation.streams is not None:
        plots.insert(2, partial(plotting.plot_power, by="group"))
    if n_cells(result.formulation) > 1:
        plots.insert(2, partial(plotting.plot_power, by="cell"))
    _save(result, plots + [plotting.plot_bounds] * bool(result.history), path, overwrite)


def save_ratio_picture(
    ratios: Sequence[float | None], path: str, *, label: str, overwrite: bool
) -> None:
    plots: list[Callable[..., Any]] = [
        lambda values, ax: plotting.plot_ratios(values, ax=ax).set_ylabel(label),
        lambda values, ax: plotting.plot_ratio_histogram(values, ax=ax).set_xlabel(label),
    ]
    _save(ratios, plots, path, overwrite)


def _save(subject: Any, plots: list[Callable[..., Any]], path: str, overwrite: bool) -> None:
    # After mbqcqp.plotting, whose error says how to install Matplotlib.
    from matplotlib.figure import Figure

    (width, height), n_rows = FIGURE_SIZE, (len(plots) + 1) // 2
    figure = Figure(figsize=(2 * width, n_rows * height), dpi=_DOTS_AN_INCH, layout="constrained")
    for panel, plot in zip(figure.subfigures(n_rows, 2, squeeze=False).flat, plots):
        plot(subject, ax=panel.subplots())
    with atomic_write(path, overwrite=overwrite) as file:
        figure.savefig(file, format=os.path.splitext(path)[1][1:].lower())
