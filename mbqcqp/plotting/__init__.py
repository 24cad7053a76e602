"""Pictures of results. Each function draws on the Matplotlib axes it is given, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need Matplotlib. Install it with: pip install matplotlib", name="matplotlib"
    ) from error

from mbqcqp.plotting._beams import plot_beam_patterns
from mbqcqp.plotting._bounds import plot_bounds
from mbqcqp.plotting._grids import plot_power, plot_schedule
from mbqcqp.plotting._ratios import plot_ratio_histogram, plot_ratios
from mbqcqp.plotting._studies import plot_study

__all__ = [
    "plot_beam_patterns",
    "plot_bounds",
    "plot_power",
    "plot_ratio_histogram",
    "plot_ratios",
    "plot_schedule",
    "plot_study",
]
