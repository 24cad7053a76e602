"""Signs, in an array and around it, that it is not the channels that it was taken for."""

import contextlib
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mbqcqp._support import naming
from mbqcqp.io._errors import SKIPPING, option, quote
from mbqcqp.io._formats.entry import Entry
from mbqcqp.io._formats.table import Table, matrix_table
from mbqcqp.io._layout import columns
from mbqcqp.io._layout.request import Findings, Request

# Enough pages, or rows, to show a pattern, and few enough to cost nothing.
_SAMPLE_PAGES, _SAMPLE_ENTRIES = 16, 2**14
# What rounding to a few digits does to a Hermitian matrix, relative to its largest entry.
_ASYMMETRY = 1e-3
_MOST_NEIGHBOURS = 1_000
# The elements of one array do not differ by 20 dB for most users.
_OUTSIZED = 10
_MOST_COORDINATES = 4


def twins(entry: Entry, others: Sequence[Entry], findings: Findings) -> list[str]:
    """Return the variables that could hold the second parts of a real one, the likeliest first."""
    alike = [
        other.name
        for other in others
        if other.readable and other.shape == entry.shape and not other.is_complex
    ]
    for name in alike:
        if pairing := naming.pair_up([entry.name, name]):
            first, second = (name, entry.name) if pairing.first == [1] else (entry.name, name)
            findings.signs.append(
                f"The file holds {quote(first)} and {quote(second)}, which fits "
                f"{option('variable', first)} with {option('imag_variable', second)}."
            )
            return []
    if len(alike) == 1 and entry.size > 1:
        findings.signs.append(f"The variable {quote(alike[0])} has the same shape.")
    return alike


def twin_file(path: str | os.PathLike[str], findings: Findings) -> None:
    """Look beside a file such as h_re.csv for h_im.csv."""
    own = Path(path)
    with contextlib.suppress(OSError):
        for other in itertools.islice(own.parent.iterdir(), _MOST_NEIGHBOURS):
            if other.suffix == own.suffix and abs(len(other.name) - len(own.name)) < 8:
                pairing = naming.pair_up([own.stem, other.stem])
                if pairing and pairing.first == [0]:
                    advice = option("imag_file", str(other))
                    findings.signs.append(f"Beside it lies a twin, which fits {advice}.")
                    return


def axis_of_two(shape: tuple[int, ...], request: Request, findings: Findings) -> None:
    given = (request.users_axis, request.antennas_axis, request.slots_axis)
    named = [axis % len(shape) for axis in given if axis is not None and shape]
    # Small matrices are typed by hand, and naming one axis of a matrix names both.
    if len(shape) == 2 and (max(shape) < 4 or named):
        return
    for axis, length in enumerate(shape):
        if length == 2 and axis not in named and len(shape) > 1:
            findings.signs.append(
                f"Axis {axis} of shape {shape} has length two, which fits "
                f"{option('parts_axis', axis)}."
            )


def masks(entry: Entry, others: Sequence[Entry], findings: Findings) -> None:
    """A mask is not applied unasked: some mark the good entries, and some the bad."""
    for other in others:
        is_mask = {"mask", "valid", "invalid"}.intersection(naming.tokens(other.name))
        if is_mask and (other.shape == entry.shape or other.size in entry.shape) and other.size > 1:
            findings.doubts["mask"] = (
                f"The file also holds {quote(other.name)}, which was not applied. If it masks the "
                f"channels, save them with NaN there, and leave out those users with {SKIPPING}."
            )


def gaps(entry: Entry, channels: np.ndarray, findings: Findings) -> None:
    if entry.gaps and (count := int(np.isnan(channels).sum())):
        findings.doubts["gaps"] = (
            f"{count:,} of {channels.size:,} entries were read as NaN, since {entry.gaps}. "
            f"Leave out the users concerned with {SKIPPING}."
        )


def labels(matrix: np.ndarray, findings: Findings, *, has_columns: bool) -> None:
    """Doubt a row or a column of a matrix that is unlike the others."""
    if has_columns and (odd := _odd_columns(matrix)):
        table = matrix_table(matrix)
        findings.doubts["columns"] = columns.doubt_of_odd(table, odd, range(table.width))
    elif _odd_columns(matrix.T) or (not has_columns and _odd_columns(matrix)):
        findings.doubts["columns"] = (
            "A user or an antenna has only real or whole values, unlike the others, so it may be "
            f"a label. If it is, remove it; {option('columns')} can do that for a column."
        )


def outsized_antennas(channels: np.ndarray, findings: Findings) -> None:
    """Doubt antennas at an edge that dwarf the others for most users, as coordinates would."""
    n_antennas = channels.shape[1]
    sample = np.abs(channels[: max(_SAMPLE_ENTRIES // n_antennas, _SAMPLE_PAGES)])
    sample = sample[np.isfinite(sample).all(axis=1) & sample.any(axis=1)]
    if len(sample) < 4 or n_antennas < 3:
        return
    sizes = np.median(sample, axis=0)
    for count in range(1, min(_MOST_COORDINATES, n_antennas - 2) + 1):
        for edge, ordered in (("first", sizes), ("last", sizes[::-1])):
            if ordered[:count].min() > _OUTSIZED * ordered[count:].max() > 0:
                findings.doubts["columns"] = (
                    f"The {edge} {count} of the {n_antennas} antennas are over {_OUTSIZED} times "
                    "as large as the others, so they may be labels or positions. Choose the "
                    f"channels with {option('columns')}."
                )


def first_row(table: Table, findings: Findings) -> None:
    """Doubt a first row that is unlike the others, in a table without a header."""
    if not table.header_line and _odd_columns(table.values.T) == [0]:
        findings.doubts["columns"] = (
            "The first row has only real or whole values, unlike the others, so it may be a "
            "header, but it was read as channels. Delete it if it is one, or keep it with "
            f"{option('columns', columns.as_ranges(range(table.width)))}."
        )


def covariances(array: np.ndarray, findings: Findings) -> None:
    """Doubt an array that is Hermitian in two of its axes."""
    for pair in itertools.combinations(range(array.ndim), 2):
        if array.shape[pair[0]] == array.shape[pair[1]] > 1 and _are_covariances(array, pair):
            findings.doubts["covariances"] = (
                f"Along axes {pair[0]} and {pair[1]} the matrices are Hermitian, so they are "
                "probably covariances, but they were read as channels. Give covariances to "
                "mbqcqp.CovarianceProblem or to the command with --covariances, or choose the "
                f"channels with {option('variable')}."
            )
            return


def _odd_columns(matrix: np.ndarray) -> list[int]:
    n_rows = max(_SAMPLE_ENTRIES // matrix.shape[1], _SAMPLE_PAGES)
    return columns.odd_columns(matrix[:n_rows]) and columns.odd_columns(matrix)


def _are_covariances(array: np.ndarray, pair: tuple[int, int]) -> bool:
    pages = np.moveaxis(array, pair, (-2, -1))
    n_seen = 0
    for index in itertools.islice(np.ndindex(pages.shape[:-2]), _SAMPLE_PAGES):
        diagonal = pages[index].diagonal()
        if not (np.isfinite(diagonal).all() and diagonal.any()):  # a blocked user
            continue
        tolerance = _ASYMMETRY * float(np.abs(diagonal).max())
        if np.abs(diagonal - np.abs(diagonal)).max() > tolerance:
            return False
        page = pages[index].astype(complex)
        if not np.abs(page - page.conj().T).max() <= tolerance:
            return False
        # Channels typed by hand are often diagonal, constant, or one real symmetric matrix.
        is_typed = (page == page[0, 0]).all() or (page == np.diag(diagonal)).all()
        n_seen += not is_typed and (array.ndim > 2 or bool(page.imag.any()))
    return n_seen > 0
