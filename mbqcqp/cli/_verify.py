"""``mbqcqp verify``: recheck saved results from their files alone."""

import argparse
from typing import Any

from mbqcqp.cli import _report
from mbqcqp.cli._console import Exit, explain, fail, show, show_json
from mbqcqp.design import RisResult
from mbqcqp.fairness import MarginResult
from mbqcqp.fairness._raised import RaisedResult
from mbqcqp.io._storage.results import load_result
from mbqcqp.result import Result
from mbqcqp.result._readings import Readings
from mbqcqp.result._summary import as_text, max_min_row, problem_rows


def run(options: argparse.Namespace) -> Exit:
    verdicts = []
    for path in options.files:
        try:
            stored = load_result(path)
        except (OSError, ValueError, MemoryError) as error:
            fail(error)
            verdicts.append({"file": path, "verified": False, "error": explain(error)})
            continue
        result: Any = stored._without_design
        readings = stored._readings
        verdicts.append({"file": path, "verified": True, **_report.figures(result, readings)})
        if not options.json:
            show(_verdict(path, result, readings, has_surface=isinstance(stored, RisResult)))
    verified = all(verdict["verified"] for verdict in verdicts)
    if options.json:
        show_json({"verified": verified, "files": verdicts})
    return Exit.OK if verified else Exit.FAILURE


def _verdict(
    path: str, result: Result | MarginResult, readings: Readings, *, has_surface: bool
) -> str:
    """Only what was just checked: the file's account of the search is left out."""
    name, unit = _report.objective(readings.formulation)
    unit, power = unit and f" {unit}", readings.formulation.cost(readings.beamformers)
    rows = [("Verified", path), *problem_rows(readings)[:-1]]
    fair = result.max_min if isinstance(result, RaisedResult) else result
    if isinstance(fair, MarginResult):
        rows.append(max_min_row(fair.margin, fair.upper_bound, fair.of))
        rows.append(("Budget", f"{fair.power_budget:.7g}{unit}"))
    rows.append((name, f"{power:.7g}{unit}, of feasible beams"))
    if isinstance(result, Result):
        scope = " for the chosen phases only" * has_surface
        rows.append(("Lower bound", f"{result.lower_bound:.7g}{unit}, proved{scope}"))
        rows.append(("Gap", f"at most {100 * (result.ratio - 1):.3f} %"))
    return as_text(rows)
