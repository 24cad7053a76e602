"""Tasks on their way to a worker and their outcomes on the way back, many in one pickle.

joblib's own pickling of a small problem and its result costs a third as much as solving it. Between
threads nothing is pickled, and these classes only hold their contents.
"""

import functools
import gc
import io
import pickle
import time
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from mbqcqp.batches._task import attempt
from mbqcqp.formulation import Formulation


class Parcel:
    """Calls of one function, which a worker makes one after the other."""

    def __init__(self, function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> None:
        self.function, self.calls = function, calls
        # The formulations that both sides have. A result refers to them, and holds no copy.
        self.shared: list[Formulation] = []

    def __reduce__(self) -> tuple[Any, ...]:
        self.shared = []

        def note(formulation: Formulation) -> Any:
            self.shared.append(formulation)
            return NotImplemented

        # The list comes last, so it is complete when its turn comes.
        return _arrived, (_dumps((self.function, self.calls, self.shared), note),)

    def run(self) -> "Reply":
        started = time.perf_counter()
        outcomes = [attempt(self.function, arguments) for arguments in self.calls]
        return Reply(outcomes, time.perf_counter() - started, self.shared)

    def outcomes_in(self, reply: "Reply") -> list[Any]:
        """The value or the failure of each call."""
        if isinstance(reply.outcomes, bytes):
            return _Unpickler(reply.outcomes, self.shared).load()
        return reply.outcomes


class Reply:
    """A parcel's outcomes, which stay bytes after a journey, and the seconds that they took."""

    def __init__(self, outcomes: list[Any] | bytes, seconds: float, shared: list[Any]) -> None:
        self.outcomes, self.seconds, self.shared = outcomes, seconds, shared
        self.has_travelled = isinstance(outcomes, bytes)

    def __reduce__(self) -> tuple[Any, ...]:
        _settle_worker()
        references = {id(one): (_shared, (place,)) for place, one in enumerate(self.shared)}
        pickled = _dumps(self.outcomes, lambda one: references.get(id(one), NotImplemented))
        return Reply, (pickled, self.seconds, [])


def _arrived(pickled: bytes) -> Parcel:
    function, calls, shared = pickle.loads(pickled)
    parcel = Parcel(function, calls)
    parcel.shared = shared
    return parcel


@functools.cache
def _settle_worker() -> None:
    """Hide the imported modules from the garbage collector, which joblib may run every second."""
    gc.freeze()


def _shared(place: int) -> Formulation:
    """Stands in a pickle for a shared formulation. The unpickler puts a look-up in its place."""
    raise pickle.UnpicklingError("A reply can be read only with the parcel that it answers.")


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, shared: list[Formulation]) -> None:
        super().__init__(io.BytesIO(pickled))
        self.shared = shared

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self.shared.__getitem__ if found is _shared else found


def _dumps(contents: Any, reduce_formulation: Callable[[Formulation], Any]) -> bytes:
    """As ``cloudpickle.dumps``, but quicker for the many small arrays of problems and results."""
    file = io.BytesIO()
    _Pickler(file, reduce_formulation).dump(contents)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, reduce_formulation: Callable[[Formulation], Any]) -> None:
        # The inherited table is a chain of dictionaries, in which each look-up runs Python code.
        self.dispatch_table = dict(cloudpickle.Pickler.dispatch_table)
        self.reduce_formulation = reduce_formulation
        super().__init__(file)

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray and value.dtype.kind in "bifc" and value.flags.c_contiguous:
            # An array on bytes is read-only, and one on a bytearray is writable.
            data = bytearray(value.tobytes()) if value.flags.writeable else value.tobytes()
            return np.ndarray, (value.shape, value.dtype, data)
        if kind is Formulation:
            return self.reduce_formulation(value)
        return super().reducer_override(value)
