"""A grid of sizes and parameters, random channels and several solvers."""

import itertools
import logging
import math
import operator
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_array, as_count, as_scalar, list_some
from mbqcqp.batches._asking import check_solver
from mbqcqp.batches._batch import SEED_LIMIT, AnySolver
from mbqcqp.batches._calls import (
    bound_in,
    defaults_of,
    is_function,
    taken_by_objective,
    taken_by_problem,
    unbound,
)
from mbqcqp.batches._fingerprint import checksum, code_marks, describe
from mbqcqp.batches._workers import check_workers, run_tasks
from mbqcqp.formulation import Formulation
from mbqcqp.objectives.objective import Objective, as_objective
from mbqcqp.problems import MultiSlotProblem, Problem
from mbqcqp.problems.problem import formulation_of
from mbqcqp.solver import Solver
from mbqcqp.studies._channels import Rayleigh
from mbqcqp.studies._measuring import failure, measure
from mbqcqp.studies._metrics import FAILED, Metrics, as_metrics
from mbqcqp.studies._parameters import as_parameters, check_used, describe_values
from mbqcqp.tables._columns import METRIC, SIZES, Row, axes_of
from mbqcqp.tables._store import append, open_to_resume

_log = logging.getLogger("mbqcqp")

# A running study keeps one byte a row.
_MAX_ROWS = 10**9
# Channels and solvers draw from separate streams of the study's seed.
_CHANNEL_STREAM, _SOLVER_STREAM = 0, 1
# The paper's number of slots.
_DEFAULT_SLOTS = 2

# A position on each axis of the grid: users, antennas, slots, and then each parameter.
Cell = tuple[int, ...]


def _sizes(name: str, value: Any) -> tuple[int, ...]:
    if hasattr(value, "shape"):
        value = as_array(name, value).ravel().tolist()
    several = isinstance(value, Iterable) and not isinstance(value, str)
    sizes = [as_count(name, size) for size in (value if several else [value])]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"{name} must name at least one size, and each once, got {value!r}.")
    return tuple(sizes)


def _solvers(value: Any) -> dict[str, Any]:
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
    """A Monte Carlo study, which runs every solver on the same draws in every cell of a grid.

    Parameters
    ----------
    n_users, n_antennas, n_slots : int or list of int
        The sizes to try. Each combination of them is a cell of the grid. Without ``n_slots``,
        the study passes 2 to ``problem``. If ``problem`` has no such argument, it keeps its own.
    n_draws : int
        The number of channel draws in each cell. A draw depends on ``seed``, the channel model,
        its number and the users and antennas alone, so cells that differ in the slots or in a
        parameter share their channels.
    channels : optional
        The channel model. It is :class:`Rayleigh` (the default), :class:`Rician`,
        :class:`LineOfSight`, or any object with a method ``draw(n_users, n_antennas, seed=)``.
    solvers : dict, optional
        The solvers to compare, by name. The default is ``{"default": Solver()}``. Each has a
        method ``solve(problem, seed=)``, or is a function of the problem. A function also gets
        ``seed``, ``objective``, the drawn ``channels`` and any parameter, if it names them. It
        returns beams, which :func:`~mbqcqp.evaluate` judges, or a result of any kind, or None.
        If it designs the channels, it returns the pair of its own problem and its answer.
    problem : callable
        This makes each problem, and is called as ``problem(channels, n_slots=n_slots)``, with
        the parameters that it takes. Set other options with ``functools.partial``.
    parameters : dict, optional
        More axes of the grid, such as ``{"snr_db": [0, 5, 10]}``. Each is an argument of
        ``problem``, ``objective`` or another function, and a column of the table.
    objective : Objective or callable, optional
        What is wanted, by default the least power. To sweep it, give a class or a function that
        makes one from the sizes and parameters that it names, such as :class:`~mbqcqp.SumRate` with
        the parameter ``power_budget``. The table then has the columns ``value`` and ``bound``.
    metrics : dict, optional
        More columns, such as ``{"peak": lambda result: result.slot_powers.max()}``. Each is a
        function of a result, or of the :class:`~mbqcqp.Evaluation` of a function's beams, and
        returns one number or several. It also gets what a solver's function gets, the study's
        ``problem``, and the ``design`` that the result is part of, if it names them.
    seed : int
        This fixes the channels and the solvers' seeds.

    Warns
    -----
    UserWarning
        If ``problem`` is bound to another ``n_slots``, ignores the study's, or changes it.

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
    solvers: Mapping[str, Any]
    problem: Callable[..., Problem | Formulation]
    seed: int
    parameters: Mapping[str, tuple[Any, ...]]
    objective: Objective | Callable[..., Objective] | None
    metrics: Metrics

    def __init__(
        self,
        *,
        n_users: int | Iterable[int],
        n_antennas: int | Iterable[int],
        n_slots: int | Iterable[int] | None = None,
        n_draws: int,
        channels: Any = None,
        solvers: Mapping[str, AnySolver | Callable[..., Any]] | None = None,
        problem: Callable[..., Problem | Formulation] = MultiSlotProblem,
        parameters: Mapping[str, Iterable[Any]] | None = None,
        objective: Objective | Callable[..., Objective] | None = None,
        metrics: Metrics | None = None,
        seed: int = 0,
    ) -> None:
        channels = Rayleigh() if channels is None else channels
        if isinstance(channels, type) or not callable(getattr(channels, "draw", None)):
            raise TypeError(
                f"channels must be a channel model such as Rayleigh(), got {type(channels)}. For "
                "channels that you have already, use solve_many."
            )
        if not callable(problem):
            raise TypeError(
                f"problem must be a function of the channels, or a class, got {problem!r}. Set "
                "options with functools.partial."
            )
        axes = {} if parameters is None else as_parameters(parameters)
        self.__attrs_init__(  # type: ignore[attr-defined]
            _sizes("n_users", n_users),
            _sizes("n_antennas", n_antennas),
            _sizes("n_slots", _DEFAULT_SLOTS if n_slots is None else n_slots),
            as_count("n_draws", n_draws),
            channels,
            {"default": Solver()} if solvers is None else _solvers(solvers),
            problem,
            as_count("seed", seed, least=0),
            axes,
            objective,
            {} if metrics is None else as_metrics(metrics, axes),
        )
        check_used(self.parameters, problem, objective, self._functions().values())
        n_rows = math.prod(map(len, self._axes())) * self.n_draws * len(self.solvers)
        if n_rows > _MAX_ROWS:
            raise ValueError(
                f"The study has {n_rows:,} rows; the limit is {_MAX_ROWS:,}. Split it."
            )
        self._settle_slots(is_given=n_slots is not None)
        for cell in self._cells() if objective is not None else ():
            for name, solver in self.solvers.items():
                check_solver(f"solvers[{name!r}]", solver, self._objective(cell))

    def instance(
        self, n_users: int, n_antennas: int, n_slots: int, draw: int, **parameters: Any
    ) -> Problem | Formulation:
        """The problem behind a row of the table, to solve again or to look into.

        Give each parameter of the study that ``problem`` takes, by name.
        """
        for name in parameters.keys() - self.parameters.keys():
            raise TypeError(f"{name!r} is no parameter of this study. Leave it out.")
        for name in (
            taken_by_problem(self.problem, dict(self.parameters)).keys() - parameters.keys()
        ):
            raise TypeError(f"The study varies {name!r}. Give its value too, as {name}=value.")
        n_users, n_antennas = as_count("n_users", n_users), as_count("n_antennas", n_antennas)
        channels = self._draw(n_users, n_antennas, as_count("draw", draw, least=0))
        values = taken_by_problem(self.problem, {"n_slots": n_slots, **parameters})
        return self.problem(channels, **values)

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

        Warns
        -----
        UserWarning
            If another version of mbqcqp has written to the file.
        """
        run_study(self, Path(path), n_jobs, progress, None)

    def _axes(self) -> tuple[tuple[Any, ...], ...]:
        return self.n_users, self.n_antennas, self.n_slots, *self.parameters.values()

    def _cells(self) -> Iterator[Cell]:
        return itertools.product(*(range(len(axis)) for axis in self._axes()))

    def _values(self, cell: Cell) -> tuple[tuple[int, int, int], dict[str, Any]]:
        """A cell's users, antennas and slots, and its parameters."""
        n_users, n_antennas, n_slots, *values = map(operator.getitem, self._axes(), cell)
        return (n_users, n_antennas, n_slots), dict(zip(self.parameters, values))

    def _objective(self, cell: Cell) -> Objective | None:
        if self.objective is None or isinstance(self.objective, Objective):
            return self.objective
        sizes, values = self._values(cell)
        offered = dict(zip(SIZES, sizes)) | values
        taken = taken_by_objective(self.objective, offered) if callable(self.objective) else {}
        return as_objective(self.objective(**taken) if taken else self.objective)

    def _functions(self) -> dict[str, Callable[..., Any]]:
        """The user's functions that ask for values by name, other than ``problem``."""
        named = {**self.solvers, **{METRIC + name: one for name, one in self.metrics.items()}}
        return {name: one for name, one in named.items() if is_function(one)}

    def _settings(self) -> dict[str, Any]:
        fields: dict[str, Any] = attrs.asdict(self, recurse=False) | {"parameters": {}}
        # What is not used is left out, so that the file is as earlier releases wrote it.
        unused = [name for name in ("parameters", "metrics") if not fields[name]]
        unused += ["objective"] * (self.objective is None)
        settings = describe({name: one for name, one in fields.items() if name not in unused})
        if self.parameters:
            settings["parameters"] = {
                name: describe_values(values) for name, values in self.parameters.items()
            }
        if functions := self._functions():
            settings["code"] = code_marks(functions)
        if callable(self.objective):
            settings["objective"] = [describe(self._objective(cell)) for cell in self._cells()]
        # The checksums notice edited code in a problem or channel model, which names do not.
        settings["first_problem"] = {
            str((*self._values(cell)[0], *cell[3:])): checksum(self._first_problem(cell))
            for cell in self._cells()
        }
        return dict(settings)

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _draw(self, n_users: int, n_antennas: int, draw: int) -> Any:
        rng = self._rng(_CHANNEL_STREAM, n_users, n_antennas, draw)
        return self.channels.draw(n_users, n_antennas, seed=rng)

    def _first_problem(self, cell: Cell) -> Formulation:
        sizes, values = self._values(cell)
        try:
            return formulation_of(self.instance(*sizes, 0, **values))
        except (TypeError, ValueError) as error:
            names = "".join(f", {name}=" for name in taken_by_problem(self.problem, values))
            where = "".join(f", {name} = {value!r}" for name, value in values.items())
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"problem(channels, n_slots={names}) fails for (users, antennas, slots) = "
                f"{sizes}{where}: {error}"
            ) from error

    def _settle_slots(self, *, is_given: bool) -> None:
        """Make every cell's first problem, and speak up if it and the study disagree on slots."""
        pairs = {
            (self._values(cell)[0][2], self._first_problem(cell).n_slots) for cell in self._cells()
        }
        made = sorted({actual for _, actual in pairs})
        if not (is_given or taken_by_problem(self.problem, {"n_slots": None})) and len(made) == 1:
            object.__setattr__(self, "n_slots", tuple(made))
            return
        own = bound_in(self.problem).get("n_slots")
        if own is None and not is_given and not isinstance(unbound(self.problem), type):
            own = defaults_of(self.problem).get("n_slots")
        asked, actual = next(((a, b) for a, b in sorted(pairs) if a != b), (None, None))
        origin = "" if is_given else ", which is its default"
        if asked is not None:
            message = (
                f"The study has n_slots={asked}{origin}, but problem makes a problem with "
                f"n_slots={actual}, so the column n_slots will be wrong. Give the study "
                f"n_slots={actual}, or let problem use the n_slots that it is passed."
            )
        elif own is not None and [as_scalar(own)] != made:
            message = (
                f"problem has n_slots={own}, but the study replaces that with its own "
                f"n_slots={list_some(self.n_slots)}{origin}. To keep it, give the study "
                f"n_slots={own}."
            )
        else:
            return
        warnings.warn(message, stacklevel=4)

    def _missing(self, done: Array) -> Iterator[tuple[Cell, int, str, int]]:
        """Draw by draw, so that a study stopped early has covered every cell alike."""
        for draw in range(self.n_draws):
            for *cell, column in np.argwhere(~done[..., draw, :]).tolist():
                sizes = self._values(tuple(cell))[0]
                seed = int(self._rng(_SOLVER_STREAM, *sizes, draw).integers(SEED_LIMIT))
                yield tuple(cell), draw, list(self.solvers)[column], seed


def run_study(
    study: Study, path: Path, n_jobs: int | None, progress: bool | None, label: str | None
) -> None:
    """:meth:`Study.run`, with a label for the progress bar."""
    check_workers(n_jobs)
    failures, first_error, settings = 0, "", study._settings()
    axes = axes_of(settings)
    with open_to_resume(path, settings) as (file, done):

        def store(key: tuple[Any, ...], outcome: Row | Exception) -> None:
            nonlocal failures, first_error
            row = {name: axes[name][position] for name, position in zip(axes, key[0])}
            row |= dict(zip(("draw", "solver", "seed"), key[1:]))
            row |= failure(outcome, None) if isinstance(outcome, Exception) else outcome
            append(file, row)
            if row["status"] == "error" or row["error"].startswith(FAILED):
                failures, first_error = failures + 1, first_error or row["error"]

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
        _log.warning(
            "%d rows have a failed solve or metric; see the column 'error' of %s. The first was %s",
            failures,
            path,
            first_error,
        )


def _measure(study: Study, cell: Cell, draw: int, solver: str, seed: int) -> Row:
    sizes, values = study._values(cell)
    problem = study.instance(*sizes, draw, **values)
    if any("channels" in defaults_of(function) for function in study._functions().values()):
        values = values | {"channels": study._draw(*sizes[:2], draw)}
    return measure(
        study.solvers[solver], problem, seed, study._objective(cell), values, study.metrics
    )
