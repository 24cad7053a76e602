"""The reproduction's rows as tables, figures and a note on the run."""

import math
import platform
import textwrap
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp._version import __version__
from mbqcqp.exact import ExactSolver
from mbqcqp.studies._reproduction._printed import PRINTED

# The cell that the paper's figures show.
_PICTURED = (5, 4)
_DOTS_AN_INCH = 130


@attrs.frozen(kw_only=True)
class Cell:
    """One size. Ratios are power over the relaxation's bound; the fields are the CSV's columns."""

    n_users: int
    n_antennas: int
    n_draws: int
    printed_min: float
    printed_max: float
    printed_mean: float
    printed_std: float
    ours_min: float
    ours_max: float
    ours_mean: float
    ours_std: float
    ours_variance: float
    default_min: float
    default_max: float
    default_mean: float
    default_std: float
    # The rest is over the draws that the exact solver got, whether it closed them or not.
    n_exact: int
    n_closed: int
    largest_gap: float
    optimum_mean_at_least: float
    optimum_mean_at_most: float
    default_excess_at_most: float

    @property
    def difference(self) -> float:
        return self.ours_mean / self.printed_mean - 1


def _rows(table: Array, size: tuple[int, int], solver: str) -> Array:
    """In the order of the draws."""
    in_cell = (table["n_users"] == size[0]) & (table["n_antennas"] == size[1])
    return table[in_cell & (table["solver"] == solver)]


def _solved(values: Array) -> Array:
    """Without the failed solves, which the note on the run counts."""
    solved = values[~np.isnan(values)]
    return solved if len(solved) else np.array([np.nan])


def _statistics(prefix: str, ratios: Array) -> dict[str, Any]:
    ratios = _solved(ratios)
    return {
        f"{prefix}_min": ratios.min(),
        f"{prefix}_max": ratios.max(),
        f"{prefix}_mean": ratios.mean(),
        f"{prefix}_std": ratios.std(ddof=1) if len(ratios) > 1 else math.nan,
    }


def _cell(field: str, table: Array, size: tuple[int, int]) -> Cell:
    paper, default, exact = (_rows(table, size, name) for name in ("paper", "default", "exact"))
    same_draws = default[exact["draw"]]
    best = np.minimum(exact["power"], same_draws["power"])
    ours = _statistics("ours", paper["ratio"])
    printed: dict[str, Any] = {
        f"printed_{name}": value
        for name, value in zip(("min", "max", "mean", "std"), PRINTED[field][size])
    }
    return Cell(
        n_users=size[0],
        n_antennas=size[1],
        n_draws=len(paper),
        **printed,
        **ours,
        ours_variance=ours["ours_std"] ** 2,
        **_statistics("default", default["ratio"]),
        n_exact=len(exact),
        n_closed=int(np.count_nonzero(exact["status"] == "optimal")),
        largest_gap=_solved(exact["ratio"]).max() - 1,
        optimum_mean_at_least=_solved(exact["lower_bound"] / same_draws["lower_bound"]).mean(),
        optimum_mean_at_most=_solved(best / same_draws["lower_bound"]).mean(),
        default_excess_at_most=_solved(same_draws["power"] / exact["lower_bound"]).mean() - 1,
    )


def summarise(field: str, table: Array) -> list[Cell]:
    return [_cell(field, table, size) for size in PRINTED[field]]


def as_csv(cells: Sequence[Cell]) -> str:
    rows = [[f"{value:.7g}" for value in attrs.astuple(cell)] for cell in cells]
    return "".join(",".join(row) + "\n" for row in [list(attrs.fields_dict(Cell)), *rows])


def _simple_table(title: str, head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(head, *rows)]
    rule = ["=" * width for width in widths]
    lines = (
        "   " + "  ".join(text.ljust(width) for text, width in zip(row, widths)).rstrip()
        for row in (rule, head, rule, *rows, rule)
    )
    return f".. table:: {title}\n\n" + "\n".join(lines) + "\n"


def as_rst(title: str, cells: Sequence[Cell]) -> str:
    means = _simple_table(
        f"{title}: mean of power over bound, {cells[0].n_draws} draws",
        ("M", "N", "Printed", "Ours", "Difference", "Default", "Optimum", "Closed", "Excess"),
        [
            (
                str(cell.n_users),
                str(cell.n_antennas),
                f"{cell.printed_mean:.4f}",
                f"{cell.ours_mean:.4f}",
                f"{cell.difference:+.0%}",
                f"{cell.default_mean:.4f}",
                f"{cell.optimum_mean_at_least:.4f}-{cell.optimum_mean_at_most:.4f}",
                f"{cell.n_closed}/{cell.n_exact}",
                f"{max(cell.default_excess_at_most, 0):.2%}",
            )
            for cell in cells
        ],
    )
    spread = {
        "Printed min": "printed_min",
        "Our min": "ours_min",
        "Printed max": "printed_max",
        "Our max": "ours_max",
        'Printed "Std"': "printed_std",
        "Our variance": "ours_variance",
        "Our std": "ours_std",
    }
    spreads = _simple_table(
        f"{title}: spread under the paper's method",
        ("M", "N", *spread),
        [
            (
                str(cell.n_users),
                str(cell.n_antennas),
                *(f"{getattr(cell, name):.4f}" for name in spread.values()),
            )
            for cell in cells
        ],
    )
    return f"{means}\n{spreads}"


def about(
    tables: Mapping[str, Array], cells: Mapping[str, Sequence[Cell]], exact: ExactSolver, seed: int
) -> str:
    import joblib  # slow to import

    rows = np.concatenate(list(tables.values()))
    named = [(field, cell) for field in cells for cell in cells[field]]
    every = [cell for _, cell in named]
    field, furthest = max(named, key=lambda pair: abs(pair[1].difference))
    minutes = {
        name: np.nansum(rows["seconds"][rows["solver"] == name]) / 60
        for name in ("paper", "default", "exact")
    }
    points = (
        f"{furthest.n_draws} draws a cell, seed {seed}. Of {len(rows):,} solves, "
        f"{np.isnan(rows['power']).sum()} failed and are left out of the figures.",
        f"The mean furthest from the printed one is {field}, M = {furthest.n_users}, "
        f"N = {furthest.n_antennas}: {furthest.difference:+.0%}.",
        f"The exact solver closed {sum(cell.n_closed for cell in every):,} of "
        f"{sum(cell.n_exact for cell in every):,} draws to a gap of {100 * exact.gap:g}%, with "
        f"{exact.time_limit:g} s for each. The largest gap left is "
        f"{max(cell.largest_gap for cell in every):.2%}.",
        f"The solves took {minutes['paper']:.1f} minutes for the paper's method, "
        f"{minutes['default']:.1f} for the default and {minutes['exact']:.1f} for the optimum, "
        f"summed over the workers. This note was written on {platform.system()} "
        f"{platform.machine()} with {joblib.cpu_count()} cores.",
        f"mbqcqp {__version__}, Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "PICOS", "CVXOPT"))
        + ".",
    )
    return "".join(
        textwrap.fill(point, 90, initial_indent="- ", subsequent_indent="  ") + "\n"
        for point in points
    )


def figures(field: str, table: Array) -> tuple[Any, Any]:
    """The scatter plot and its histogram."""
    from matplotlib.figure import Figure

    from mbqcqp.plotting import plot_ratio_histogram, plot_ratios
    from mbqcqp.plotting._axes import FIGURE_SIZE

    paper, default, exact = (_rows(table, _PICTURED, s) for s in ("paper", "default", "exact"))
    optimum = exact["power"] / default["lower_bound"][exact["draw"]]
    scatter, histogram = (
        Figure(FIGURE_SIZE, _DOTS_AN_INCH, layout="constrained").subplots() for _ in range(2)
    )
    bins = np.linspace(1, max(np.nanmax(paper["ratio"]), np.nanmax(default["ratio"]), 1.1), 31)
    for label, ratios, colour in (
        ("Paper's method", paper["ratio"], "tab:blue"),
        ("Default solver", default["ratio"], "tab:orange"),
    ):
        plot_ratios(ratios, ax=scatter, label=label, color=colour)
        plot_ratio_histogram(ratios, ax=histogram, label=label, color=colour, bins=bins, alpha=0.6)
    plot_ratios(optimum, ax=scatter, label="Optimum", color="black", markersize=1.5)
    plot_ratio_histogram(
        optimum, ax=histogram, label="Optimum", color="black", bins=bins, histtype="step"
    )
    scatter.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for ax in (scatter, histogram):
        ax.set_title("{} channels, M = {}, N = {}".format(field.capitalize(), *_PICTURED))
    return scatter.figure, histogram.figure
