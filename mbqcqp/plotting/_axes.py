"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from mbqcqp.evaluation.evaluation import Evaluation, readings_of_evaluation
from mbqcqp.fairness.result import MarginResult, margin_readings
from mbqcqp.formulation import Formulation
from mbqcqp.problems._outline import has_common_stream
from mbqcqp.result import Result
from mbqcqp.result._readings import Readings
from mbqcqp.result.result import readings_of

FIGURE_SIZE = (7.2, 4.0)

WithBeams = Result | MarginResult | Evaluation


def axes_or_new(ax: Axes | None, size: tuple[float, float] = FIGURE_SIZE) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}.")
    return ax


def check_result(result: Any) -> None:
    if not isinstance(result, Result):
        hint = " Pass its attribute result." * hasattr(result, "result")
        if isinstance(result, np.ndarray | list) or hasattr(type(result), "resolve_conj"):
            hint = " To draw beams of your own, pass evaluate(problem, beams)."
        raise TypeError(f"result must be one Result, got {type(result).__name__}.{hint}")


def beams_of(result: Any) -> Readings:
    if isinstance(result, Evaluation):
        return readings_of_evaluation(result)
    if isinstance(result, MarginResult):
        return margin_readings(result)
    check_result(result)
    return readings_of(result)


def stream_name(formulation: Formulation, stream: int) -> str:
    if formulation.streams is None or stream <= formulation.streams.max():
        return f"Group {stream}"
    return "Common" if has_common_stream(formulation) else f"Stream {stream}"


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
