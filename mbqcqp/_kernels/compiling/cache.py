"""The folder in which machine code is kept between runs, with one file for each compiled kernel."""

import contextlib
import functools
import hashlib
import importlib.resources
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import scipy

_BLAS_BUILD = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
# The integers that SciPy's BLAS and LAPACK take, which depend on how SciPy was built.
BLAS_INTEGER = np.dtype(np.int64 if _BLAS_BUILD.get("cython blas ilp64") else np.int32)

# The package whose sources the cache follows.
PACKAGE = "mbqcqp._kernels"
# Numba's settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "CPU_FEATURES", "CPU_NAME", "ENABLE_AVX", "LOOP_VECTORIZE", "OPT")
# Names are short, because Windows allows a path only 260 characters.
_NAME_LENGTH = 12
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def cache_folder() -> Path | None:
    """The folder for these sources and surroundings, or None if nothing can be kept."""
    name = "mbqcqp-" + _short_name(repr(_surroundings()).encode() + _SOURCES)
    for place in _places():
        with contextlib.suppress(OSError):
            (place / name).mkdir(parents=True, exist_ok=True)
            with _scratch_file(place / name) as trial:
                trial.touch()
            return place / name
    return None


def read(key: str) -> bytes | None:
    """What was last written under this key, or None if it is missing or damaged."""
    if (folder := cache_folder()) is None:
        return None
    try:
        stored = (folder / _short_name(key.encode())).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """Keep the content, if the disk allows it. Other processes see all of it or none."""
    if (folder := cache_folder()) is not None:
        with contextlib.suppress(OSError), _scratch_file(folder) as scratch:
            folder.mkdir(parents=True, exist_ok=True)  # The user may have deleted it meanwhile.
            scratch.write_bytes(_checksum(key, content) + content)
            scratch.replace(folder / _short_name(key.encode()))


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _short_name(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_NAME_LENGTH]


@contextlib.contextmanager
def _scratch_file(folder: Path) -> Iterator[Path]:
    """A path that is as long as those of the kept files, and is removed after the block."""
    path = folder / _short_name(os.urandom(16))
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def _places() -> Iterator[Path]:
    settings: Any = numba.config
    if settings.CACHE_DIR:
        yield Path(settings.CACHE_DIR).absolute()
    yield Path(__file__).absolute().parents[1] / "__pycache__"
    import platformdirs  # Most installations never get this far.

    with contextlib.suppress(RuntimeError):  # An account may have no home folder.
        yield platformdirs.user_cache_path("mbqcqp", appauthor=False, opinion=False).expanduser()


def _surroundings() -> list[Any]:
    """All that the machine code depends on, apart from the kernels' sources."""
    llvm = llvmlite.binding
    found = [sys.version, numba.__version__, llvmlite.__version__, np.__version__, BLAS_INTEGER]
    found += [llvm.get_process_triple(), llvm.get_host_cpu_name()]
    found += [getattr(numba.config, name, None) for name in _SETTINGS]
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system.
        found.append(llvm.get_host_cpu_features().flatten())
    if getattr(sys, "frozen", False):  # Such a program has its modules inside its executable.
        found.append(os.stat(sys.executable).st_mtime_ns)
    return found


def _sources(folder: Any) -> Iterator[bytes]:
    """The contents of all modules below a folder, which may lie inside a zip file."""
    for entry in sorted(folder.iterdir() if folder.is_dir() else [], key=lambda one: one.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.name != "__pycache__":
            yield from _sources(entry)


# The sources are read along with their import, since an upgrade may replace them later.
_SOURCES = hashlib.sha256(b"".join(_sources(importlib.resources.files(PACKAGE)))).digest()
