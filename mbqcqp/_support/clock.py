"""A clock that stands still while kernels load or compile, so that time limits leave that out."""

import contextlib
import logging  # noqa: F401  (see the order of the locks below)
import os
import threading
import time
from collections.abc import Iterator

_lock = threading.RLock()
# The seconds lost so far, and the reading at which the clock stands, if it does.
_state: tuple[float, float | None] = (0.0, None)

# A fork waits for the end of a pause. The child would otherwise inherit a standing clock, and the
# locks of a compiler or an import that no thread is left to release. A fork takes the locks that
# were registered last first, so a paused thread can still take that of the logging module.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def now() -> float:
    lost, standing = _state
    return time.perf_counter() - lost if standing is None else standing


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Stop the clock for all threads, and let only one of them into such a block at a time."""
    global _state
    with _lock:
        lost, standing = _state
        try:
            _state = (lost, now())
            yield
        finally:
            if standing is None:
                _state = (time.perf_counter() - now(), None)
