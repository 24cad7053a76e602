"""One solver's answer to one problem, as the figures of a row."""

import math
import time
from typing import Any

from mbqcqp.batches._asking import (
    ask,
    is_maximised,
    objective_for_beams,
    objective_of,
    serves,
    split,
)
from mbqcqp.batches._calls import is_function
from mbqcqp.control import OPTIMALITY_GAP, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.evaluation import Evaluation, evaluate
from mbqcqp.fairness import MaxMargin
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.problems.problem import formulation_of
from mbqcqp.result._readings import decibels
from mbqcqp.result.outcome import Outcome
from mbqcqp.studies._metrics import Metrics, measured
from mbqcqp.tables._columns import MARGINS, OBJECTIVE, Row, as_stored

# A smaller margin means that a user receives nothing but rounding error.
_LEAST_MARGIN = 1e-30
_ANOTHER = (
    "The solver's result is for another problem, so its beams were judged on the study's. To keep "
    "its own figures, return the pair (its problem, the result). Otherwise return its beams."
)


def measure(
    solver: Any,
    problem: Any,
    seed: int,
    objective: Objective | None,
    offered: dict[str, Any],
    metrics: Metrics,
) -> Row:
    """``offered`` has what a function may ask for by name, besides the seed and the objective."""
    for_beams, seconds = objective_for_beams(solver, objective, offered), None
    blank: Row = dict.fromkeys(MARGINS) if isinstance(for_beams, MaxMargin) else {}
    started = time.perf_counter()
    try:
        own, answer = split(ask(solver, problem, seed, objective, offered))
        seconds = time.perf_counter() - started  # judging the answer is not the solver's work
        if answer is None:
            return blank | _row("no_solution", "The solver returned None.", seconds=seconds)
        design = answer if isinstance(getattr(answer, "result", None), Outcome) else None
        if design is not None:
            own, answer = design.result.formulation, design.result
        elif own is None and isinstance(answer, Outcome) and not is_function(solver):
            own = answer.formulation  # A solver object is trusted to have chosen its problem.
        result, row = _figures(answer, problem if own is None else own, objective, for_beams)
    except Exception as error:
        return blank | failure(error, seconds or time.perf_counter() - started, for_beams)
    known = {"problem": problem, "objective": objective, "design": design, "seed": seed}
    entries, errors = measured(metrics, result, known | offered)
    message = " ".join([*errors, row["error"]]).strip()
    return blank | row | entries | {"seconds": seconds, "error": message}


def failure(error: Exception, seconds: float | None, objective: Objective | None = None) -> Row:
    status, bound = "error", None
    if isinstance(error, InfeasibleError):
        status = "infeasible"
    elif isinstance(error, NoSolutionFoundError):
        status, bound = "no_solution", None if is_maximised(objective) else error.lower_bound
    return _row(status, f"{type(error).__name__}: {error}", lower_bound=bound, seconds=seconds)


def _row(status: str, error: str = "", **figures: float | None) -> Row:
    finite = {
        name: float(value) if value is not None and math.isfinite(value) else None
        for name, value in ({"power": None, "lower_bound": None} | figures).items()
    }
    return {"status": status, **finite, "error": error}


def _figures(
    answer: Any, problem: Any, objective: Objective | None, for_beams: Objective
) -> tuple[Any, Row]:
    """The result or the evaluation that the row describes, and the row."""
    is_given = objective is not None
    if not isinstance(answer, Outcome):
        if hasattr(answer, "certificate") and not is_maximised(objective):  # a look-alike
            figures = answer.power, answer.certificate.lower_bound, math.nan
            row = _row(answer.status.value, power=answer.power)
            return answer, row | _of_objective(LeastPower(), *figures, is_given=is_given)
        report = evaluate(problem, answer, objective=for_beams)
        return report, _judged(report, is_given=is_given)

    is_other = answer.formulation is not formulation_of(problem) and not answer.verify(problem)
    if not is_other and serves(answer, objective):
        figures = answer.value, answer.bound, answer.ratio
        row = _row(answer.status.value, power=answer.power)
        return answer, row | _of_objective(objective_of(answer), *figures, is_given=is_given)
    report = evaluate(problem, answer, objective=objective or objective_of(answer))
    row = _judged(report, is_given=is_given)
    # Feasible beams have the same power on any channels, but no other value is the same.
    if is_other and (row["error"] or is_maximised(report.objective)):
        row["error"] = ". ".join(filter(None, [row["error"], _ANOTHER]))
    return report, row


def _judged(report: Evaluation, *, is_given: bool) -> Row:
    objective, violations = report.objective, report.violations
    is_margin = isinstance(objective, MaxMargin)
    if is_margin and report.value <= _LEAST_MARGIN:
        violations += ("a user receives no signal at all",)
    # The bound on a margin takes a solve, which only a study that names the objective spends.
    has_bound = is_given or not is_margin
    bound = report.bound if has_bound else math.nan
    if violations:
        is_infeasible = bound == (-math.inf if is_maximised(objective) else math.inf)
        row = _row("infeasible" if is_infeasible else "violated", "; ".join(violations))
        return row | _of_objective(objective, math.nan, bound, math.nan, is_given=is_given)
    ratio = report.ratio if has_bound else math.nan
    ending = Status.OPTIMAL if ratio <= 1 + OPTIMALITY_GAP else Status.FINISHED
    row = _row(ending.value, power=report.power)
    return row | _of_objective(objective, report.value, bound, ratio, is_given=is_given)


def _of_objective(
    objective: Objective, value: float, bound: float, ratio: float, *, is_given: bool
) -> Row:
    """The power and the margin have their own columns, which suffice if no objective is given."""
    own: dict[str, Any] = {}
    if isinstance(objective, LeastPower):
        own = {"lower_bound": bound}
    elif isinstance(objective, MaxMargin):
        own = {name: decibels(max(one, 0)) for name, one in zip(MARGINS, (value, bound))}
    row: Row = {name: float(one) if math.isfinite(one) else None for name, one in own.items()}
    if is_given or not own:
        unit = getattr(objective, "_unit", "").strip()
        name = objective._name if is_maximised(objective) else "Power"
        row[OBJECTIVE + "quantity"] = f"{name} ({unit})" if unit else name
        figures = {"value": value, "bound": bound, "ratio": ratio}
        row |= {OBJECTIVE + name: as_stored(one) for name, one in figures.items()}
    return row
