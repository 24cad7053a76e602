"""Ctrl-C at the two moments when it would otherwise end in a traceback."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Raise KeyboardInterrupt after the block. Within an import it can turn into any error."""
    received = []
    with _handled_by(lambda *_: received.append(True)):
        yield
    if received:
        raise KeyboardInterrupt


def start_workers(n_jobs: int) -> None:
    """Start joblib's processes deaf to Ctrl-C, which a terminal sends to all of them.

    They inherit that from this process, which goes on to reuse them and ends them on Ctrl-C.
    """
    import joblib

    from mbqcqp.batches._streams import standard_streams

    pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator", max_nbytes=None)
    with standard_streams(), _handled_by(signal.SIG_IGN):
        started = pool([joblib.delayed(int)()])
    list(started)


@contextlib.contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
