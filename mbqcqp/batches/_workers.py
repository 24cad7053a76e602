"""Tasks on any workers, where one failure costs one task."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from mbqcqp._support.progress import progress_bar
from mbqcqp._support.validation import as_integer
from mbqcqp.batches._failure import Failure
from mbqcqp.batches._streams import standard_streams
from mbqcqp.batches._task import Task


def check_workers(n_jobs: Any) -> None:
    """Refuse a number of workers, or an enclosing ``parallel_config``, that cannot work."""
    import joblib

    if n_jobs is not None and as_integer("n_jobs", n_jobs) == 0:
        raise ValueError("n_jobs is 0. Give the number of workers, or -1 for one a core.")
    backend, _ = joblib.parallel.get_active_backend()
    if not backend.supports_return_generator and not _is_a(backend, "SequentialBackend"):
        raise ValueError(
            f"joblib's {type(backend).__name__} cannot hand back results as they finish, which "
            "batches and studies need. In parallel_config, choose the backend 'loky' (the "
            "default), 'threading' or 'dask'."
        )


def _is_a(backend: Any, name: str) -> bool:
    """By name, since joblib keeps some of the classes in private modules."""
    return any(kind.__name__ == name for kind in type(backend).__mro__)


def _outcomes(
    function: Callable[..., Any], tasks: Iterator[Task], n_jobs: int | None
) -> Generator[tuple[Any, Any], None, None]:
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    if _is_a(backend, "DaskDistributedBackend"):
        from mbqcqp.batches import _dask

        return _dask.outcomes(function, tasks, backend)
    from mbqcqp.batches import _joblib

    count = None if n_jobs is None else as_integer("n_jobs", n_jobs)
    return _joblib.outcomes(function, tasks, count)


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[Task],
    store: Callable[[Any, Any], None],
    *,
    n_jobs: int | None,
    progress: bool | None,
    total: int,
    done: int = 0,
    label: str | None = None,
) -> None:
    """For each (key, arguments), pass ``store`` the key and the value or exception, as it comes.

    Tasks are taken only as workers become free, so there may be any number of them.
    """
    with (
        progress_bar(shown=progress, total=total, initial=done, desc=label, unit="solve") as bar,
        standard_streams(),
        contextlib.closing(_outcomes(function, iter(tasks), n_jobs)) as outcomes,
    ):
        for key, outcome in outcomes:
            if isinstance(outcome, Failure):
                outcome = outcome.error
                if not isinstance(outcome, Exception):
                    raise outcome
            store(key, outcome)
            bar.update()
