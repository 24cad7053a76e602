"""What a worker does with one task, and how many tasks it is given at a time."""

from collections.abc import Callable, Hashable
from typing import Any

from mbqcqp._support.threads import one_blas_thread
from mbqcqp.batches._failure import Failure
from mbqcqp.errors import SolverError

# A key, and the arguments of a call.
Task = tuple[Hashable, tuple[Any, ...]]

# Reaching a worker costs milliseconds, so quick tasks travel in chunks that last about this long.
_CHUNK_SECONDS = 0.2
# If a chunk kills its worker, each of its tasks is run again alone.
_LARGEST_CHUNK = 256


class WorkersError(SolverError):
    """The workers can run no task at all, so none of the tasks is to blame."""


def attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The value of the call, or a :class:`Failure`."""
    with one_blas_thread(pinned=True):
        try:
            return function(*arguments)
        except Exception as error:
            return Failure.caught(error)


def next_chunk_size(n_tasks: int, seconds: float) -> int:
    """How many tasks to send together, given how long a chunk of ``n_tasks`` has just taken."""
    fitting = int(_CHUNK_SECONDS * n_tasks / max(seconds, 1e-6))
    return max(1, min(fitting, 2 * n_tasks, _LARGEST_CHUNK))
