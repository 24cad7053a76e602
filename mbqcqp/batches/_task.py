"""What a worker does with one task."""

from collections.abc import Callable, Hashable
from typing import Any

from mbqcqp._support.threads import one_blas_thread
from mbqcqp.batches._failure import Failure
from mbqcqp.errors import SolverError

# A key, and the arguments of a call.
Task = tuple[Hashable, tuple[Any, ...]]


class WorkersError(SolverError):
    """The workers can run no task at all, so none of the tasks is to blame."""


def attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The value of the call, or a :class:`Failure`."""
    with one_blas_thread(pinned=True):
        try:
            return function(*arguments)
        except Exception as error:
            return Failure.caught(error)
