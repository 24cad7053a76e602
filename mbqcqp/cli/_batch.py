"""Every realization of a file. Each is saved as it finishes, and a failure costs only its own."""

import argparse
import itertools
import math
import os
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from mbqcqp._support.validation import Array, list_some
from mbqcqp.batches._asking import ask
from mbqcqp.batches._batch import SEED_LIMIT
from mbqcqp.batches._checkpoint import Checkpoint
from mbqcqp.batches._workers import run_tasks
from mbqcqp.cli import _interrupts, _objective, _outputs, _quiet, _report
from mbqcqp.cli._arguments.solve import RATE_OBJECTIVES
from mbqcqp.cli._channels import Channels, index_text
from mbqcqp.cli._console import Exit, complain, show, show_json, warn
from mbqcqp.cli._method import Method
from mbqcqp.cli._problem import ProblemMaker
from mbqcqp.cli._wording import reworded
from mbqcqp.formulation import Formulation
from mbqcqp.io import ReachableUsers
from mbqcqp.problems._outline import outline
from mbqcqp.result._formula import demand_formula, rate_formula
from mbqcqp.result._summary import line, name_skipped
from mbqcqp.result.outcome import Outcome

# More distinct errors than this would bury the report; --json has them all.
_ERRORS_SHOWN = 5
# The table's columns: the key in a realization's record, its heading and its format.
_COLUMNS = (
    ("common_margin_db", "Common margin (dB)", ".2f"),
    ("common_margin_bound_db", "At most (dB)", ".2f"),
    ("value", "Value", ".6g"),
    ("upper_bound", "Upper bound", ".6g"),
    ("power_dbm", "Power (dBm)", ".2f"),
    ("power", "Power", ".7g"),
    ("lower_bound", "Lower bound", ".7g"),
    ("ratio", "Ratio", ".5f"),
)


class Batch:
    def __init__(
        self,
        options: argparse.Namespace,
        channels: Channels,
        make_problem: ProblemMaker,
        files: list[list[_outputs.Output]],
        pictures: list[_outputs.Output],
    ) -> None:
        self.options, self.channels, self.files = options, channels, files
        self.make_problem, self.pictures = make_problem, pictures
        self.drawn: list[str] = []
        self.checkpoint: Checkpoint | None = None
        # The outputs that an earlier run with the same checkpoint wrote.
        self.earlier: set[str] = set()
        # The seeds of solve_many, so that the command and the library give the same results.
        seeds = np.random.default_rng(options.seed).integers(SEED_LIMIT, size=len(files)).tolist()
        self.records: list[dict[str, Any]] = [
            {"index": index, "seed": seed, "status": "not_solved", "files": []}
            for index, seed in zip(channels.indices, seeds)
        ]
        self.ratios = [math.inf] * len(files)
        self.failures: set[Exit] = set()
        # The indices of the realizations, by whom they lack.
        self.skipped: dict[str, list[str]] = defaultdict(list)

    def run(self, solver: Method, inputs: list[str]) -> Exit:
        if self.options.checkpoint is not None:
            self._open_checkpoint(solver)
        outputs = itertools.chain(*self.files, self.pictures)
        _outputs.check(self._new(outputs), inputs, overwrite=self.options.overwrite)
        formulation = self._first_valid()
        try:
            with _quiet.standard_output_guarded(), tempfile.TemporaryDirectory() as warned:
                self._solve_all(solver, warned)
        except KeyboardInterrupt:
            self.failures.add(Exit.INTERRUPTED)
        self._draw()
        if self.options.json:
            show_json(self._document(formulation))
        else:
            show(self._text(formulation))
        return self._conclude()

    def _open_checkpoint(self, solver: Method) -> None:
        named = [*self.options.output, *(picture.path for picture in self.pictures)]
        self.checkpoint = checkpoint = Checkpoint(
            self.options.checkpoint,
            map(self._problem_or_channels, self.channels.realizations),
            solver=solver,
            seed=self.options.seed,
            outputs=[os.path.abspath(name) for name in named],
        )
        if checkpoint.is_new or self.options.overwrite:
            return
        is_own = [os.path.abspath(name) in checkpoint.header["outputs"] for name in named]
        for position, files in enumerate(self.files):
            if checkpoint.holds(position):
                own = itertools.compress([*files, *self.pictures], is_own)
                self.earlier.update(output.path for output in own if os.path.exists(output.path))

    def _problem_or_channels(self, channels: Array) -> Formulation | Array:
        try:
            return self.make_problem(channels)
        except (ValueError, TypeError):  # That realization will fail alone.
            return channels

    def _new(self, outputs: Iterable[_outputs.Output]) -> list[_outputs.Output]:
        return [output for output in outputs if output.path not in self.earlier]

    def _solve_all(self, solver: Method, warned: str) -> None:
        calls = [
            (solver, self.make_problem, realization, record["seed"], warned)
            for realization, record in zip(self.channels.realizations, self.records)
        ]
        n_jobs = min(self.options.jobs, len(calls))
        _interrupts.start_workers(n_jobs)
        if self.checkpoint is None:
            tasks = enumerate(calls)
            run_tasks(_solve, tasks, self._store, n_jobs=n_jobs, progress=None, total=len(calls))
        else:
            self.checkpoint.run(_solve, calls, self._store, n_jobs=n_jobs, progress=None)

    def _first_valid(self) -> Formulation:
        """If no realization makes a problem, the options are at fault, and one error will do."""
        errors: list[Exception] = []
        for realization in self.channels.realizations:
            try:
                return self.make_problem(realization)
            except (ValueError, TypeError) as error:
                errors = errors or [error]
        raise reworded(errors[0], self._reachable(0)) from errors[0]

    def _reachable(self, position: int) -> ReachableUsers | None:
        try:
            return self.make_problem.reachable(self.channels.realizations[position])
        except ValueError:  # nobody is left, which fails that realization alone
            return None

    def _store(self, position: int, outcome: Outcome | Exception) -> None:
        record, reachable = self.records[position], self._reachable(position)
        if reachable is not None and len(reachable.skipped):
            self.skipped[name_skipped(reachable.skipped)].append(index_text(record["index"]))
        if isinstance(outcome, Exception):
            error = reworded(outcome, reachable)
            self.failures.add(error.status)
            record.update(status="failed", error=str(error))
            return
        outcome = _report.numbered(outcome, reachable)
        files = self.files[position]
        stored, self.ratios[position] = (
            _objective.for_programs(outcome, self.options),
            outcome.ratio,
        )
        new, errors = _outputs.write(stored, self._new(files), overwrite=self.options.overwrite)
        written = [file.path for file in files if file.path in new or file.path in self.earlier]
        if self.options.json:
            figures = _report.document(stored, skips=self.options.skip_unreachable)
        else:  # the table needs no arrays, so a long batch need not hold them
            figures = _report.figures(outcome, outcome._readings)
        record.update(figures, status=outcome.status.value, files=written)
        if errors:
            self.failures.add(Exit.FAILURE)
            record["error"] = " ".join(errors)

    def _draw(self) -> None:
        if math.isinf(min(self.ratios)):
            return
        self.drawn, errors = _outputs.write(
            [ratio if math.isfinite(ratio) else None for ratio in self.ratios],
            self.pictures,
            # An earlier run's picture lacks the realizations that were solved since.
            overwrite=self.options.overwrite or not self._new(self.pictures),
        )
        for error in errors:
            self.failures.add(Exit.FAILURE)
            complain(f"error: {error}")

    def _solved(self) -> list[dict[str, Any]]:
        return [record for record in self.records if "power" in record]

    def _document(self, formulation: Formulation) -> dict[str, Any]:
        keys = ("value", "bound", "power", "lower_bound", "ratio")
        return {
            **_report.sizes(formulation),
            "n_realizations": len(self.records),
            "n_solved": len(self._solved()),
            **{key: [record.get(key) for record in self.records] for key in keys},
            "seed": self.options.seed,
            "files": self.drawn,
            "realizations": self.records,
        }

    def _text(self, formulation: Formulation) -> str:
        solved = self._solved()
        lines = [
            line("Channels", self.channels.description),
            line("Problem", outline(formulation)),
            line("Rate", rate_formula(formulation))
            if self.options.objective in RATE_OBJECTIVES and not self.options.keep_targets
            else line("Served when", demand_formula(formulation)),
        ]
        count = f"{len(solved)} of {len(self.records)} realizations"
        if not solved:
            return "\n".join([*lines, line("Solved", count)])
        ratios = [record["ratio"] for record in solved]
        name = _objective.ratio_name(self.options).lower().replace("/", "over")
        quality = f"{name} {statistics.fmean(ratios):.5f} on average"
        lines += [
            "",
            self._table(solved[0], formulation),
            "",
            line("Solved", f"{count}; {quality}, {max(ratios):.5f} at worst"),
        ]
        if written := self.drawn + [path for record in solved for path in record["files"]]:
            lines.append(line("Saved", list_some(written, 3)))
        return "\n".join(lines)

    def _table(self, sample: dict[str, Any], formulation: Formulation) -> str:
        columns = [column for column in _COLUMNS if sample.get(column[0]) is not None]
        if "rates" not in sample:  # The other objectives' values have columns of their own.
            columns = [column for column in columns if column[0] != "value"]
        name, unit = _report.objective(formulation)
        unit = f" ({unit})" if unit else ""
        headings = {"power": name + unit, "lower_bound": f"Lower bound{unit}"}
        rows = [["Index", *(headings.get(key, heading) for key, heading, _ in columns), "Status"]]
        for record in self.records:
            if record["status"] != "not_solved":
                cells = [format(record[k], spec) if k in record else "-" for k, _, spec in columns]
                rows.append([index_text(record["index"]), *cells, record["status"]])
        return _report.table(rows)

    def _conclude(self) -> Exit:
        for users in list(self.skipped)[:_ERRORS_SHOWN]:
            warn(f"index {list_some(self.skipped[users])}: Skipped {users}.")
        if len(self.skipped) > _ERRORS_SHOWN:
            warn("Users were skipped in more realizations, which --json lists.")
        indices = defaultdict(list)
        for record in self.records:
            if "error" in record:
                indices[record["error"]].append(index_text(record["index"]))
        for error in list(indices)[:_ERRORS_SHOWN]:
            complain(f"error: index {list_some(indices[error])}: {error}")
        if len(indices) > _ERRORS_SHOWN:
            complain(f"{len(indices) - _ERRORS_SHOWN} more errors, which --json lists.")
        if Exit.INTERRUPTED in self.failures:
            count = f"{len(self._solved())} of {len(self.records)} realizations"
            hint = "" if self.checkpoint is None else "; run the same command again to resume"
            complain(f"interrupted after {count}{hint}")
            return Exit.INTERRUPTED
        # Mixed failures get the least specific status among them.
        return min(self.failures, default=Exit.OK)


def _solve(
    solver: Method, make_problem: ProblemMaker, channels: Array, seed: int, warned: str
) -> Any:
    with _quiet.warning_once(warned):
        problem, reachable = make_problem(channels), make_problem.reachable(channels)
        return ask(solver.without_skipped(problem, reachable), problem, seed)
