"""Where the channels come from: a file and its axes, or the built-in example."""

import argparse

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.cli import _values
from mbqcqp.cli._arguments.types import flag
from mbqcqp.cli._console import usage_error, warn
from mbqcqp.io._errors import ChannelFileError, flags_only
from mbqcqp.io._selection import Selection, read_selection

_READER_OPTIONS = (
    "variable",
    "imag_variable",
    "users_axis",
    "antennas_axis",
    "slots_axis",
    "index",
    "columns",
    "parts",
    "parts_axis",
    "imag_file",
    "magnitude_unit",
    "phase_unit",
)
# The options that give the channels a third axis, and what lies along it.
THIRD_AXES = {
    "slots_axis": "sub-bands",
    "subcarriers_axis": "subcarriers",
    "receive_axis": "receive antennas",
    "cells_axis": "cells",
    "covariances": "rows",
}
_OTHER_MODELS = (
    "If one user has several channels, give --subcarriers-axis for subcarriers, --receive-axis "
    "for its antennas, --slots-axis for sub-bands, --cells-axis for cells, or --covariances for "
    "covariance matrices."
)
# Small enough for every method, the exact one included, to answer at once.
_EXAMPLE_SHAPE = (10, 4)
# A draw that uses both slots, and leaves a gap for --exact to close.
_EXAMPLE_SEED = 5
EXAMPLE_SLOTS = 2


@attrs.frozen(kw_only=True, eq=False)
class Channels:
    """Realizations, (K, M, N) or with a third axis (K, Q, M, N), and how they were read."""

    realizations: Array
    indices: list[tuple[int, ...]]
    description: str
    users_are_columns: bool = False
    # The lengths of the file's axes of realizations, and whether those come before the users'.
    counts: tuple[int, ...] = ()
    draws_come_first: bool = False


def check_options(options: argparse.Namespace) -> None:
    if options.example == (options.file is not None):
        raise usage_error("Give either a channel FILE or --example.")
    if options.example:
        about_files = (*_READER_OPTIONS, *THIRD_AXES, "skip_unreachable")
        _values.refuse(options, *about_files, reason="is about a file, not --example")
    first, *others = _values.given(options, *THIRD_AXES) or [""]
    _values.refuse(options, *others, reason=f"does not go with {flag(first)}")


def third_option(options: argparse.Namespace) -> str | None:
    return next(iter(_values.given(options, *THIRD_AXES)), None)


def _select(options: argparse.Namespace) -> Selection:
    meaning, third = _values.given(options, *_READER_OPTIONS), third_option(options)
    if options.covariances:
        meaning |= {"third_option": third, "covariances": True}
    elif third is not None:
        meaning |= {"third_option": third, "slots_axis": getattr(options, third)}
    try:
        selection = read_selection(options.file, allow_missing=options.skip_unreachable, **meaning)
    except ChannelFileError as error:
        if third is None and "does not tell which axes" in str(error):
            error.args = (f"{error} {_OTHER_MODELS}",)
        raise
    if options.covariances:
        selection.findings.doubts.pop("covariances", None)
    return selection


def read(options: argparse.Namespace) -> Channels:
    if options.example:
        return _example()
    selection = _select(options)
    doubts = list(selection.findings.doubts.values())
    if selection.read_as_real and options.field != "real":
        doubts.append(f"{selection.read_as_real} If the channels are real, give --field real.")
    for doubt in doubts:
        warn(f"{options.file}: {flags_only(doubt)}")
    layout = selection.layout
    roles = {"users": layout.users, "antennas": layout.antennas}
    if options.covariances:
        roles = {"users": layout.users, "rows": layout.slots, "columns": layout.antennas}
    elif third := third_option(options):
        roles[THIRD_AXES[third]] = layout.slots
    details = [f"{role} on axis {axis}" for role, axis in roles.items() if axis is not None]
    if selection.picked:
        details.append(f"index {index_text(selection.picked)}")
    details += selection.findings.notes
    if options.subcarriers_axis is not None:
        n_empty = int(np.count_nonzero(~selection.channels.any(axis=(0, 2, 3))))
        details += [f"{n_empty} empty subcarrier{'s' * (n_empty > 1)} left out"] if n_empty else []
    variable = f" {selection.variable!r}" if selection.variable else ""
    return Channels(
        realizations=selection.channels,
        indices=selection.indices,
        description=f"{options.file}{variable} {selection.shape}; {', '.join(details)}",
        users_are_columns=(layout.antennas or 0) < (layout.users or 0),
        counts=selection.counts,
        draws_come_first=any(axis < (layout.users or 0) for axis in layout.varying),
    )


def index_text(index: tuple[int, ...]) -> str:
    """An index as --index takes it."""
    return ",".join(map(str, index))


def _example() -> Channels:
    # NumPy keeps the stream of its older generator the same in every release.
    generator = np.random.RandomState(_EXAMPLE_SEED)
    real, imaginary = generator.standard_normal((2, 1, *_EXAMPLE_SHAPE))
    return Channels(
        realizations=(real + 1j * imaginary) / np.sqrt(2),
        indices=[()],
        description="the built-in example, Rayleigh fading",
    )
