"""How functions become kernels, and where their machine code is kept."""

import functools
import hashlib
import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numba.core.compiler
import numba.extending
import numpy as np
import scipy
from numba.misc.appdirs import AppDirs

from mbqcqp._support.clock import paused

_settings: Any = numba.config
_log = logging.getLogger("mbqcqp")
_lock = threading.RLock()
_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])

_BLAS_BUILD = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
# The integers that SciPy's BLAS and LAPACK take, which depend on how SciPy was built.
BLAS_INTEGER = np.dtype(np.int64 if _BLAS_BUILD.get("cython blas ilp64") else np.int32)

# Without Numba's reference counts, a view of an array costs nothing.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "no_rewrites": True,
}


class _PartCompiler(numba.core.compiler.Compiler):
    """Leaves a part as LLVM's source, for the kernel that links it to optimise and build.

    Numba would do both again at every level of calls, which triples the time to compile. This
    reaches into Numba, so it steps aside in a release whose hooks have other names.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx
        library = context.codegen().create_library("part")
        skipped = (
            "_optimize_functions",
            "_optimize_final_module",
            "_finalize_final_module",
            "_finalized",
        )
        if all(hasattr(library, name) for name in skipped) and hasattr(context, "get_executable"):
            library._optimize_functions = library._optimize_final_module = lambda *_: None
            library._finalize_final_module = lambda: setattr(library, "_finalized", True)
            self.state.library, self.state.targetctx = library, context.subtarget()
            self.state.targetctx.get_executable = lambda *_: [].clear  # any built-in of its own


def part(function: _Function, *, reordering: bool = False, inline: bool = False) -> _Function:
    """A function that only kernels call. With ``reordering`` its sums may be vectorised."""
    options: dict[str, Any] = _OPTIONS | {
        "fastmath": {"reassoc", "contract"} if reordering else False,
        "forceinline": inline,
        "no_cpython_wrapper": True,
        "pipeline_class": _PartCompiler,
    }
    compiled: Any = numba.njit(**options)(function)
    # Numba would compile it anew for each constant that it is called with.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda types, named: resolve(
        [numba.types.unliteral(type_) for type_ in types], named
    )
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """A part whose call would cost more than its work."""
    return part(function, inline=True)


def instructions(typer: Callable[..., Any]) -> Any:
    """A function for kernels that is written in LLVM's own terms."""
    return numba.extending.intrinsic(typer)


def _places() -> Iterator[Path]:
    if _settings.CACHE_DIR:
        yield Path(_settings.CACHE_DIR)
    yield Path(__file__).parent / "__pycache__"
    yield Path(AppDirs(appname="mbqcqp", appauthor=False).user_cache_dir)


@functools.cache
def cache_folder() -> Path | None:
    """Named after all the sources, since Numba misses changes to a kernel's parts."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    processor = numba.core.registry.cpu_target.target_context.codegen().magic_tuple()
    versions = (
        f"{numba.__version__} {sys.version} {processor} {BLAS_INTEGER} {Path(__file__).parent}"
    )
    name = f"mbqcqp-{hashlib.sha256(sources + os.fsencode(versions)).hexdigest()[:12]}"
    for place in _places():
        with suppress(OSError):
            (place / name).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=place / name):
                return place / name
    return None


@functools.cache
def _announce() -> None:
    later = "The result is kept for later runs."
    if cache_folder() is None:
        later = "Set NUMBA_CACHE_DIR to a writable folder to keep the result."
    _log.warning("mbqcqp is compiling its kernels, which takes some seconds. %s", later)


@contextmanager
def _deferring_ctrl_c() -> Iterator[None]:
    """LLVM calls back into Python, where KeyboardInterrupt would be lost or spoil the cache."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    pressed: list[Any] = []
    signal.signal(signal.SIGINT, lambda *details: pressed.append(details))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(*pressed[0])


def _in_c_order(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_in_c_order, value))
    return (
        np.require(value, requirements=["C", "W", "A"]) if isinstance(value, np.ndarray) else value
    )


def _load(function: Callable[..., Any], variant: str, arguments: tuple[Any, ...]) -> Any:
    types = tuple(numba.typeof(argument) for argument in _in_c_order(arguments))
    compiled, root = numba.njit(nogil=True, **_OPTIONS)(function), cache_folder()
    # Numba numbers the entries of one folder, and two processes could take the same number.
    module = function.__module__.rpartition(".")[2]
    folder = root and root / f"{module}-{function.__name__}-{variant}"
    if folder is None or not any(folder.glob("*/*.nbc")):
        _announce()
    if folder is not None:
        setting, _settings.CACHE_DIR = _settings.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            _settings.CACHE_DIR = setting
    try:
        compiled.compile(types)
    except Exception:
        if folder is None:
            raise
        if not compiled.signatures:  # the cache is damaged, and not merely on a full disk
            for entry in folder.glob("*/*.nb?"):
                entry.unlink(missing_ok=True)
            compiled.compile(types)
    compiled.disable_compile()
    return compiled


class kernel(Generic[_Arguments, _Value]):
    """A function that Python calls. It is compiled for the dtype of its first array.

    Arrays that it writes to must be in C order. Others are copied if they are not.
    """

    def __init__(self, function: Callable[_Arguments, _Value]) -> None:
        self.__doc__ = function.__doc__
        self._function = function
        self._compiled: dict[np.dtype, Any] = {}

    def __call__(self, *arguments: _Arguments.args, **_: _Arguments.kwargs) -> _Value:
        first: Any = arguments[0]
        dtype = (first[0] if isinstance(first, tuple) else first).dtype
        if dtype not in self._compiled:
            with paused(), _lock, _deferring_ctrl_c():
                if dtype not in self._compiled:
                    self._compiled[dtype] = _load(self._function, dtype.name, arguments)
        try:
            return self._compiled[dtype](*arguments)
        except TypeError:
            return self._compiled[dtype](*_in_c_order(arguments))
