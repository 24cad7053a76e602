"""``mbqcqp evaluate``: hold the beams in a file against a problem and its bound."""

import argparse
import math
from typing import Any

import attrs

from mbqcqp.cli import (
    _beams,
    _channels,
    _draws,
    _objective,
    _outputs,
    _problem,
    _quiet,
    _report,
    _values,
)
from mbqcqp.cli._console import CommandError, Exit, complain, show, show_json, usage_error, warn
from mbqcqp.cli._wording import in_option_terms, with_options
from mbqcqp.evaluation import Evaluation, evaluate
from mbqcqp.formulation import Formulation
from mbqcqp.io import ReachableUsers
from mbqcqp.objectives import LeastPower
from mbqcqp.result import Result
from mbqcqp.result._summary import line, name_skipped


def run(options: argparse.Namespace) -> Exit:
    _channels.check_options(options)
    _problem.check_options(options)
    with in_option_terms():
        objective = _objective.make_objective(options)
    rescales = isinstance(objective, LeastPower) and not (
        options.rate_splitting or options.multi_user_mimo
    )
    if options.output and not rescales:
        raise usage_error(
            "--output saves the directions at the least power that meets SINR targets, which is "
            "not what is judged here. Leave it out."
        )
    outputs, channels = _outputs.requested(options), _channels.read(options)
    if len(channels.indices) > 1:
        raise usage_error(
            f"{options.file} holds {len(channels.indices)} realizations. Give the --index of the "
            "one that the beams are for."
        )
    inputs = [*_values.given(options, "file", "imag_file").values()]
    inputs += _problem.source_files(options, "beams", "assignment")
    with in_option_terms():
        make_problem = _problem.problem_maker(options, channels)
        reachable = make_problem.reachable(channels.realizations[0])
    _outputs.check(outputs, inputs, overwrite=options.overwrite)
    if reachable is not None and len(reachable.skipped):
        warn(f"{options.file}: Skipped {name_skipped(reachable.skipped)}.")
    with in_option_terms(reachable):
        formulation = make_problem(channels.realizations[0])
    beams, reading = _beams.read(options, formulation, channels)
    settings = _values.given(options, "tolerance")
    settings |= _schedule(options, formulation, channels, reachable)
    with in_option_terms(reachable), _quiet.standard_output_guarded():
        objective = _objective.without_skipped(objective, formulation, reachable)
        report = evaluate(formulation, beams, objective=objective, **settings)
        if reachable is not None:
            report = attrs.evolve(report, skipped_users=reachable.skipped)
        summary, rescaled = with_options(str(report)), report.rescaled if rescales else None

    written, errors = _outputs.write(
        rescaled, outputs if rescaled else [], overwrite=options.overwrite
    )
    if options.json:
        show_json(_document(report, rescaled, skips=options.skip_unreachable) | {"files": written})
    else:
        parts = [line("Channels", channels.description), line("Beams", reading), summary]
        parts += [line("Saved", f"{', '.join(written)}, with the rescaled beams")] * bool(written)
        if options.per_user:
            parts += ["", _report.user_table(report._readings)]
        show("\n".join(parts))
    if errors:
        raise CommandError(" ".join(errors))
    if outputs and rescaled is None:
        complain("error: Nothing was saved, since no powers make these directions feasible.")
    if not report.feasible:
        hopeless = math.inf if isinstance(objective, LeastPower) else -math.inf
        return Exit.INFEASIBLE if report.bound == hopeless else Exit.VIOLATED
    return Exit.FAILURE if outputs and rescaled is None else Exit.OK


def _schedule(
    options: argparse.Namespace,
    formulation: Formulation,
    channels: _channels.Channels,
    reachable: ReachableUsers | None,
) -> dict[str, Any]:
    if options.assignment is None:
        return {}
    n_in_file = formulation.n_users + (0 if reachable is None else len(reachable.skipped))
    sizes = [n_users * formulation.n_slots for n_users in (formulation.n_users, n_in_file)]
    schedule, _ = _draws.load("assignment", options.assignment, channels, sizes)
    return {"assignment": _problem.rows_of(schedule, reachable)}


def _document(report: Evaluation, rescaled: Result | None, *, skips: bool) -> dict[str, Any]:
    readings = report._readings
    return {
        **_report.figures(report, readings),
        "feasible": report.feasible,
        "violations": list(map(with_options, report.violations)),
        "tolerance": report.tolerance,
        **_report.arrays(readings, skips=skips),
        "rescaled": rescaled and _report.document(rescaled, skips=skips),
    }
