"""The files that a solve writes. All are checked before it starts."""

import argparse
import functools
import os
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import attrs

from mbqcqp.cli import _interrupts, _objective
from mbqcqp.cli._console import explain, usage_error
from mbqcqp.fairness._raised import RaisedResult
from mbqcqp.io._storage.atomic import check_writable
from mbqcqp.io._storage.export import export_mat, export_schedule
from mbqcqp.io._storage.results import save_result
from mbqcqp.result.outcome import Outcome


class Writer(Protocol):
    def __call__(self, subject: Any, path: str, /, *, overwrite: bool) -> None: ...


def _save(result: Outcome, path: str, /, *, overwrite: bool) -> None:
    """With layers or channel errors, a file holds one problem: max-min is saved as it was given."""
    formulation = result.formulation
    if isinstance(result, RaisedResult) and (
        formulation.error_radii is not None or formulation.demand_streams is not None
    ):
        result = result.max_min
    save_result(result, path, overwrite=overwrite)


_WRITERS: dict[str, Writer] = {".npz": _save, ".mat": export_mat, ".csv": export_schedule}
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


@attrs.frozen
class Output:
    path: str
    write: Writer


def requested(options: argparse.Namespace) -> list[Output]:
    outputs = []
    for path in options.output:
        if _suffix(path) not in _WRITERS:
            raise usage_error(
                f"--output {path!r}: end the name in .npz for the result with its proof, .mat "
                "for MATLAB or .csv for the schedule. Pictures go with --plot."
            )
        outputs.append(Output(path, _WRITERS[_suffix(path)]))
    return outputs


def pictures(options: argparse.Namespace, *, of_batch: bool) -> list[Output]:
    if options.plot is None:
        return []
    if _suffix(options.plot) not in _PICTURE_SUFFIXES:
        raise usage_error(f"--plot {options.plot!r}: end the name in .png, .pdf or .svg.")
    with _interrupts.deferred():  # before the solve, in case Matplotlib is missing
        from mbqcqp.cli import _pictures

    if of_batch:
        draw = functools.partial(_pictures.save_ratio_picture, label=_objective.ratio_name(options))
        return [Output(options.plot, draw)]
    return [Output(options.plot, _pictures.save_result_picture)]


def numbered(outputs: list[Output], indices: Sequence[tuple[int, ...]]) -> list[list[Output]]:
    """Each realization's outputs. Leading zeros make the names sort like the indices."""
    widths = [len(str(last)) for last in indices[-1]]
    tags = ("".join(f"-{i:0{width}}" for i, width in zip(index, widths)) for index in indices)
    return [
        [Output(tag.join(os.path.splitext(output.path)), output.write) for output in outputs]
        for tag in tags
    ]


def check(outputs: Iterable[Output], inputs: Sequence[str], *, overwrite: bool) -> None:
    seen = set()
    for path in (output.path for output in outputs):
        if os.path.exists(path) and any(os.path.samefile(path, source) for source in inputs):
            raise usage_error(f"{path} is an input, which is never replaced. Choose another name.")
        if (real := os.path.normcase(os.path.realpath(path))) in seen:
            raise usage_error(f"{path} is named twice as an output. Name it once.")
        seen.add(real)
        check_writable(path, overwrite=overwrite)


def write(subject: Any, outputs: list[Output], *, overwrite: bool) -> tuple[list[str], list[str]]:
    """The files written, and the errors. One failure does not cost the other files."""
    written, errors = [], []
    for output in outputs:
        try:
            output.write(subject, output.path, overwrite=overwrite)
        except OSError as error:
            errors.append(explain(error))
        else:
            written.append(output.path)
    return written, errors


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()
