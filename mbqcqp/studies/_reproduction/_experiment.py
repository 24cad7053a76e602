"""The paper's experiment, as studies."""

import importlib.util
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import attrs
import numpy as np

from mbqcqp._support.validation import Array, as_count
from mbqcqp.batches._workers import check_workers
from mbqcqp.exact import ExactSolver
from mbqcqp.relaxations import PicosSDPRelaxation
from mbqcqp.relaxations.picos_sdp import require_picos
from mbqcqp.rounders import GaussianRounder
from mbqcqp.solver import Solver
from mbqcqp.studies._channels import Rayleigh
from mbqcqp.studies._reproduction import _report
from mbqcqp.studies._study import Study, run_study
from mbqcqp.tables._store import read_table

_log = logging.getLogger("mbqcqp")

Field = Literal["real", "complex"]

_USERS, _ANTENNAS, _TRIALS = (5, 10, 15), (4, 6, 8), 1000
# The paper's numbers of the table, the scatter plot and the histogram.
_NUMBERS: dict[Field, tuple[int, int, int]] = {"real": (3, 1, 2), "complex": (4, 3, 4)}


@attrs.frozen(kw_only=True)
class Plan:
    n_draws: int
    # How many of those draws the exact solver gets, by field and number of users.
    n_exact: Mapping[Field, tuple[int, int, int]]
    exact: ExactSolver


# The exact solver takes seconds on the larger complex draws, so it gets fewer of them.
FULL = Plan(
    n_draws=300,
    n_exact={"real": (300, 300, 300), "complex": (300, 200, 75)},
    exact=ExactSolver(gap=1e-3, time_limit=10),
)
QUICK = Plan(
    n_draws=10,
    n_exact={"real": (10, 10, 10), "complex": (10, 3, 1)},
    exact=ExactSolver(gap=1e-2, time_limit=2),
)


def reproduce(
    folder: str | os.PathLike[str],
    *,
    quick: bool = False,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[Path]:
    """Repeat the paper's experiment, and set the default solver and the optimum beside it.

    It writes ``table3`` and ``table4``, each as ``.rst`` and ``.csv``, ``run.rst`` on how they were
    made, and ``figure1.png`` to ``figure4.png`` if Matplotlib is installed. Every solve is stored
    under ``rows``, so calling it again resumes.

    Parameters
    ----------
    folder : str or Path
        Where to write. Files of the same names from anything but this run are never replaced.
    quick : bool
        10 draws a cell in place of 300, and a looser gap for the optimum.
    seed : int
        Fixes the channels and the trials.
    n_jobs, progress
        As for :func:`~mbqcqp.solve_many`.

    Returns
    -------
    list of Path
        The tables and figures. The ``.rst`` files read well as plain text.

    Examples
    --------
    >>> from mbqcqp.studies import reproduce
    >>> paths = reproduce("paper", quick=True)  # doctest: +SKIP
    """
    seed = as_count("seed", seed, least=0)
    return run_plan(QUICK if quick else FULL, Path(folder), seed, n_jobs, progress)


def _studies(plan: Plan, field: Field, seed: int) -> dict[str, Study]:
    paper = Solver(relaxation=PicosSDPRelaxation(), rounder=GaussianRounder(n_samples=_TRIALS))
    both = Study(
        n_users=_USERS,
        n_antennas=_ANTENNAS,
        n_draws=plan.n_draws,
        channels=Rayleigh(field=field),
        solvers={"paper": paper, "default": Solver()},
        seed=seed,
    )
    return {field: both} | {
        f"{field}-exact-{n_users}": attrs.evolve(
            both, n_users=n_users, n_draws=n_draws, solvers={"exact": plan.exact}
        )
        for n_users, n_draws in zip(_USERS, plan.n_exact[field])
    }


def _refuse_to_replace(folder: Path) -> None:
    if (folder / "rows" / "real.jsonl").exists():  # whose header then says if it is this run's
        return
    tables = [f"table{number}.{suffix}" for number in (3, 4) for suffix in ("rst", "csv")]
    for name in ("run.rst", *tables, *(f"figure{number}.png" for number in range(1, 5))):
        if os.path.lexists(folder / name):
            raise FileExistsError(
                f"{folder / name} exists, and there are no rows beside it to resume from. Remove "
                "it, or choose another folder."
            )


def run_plan(
    plan: Plan, folder: Path, seed: int, n_jobs: int | None, progress: bool | None
) -> list[Path]:
    check_workers(n_jobs)
    require_picos()
    studies = {field: _studies(plan, field, seed) for field in _NUMBERS}
    _refuse_to_replace(folder)
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        _log.warning("The figures need Matplotlib. Install it and run this again to add them.")

    tables: dict[str, Array] = {}
    for field, parts in studies.items():
        for name, study in parts.items():
            run_study(study, folder / "rows" / f"{name}.jsonl", n_jobs, progress, name)
        tables[field] = np.concatenate([read_table(folder / "rows" / f"{n}.jsonl") for n in parts])

    cells = {field: _report.summarise(field, table) for field, table in tables.items()}
    texts = {}
    for field, (number, _, _) in _NUMBERS.items():
        texts[f"table{number}.rst"] = _report.as_rst(f"Table {number}, {field}", cells[field])
        texts[f"table{number}.csv"] = _report.as_csv(cells[field])
    texts["run.rst"] = _report.about(tables, cells, plan.exact, seed)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    paths = [folder / name for name in texts]

    if can_plot:
        for field, (_, *numbers) in _NUMBERS.items():
            for number, figure in zip(numbers, _report.figures(field, tables[field])):
                paths.append(folder / f"figure{number}.png")
                figure.savefig(paths[-1])
    return paths
