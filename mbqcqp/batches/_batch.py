"""Many problems, one solver."""

import os
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from mbqcqp._support.validation import Seed, as_generator, list_some
from mbqcqp.batches._asking import ask, check_solver, objective_for_beams, serves, split
from mbqcqp.batches._calls import is_function
from mbqcqp.batches._failure import Failure
from mbqcqp.batches._task import WorkersError
from mbqcqp.batches._workers import check_workers, run_tasks
from mbqcqp.errors import SolverError
from mbqcqp.evaluation import evaluate
from mbqcqp.formulation import Formulation
from mbqcqp.objectives.objective import Objective, as_objective
from mbqcqp.problems import Problem
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome
from mbqcqp.solver import Solver

# Seeds below this are exact as doubles, so they survive JSON and MATLAB.
SEED_LIMIT = 2**53


class AnySolver(Protocol):
    def solve(self, problem: Any, *, seed: int) -> Result: ...


class BatchError(SolverError):
    """Some problems of a batch failed. All the others were solved, and are kept here.

    Attributes
    ----------
    results : list of Result or None
        One entry a problem, in order, with None where it failed.
    errors : dict
        The exception of each failed problem, by its position.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problems = [mb.TwoSlotProblem([[1.0, 1.0]], antenna_limit=limit) for limit in (1, 0.1)]
    >>> try:
    ...     results = mb.solve_many(problems, seed=0)
    ... except mb.BatchError as error:
    ...     results, errors = error.results, error.errors
    >>> results
    [Result(...), None]
    >>> errors
    {1: InfeasibleError(...)}
    """

    def __init__(self, results: list[Result | None], errors: dict[int, Exception]) -> None:
        first = min(errors)
        super().__init__(
            f"{len(errors)} of {len(results)} problems failed: problem {list_some(errors)}. The "
            f"other results are in this error's results. Problem {first} raised "
            f"{type(errors[first]).__name__}: {errors[first]}"
        )
        self.results = results
        self.errors = errors

    def __reduce__(self) -> tuple[Any, ...]:
        failures = {index: Failure(error) for index, error in self.errors.items()}
        others = {name: value for name, value in vars(self).items() if name != "errors"}
        return _unpickled, (type(self), self.results, failures), others


def _unpickled(kind: type, results: list[Result | None], failures: dict[int, Failure]) -> Any:
    return kind(results, {index: failure.error for index, failure in failures.items()})


def solve_many(
    problems: Iterable[Problem | Formulation],
    *,
    objective: Objective | None = None,
    solver: AnySolver | Callable[..., Any] | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> list[Result | Any]:
    """Solve every problem, on any number of workers, and return the results in order.

    Each solve has one BLAS thread and a seed of its own, so the results do not depend on the
    workers, unless a time limit cuts a search short.

    Parameters
    ----------
    problems : iterable of Problem or Formulation
        The problems to solve, which may differ in size and kind.
    objective : Objective, optional
        What is wanted, by default the least power. It is passed to the solver's ``solve``, and
        judges the beams of a function.
    solver : optional
        Any object with a method ``solve(problem, seed=)``, by default ``Solver()``, or a function
        of the problem. A function also gets ``seed``, ``objective`` and the problem's ``channels``,
        if it has arguments of those names. If it returns beams, or a result for another objective,
        the list holds their :class:`Evaluation`.
    seed : int or numpy.random.Generator, optional
        Problem i is solved with the seed ``default_rng(seed).integers(2**53, size=i + 1)[i]``.
    n_jobs : int, optional
        The number of worker processes, or -1 for one on each core. By default it is one, or what
        an enclosing ``joblib.parallel_config`` says, which is also how to run on Dask.
    progress : bool, optional
        Whether to show a progress bar on standard error. By default, if that is a terminal.
    checkpoint : str or Path, optional
        A folder in which each result is saved as it finishes. The same call then solves only the
        problems that have no result there.

    Raises
    ------
    ValueError
        If ``checkpoint`` holds anything else, such as a batch of other problems or settings. It is
        left as it is.
    BatchError
        If any problem failed, once all have been tried. It holds the other results.
    KeyboardInterrupt
        On Ctrl-C. Its ``results``, also named ``result``, has one entry a problem, in order: the
        result, or None if there is none yet.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problems = [mb.TwoSlotProblem([[gain, 0]]) for gain in (1, 2)]
    >>> [round(result.power, 6) for result in mb.solve_many(problems, seed=0)]
    [1.0, 0.25]
    """
    numbers = isinstance(problems, np.ndarray) and problems.dtype != object
    if numbers or isinstance(problems, str) or not isinstance(problems, Iterable):
        raise TypeError(
            f"problems must be a list of problems, got {type(problems).__name__}. Make one as in "
            "[MultiSlotProblem(channels, n_slots=2) for channels in realizations]."
        )
    solver = Solver() if solver is None else solver
    objective = None if objective is None else as_objective(objective)
    check_solver("solver", solver, objective)
    check_workers(n_jobs)
    rng = as_generator(seed)
    results: list[Any] = []
    errors: dict[int, Exception] = {}

    def store(index: int, outcome: Any) -> None:
        (errors if isinstance(outcome, Exception) else results)[index] = outcome

    try:
        problems = list(problems)
        results += [None] * len(problems)
        seeds = rng.integers(SEED_LIMIT, size=len(problems)).tolist()
        calls = [(solver, problem, own, objective) for problem, own in zip(problems, seeds)]
        if checkpoint is None:
            tasks = enumerate(calls)
            run_tasks(_solve, tasks, store, n_jobs=n_jobs, progress=progress, total=len(calls))
        else:
            from mbqcqp.batches._checkpoint import Checkpoint  # it loads the file formats

            # Without a seed any seeds will do, so the batch resumes with new ones.
            is_plain = seed is None or isinstance(seed, int | np.integer)
            named = seed if is_plain else f"a generator that draws {seeds[:1]}"
            Checkpoint(checkpoint, problems, solver=solver, objective=objective, seed=named).run(
                _solve,
                calls,
                store,
                n_jobs=n_jobs,
                progress=progress,
                judge=lambda index, **kept: evaluate(
                    problems[index], objective=objective_for_beams(solver, objective), **kept
                ),
            )
    except KeyboardInterrupt as interrupt:
        vars(interrupt).update(results=results, result=results)
        raise
    except WorkersError as error:
        errors = {i: error for i, result in enumerate(results) if result is None} | errors
    if errors:
        raise BatchError(results, dict(sorted(errors.items()))) from errors[min(errors)]
    return results


def _solve(solver: Any, problem: Any, seed: int, objective: Objective | None) -> Any:
    answer = ask(solver, problem, seed, objective, {"channels": getattr(problem, "channels", None)})
    if not is_function(solver):
        return answer
    own, answer = split(answer)
    if answer is None:
        raise SolverError("The solver returned None.")
    if isinstance(answer, Outcome):
        if serves(answer, objective):
            return answer
        own = answer.formulation
    for_beams = objective_for_beams(solver, objective)
    return evaluate(problem if own is None else own, answer, objective=for_beams)
