"""The columns that a user adds to a study, as functions of a result."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mbqcqp._support.validation import as_array
from mbqcqp.batches._calls import is_function, taken_by_solver
from mbqcqp.tables._columns import METRIC, OF_OBJECTIVE, RESERVED, Row, as_stored

Metrics = Mapping[str, Callable[..., Any]]

# The message about a metric that failed begins so.
FAILED = "metrics["


def as_metrics(value: Any, parameters: Mapping[str, Any]) -> Metrics:
    is_named = isinstance(value, Mapping) and all(isinstance(name, str) for name in value)
    if not is_named or not all(map(is_function, value.values())):
        raise TypeError(
            "metrics must map names to functions of a result, as in "
            f"{{'peak': lambda result: result.slot_powers.max()}}, got {value!r}."
        )
    for name in value:
        if not name or name in (*RESERVED, *OF_OBJECTIVE, *parameters):
            raise ValueError(
                f"metrics has {name!r}, which the study uses itself. Choose another name."
            )
    return dict(value)


def measured(metrics: Metrics, result: Any, offered: Mapping[str, Any]) -> tuple[Row, list[str]]:
    """The row's entries, and a message for each metric that failed."""
    row, errors = {}, []
    for name, metric in metrics.items():
        try:
            row[METRIC + name] = _entry(metric(result, **taken_by_solver(metric, dict(offered))))
        except Exception as error:
            errors.append(f"{FAILED}{name!r}] failed. {type(error).__name__}: {error}")
    return row, errors


def _entry(value: Any) -> Any:
    numbers = as_array("Its value", np.nan if value is None else value)
    if numbers.dtype.kind not in "biuf":
        raise TypeError(f"It must return real numbers, but returned {numbers.dtype}.")
    entries = [as_stored(number) for number in numbers.ravel().tolist()]
    return entries[0] if len(entries) == 1 else entries
