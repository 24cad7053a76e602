"""What both designs share around the search: the options, the clock, Ctrl-C and failure."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import attrs
import numpy as np

from mbqcqp._support.progress import progress_line
from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Seed, as_flag, as_generator, time_limit_or_none
from mbqcqp.certificate import Certificate
from mbqcqp.certificate._multipliers import Multipliers, shapes
from mbqcqp.control import Control, Status
from mbqcqp.design._search import Design, Search
from mbqcqp.design.results import HybridResult, RisResult
from mbqcqp.errors import NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_bit_count
from mbqcqp.formulation._samples import with_all_on
from mbqcqp.result import Result
from mbqcqp.rounders import AnnealingRounder

_Outcome = TypeVar("_Outcome", RisResult, HybridResult)


def as_bits(value: Any) -> int | None:
    return as_bit_count("bits", value, "leave it out")


@contextlib.contextmanager
def steering(effort: Any, time_limit: Any, seed: Seed, progress: Any) -> Iterator[Control]:
    """Check the options, and give the control of one design."""
    AnnealingRounder(effort=effort)
    rng, time_limit = as_generator(seed), time_limit_or_none(time_limit)
    line = progress_line() if as_flag("progress", progress) else contextlib.nullcontext()
    try:
        with line as show, one_blas_thread():
            yield Control(rng=rng, time_limit=time_limit, callback=show)
    except KeyboardInterrupt as interrupt:
        # A solve within the design leaves its own result there, which is for another problem.
        if not isinstance(getattr(interrupt, "result", None), RisResult | HybridResult):
            interrupt.result = None  # type: ignore[attr-defined]
        raise


def run_search(
    search: Search,
    finish: Callable[[Design, bool], _Outcome],
    fail: Callable[[], Exception],
) -> _Outcome:
    """``finish`` makes the result of the best design, and is told whether Ctrl-C was pressed."""
    try:
        search.run()
        if search.best is None:
            raise fail()
        return finish(search.best, False)
    except KeyboardInterrupt as interrupt:
        search.salvage()
        interrupt.result = search.best and finish(search.best, True)  # type: ignore[attr-defined]
        raise


def with_account(result: Result, control: Control, *, is_interrupted: bool = False) -> Result:
    """The result, with the status, the time and the history of the whole design."""
    status = Status.TIME_LIMIT if control.ledger.hurried else result.status
    return attrs.evolve(
        result,
        status=Status.INTERRUPTED if is_interrupted else status,
        timings={"design": control.elapsed()},
        history=tuple(control.ledger.history),
    )


def not_found(search: Search, remedy: str, certificate: Certificate) -> NoSolutionFoundError:
    if search.control.ledger.hurried:
        remedy = "The time limit ended the search; give it longer."
    failure = search.solves.failure.partition(". ")[0]
    reason = f' At some of the phases that were tried, a solve said: "{failure}".' * bool(failure)
    return NoSolutionFoundError(
        "No phases were found for which the problem is feasible, though that was not proved "
        f"impossible. {remedy}{reason}",
        certificate,
    )


def empty_certificate(formulation: Formulation) -> Certificate:
    none = Multipliers(*map(np.zeros, shapes(with_all_on(formulation))))
    return Certificate(lower_bound=0, power=math.inf, **none.as_fields())
