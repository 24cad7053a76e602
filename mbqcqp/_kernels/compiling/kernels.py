"""The decorators that make kernels and their parts, and the compiling that happens on first use."""

import contextlib
import functools
import logging
import signal
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numba.extending

from mbqcqp._kernels.compiling import cache, internals
from mbqcqp._kernels.compiling.arguments import call_on_copies, describe, need_copies, standard
from mbqcqp._support.clock import paused

_log = logging.getLogger("mbqcqp")
_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])

# The key by which a call finds its machine code.
_key_of: Callable[..., Hashable] = internals.fingerprinter() if internals.IS_KNOWN else describe
# Dividing by zero gives infinity or NaN, and raises nothing.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}


class kernel(Generic[_Arguments, _Value]):
    """A function that Python calls, with positional arguments only.

    It is compiled once for each combination of dtypes and dimensions that its arrays come in. An
    array that is read-only or not in C order is copied in and out on every call, which is slow.
    """

    def __init__(self, function: Callable[_Arguments, _Value]) -> None:
        self.__doc__ = function.__doc__
        self._function = function
        self._by_signature: dict[Hashable, Callable[..., _Value]] = {}
        self._by_key: dict[Hashable, Callable[..., _Value]] = {}

    def __call__(self, *arguments: _Arguments.args, **_: _Arguments.kwargs) -> _Value:
        key = _key_of(arguments)
        if key not in self._by_key:
            self._by_key[key] = self._prepare(arguments)
        return self._by_key[key](*arguments)

    def _prepare(self, arguments: tuple[Any, ...]) -> Callable[..., _Value]:
        examples = standard(self._function, arguments)
        signature = describe(examples)
        with paused(), _deferring_ctrl_c():
            if signature not in self._by_signature:
                self._by_signature[signature] = _load(self._function, examples)
        compiled = self._by_signature[signature]
        if need_copies(arguments):
            return functools.partial(call_on_copies, compiled, self._function)
        return compiled


class _Part:
    """Numba gets to see a part only when it compiles a caller, which most runs never do."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function, self.options = function, options

    @functools.cached_property
    def compiled(self) -> Any:
        if internals.IS_KNOWN:
            return internals.unbuilt_part(self.function, self.options)
        return numba.njit(**self.options)(self.function)


@numba.extending.typeof_impl.register(_Part)
def _type_of_part(value: _Part, _: Any) -> Any:
    return numba.typeof(value.compiled)


def part(function: _Function, *, reordering: bool = False, inline: bool = False) -> _Function:
    """A function that only kernels call. With ``reordering`` its sums may be vectorised."""
    options = {"fastmath": {"reassoc", "contract"} if reordering else False, "forceinline": inline}
    return cast(_Function, _Part(function, _OPTIONS | options))


def inlined(function: _Function) -> _Function:
    """A part whose call would cost more than its work."""
    return part(function, inline=True)


def instructions(typer: Callable[..., Any]) -> Any:
    """A function for kernels that is written in LLVM's own terms."""
    return numba.extending.intrinsic(typer)


def _load(function: Callable[..., Any], examples: tuple[Any, ...]) -> Callable[..., Any]:
    """The machine code for such arguments, from the cache or else newly compiled."""
    # The cache would not notice a change to a kernel from outside its package.
    folder = cache.cache_folder() if function.__module__.startswith(cache.PACKAGE) else None
    if not internals.IS_KNOWN:
        return _load_by_numba(function, examples, folder)
    # Numba's own types would make a key too, but finding them takes as long as the loading.
    key = f"{function.__module__}.{function.__qualname__}{describe(examples)}"
    if folder and (stored := cache.read(key)) is not None:
        return internals.from_bytes(stored)
    compiled = _dispatcher(function, **internals.OPTIONS)
    _announce()
    machine_code = compiled.compile(tuple(map(numba.typeof, examples)))
    if folder and (stored := internals.to_bytes(compiled)) is not None:
        cache.write(key, stored)
    return machine_code


def _load_by_numba(
    function: Callable[..., Any], examples: tuple[Any, ...], folder: Path | None
) -> Callable[..., Any]:
    """The same through Numba's own cache, which is slower but needs none of its private members.

    That cache misses changes to a kernel's parts, so it is put in the folder for these sources.
    """
    if folder and Path(function.__code__.co_filename).is_file():
        is_first = not any(folder.iterdir())
        settings: Any = numba.config
        usual, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
        try:
            compiled = _dispatcher(function, cache=True)
        finally:
            settings.CACHE_DIR = usual
    else:
        is_first, compiled = True, _dispatcher(function)
    if is_first:
        _announce()
    return compiled.compile(tuple(map(numba.typeof, examples)))


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    if getattr(numba.config, "DISABLE_JIT", False):
        raise RuntimeError(
            "mbqcqp cannot compile its kernels while NUMBA_DISABLE_JIT is set, and they cannot run "
            "as plain Python. Unset NUMBA_DISABLE_JIT."
        )
    return numba.njit(nogil=True, **_OPTIONS, **options)(function)


@functools.cache
def _announce() -> None:
    later = "The result is kept for later runs."
    if cache.cache_folder() is None:
        later = "Set NUMBA_CACHE_DIR to a writable folder to keep the result."
    _log.warning("mbqcqp is compiling its kernels, which takes some seconds. %s", later)


@contextlib.contextmanager
def _deferring_ctrl_c() -> Iterator[None]:
    """LLVM calls back into Python, where KeyboardInterrupt would be lost or spoil the code."""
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
