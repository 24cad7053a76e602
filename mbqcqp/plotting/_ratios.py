"""The ratios of bound and value across many draws, as in the paper's figures."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mbqcqp._support.validation import Array, as_numbers
from mbqcqp.plotting._axes import axes_or_new, whole_ticks
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome

_BINS = 30
# Ratios that are all one would otherwise stretch rounding error over the whole axis.
_LEAST_RANGE = 0.01


def _as_ratios(ratios: Any) -> tuple[Array, str]:
    """One number a draw, NaN where there is none, and the axis's label."""
    if not isinstance(ratios, Iterable):
        raise TypeError(f"ratios must be a list of ratios or results, got {type(ratios).__name__}.")
    items = list(ratios)
    numbers = [
        item.ratio if isinstance(item, Outcome) else np.nan if item is None else item
        for item in items
    ]
    values = as_numbers("ratios", numbers)
    if values.ndim != 1 or np.iscomplexobj(values) or not np.isfinite(values).any():
        raise ValueError(
            f"ratios must be one row of real numbers, at least one of them finite, got shape "
            f"{values.shape} of {values.dtype}. Pass results, or a study's column 'ratio'."
        )
    is_maximised = any(
        isinstance(item, Outcome) and not isinstance(item._without_design, Result) for item in items
    )
    label = "Upper bound / value" if is_maximised else "Power / lower bound"
    return np.where(np.isfinite(values), values, np.nan), label


def plot_ratios(
    ratios: Iterable[Outcome | float | None], *, ax: Axes | None = None, **style: Any
) -> Axes:
    """One dot a draw: its ``ratio``, which for the least power is the power over its bound.

    Parameters
    ----------
    ratios : list of Result or float
        Failed draws, given as None or NaN, leave a gap.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Pass the same again to compare solvers.
    **style
        For ``Axes.plot``, such as ``label`` and ``color``.

    Examples
    --------
    >>> from mbqcqp.plotting import plot_ratios
    >>> ax = plot_ratios([1.3, 1.0, 2.1], label="paper")
    >>> len(plot_ratios([1.1, 1.0, 1.2], label="default", ax=ax).lines)
    2
    """
    values, label = _as_ratios(ratios)
    ax = axes_or_new(ax)
    [line] = ax.plot(values, linestyle="none", marker=".")
    line.set(**style)
    ax.update_datalim([(0, 1), (0, 1 + _LEAST_RANGE)])
    ax.set(xlabel="Draw", ylabel=label)
    whole_ticks(ax.xaxis)
    ax.grid(True, alpha=0.3)
    if style.get("label"):
        ax.legend(loc="upper right")
    return ax


def plot_ratio_histogram(
    ratios: Iterable[Outcome | float | None], *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A histogram of the draws' ratios, as :func:`plot_ratios` takes them.

    Parameters
    ----------
    ratios : list of Result or float
        Failed draws, given as None or NaN, are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Pass the same again, and the same ``bins``, to compare solvers.
    **style
        For ``Axes.hist``, such as ``bins`` and ``label``.

    Examples
    --------
    >>> from mbqcqp.plotting import plot_ratio_histogram
    >>> ax = plot_ratio_histogram([1.1, 1.2, 1.9], bins=[1, 1.5, 2])
    >>> [int(bar.get_height()) for bar in ax.patches]
    [2, 1]
    """
    values, label = _as_ratios(ratios)
    values = values[~np.isnan(values)]
    ax = axes_or_new(ax)
    span = (min(values.min(), 1), max(values.max(), 1 + _LEAST_RANGE))
    options: dict[str, Any] = {"bins": _BINS, "range": span, "alpha": 0.7, **style}
    ax.hist(values, **options)
    ax.set(xlabel=label, ylabel="Density" if style.get("density") else "Draws")
    if not style.get("density"):
        whole_ticks(ax.yaxis)
    if style.get("label"):
        ax.legend(loc="upper right")
    return ax
