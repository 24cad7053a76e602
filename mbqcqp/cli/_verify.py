"""``mbqcqp verify``: recheck saved results from their files alone."""

import argparse

from mbqcqp.cli import _report
from mbqcqp.cli._console import Exit, explain, fail, show, show_json
from mbqcqp.design import RisResult
from mbqcqp.fairness import MarginResult
from mbqcqp.fairness._raised import RaisedResult
from mbqcqp.io._storage.results import load_result
from mbqcqp.rates import RateResult
from mbqcqp.result import Result
from mbqcqp.result._readings import Readings
from mbqcqp.result._summary import as_text, list_rates, max_min_row, problem_rows
from mbqcqp.result.outcome import Outcome


def run(options: argparse.Namespace) -> Exit:
    verdicts = []
    for path in options.files:
        try:
            stored = load_result(path)
        except (OSError, ValueError, MemoryError) as error:
            fail(error)
            verdicts.append({"file": path, "verified": False, "error": explain(error)})
            continue
        result, readings = stored._without_design, stored._readings
        verdicts.append({"file": path, "verified": True, **_report.figures(result, readings)})
        if not options.json:
            show(_verdict(path, result, readings, has_surface=isinstance(stored, RisResult)))
    verified = all(verdict["verified"] for verdict in verdicts)
    if options.json:
        show_json({"verified": verified, "files": verdicts})
    return Exit.OK if verified else Exit.FAILURE


def _verdict(path: str, result: Outcome, readings: Readings, *, has_surface: bool) -> str:
    """Only what was just checked: the file's account of the search is left out."""
    name, unit = _report.objective(readings.formulation)
    unit, power = unit and f" {unit}", readings.formulation.cost(readings.beamformers)
    rows = [("Verified", path), *problem_rows(readings)[:-1]]
    scope, gap = " for the chosen phases only" * has_surface, f"{100 * (result.ratio - 1):.3f} %"
    fair = result.max_min if isinstance(result, RaisedResult) else result
    if isinstance(fair, MarginResult):
        label, text = max_min_row(fair.margin, fair.upper_bound, fair.of)
        rows.append((label, text.replace(", proved", f", proved{scope}")))
    if isinstance(result, RateResult):
        objective = result.objective
        rows.append(("Objective", f"{objective._name}, {objective._in_words(result.value)}"))
        rows.append(("Rates", list_rates(result.rates)))
        rows.append(("Upper bound", f"{objective._in_words(result.bound)}, proved{scope}"))
        rows.append(("Gap", f"at most {gap}"))
    if isinstance(fair, MarginResult | RateResult):
        rows.append(("Budget", f"{fair.power_budget:.7g}{unit}"))
    rows.append((name, f"{power:.7g}{unit}, of feasible beams"))
    if isinstance(result, Result):
        rows.append(("Lower bound", f"{result.lower_bound:.7g}{unit}, proved{scope}"))
        rows.append(("Gap", f"at most {gap}"))
    return as_text(rows)
