"""Tasks on the Dask cluster that ``joblib.parallel_config`` names.

joblib's own back end never reports a future that failed, and waits for it for ever. So the tasks go
to its client directly. They travel as bytes, which leaves a task that does not pickle, or needs a
module that the workers lack, to fail alone.
"""

import asyncio
import concurrent.futures
import contextlib
import itertools
import time
from collections.abc import Callable, Generator, Hashable, Iterator
from typing import Any

import cloudpickle
import distributed

from mbqcqp.batches._failure import Failure
from mbqcqp.batches._task import Task, WorkersError, attempt

# Reaching a worker costs milliseconds, so quick tasks travel in chunks that last about this long.
_CHUNK_SECONDS = 0.2
# If a chunk kills its worker, each of its tasks is run again alone.
_LARGEST_CHUNK = 256
# One chunk runs on each thread while the next is on its way.
_CHUNKS_A_THREAD = 2
# The workers are counted at intervals of this many seconds.
_ROLL_CALL = 0.5
# Workers that died get this many times the wait for the first ones, since they start afresh.
_PATIENCE = 3

_Chunk = dict[Hashable, bytes]


def _run(payload: bytes) -> bytes:
    try:
        return cloudpickle.dumps(attempt(*cloudpickle.loads(payload)))
    except BaseException as error:  # even KeyboardInterrupt is for the caller, not for the worker
        return cloudpickle.dumps(Failure.caught(error))


def _run_chunk(payloads: list[bytes]) -> tuple[list[bytes], float]:
    started = time.perf_counter()
    return [_run(payload) for payload in payloads], time.perf_counter() - started


def _next_chunk_size(n_tasks: int, seconds: float) -> int:
    """How many tasks to send together, given how long a chunk of ``n_tasks`` has just taken."""
    fitting = int(_CHUNK_SECONDS * n_tasks / max(seconds, 1e-6))
    return max(1, min(fitting, 2 * n_tasks, _LARGEST_CHUNK))


def _unpacked(answer: bytes) -> Any:
    try:
        return cloudpickle.loads(answer)
    except Exception as error:
        return Failure.caught(error)


async def _fetched(future: distributed.Future) -> Any:
    """The value or the error. Dask's ``as_completed`` drops a future that fails while fetched."""
    try:
        return await future
    except (Exception, asyncio.CancelledError) as error:
        return error


def _unusable(error: BaseException) -> WorkersError:
    return WorkersError(
        f"The Dask cluster cannot run tasks ({type(error).__name__}: {error}). See that it is up, "
        "with the same versions of Python, mbqcqp and Dask on every machine."
    )


class _Cluster:
    """The chunks that are out, and the tasks of those that were on a worker when it died."""

    def __init__(self, backend: Any) -> None:
        self.backend, self.client = backend, backend.client
        self.n_threads = backend.effective_n_jobs(-1)  # waits for the first worker
        self.out: dict[concurrent.futures.Future[Any], tuple[distributed.Future, _Chunk]] = {}
        self.suspects: dict[Hashable, tuple[bytes, Exception]] = {}
        self.chunk_size = 1
        self.counted = self.last_seen = time.monotonic()

    def has_room(self) -> bool:
        return len(self.out) < _CHUNKS_A_THREAD * max(self.n_threads, 1)

    def submit(self, chunk: _Chunk) -> None:
        options = self.backend.submit_kwargs | {"pure": False}
        try:
            future = self.client.submit(_run_chunk, list(chunk.values()), **options)
            fetching = asyncio.run_coroutine_threadsafe(
                _fetched(future), self.client.loop.asyncio_loop
            )
        except Exception as error:
            raise _unusable(error) from error
        self.out[fetching] = future, chunk

    def collect(self) -> Iterator[tuple[Any, Any]]:
        """Wait for one chunk, and give the outcomes of its tasks."""
        done: set[concurrent.futures.Future[Any]] = set()
        while not done:
            self._count_workers()
            done = concurrent.futures.wait(self.out, _ROLL_CALL, "FIRST_COMPLETED").done
        fetching = done.pop()
        result, (_, chunk) = fetching.result(), self.out.pop(fetching)
        if isinstance(result, distributed.KilledWorker):
            self.suspects |= {key: (payload, result) for key, payload in chunk.items()}
            return
        if isinstance(result, BaseException):
            raise _unusable(result) from result
        answers, seconds = result
        self.chunk_size = _next_chunk_size(len(chunk), seconds)
        yield from zip(chunk, map(_unpacked, answers))

    def _count_workers(self) -> None:
        now = time.monotonic()
        if now - self.counted < _ROLL_CALL:
            return
        try:
            n_threads = sum(self.client.nthreads().values())
        except Exception as error:
            raise _unusable(error) from error
        if n_threads or self.n_threads:
            self.last_seen = now
        self.n_threads, self.counted = n_threads, now
        patience = _PATIENCE * (self.backend.wait_for_workers_timeout or 0)
        if 0 < patience < now - self.last_seen:
            raise WorkersError(
                f"The Dask cluster has had no worker for {patience:g} s. Start some, or wait "
                "longer with parallel_config(backend='dask', wait_for_workers_timeout=...)."
            )

    def try_suspects(self) -> Iterator[tuple[Any, Any]]:
        """Dask blames every task on a dying worker. Alone, each shows if it was the cause."""
        if len(self.suspects) > 1:
            for key in list(self.suspects):
                self.submit({key: self.suspects.pop(key)[0]})
                yield from self.collect()
                if key in self.suspects:
                    yield key, Failure(self.suspects.pop(key)[1])
        yield from ((key, Failure(error)) for key, (_, error) in self.suspects.items())

    def cancel(self) -> None:
        if self.out:
            with contextlib.suppress(Exception):  # the cluster may be gone
                self.client.cancel([future for future, _ in self.out.values()])


def outcomes(
    function: Callable[..., Any], tasks: Iterator[Task], backend: Any
) -> Generator[tuple[Any, Any], None, None]:
    """Each task's key with its value or :class:`Failure`, as they finish."""
    with backend.retrieval_context():  # frees this thread's place, if it is itself a worker's
        cluster = _Cluster(backend)
        try:
            while taken := list(itertools.islice(tasks, cluster.chunk_size)):
                chunk = {}
                for key, arguments in taken:
                    try:
                        chunk[key] = cloudpickle.dumps((function, arguments))
                    except Exception as error:
                        yield key, Failure.caught(error)
                cluster.submit(chunk)
                while not cluster.has_room():
                    yield from cluster.collect()
            while cluster.out:
                yield from cluster.collect()
            yield from cluster.try_suspects()
        finally:
            cluster.cancel()
