"""BLAS threads: more than one slows small matrices down.

Some builds have one limit for the process, which the last of several concurrent solves restores.
Others, such as MKL, have one for each thread, which that thread alone can restore.
"""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import attrs
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

# Builds that cannot use threads, such as CVXOPT's: their count is not the user's wish.
_SERIAL = ("disabled", "sequential")


@attrs.define(eq=False)
class _Limit:
    """The thread count of one BLAS library."""

    get: Callable[[], int]
    set: Callable[[int], object]
    is_shared: bool | None = None  # by all threads; unknown until the count is first lowered

    def lower(self) -> None:
        if self.is_shared is None:
            # It depends on the build, the system and threadpoolctl's version, so try it out.
            other = threading.Thread(target=self.set, args=(1,))
            other.start()
            other.join()
            self.is_shared = self.get() == 1
        self.set(1)


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.allowed = 0  # the answer of available_threads within a block, and 0 outside
        self.lowered: dict[_Limit, int] = {}


_lock = threading.Lock()
_this_thread = _ThisThread()
_holders: set[int] = set()
# The counts to give back to the limits that all threads share.
_lowered: dict[_Limit, int] = {}

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def _limit_of(library: Any) -> _Limit:
    """OpenBLAS is called directly: threadpoolctl ignores other threads while one holds a limit."""
    names = []
    if library.internal_api == "openblas":
        names = [
            (f"{prefix}openblas_get_num_threads{end}", f"{prefix}openblas_set_num_threads{end}")
            for prefix, end in itertools.product(("", "scipy_"), ("", "64_", "_64"))
        ]
        if library.threading_layer == "openmp":
            names.insert(0, ("omp_get_max_threads", "omp_set_num_threads"))
    for getter, setter in names:
        if hasattr(library.dynlib, getter) and hasattr(library.dynlib, setter):
            return _Limit(getattr(library.dynlib, getter), getattr(library.dynlib, setter))
    return _Limit(library.get_num_threads, library.set_num_threads)


@functools.cache
def _limits() -> list[_Limit]:
    return [
        _limit_of(library)
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
        if getattr(library, "threading_layer", None) not in _SERIAL and library.num_threads
    ]


def _threads_by_environment() -> int:
    """For a BLAS that threadpoolctl cannot see, such as Apple's Accelerate."""
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        count = os.environ.get(name, "").partition(",")[0].strip()
        if count.isdecimal() and int(count):
            return int(count)
    return os.cpu_count() or 1  # Importing joblib for this would slow every first solve on a Mac.


def _counts() -> dict[_Limit, int]:
    return {limit: limit.get() for limit in _limits()}


def _allowed_threads(counts: dict[_Limit, int]) -> int:
    wishes = [max(count, _lowered.get(limit, 1)) for limit, count in counts.items()]
    return min(wishes) if wishes else _threads_by_environment()


def available_threads() -> int:
    """How many threads a solve may use: as many as the user lets BLAS have."""
    if _this_thread.allowed:
        return _this_thread.allowed
    with _lock:
        return _allowed_threads(_counts())


def _hold() -> int:
    with _lock:
        allowed = _allowed_threads(counts := _counts())
        _holders.add(threading.get_ident())
        for limit, count in counts.items():
            if count > 1:
                try:
                    limit.lower()
                finally:
                    (_lowered if limit.is_shared else _this_thread.lowered)[limit] = count
        return allowed


def _restore(lowered: dict[_Limit, int]) -> None:
    for limit, count in lowered.items():
        if limit.get() == 1:  # or else the user has set another limit meanwhile
            limit.set(count)
    lowered.clear()


def _release() -> None:
    with _lock:
        _holders.discard(threading.get_ident())
        _restore(_this_thread.lowered)
        if not _holders:
            _restore(_lowered)


@contextlib.contextmanager
def one_blas_thread(*, pinned: bool = False) -> Iterator[None]:
    """Keep BLAS on one thread. A thread that a stage starts must enter a block of its own.

    With ``pinned``, as in a batch's worker, no stage starts threads either.
    """
    outer = _this_thread.allowed
    try:
        allowed = outer or _hold()
        _this_thread.allowed = 1 if pinned else allowed
        yield
    finally:
        _this_thread.allowed = outer
        if not outer:
            _release()


def map_on_threads(function: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
    """The function's values, in order, on as many threads as a solve may use."""
    n_threads = 1 if len(items) < 2 else min(len(items), available_threads())
    if n_threads == 1:
        return [function(item) for item in items]

    def run(item: _Item) -> _Value:
        with one_blas_thread():
            return function(item)

    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(run, items))
    finally:  # After Ctrl-C the caller must not wait for the threads, but tell them to stop.
        pool.shutdown(wait=False, cancel_futures=True)
