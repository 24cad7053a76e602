"""One solver's answer to one problem, as the figures of a row."""

import math
import time
from typing import Any

from mbqcqp._support.validation import as_positive_number
from mbqcqp.batches._asking import ask, split
from mbqcqp.batches._calls import bound_in, defaults_of, is_function
from mbqcqp.control import OPTIMALITY_GAP, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.evaluation import Evaluation, evaluate
from mbqcqp.fairness import MarginResult
from mbqcqp.formulation._margins import at_margin
from mbqcqp.problems.problem import formulation_of
from mbqcqp.result.outcome import Outcome
from mbqcqp.studies._metrics import Metrics, measured
from mbqcqp.tables._columns import MARGINS, Row

# A smaller margin means that a user receives nothing but rounding error.
_LEAST_MARGIN = 1e-30
_ANOTHER = (
    "The solver's result is for another problem, so its beams were judged on the study's. To keep "
    "its own figures, return the pair (its problem, the result). Otherwise return its beams."
)


def measure(solver: Any, problem: Any, seed: int, offered: dict[str, Any], metrics: Metrics) -> Row:
    """``offered`` has what a function may ask for by name, besides the seed."""
    budget, seconds = _budget_of(solver, offered), None
    row: Row = {} if budget is None else dict.fromkeys(MARGINS)
    started = time.perf_counter()
    try:
        own, answer = split(ask(solver, problem, seed, offered))
        seconds = time.perf_counter() - started  # judging the answer is not the solver's work
        if answer is None:
            return row | _row(
                status="no_solution", error="The solver returned None.", seconds=seconds
            )
        design = answer if isinstance(getattr(answer, "result", None), Outcome) else None
        solved = problem if own is None else own
        if design is None and is_function(solver) and _is_for_another(answer, solved):
            result, figures = _judged(answer, solved, getattr(answer, "power_budget", None))
            if "error" in figures or isinstance(answer, MarginResult):
                figures["error"] = ". ".join(filter(None, [figures.get("error"), _ANOTHER]))
        else:
            result, figures = _figures(answer if design is None else design.result, solved, budget)
    except Exception as error:
        return row | failure(error, seconds or time.perf_counter() - started)
    known = {"problem": problem, "design": design, "seed": seed} | offered
    entries, errors = measured(metrics, result, known)
    figures["error"] = " ".join([*errors, figures.get("error", "")]).strip()
    return row | _row(seconds=seconds, **figures) | entries


def _budget_of(solver: Any, offered: dict[str, Any]) -> Any:
    """The budget that a function works within, which makes it a max-min method."""
    if not is_function(solver) or "power_budget" not in defaults_of(solver):
        return None
    return (offered | bound_in(solver)).get("power_budget")


def failure(error: Exception, seconds: float | None) -> Row:
    status, bound = "error", None
    if isinstance(error, InfeasibleError):
        status = "infeasible"
    elif isinstance(error, NoSolutionFoundError):
        status, bound = "no_solution", error.lower_bound
    message = f"{type(error).__name__}: {error}"
    return _row(status=status, lower_bound=bound, seconds=seconds, error=message)


def _row(*, status: str, error: str | None = None, **figures: float | None) -> Row:
    finite = {
        name: float(value) if value is not None and math.isfinite(value) else None
        for name, value in ({"power": None, "lower_bound": None} | figures).items()
    }
    return {"status": status, **finite, "error": error or ""}


def _figures(answer: Any, problem: Any, budget: Any) -> tuple[Any, Row]:
    if isinstance(answer, MarginResult):
        margins = (10 * math.log10(value) for value in (answer.margin, answer.upper_bound))
        return answer, {
            "status": answer.status.value,
            "power": answer.power,
            **dict(zip(MARGINS, margins)),
        }
    if hasattr(answer, "certificate"):
        bound = answer.certificate.lower_bound
        return answer, {"status": answer.status.value, "power": answer.power, "lower_bound": bound}
    return _judged(answer, problem, budget)


def _is_for_another(answer: Any, problem: Any) -> bool:
    """Whether a bare result's figures are not those of this problem."""
    if not isinstance(answer, Outcome):
        return False
    return answer.formulation is not formulation_of(problem) and not answer.verify(problem)


def _judged(beams: Any, problem: Any, budget: Any) -> tuple[Evaluation, Row]:
    report = evaluate(problem, beams)
    if budget is None:
        return report, _for_least_power(report)
    return report, _for_max_min(report, as_positive_number("power_budget", budget))


def _for_least_power(report: Evaluation) -> Row:
    if not report.feasible:
        status = "infeasible" if report.lower_bound == math.inf else "violated"
        error = "; ".join(report.violations)
        return {"status": status, "lower_bound": report.lower_bound, "error": error}
    ending = Status.OPTIMAL if report.ratio <= 1 + OPTIMALITY_GAP else Status.FINISHED
    return {"status": ending.value, "power": report.power, "lower_bound": report.lower_bound}


def _for_max_min(report: Evaluation, budget: float) -> Row:
    """The beams may miss their targets, but nothing else."""
    formulation, beams = report.formulation, report.beamformers
    margin = float(formulation.gains(beams)[report.assignment].min(initial=math.inf))
    violations = list(report.violations)
    if _LEAST_MARGIN < margin < 1:
        violations = list(evaluate(at_margin(formulation, margin), beams).violations)
    if report.power > budget * (1 + report.tolerance):
        violations.append(f"power_budget is exceeded, by {100 * (report.power / budget - 1):.3g} %")
    if violations:
        return {"status": "violated", "error": "; ".join(violations)}
    return {
        "status": Status.FINISHED.value,
        "power": report.power,
        "margin_db": 10 * math.log10(margin),
    }
