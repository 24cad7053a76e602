"""How a search went, as the arrays of a saved result. No check confirms it or depends on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.control import Progress, Status
from mbqcqp.result.outcome import Outcome


def to_arrays(result: Outcome) -> dict[str, Any]:
    history = result.history
    if not (history or result.timings):
        return {"status": result.status.value}
    is_rising = any(event.bound != event.lower_bound for event in history)
    name = "value_history" if is_rising else "history"
    events = [(event.elapsed, event.bound, event.value) for event in history]
    return {
        "status": result.status.value,
        "timing_stages": np.array(list(result.timings), str),
        "timing_seconds": np.array(list(result.timings.values()), float),
        f"{name}_stages": np.array([event.stage for event in history], str),
        name: np.array(events, float).reshape(-1, 3),
    }


def from_arrays(arrays: Mapping[str, Array]) -> dict[str, Any]:
    account: dict[str, Any] = {}
    if "status" in arrays:
        # A later release may know more reasons to stop.
        statuses = {status.value: status for status in Status}
        account["status"] = statuses.get(arrays["status"].item(), Status.FINISHED)
    if "timing_stages" in arrays:
        stages, seconds = arrays["timing_stages"].tolist(), arrays["timing_seconds"].tolist()
        account["timings"] = dict(zip(stages, seconds))
    for name in arrays.keys() & {"history", "value_history"}:
        events = zip(arrays[f"{name}_stages"].tolist(), arrays[name].tolist())
        account["history"] = tuple(
            Progress(stage=stage, elapsed=elapsed, lower_bound=bound, power=value)
            if name == "history"
            else Progress.rising(stage, elapsed, value, bound)
            for stage, (elapsed, bound, value) in events
        )
    return account
