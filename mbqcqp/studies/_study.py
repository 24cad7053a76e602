"""A grid of sizes, random channels and several solvers."""

import itertools
import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_array, as_count
from mbqcqp.batches._batch import SEED_LIMIT, AnySolver
from mbqcqp.batches._workers import check_solver, check_workers, run_tasks, solve_one
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.problems import MultiSlotProblem, Problem
from mbqcqp.problems.problem import formulation_of
from mbqcqp.solver import Solver
from mbqcqp.studies._channels import Rayleigh
from mbqcqp.studies._settings import checksum, describe
from mbqcqp.studies._store import Row, append, open_to_resume

_log = logging.getLogger("mbqcqp")

# A running study keeps one byte a row.
_MAX_ROWS = 10**9
# Channels and solvers draw from separate streams of the study's seed.
_CHANNEL_STREAM, _SOLVER_STREAM = 0, 1


def _sizes(name: str, value: Any) -> tuple[int, ...]:
    if hasattr(value, "shape"):
        value = as_array(name, value).ravel().tolist()
    several = isinstance(value, Iterable) and not isinstance(value, str)
    sizes = [as_count(name, size) for size in (value if several else [value])]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"{name} must name at least one size, and each once, got {value!r}.")
    return tuple(sizes)


def _solvers(value: Any) -> dict[str, AnySolver]:
    if not isinstance(value, Mapping) or not value or not all(isinstance(k, str) for k in value):
        raise TypeError(
            f"solvers must map names to solvers, as in {{'default': Solver()}}, got {value!r}."
        )
    for name, solver in value.items():
        check_solver(f"solvers[{name!r}]", solver)
    return dict(value)


@open_to_subclasses
@attrs.frozen(init=False)
class Study:
    """A Monte Carlo study, which runs every solver on the same draws at every size.

    Parameters
    ----------
    n_users, n_antennas, n_slots : int or list of int
        The sizes to try. Each combination of them is a cell of the grid.
    n_draws : int
        The number of channel draws in each cell. A draw depends on ``seed``, the channel model,
        its number and the users and antennas alone, so cells that differ in the slots share their
        channels.
    channels : optional
        The channel model. It is :class:`Rayleigh` (the default), :class:`Rician`,
        :class:`LineOfSight`, or any object with a method ``draw(n_users, n_antennas, seed=)``.
    solvers : dict, optional
        The solvers to compare, by name. The default is ``{"default": Solver()}``.
    problem : callable
        This makes each problem, and is called as ``problem(channels, n_slots=n_slots)``. Set
        options with ``functools.partial``.
    seed : int
        This fixes the channels and the solvers' seeds.

    Examples
    --------
    >>> import tempfile
    >>> from mbqcqp.studies import Rician, Study, read_table
    >>> study = Study(n_users=[3, 5], n_antennas=2, n_draws=2, channels=Rician(k_factor=5))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study.run(f"{folder}/rows.jsonl")
    ...     read_table(f"{folder}/rows.jsonl")["n_users"]
    array([3, 3, 5, 5])
    """

    n_users: tuple[int, ...]
    n_antennas: tuple[int, ...]
    n_slots: tuple[int, ...]
    n_draws: int
    channels: Any
    solvers: Mapping[str, AnySolver]
    problem: Callable[..., Problem | Formulation]
    seed: int

    def __init__(
        self,
        *,
        n_users: int | Iterable[int],
        n_antennas: int | Iterable[int],
        n_slots: int | Iterable[int] = 2,
        n_draws: int,
        channels: Any = None,
        solvers: Mapping[str, AnySolver] | None = None,
        problem: Callable[..., Problem | Formulation] = MultiSlotProblem,
        seed: int = 0,
    ) -> None:
        channels = Rayleigh() if channels is None else channels
        if isinstance(channels, type) or not callable(getattr(channels, "draw", None)):
            raise TypeError(
                f"channels must be a channel model such as Rayleigh(), got {type(channels)}. For "
                "channels that you have already, use solve_many."
            )
        self.__attrs_init__(  # type: ignore[attr-defined]
            _sizes("n_users", n_users),
            _sizes("n_antennas", n_antennas),
            _sizes("n_slots", n_slots),
            as_count("n_draws", n_draws),
            channels,
            {"default": Solver()} if solvers is None else _solvers(solvers),
            problem,
            as_count("seed", seed, least=0),
        )
        n_rows = math.prod(map(len, self._axes())) * self.n_draws * len(self.solvers)
        if n_rows > _MAX_ROWS:
            raise ValueError(
                f"The study has {n_rows:,} rows; the limit is {_MAX_ROWS:,}. Split it."
            )
        self._settings()  # fails now if a cell's problem cannot be made

    def instance(
        self, n_users: int, n_antennas: int, n_slots: int, draw: int
    ) -> Problem | Formulation:
        """The problem behind a row of the table, to solve again or to look into."""
        n_users, n_antennas = as_count("n_users", n_users), as_count("n_antennas", n_antennas)
        rng = self._rng(_CHANNEL_STREAM, n_users, n_antennas, as_count("draw", draw, least=0))
        return self.problem(self.channels.draw(n_users, n_antennas, seed=rng), n_slots=n_slots)

    def run(
        self,
        path: str | os.PathLike[str],
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        """Solve what the file still lacks, and store each row as it finishes.

        A solve that fails gets a row that says so. :func:`read_table` reads the file.

        Parameters
        ----------
        path : str or Path
            A new file, or one that this study has written to before.
        n_jobs, progress
            As for :func:`~mbqcqp.solve_many`. The rows do not depend on them.

        Raises
        ------
        ValueError
            If the file holds anything else, such as a study with other settings. It is left as it
            is.
        """
        run_study(self, Path(path), n_jobs, progress, None)

    def _axes(self) -> tuple[tuple[int, ...], ...]:
        return self.n_users, self.n_antennas, self.n_slots

    def _settings(self) -> dict[str, Any]:
        # The checksums notice edited code in a problem or channel model, which names do not.
        first = {str(cell): self._checksum(*cell) for cell in itertools.product(*self._axes())}
        return {**describe(attrs.asdict(self, recurse=False)), "first_problem": first}

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _checksum(self, n_users: int, n_antennas: int, n_slots: int) -> str:
        cell = n_users, n_antennas, n_slots
        try:
            return checksum(formulation_of(self.instance(*cell, 0)))
        except (TypeError, ValueError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"problem(channels, n_slots=) fails for (users, antennas, slots) = {cell}: {error}"
            ) from error

    def _missing(self, done: Array) -> Iterator[tuple[Any, ...]]:
        """Draw by draw, so that a study stopped early has covered every cell alike."""
        for draw in range(self.n_draws):
            for *indices, column in np.argwhere(~done[..., draw, :]):
                cell = [axis[index] for axis, index in zip(self._axes(), indices)]
                seed = int(self._rng(_SOLVER_STREAM, *cell, draw).integers(SEED_LIMIT))
                yield *cell, draw, list(self.solvers)[column], seed


def run_study(
    study: Study, path: Path, n_jobs: int | None, progress: bool | None, label: str | None
) -> None:
    """:meth:`Study.run`, with a label for the progress bar."""
    check_workers(n_jobs)
    failures = 0
    with open_to_resume(path, study._settings()) as (file, done):

        def store(key: tuple[Any, ...], outcome: Row | Exception) -> None:
            nonlocal failures
            names = ("n_users", "n_antennas", "n_slots", "draw", "solver", "seed")
            row = dict(zip(names, key))
            row |= _failure(outcome, None) if isinstance(outcome, Exception) else outcome
            append(file, row)
            failures += row["status"] == "error"

        run_tasks(
            _measure,
            ((key, (study, *key)) for key in study._missing(done)),
            store,
            n_jobs=n_jobs,
            progress=progress,
            total=done.size,
            done=int(np.count_nonzero(done)),
            label=label,
        )
    if failures:
        _log.warning("%d solves failed; see the column 'error' of %s.", failures, path)


def _failure(error: Exception, seconds: float | None) -> Row:
    status, bound = "error", None
    if isinstance(error, InfeasibleError):
        status = "infeasible"
    elif isinstance(error, NoSolutionFoundError):
        status, bound = "no_solution", error.lower_bound
    message = f"{type(error).__name__}: {error}"
    return {
        "status": status,
        "power": None,
        "lower_bound": bound,
        "seconds": seconds,
        "error": message,
    }


def _measure(
    study: Study, n_users: int, n_antennas: int, n_slots: int, draw: int, solver: str, seed: int
) -> Row:
    problem = study.instance(n_users, n_antennas, n_slots, draw)
    started = time.perf_counter()
    try:
        result = solve_one(study.solvers[solver], problem, seed)
    except Exception as error:
        return _failure(error, time.perf_counter() - started)
    return {
        "status": result.status.value,
        "power": result.power,
        "lower_bound": result.certificate.lower_bound,
        "seconds": time.perf_counter() - started,
        "error": "",
    }
