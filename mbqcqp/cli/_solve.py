"""``mbqcqp solve``: read the channels, solve, save and report."""

import argparse
import contextlib
import sys

from mbqcqp._support.progress import progress_line
from mbqcqp.cli import _channels, _method, _objective, _outputs, _problem, _quiet, _report, _values
from mbqcqp.cli._ahead import compiling_ahead
from mbqcqp.cli._batch import Batch
from mbqcqp.cli._console import CommandError, Exit, complain, show, show_json, warn
from mbqcqp.cli._wording import in_option_terms, with_options
from mbqcqp.control import Status
from mbqcqp.formulation import Formulation
from mbqcqp.result._summary import line, name_skipped
from mbqcqp.result.outcome import Outcome

# A solve that ends sooner needs no sign of life.
_PROGRESS_DELAY = 2.0


def run(options: argparse.Namespace) -> Exit:
    _channels.check_options(options)
    _problem.check_options(options)
    _problem.require_slots(options)
    outputs = _outputs.requested(options)
    with in_option_terms():
        solver = _method.make_method(options)
    channels = _channels.read(options)
    with in_option_terms():
        make_problem = _problem.problem_maker(options, channels)
    inputs = [*_values.given(options, "file", "imag_file").values()]
    inputs += _problem.source_files(options)

    if len(channels.indices) > 1:
        _values.refuse(options, "per_user", reason="is for one --index, not a batch")
        files = _outputs.numbered(outputs, channels.indices)
        pictures = _outputs.pictures(options, of_batch=True)
        return Batch(options, channels, make_problem, files, pictures).run(solver, inputs)

    _values.refuse(options, "checkpoint", reason="is for a batch of several realizations")
    with in_option_terms():
        reachable = make_problem.reachable(channels.realizations[0])
    pictures = _outputs.pictures(options, of_batch=False)
    _outputs.check(outputs + pictures, inputs, overwrite=options.overwrite)
    if reachable is not None and len(reachable.skipped):
        warn(f"{options.file}: Skipped {name_skipped(reachable.skipped)}.")
    with in_option_terms(reachable):
        problem = make_problem(channels.realizations[0])
        result, interrupted = _solve(solver.without_skipped(problem, reachable), problem, options)
    result = _report.numbered(result, reachable)
    # Files come before printing, so that a closed pipe cannot cost them.
    stored = _objective.for_programs(result, options)
    written, errors = _outputs.write(stored, outputs, overwrite=options.overwrite)
    drawn, more_errors = _outputs.write(result, pictures, overwrite=options.overwrite)
    _print(stored if options.json else result, channels, written + drawn, options)
    errors += more_errors
    if errors:
        raise CommandError(" ".join(errors))
    if interrupted:
        complain("interrupted; this is the best result so far")
        return Exit.INTERRUPTED
    return Exit.OK


def _solve(
    solver: _method.Method, problem: Formulation, options: argparse.Namespace
) -> tuple[Outcome, bool]:
    """The result, and whether Ctrl-C cut it short."""
    watched = sys.stderr is not None and sys.stderr.isatty() and not options.verbose
    progress = progress_line(delay=_PROGRESS_DELAY, leave=False)
    try:
        with (
            contextlib.nullcontext() if options.method == "paper" else compiling_ahead(),
            _quiet.standard_output_guarded(),
            progress if watched else contextlib.nullcontext() as callback,
        ):
            result = solver.solve(problem, seed=options.seed, callback=callback)
    except KeyboardInterrupt as interrupt:
        if (best := getattr(interrupt, "result", None)) is None:
            raise
        return best, True
    return result, result.status is Status.INTERRUPTED


def _print(
    result: Outcome,
    channels: _channels.Channels,
    written: list[str],
    options: argparse.Namespace,
) -> None:
    if options.json:
        document = _report.document(result, skips=options.skip_unreachable)
        show_json({**document, "seed": options.seed, "files": written})
        return
    parts = [line("Channels", channels.description), with_options(str(result))]
    if written:
        parts.append(line("Saved", ", ".join(written)))
    if options.per_user:
        parts += ["", _report.user_table(result._readings)]
    show("\n".join(parts))
