"""What both designs share around the search: the options, and the account of the whole run."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import attrs

from mbqcqp._support.progress import progress_line
from mbqcqp._support.validation import Seed, as_flag, time_limit_or_none
from mbqcqp.control import Control, Status
from mbqcqp.design._settings import stages_for
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_bit_count
from mbqcqp.objectives._run import run

_Design = TypeVar("_Design")


def as_bits(value: Any) -> int | None:
    return as_bit_count("bits", value, "leave it out")


def run_design(
    design: Callable[[Control], _Design],
    formulation: Formulation | None,
    effort: Any,
    time_limit: Any,
    seed: Seed,
    progress: Any,
) -> _Design:
    stages_for(effort)
    time_limit = time_limit_or_none(time_limit)
    with progress_line() if as_flag("progress", progress) else contextlib.nullcontext() as show:
        return run(design, formulation, seed=seed, time_limit=time_limit, callback=show)


def with_account(result: Any, control: Control, status: Status) -> Any:
    """The result, with the status, the time and the history of the whole design."""
    status = status if status is Status.INTERRUPTED else control.ledger.status
    return attrs.evolve(
        result,
        status=result.status if status is Status.FINISHED else status,
        timings={"design": control.elapsed()},
        history=tuple(control.ledger.history),
    )
