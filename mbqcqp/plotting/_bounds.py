"""The two bounds on the optimum over time."""

import numpy as np
from matplotlib.axes import Axes

from mbqcqp.link import in_watts
from mbqcqp.plotting._axes import axes_or_new, check_result
from mbqcqp.result import Result
from mbqcqp.result._readings import has_cost_weights, has_fixed_costs

# Bounds that meet would otherwise stretch rounding error over the whole axis.
_LEAST_RANGE = 0.01


def plot_bounds(result: Result, *, ax: Axes | None = None) -> Axes:
    """The best power and the proved bound as the solve went on. The optimum lies between them.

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
    records = [(record.elapsed, record.power, record.lower_bound) for record in result.history]
    end = max(records[-1][0], sum(result.timings.values()))
    records.append((end, result.power, result.certificate.lower_bound))
    times, powers, bounds = np.array(records).T
    powers[np.isinf(powers)] = np.nan
    bounds[bounds <= 0] = np.nan

    for values, label in ((powers, "Best power"), (bounds, "Proved bound")):
        ax.step(times, values, where="post", label=label, marker="o", markevery=[-1])
    ax.fill_between(times, bounds, powers, step="post", color="0.5", alpha=0.15, linewidth=0)
    ax.set_xlim(0, 1.05 * end or 1)
    low, high = ax.get_ylim()
    reach = _LEAST_RANGE * result.power / 2
    ax.set_ylim(min(low, result.power - reach), max(high, result.power + reach))

    label = "Weighted power" if has_cost_weights(result.formulation) else "Power"
    label += " plus fixed costs" * has_fixed_costs(result.formulation)
    ax.set(
        xlabel="Time (s)",
        ylabel="Power (W)" if label == "Power" and in_watts(result.formulation.link) else label,
        title=f"Bounds on the optimum, final gap {100 * (result.certificate.ratio - 1):.2f} %",
    )
    ax.legend()
    ax.grid(True, alpha=0.3)
    return ax
