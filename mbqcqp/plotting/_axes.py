"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from mbqcqp.formulation import Formulation
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.problems._outline import has_common_stream, user_groups
from mbqcqp.result._readings import Readings
from mbqcqp.result.outcome import Outcome, Reported

FIGURE_SIZE = (7.2, 4.0)


def axes_or_new(ax: Axes | None, size: tuple[float, float] = FIGURE_SIZE) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}.")
    return ax


def check_result(result: Any, kind: type = Outcome) -> None:
    if not isinstance(result, kind):
        is_array = isinstance(result, np.ndarray | list) or hasattr(type(result), "resolve_conj")
        hint = " To draw beams of your own, pass evaluate(problem, beams)." * is_array
        raise TypeError(f"result must be one Result, got {type(result).__name__}.{hint}")


def beams_of(result: Any) -> Readings:
    check_result(result, Reported)
    return result._readings


def group_word(formulation: Formulation) -> str:
    """A user with several streams stands where a group would."""
    return "User" if formulation.decoding == MULTI_STREAM else "Group"


def group_name(readings: Readings, number: int) -> str:
    formulation, groups = readings.formulation, user_groups(readings.formulation)
    if formulation.decoding == MULTI_STREAM:
        return f"User {readings.users[number]}"
    if formulation.streams is None or (groups is not None and number <= groups.max()):
        return f"Group {number}"
    return "Common" if has_common_stream(formulation) else f"Stream {number}"


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
