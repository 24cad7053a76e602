"""On the very first run, a second process compiles the polish, which this one needs last.

Numba compiles one function at a time in a process. The two meet only in the kernels' cache, so if
the second fails or is late, this one compiles what it lacks.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mbqcqp.formulation import Formulation
from mbqcqp.rounders import polish


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    process = None
    with contextlib.suppress(OSError):
        process = _start()
    try:
        yield
    finally:
        if process is not None:
            process.kill()
            process.wait()


def _start() -> subprocess.Popen[bytes] | None:
    from mbqcqp._kernels.compiling import cache_folder  # it loads Numba

    folder = cache_folder()
    if folder is None or any(folder.iterdir()):
        return None
    import joblib

    if joblib.cpu_count() < 2 or not sys.executable or getattr(sys, "frozen", False):
        return None
    # The process must import this very copy of the package, which may lie in a zip file.
    paths = [str(Path(__file__).absolute().parents[2]), os.environ.get("PYTHONPATH", "")]
    settings = {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "NUMBA_CACHE_DIR": str(folder.parent),
    }
    return subprocess.Popen(
        [sys.executable, "-m", __name__],
        cwd=folder,
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _polish_once() -> None:
    channels = np.array([[1, 1j], [1, 2], [1j, 0]])
    polish(Formulation(demands=channels, n_slots=1), channels[:1] + 1)


if __name__ == "__main__":
    _polish_once()
