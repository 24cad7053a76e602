"""The one way from a file to channels, for the library and the command."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from mbqcqp.io._errors import ChannelFileError, option
from mbqcqp.io._formats.entry import Entry
from mbqcqp.io._formats.opening import opened
from mbqcqp.io._layout import axes, decibels, doubts, parts, tables
from mbqcqp.io._layout.request import Findings, Request, integer, listed
from mbqcqp.io._layout.variables import Listing, pick_element

logger = logging.getLogger(__name__)


@attrs.frozen(kw_only=True, eq=False)
class Selection:
    """Realizations from one read of a file, and where each came from."""

    # (K, M, N), or (K, Q, M, N) with a third axis.
    channels: np.ndarray
    format: str
    variable: str
    # The shape that `inspect` shows, before any parts are joined.
    shape: tuple[int, ...]
    layout: axes.Layout
    # The checked index of the one realization that was asked for, if any.
    picked: tuple[int, ...] | None
    # For each entry of that index, how many realizations it chose from.
    counts: tuple[int, ...]
    findings: Findings
    # For real data, the warning that says so and names the options that fit.
    read_as_real: str | None

    @property
    def indices(self) -> list[tuple[int, ...]]:
        """For each realization, the `index` that picks it: one entry an axis longer than one."""
        if self.picked is not None:
            return [self.picked]
        return list(np.ndindex(*(self.layout.shape[axis] for axis in self.layout.varying)))


def read_selection(
    path: str | os.PathLike[str], *, index: int | Sequence[int] | None = None, **options: Any
) -> Selection:
    """Read the realization at `index`, or all of them if it is None. Doubts are returned.

    ``index=()`` insists that there is only one. The options are those of a `Request`. Every
    check on sizes and options comes before a stored array is loaded.
    """
    request, findings = Request(**options), Findings()
    if index is not None:
        index = [integer(value, "index") for value in listed(index, "index")]
    second = None if request.imag_file is None else _second_file(request, index, findings)

    with opened(path) as (format_name, entries):
        listing = Listing(entries)
        if second is None and request.imag_variable is not None:
            second = listing.choose(request.imag_variable, "imag_variable")
        chosen = listing.choose(request.variable, "variable", second)
        stored, rest, element = pick_element(chosen, index)
        reading = tables.interpret(stored, request, findings)
        entry, parts_axis = reading.entry, None
        if not reading.is_joined and (second is not None or request.has_parts_within):
            decibels.doubt_first_parts(entry, request, findings)
        if second is not None:
            names = _part_names(path, chosen, second, request)
            if request.imag_file is None:
                second = _second_part(second, request, index, findings)
            entry = parts.of_two(entry, second, names, request, findings)
        elif request.has_parts_within and not reading.is_joined:
            entry, parts_axis = parts.of_one(entry, request, findings)
        elif request.phase_unit is None and decibels.stated_by(entry):
            entry = decibels.as_amplitudes(entry, request, findings)
        elif request.is_polar and not reading.is_joined:
            raise ChannelFileError(
                f"{option('magnitude_unit')} and {option('phase_unit')} are for two parts. Say "
                f"where the phases are with {option('parts')}, {option('parts_axis')}, "
                f"{option('imag_variable')} or {option('imag_file')}."
            )
        # Listing the rest of a MATLAB workspace can mean inflating it.
        others = [] if stored.from_matlab and stored.is_complex else listing.others(chosen)
        read_as_real = _real_warning(path, stored, entry, others, request, findings)
        try:
            layout = axes.lay_out(entry, request, parts_axis, findings)
            picked = None if rest is None else layout.position(rest)
        except ChannelFileError as error:
            if findings.signs and read_as_real:
                error.args = (
                    f"The numbers are real, and may be parts. {' '.join(findings.signs)} "
                    f"If they are not: {error}",
                )
            raise
        channels = _load(entry, layout, picked, request, findings)
        doubts.masks(stored, others, findings)
    if request.users_axis is not None or request.antennas_axis is not None:
        findings.doubts.pop("long", None)
    if index:
        findings.doubts.pop("rows", None)
    logger.info("Read %s from %s with %s", entry.describe(), path, layout)
    return Selection(
        channels=channels,
        format=format_name,
        variable=entry.name,
        shape=reading.entry.shape,
        layout=layout,
        picked=None if picked is None else (*picked, *element),
        counts=(*map(layout.length, layout.varying), *_element_counts(chosen, element)),
        findings=findings,
        read_as_real=read_as_real,
    )


def _element_counts(entry: Entry, element: Sequence[int]) -> list[int]:
    """Return the size of each nested cell array that an element was taken from, innermost first."""
    if not element:
        return []
    return [*_element_counts(entry.elements[element[-1]], element[:-1]), len(entry.elements)]


def read_array(
    path: str | os.PathLike[str],
    variable: str | None,
    *,
    allow_missing: bool = False,
    index: Sequence[int] | None = None,
) -> np.ndarray:
    """Read numbers other than channels, such as each user's noise, in their author's shape.

    The index only picks among cells that cannot be stacked.
    """
    with opened(path) as (_, entries):
        entry = Listing(entries).choose(variable, "variable")
        if (mask := entry.load_mask) is not None:
            entry = attrs.evolve(entry, dtype="float64", load=lambda: mask().astype(float))
        entry, _, _ = pick_element(entry, index)
        return tables.interpret(
            entry, Request(allow_missing=allow_missing), Findings()
        ).entry.read()


def _second_file(request: Request, index: Sequence[int] | None, findings: Findings) -> Entry:
    assert request.imag_file is not None
    with opened(request.imag_file) as (_, entries):
        found = list(entries)
        # Two files of parts often use one name for both.
        same = request.variable if request.variable in [entry.name for entry in found] else None
        chosen = Listing(iter(found)).choose(request.imag_variable or same, "imag_variable")
        entry = _second_part(chosen, request, index, findings)
        array = entry.read()
    return attrs.evolve(entry, load=lambda: array)


def _second_part(
    chosen: Entry, request: Request, index: Sequence[int] | None, findings: Findings
) -> Entry:
    # Its doubts count, but one account of the columns is enough.
    own = Findings(doubts=findings.doubts)
    return tables.interpret(pick_element(chosen, index)[0], request, own).entry


def _part_names(
    path: str | os.PathLike[str], first: Entry, second: Entry, request: Request
) -> tuple[str, str]:
    if request.imag_file is None:
        if first is second:
            raise ChannelFileError(
                f"{option('variable')} and {option('imag_variable')} must be two different real "
                f"arrays of one shape, but both are {first.describe()}."
            )
        return first.name, second.name
    if os.path.samefile(path, request.imag_file) and first.name == second.name:
        raise ChannelFileError(f"{option('imag_file')} is the same file. Give the other one.")
    if first.name and second.name and first.name != second.name:
        return first.name, second.name
    return Path(path).name, Path(request.imag_file).name


def _real_warning(
    path: str | os.PathLike[str],
    stored: Entry,
    entry: Entry,
    others: Sequence[Entry],
    request: Request,
    findings: Findings,
) -> str | None:
    """Collect the signs that real numbers are parts, and word the warning."""
    if entry.is_complex:
        return None
    twins = doubts.twins(stored, others, findings)
    doubts.twin_file(path, findings)
    doubts.axis_of_two(entry.shape, request, findings)
    opening = "For other layouts" if findings.signs else "To join two parts"
    return " ".join(
        [
            "The data was read as real, though radio channels are complex.",
            *findings.signs,
            f"{opening}, give {parts.ways_to_join(entry.shape, twins)}.",
        ]
    )


def _load(
    entry: Entry,
    layout: axes.Layout,
    picked: tuple[int, ...] | None,
    request: Request,
    findings: Findings,
) -> np.ndarray:
    array = entry.read()
    arranged = layout.arrange(array)
    dtype = np.complex128 if entry.is_complex else np.float64
    channels = np.array(arranged[picked or ...], dtype, order="C")
    channels = channels.reshape(-1, *arranged.shape[len(layout.varying) :])
    doubts.covariances(array, findings)
    if request.magnitude_unit is None:
        decibels.doubt_levels(channels, findings)
    if not request.allow_missing:
        doubts.gaps(entry, channels, findings)
    if request.columns is None and not findings.doubts.keys() & {"columns", "covariances"}:
        first = channels.reshape(-1, *channels.shape[-2:])[0]
        if not (entry.table and entry.table.header_line):
            doubts.outsized_antennas(first, findings)
        if entry.table is not None:
            doubts.first_row(entry.table, findings)
        elif array.ndim == 2 and not request.has_parts_within:
            doubts.labels(array, findings, has_columns=True)
        else:
            doubts.labels(first, findings, has_columns=False)
    return channels
