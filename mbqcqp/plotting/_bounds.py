"""The two bounds on the optimum over time."""

import numpy as np
from matplotlib.axes import Axes

from mbqcqp.plotting._axes import axes_or_new, check_result
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome

# Bounds that meet would otherwise stretch rounding error over the whole axis.
_LEAST_RANGE = 0.01


def plot_bounds(result: Outcome, *, ax: Axes | None = None) -> Axes:
    """The best value and the proved bound as the solve went on. The optimum lies between them.

    It draws ``result.history``, and is most telling for the exact solver.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> from mbqcqp.plotting import plot_bounds
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0)
    >>> [line.get_label() for line in plot_bounds(result).lines]
    ['Best power', 'Proved bound']
    """
    check_result(result)
    if not result.history:
        raise ValueError("result has no history to draw. Plot a result that a solver returned.")
    ax = axes_or_new(ax)
    records = [(record.elapsed, record.value, record.bound) for record in result.history]
    end = max(records[-1][0], sum(result.timings.values()))
    records.append((end, result.value, result.bound))
    times, values, bounds = np.array(records).T
    values[np.isinf(values)] = np.nan
    bounds[np.isinf(bounds) | (bounds == 0)] = np.nan

    best = "Best power" if isinstance(result._without_design, Result) else "Best value"
    for heights, label in ((values, best), (bounds, "Proved bound")):
        ax.step(times, heights, where="post", label=label, marker="o", markevery=[-1])
    ax.fill_between(times, bounds, values, step="post", color="0.5", alpha=0.15, linewidth=0)
    ax.set_xlim(0, 1.05 * end or 1)
    low, high = ax.get_ylim()
    reach = _LEAST_RANGE * abs(result.value) / 2
    ax.set_ylim(min(low, result.value - reach), max(high, result.value + reach))
    ax.set(
        xlabel="Time (s)",
        ylabel=result._quantity,
        title=f"Bounds on the optimum, final gap {100 * (result.ratio - 1):.2f} %",
    )
    ax.legend()
    ax.grid(True, alpha=0.3)
    return ax
