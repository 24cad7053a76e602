"""Decide which columns of a table hold channels. Every other one is a label, or a doubt."""

import re
from collections import defaultdict
from collections.abc import Sequence

import attrs
import numpy as np

from mbqcqp._support import naming
from mbqcqp._support.validation import list_some
from mbqcqp.io._errors import ChannelFileError, option, quote
from mbqcqp.io._formats.table import Table
from mbqcqp.io._layout.request import Findings, Request

# With fewer rows, a column may be whole or real by chance, as in a matrix typed by hand.
_FEWEST_ROWS = 3


@attrs.frozen(kw_only=True)
class Choice:
    """The columns of channel values, and of their second parts if the header pairs them."""

    first: list[int]
    second: list[int] = attrs.Factory(list)
    # Columns of numbers that were left out, though nothing says that they are labels.
    unsure: list[int] = attrs.Factory(list)

    @property
    def used(self) -> list[int]:
        return sorted(self.first + self.second)


def choose(table: Table, request: Request, findings: Findings) -> Choice:
    """Go by the request, else by the header, else by the values."""
    if request.columns is not None:
        asked = _asked_for(table, request.columns)
        return _paired(table, asked, leave_rest=False) or Choice(first=asked)
    numeric = [column for column in range(table.width) if not _is_label(table, column)]
    if not numeric:
        numeric = [column for column in range(table.width) if column not in table.words]
    if not numeric:
        raise ChannelFileError("No column holds only numbers. Check that it is the right file.")
    return (
        _paired(table, numeric, leave_rest=True)
        or _by_series(table, numeric, findings)
        or _by_values(table, numeric, request, findings)
    )


def is_whole(values: np.ndarray) -> bool:
    return bool(values.size and (values == np.round(values.real)).all())


def odd_columns(matrix: np.ndarray) -> list[int]:
    """Return the columns that are real beside complex ones, or whole beside fractional ones."""
    if len(matrix) < _FEWEST_ROWS or matrix.shape[1] < 2:
        return []
    known = np.isfinite(matrix) & (matrix != 0)
    plain = matrix.imag == 0
    is_complex = bool((known & ~plain).any())
    if not is_complex:
        plain = matrix.real == np.round(matrix.real)
    share = (known & ~plain).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    odd = np.flatnonzero((share == 0) & (known.sum(axis=0) > 1))
    if not len(odd):
        return []
    if not (share > 0.5).any():
        # Among whole numbers, as from a converter, only a long count stands out.
        return [0] if len(matrix) > 4 and _counts_up(matrix[:, 0]) else []
    # The reference antenna of a line-of-sight channel is real, and as large as its neighbours.
    sizes = np.abs(matrix[:, np.argmax(share)])
    return [
        column
        for column in odd.tolist()
        if not (is_complex and np.allclose(abs(matrix[:, column]), sizes, 1e-2, 0, equal_nan=True))
    ]


def doubt_of_odd(table: Table, odd: Sequence[int], kept: Sequence[int]) -> str:
    """Say that columns were read as channels though they differ from the others."""
    rest = sorted(set(kept).difference(odd))
    return (
        f"The values in {name_columns(table, odd)} are unlike the others, and may be labels or "
        f"positions, but were read as channels. Give {option('columns', as_ranges(rest))} to leave "
        f"them out, or {option('columns', as_ranges(kept))} to keep them."
    )


def name_columns(table: Table, columns: Sequence[int]) -> str:
    named = (f"{k} ({quote(table.names[k], 24)})" if table.names[k] else k for k in columns)
    return f"column{'s' * (len(columns) > 1)} {list_some(named, 4)}"


def as_ranges(columns: Sequence[int]) -> str:
    """Write columns as the option takes them, such as 0,2-5."""
    runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _asked_for(table: Table, items: Sequence[int | str]) -> list[int]:
    columns: list[int] = []
    for item in items:
        span = re.fullmatch(r"(\d+)(-(\d*))?", str(item))
        if span:
            last = int(span[3] or table.width - 1) if span[2] else int(span[1])
            found = list(range(int(span[1]), last + 1)) if last < table.width else []
        else:
            found = [column for column, name in enumerate(table.names) if name and name == item]
        if not found:
            names = list_some(quote(name, 24) for name in table.names if name)
            raise ChannelFileError(
                f"{option('columns')} names {item!r}, which the table lacks. Give numbers from 0 "
                f"to {table.width - 1}, ranges such as 1-{table.width - 1}"
                f"{f', or the names {names}' if names else ''}."
            )
        columns += found
    if not columns or len(set(columns)) < len(columns):
        raise ChannelFileError(f"{option('columns')} must name at least one column, and each once.")
    return columns


def _is_label(table: Table, column: int) -> bool:
    name = table.names[column]
    if not name:
        return column in table.words
    numbers = table.numbers(column)
    if naming.is_identifier(name):
        # Fractions are data under an odd header, unless they are times or frequencies.
        is_clock = naming.axis_role(name) == "realizations" and not numbers.imag.any()
        return is_clock or not numbers.size or is_whole(numbers)
    if column in table.words:
        stem = naming.stem(name)
        # Within a series such as ant0, ant1, words are values that went wrong.
        others = (other for k, other in enumerate(table.names) if k not in table.words)
        return column == 0 or stem is None or stem not in map(naming.stem, others)
    return not numbers.size and naming.is_description(name)


def _is_explained(table: Table, column: int) -> bool:
    """Tell whether a real column beside the channels is a known fact, or numbers the rows."""
    name = table.names[column]
    return naming.is_description(name) if name else _counts_up(table.values[:, column])


def _paired(table: Table, columns: list[int], *, leave_rest: bool) -> Choice | None:
    names = [table.names[column] for column in columns]
    pairing = naming.pair_up(names) if any(names) else None
    first = [columns[position] for position in pairing.first] if pairing else []
    second = [columns[position] for position in pairing.second] if pairing else []
    rest = sorted(set(columns).difference(first, second))
    if pairing and table.values[:, first + second].imag.any():
        if not {"real", "imaginary"} & set(map(naming.part_named, names)):
            return None
        raise ChannelFileError(
            f"Line {table.header_line} names real and imaginary columns, but the rows are not "
            "real numbers. Give each complex column a name of its own, or split its values."
        )
    named = {naming.part_named(table.names[column]) for column in rest}
    lone = {"real", "imaginary"} & named
    if (pairing and (lone or (rest and not leave_rest))) or len(lone) == 2:
        raise ChannelFileError(
            f"Line {table.header_line}: the header {quote(', '.join(names))} names parts of "
            f"complex numbers, but {name_columns(table, rest)} cannot be paired. Name the parts "
            f"alike, as in re1 and im1, or choose whole pairs with {option('columns')}."
        )
    if not pairing or table.values[:, rest].imag.any():
        return None
    unsure = [column for column in rest if not _is_explained(table, column)]
    return Choice(first=first, second=second, unsure=unsure)


def _by_series(table: Table, numeric: list[int], findings: Findings) -> Choice | None:
    """Take names such as ant0, ant1, ... for the channels, and judge the others against them."""
    if not any(table.names):
        return None
    complex_ones = {column for column in numeric if table.numbers(column).imag.any()}
    by_stem = defaultdict(list)
    for column in numeric:
        by_stem[naming.stem(table.names[column])].append(column)
    groups = [
        group
        for stem, group in by_stem.items()
        if stem is not None and len(group) > 1 and (complex_ones & {*group} or not complex_ones)
    ]
    if not groups:
        return None
    plain = [group for group in groups if not naming.is_description(table.names[group[0]])]
    series = max(plain or groups, key=len)
    # Up to three numbered descriptions, such as pos0, pos1, pos2, may be a position.
    rivals = plain if plain and len(series) <= 3 else groups
    twin = next((group for group in rivals if group != series and len(group) == len(series)), [])
    if twin and not complex_ones:
        findings.signs.append(_sign_of_twins(table, *sorted([series, twin])))
    odd, unsure, unlike = [], [], set(odd_columns(table.values))
    for column in sorted(set(numeric).difference(series, twin)):
        if column in complex_ones:
            odd.append(column)
        elif _is_explained(table, column):
            continue
        elif complex_ones or column in unlike:
            unsure.append(column)
        else:
            odd.append(column)
    kept = sorted(series + twin + odd)
    if odd:
        findings.doubts["columns"] = doubt_of_odd(table, odd, kept)
    return Choice(first=kept, unsure=unsure)


def _sign_of_twins(table: Table, first: list[int], second: list[int]) -> str:
    names = table.names[first[0]], table.names[second[0]]
    order = option("parts", "pairs" if second[0] < first[1] else "halves")
    if naming.part_named(names[1]) == "phase":
        order += f" with {option('phase_unit')}, if the first are amplitudes"
    return (
        f"The names come in pairs, such as {' and '.join(map(quote, names))}, which fits {order}."
    )


def _by_values(table: Table, numeric: list[int], request: Request, findings: Findings) -> Choice:
    """Leave out the columns that are surely labels, and doubt those that may be."""
    matrix = table.values if len(numeric) == table.width else table.values[:, numeric]
    is_complex = bool(table.written_complex.intersection(numeric))
    odd = [numeric[position] for position in odd_columns(matrix)]
    described = [
        column
        for column in numeric
        if naming.is_description(table.names[column]) and not table.numbers(column).imag.any()
    ]
    if len(described) == len(numeric):
        described = []
    sure = described if is_complex else []
    whole = [column for column in odd if column not in sure and _varies_whole(table, column)]
    if is_complex or request.has_parts_within:
        sure = sure + [k for k in whole if len(whole) == 1 and _counts_up(table.values[:, k])]
    leading = numeric[:2] == whole[:2] and len(numeric) - len(whole) <= 2
    unsure = [k for k in whole if k not in sure] if is_complex or leading else []
    kept = sorted(set(numeric).difference(sure, unsure)) or numeric
    doubted = sorted({*odd, *described}.intersection(kept))
    if 0 < len(doubted) < len(kept):
        findings.doubts["columns"] = doubt_of_odd(table, doubted, kept)
    return Choice(first=kept, unsure=unsure)


def refuse_count(table: Table, choice: Choice) -> None:
    """Refuse a first column of 1, 2, 3, ... beside values that are never whole."""
    first, *rest = choice.first
    if (
        rest
        and first in table.written_whole
        and not table.names[first]
        and first in odd_columns(table.values)
        and _counts_up(table.values[:, first])
    ):
        raise ChannelFileError(
            "The first column counts up, so it could number the rows or be data. Give "
            f"{option('columns', as_ranges(rest))} to leave it out, or "
            f"{option('columns', as_ranges(choice.first))} to keep it."
        )


def _varies_whole(table: Table, column: int) -> bool:
    values = table.numbers(column)
    return is_whole(values) and len(np.unique(np.abs(values))) > 1


def _counts_up(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())
