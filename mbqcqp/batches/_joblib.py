"""Tasks on joblib's processes or threads."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import Any

import joblib

from mbqcqp.batches._failure import Failure
from mbqcqp.batches._parcels import Parcel, Reply
from mbqcqp.batches._task import Task, WorkersError, next_chunk_size


class _Abandoned(BaseException):
    pass


def _numbered(number: int, parcel: Parcel) -> tuple[int, Reply]:
    return number, parcel.run()


def _pool(n_jobs: int | None, return_as: str = "list") -> Any:
    return joblib.Parallel(n_jobs=n_jobs, return_as=return_as, batch_size=1, max_nbytes=None)


def _run_alone(parcel: Parcel, n_jobs: int | None) -> Any:
    (reply,) = _pool(n_jobs)([joblib.delayed(Parcel.run)(parcel)])
    return parcel.outcomes_in(reply)[0]


def _try_suspect(parcel: Parcel, n_jobs: int | None) -> Any:
    try:
        return _run_alone(parcel, n_jobs)
    except Exception as error:
        failure = Failure(error)
    try:
        _run_alone(Parcel(int, [()]), n_jobs)
    except Exception as error:
        raise WorkersError(
            f"joblib's workers cannot run even an empty task ({type(error).__name__}: {error}). "
            "See that they can import mbqcqp, or use n_jobs=1."
        ) from error
    return failure


def outcomes(
    function: Callable[..., Any], tasks: Iterator[Task], n_jobs: int | None
) -> Generator[tuple[Any, Any], None, None]:
    """Each task's key with its value or :class:`Failure`, as they finish."""
    in_flight: dict[int, tuple[list[Hashable], Parcel]] = {}
    numbers, chunk_size = itertools.count(), 1

    def calls() -> Iterator[Any]:
        while chunk := list(itertools.islice(tasks, chunk_size)):
            number, parcel = next(numbers), Parcel(function, [call for _, call in chunk])
            in_flight[number] = [key for key, _ in chunk], parcel
            yield joblib.delayed(_numbered)(number, parcel)

    while True:
        parallel, finished = _pool(n_jobs, "generator_unordered"), None
        try:
            finished = parallel(calls())
            for number, reply in finished:
                keys, parcel = in_flight[number]
                values = parcel.outcomes_in(reply)
                del in_flight[number]
                if reply.has_travelled:  # Within one process, each outcome is handed over at once.
                    chunk_size = next_chunk_size(len(keys), reply.seconds)
                yield from zip(keys, values)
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
        for number in list(in_flight):
            keys, parcel = in_flight.pop(number)
            for key, arguments in zip(keys, parcel.calls):
                yield key, _try_suspect(Parcel(function, [arguments]), n_jobs)
