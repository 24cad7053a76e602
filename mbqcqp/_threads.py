"""BLAS threads: more than one slows small matrices down several times."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limiter: Any = None
_threads_before = 1


@functools.cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


def available_threads() -> int:
    """How many threads the user lets BLAS have."""
    if _holders:
        return _threads_before
    return min((pool.num_threads for pool in _pools().lib_controllers), default=1)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is global, so the last of several concurrent solves restores it."""
    global _holders, _limiter, _threads_before
    with _lock:
        if not _holders:
            _threads_before = available_threads()
            _limiter = _pools().limit(limits=1) if _threads_before > 1 else None
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders and _limiter is not None:
                _limiter.restore_original_limits()


@contextlib.contextmanager
def all_blas_threads() -> Iterator[None]:
    """Give the user's threads back for large matrices, unless another solve is running."""
    with _lock:
        limiter = _limiter if _holders == 1 else None
        if limiter is not None:
            limiter.restore_original_limits()
    try:
        yield
    finally:
        if limiter is not None:
            _pools().limit(limits=1)
