"""The beams of ``mbqcqp evaluate``: which variable of a file, and which of its axes is which."""

import argparse
import contextlib
import itertools

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.cli import _draws, _values
from mbqcqp.cli._channels import Channels
from mbqcqp.cli._console import CommandError, usage_error, warn
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import streams_each
from mbqcqp.io import inspect_file
from mbqcqp.problems._outline import n_cells

# The variables of an export, in the order in which they are looked for, with their layouts.
_EXPORTED = {"W": "columns", "beamformers": "rows"}


def read(
    options: argparse.Namespace, formulation: Formulation, channels: Channels
) -> tuple[Array, str]:
    """The beams as (Q, G, N), and how they were read."""
    path, variable = _values.split_source(options.beams)
    usual = None
    with contextlib.suppress(OSError, ValueError):  # reading it next reports that
        contents = inspect_file(path)
        names = [one.name for one in contents.variables]
        variable = variable or next((name for name in _EXPORTED if name in names), None)
        if contents.format.startswith("MATLAB") or variable != "W":
            usual = _EXPORTED.get(variable or "")
    source = path if variable is None else f"{path}:{variable}"
    size = formulation.n_slots * formulation.n_streams * formulation.n_antennas
    array, draw = _draws.load("beams", source, channels, [size])
    if formulation.is_complex and not np.iscomplexobj(array) and formulation.phase_bits != 1:
        warn(f"{path}: The beams were read as real, though the channels are complex.")
    axes, order = _arrangement(array.shape, formulation, options.beams_layout, usual)
    beams = array.transpose(order).reshape(formulation.n_slots, -1, formulation.n_antennas)
    stored = " by ".join(f"{array.shape[at]} {axes[order.index(at)]}" for at in range(array.ndim))
    return beams, f"{path}{f' {variable!r}' if variable else ''}; {stored or 'one number'}{draw}"


def _axes(formulation: Formulation, cells: int, n_each: int) -> dict[str, int]:
    """The axes of the beams that are longer than one, in the library's order."""
    lengths = {
        "slots": formulation.n_slots,
        "users" if n_each > 1 else "beams": formulation.n_streams // n_each,
        "streams": n_each,
        "cells": cells,
        "antennas": formulation.n_antennas // cells,
    }
    return {name: length for name, length in lengths.items() if length > 1}


def _arrangement(
    shape: tuple[int, ...], formulation: Formulation, layout: str | None, usual: str | None
) -> tuple[list[str], tuple[int, ...]]:
    """The names of the axes, and the transposition that puts the stored ones in their order."""
    joined = _axes(formulation, 1, 1)
    split = _axes(formulation, n_cells(formulation), streams_each(formulation))
    axes = split if len(shape) == len(split) else joined
    wanted, rows = tuple(axes.values()), tuple(range(len(shape)))
    layouts = {"rows": rows, "columns": rows[::-1]}
    orders = itertools.permutations(rows) if len(shape) == len(wanted) else ()
    fitting = [order for order in orders if tuple(shape[axis] for axis in order) == wanted]
    if layout is not None:
        fitting = [order for order in fitting if order == layouts[layout]]
    fitting = [order for order in fitting if order in layouts.values()] or fitting
    if len(fitting) > 1 and layouts.get(usual or "") in fitting:
        fitting = [layouts[usual or ""]]
    if len(fitting) == 1:
        return list(axes), fitting[0]
    if layouts["rows"] in fitting:
        raise usage_error(
            f"--beams has shape {shape}, which does not tell the antennas' axis. Give "
            "--beams-layout columns if it is the first, or rows if it is the last."
        )
    needed = " by ".join(f"{length} {name}" for name, length in reversed(joined.items()))
    orders_allowed = {None: ", or the reverse", "columns": "", "rows": ", in reverse"}[layout]
    orders_allowed *= len(joined) > 1
    raise CommandError(
        f"--beams has shape {shape}, but this problem needs {needed or 'one number'}"
        f"{orders_allowed}. Check --slots, --groups and the axes of the channels."
    )
