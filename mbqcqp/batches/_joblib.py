"""Tasks on joblib's processes or threads. joblib sends quick tasks in chunks."""

import contextlib
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import Any

import joblib
from joblib.externals.loky import process_executor

from mbqcqp.batches._failure import Failure
from mbqcqp.batches._task import Task, WorkersError, attempt

# joblib replaces a worker, and warns of a leak, once it has grown by 300 MB since its first task.
# Loading Numba and compiling take more than that, and no option sets the limit.
_ALLOWED_GROWTH = 2 * 10**9


class _Abandoned(BaseException):
    pass


def _run(function: Callable[..., Any], key: Hashable, arguments: tuple[Any, ...]) -> Any:
    process_executor._MAX_MEMORY_LEAK_SIZE = _ALLOWED_GROWTH
    return key, attempt(function, arguments)


def _pool(n_jobs: int | None, return_as: str = "list") -> Any:
    return joblib.Parallel(n_jobs=n_jobs, return_as=return_as, max_nbytes=None)


def _try_alone(function: Callable[..., Any], task: Task, n_jobs: int | None) -> Any:
    try:
        return _pool(n_jobs)([joblib.delayed(_run)(function, *task)])[0]
    except Exception as error:
        failure = Failure(error)
    try:
        _pool(n_jobs)([joblib.delayed(_run)(int, None, ())])
    except Exception as error:
        raise WorkersError(
            f"joblib's workers cannot run even an empty task ({type(error).__name__}: {error}). "
            "See that they can import mbqcqp, or use n_jobs=1."
        ) from error
    return task[0], failure


def outcomes(
    function: Callable[..., Any], tasks: Iterator[Task], n_jobs: int | None
) -> Generator[tuple[Any, Any], None, None]:
    """Each task's key with its value or :class:`Failure`, as they finish."""
    in_flight: dict[Hashable, tuple[Any, ...]] = {}

    def calls() -> Iterator[Any]:
        for key, arguments in tasks:
            in_flight[key] = arguments
            yield joblib.delayed(_run)(function, key, arguments)

    while True:
        finished = None
        try:
            finished = _pool(n_jobs, "generator_unordered")(calls())
            for key, outcome in finished:
                del in_flight[key]
                yield key, outcome
            return
        except Exception:
            if not in_flight:
                raise
        finally:
            if finished is not None:
                # Closing it would make joblib warn of the tasks that it cancels.
                with contextlib.suppress(_Abandoned):
                    finished.throw(_Abandoned())

        # A worker died, or something did not pickle. Alone, each suspect shows if it was the cause.
        for key in list(in_flight):
            yield _try_alone(function, (key, in_flight.pop(key)), n_jobs)
