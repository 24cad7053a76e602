"""Tables of numbers as text: each is read as its author meant it, or refused by line."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import IO

import attrs
import numpy as np

from mbqcqp._limits import MAX_ANTENNAS, MAX_ENTRIES, MAX_USERS
from mbqcqp.io import _text_cells, _text_labels
from mbqcqp.io._entry import Entry
from mbqcqp.io._errors import ChannelFileError, quote
from mbqcqp.io._text_cells import SPACES, parse, split
from mbqcqp.io._text_lines import Line, read_lines

logger = logging.getLogger(__name__)

# In a smaller table, typed by hand, a pattern among the cells is as likely chance as meaning.
_PATTERN_CELLS = 6

_INTEGER = re.compile(r"[+-]?\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_IMAGINARY_UNIT = re.compile("[ijIJ]")


def scan(file: IO[bytes], resources: ExitStack) -> Iterator[Entry]:
    """Parse the table, since text has no header that gives its shape."""
    table = _read_table(read_lines(file))
    yield Entry(shape=table.shape, dtype=table.dtype.name, load=lambda: table)


@attrs.define
class _Evidence:
    """What the rows show of their notation, which only the whole table can settle."""

    imaginary_units: int = 0
    # The first line with a decimal point, and with a comma inside a number.
    point: int | None = None
    comma: int | None = None
    commas_may_group_thousands: bool = True
    # Whether a whole number occurs past the first row, and past the first column.
    integer_below: bool = False
    integer_beside: bool = False

    def add(self, number: int, cells: Sequence[str], *, is_first: bool) -> None:
        text = "".join(cells).lower()
        self.imaginary_units += text.count("i") + text.count("j")
        if "." in text:
            self.point = self.point or number
        if "," in text:
            self.comma = self.comma or number
            self.commas_may_group_thousands = self.commas_may_group_thousands and all(
                _THOUSANDS.fullmatch(cell) for cell in cells if "," in cell
            )
        if not (self.integer_below and self.integer_beside):
            integers = list(map(_INTEGER.fullmatch, cells))
            self.integer_below |= not is_first and any(integers)
            self.integer_beside |= any(integers[1:])


def _read_table(lines: list[Line]) -> np.ndarray:
    delimiter = _find_delimiter(lines)
    start = 0
    while start < len(lines) and _text_labels.is_heading(split(lines[start], delimiter)):
        start += 1
    headings, rows = lines[:start], lines[start:]
    if not rows:
        raise ChannelFileError("The text holds no row of numbers. Check that it is the right file.")
    _check_size(len(rows), len(split(rows[0], delimiter)))

    margin = _margin(rows, delimiter)
    width = len(split(rows[0], delimiter)) - margin
    header_line, header = _header(headings, delimiter, margin, width)
    first_cells = ["".join(split(row, delimiter)[margin : margin + 1]) for row in rows]
    named = _text_labels.has_names(first_cells, header, width)
    logger.info(
        "Text: delimiter %r, %d title or header lines, row names: %s", delimiter, start, named
    )

    table = _parse_rows(rows, delimiter, skip=margin + named, width=width - named)
    if len(header) < table.shape[1]:
        return table
    return _text_labels.join_named_parts(table, header[-table.shape[1] :], header_line)


def _find_delimiter(lines: list[Line]) -> str:
    """Go by the widest reading of a middle and the last line: either may be a title or damaged."""
    readings = []
    for line in lines[-1:] + lines[len(lines) // 2 :][:1]:
        delimiter = _text_cells.find_delimiter(line)
        cells = split(line, delimiter)
        readings.append((sum(parse([cell]) is not None for cell in cells[:8]), delimiter))
    return max(readings, key=lambda reading: reading[0], default=(0, SPACES))[1]


def _check_size(n_rows: int, n_cells: int) -> None:
    """Refuse before parsing what no choice of axes, names and parts brings within the limits."""
    fewest_columns = (n_cells - 1) // 2
    if (
        n_rows * n_cells > MAX_ENTRIES
        or max(n_rows, fewest_columns) > MAX_USERS
        or min(n_rows, fewest_columns) > MAX_ANTENNAS
    ):
        raise ChannelFileError(
            f"The table has {n_rows:,} rows and {n_cells:,} columns; the limit is {MAX_USERS:,} "
            f"users, {MAX_ANTENNAS:,} antennas and {MAX_ENTRIES:,} entries. Split it."
        )


def _margin(rows: list[Line], delimiter: str) -> int:
    """Count the columns on the left that are empty in every row."""
    margin = len(rows[0].text)
    for row in rows:
        cells = split(row, delimiter)
        margin = min(margin, next((column for column, cell in enumerate(cells) if cell), 0))
        if margin == 0:
            break
    return margin


def _header(headings: list[Line], delimiter: str, margin: int, width: int) -> tuple[int, list[str]]:
    """Return the line number and cells of the heading that names the columns, if one does."""
    found: tuple[int, list[str]] = 0, []
    for line in headings:
        cells = split(line, delimiter)[margin:]
        numbers = [cell for cell in cells if _text_cells.resembles_number(cell) and len(cell) > 1]
        if len(cells) == width and numbers and not _text_labels.counts_up(cells[1:]):
            raise ChannelFileError(
                f"Line {line.number} mixes words with {quote(numbers[0])}, so it could be a "
                "header or a damaged row. Mend it, or put # before it."
            )
        if len(cells) == width or (len(cells) == width - 1 and not found[1]):
            found = line.number, cells
        elif len(cells) > width and delimiter != SPACES and line is headings[-1] and not found[1]:
            raise ChannelFileError(
                f"Line {line.number} names {len(cells)} columns, but the rows hold {width}. "
                "Add the missing values, or put # before that line."
            )
    return found


def _parse_rows(rows: list[Line], delimiter: str, *, skip: int, width: int) -> np.ndarray:
    table = np.empty((len(rows), width), np.complex128)
    evidence = _Evidence()
    first_column = []
    for position, row in enumerate(rows):
        cells = split(row, delimiter)[skip:]
        if delimiter == SPACES:
            _text_cells.check_spacing(row.number, cells)
        numbers = parse(cells)
        if numbers is None:
            column = next((k for k, cell in enumerate(cells) if parse([cell]) is None), 0)
            raise _bad_cell(row, position, skip + column, delimiter)
        if len(numbers) != width:
            raise ChannelFileError(
                f"Line {row.number} holds {len(numbers)} values, but line {rows[0].number} holds "
                f"{width}. Complete the row, or put # before a line that is not data."
            )
        table[position] = numbers
        evidence.add(row.number, cells, is_first=position == 0)
        first_column.append(cells[0])
    if not np.isfinite(table).all():
        position, column = map(int, np.argwhere(~np.isfinite(table))[0])
        raise _bad_cell(rows[position], position, skip + column, delimiter)

    _check_decimal_marks(evidence, delimiter)
    if table.size >= _PATTERN_CELLS and min(table.shape) > 1:
        _check_numbering(evidence, rows[0].number, split(rows[0], delimiter)[skip:], first_column)
        all_but_last_complex = evidence.imaginary_units == table.size - 1
        if all_but_last_complex and not rows[-1].ended and not _IMAGINARY_UNIT.search(cells[-1]):
            raise ChannelFileError(
                f"Line {rows[-1].number} seems cut short at {quote(cells[-1])}, the only value "
                "without an imaginary part. Copy the file again, or end the line if it is whole."
            )
    return table if evidence.imaginary_units else table.real


def _bad_cell(row: Line, position: int, column: int, delimiter: str) -> ChannelFileError:
    cell = "".join(split(row, delimiter)[column : column + 1])
    cause = f"{quote(cell)} is not a finite number" if cell else "the value is missing"
    return ChannelFileError(
        f"Line {row.number}, column {column + 1}: {cause} (row {position} of the table, counting "
        "from zero). Write a value like 1.5 or 1+2i, or put # before the line to leave it out."
    )


def _check_decimal_marks(evidence: _Evidence, delimiter: str) -> None:
    if evidence.comma and evidence.point:
        raise ChannelFileError(
            f"Line {evidence.comma} has a comma inside a number and line {evidence.point} a point. "
            "Use one decimal mark, and no thousands separators."
        )
    # Semicolons are what programs write when the comma is the decimal mark.
    if evidence.comma and evidence.commas_may_group_thousands and delimiter != ";":
        raise ChannelFileError(
            f"Line {evidence.comma}: a comma before three digits could mark decimals or "
            "thousands. Use decimal points, and no thousands separators."
        )


def _check_numbering(
    evidence: _Evidence, number: int, first_row: list[str], first_column: list[str]
) -> None:
    """Refuse a first row or column of 1, 2, 3, ... beside values that are never whole."""
    if _text_labels.counts_up(first_row) and not evidence.integer_below:
        raise ChannelFileError(
            f"Line {number} counts up, so it could number the columns or be data. "
            "Put # before it, or write its values like 1.0."
        )
    if _text_labels.counts_up(first_column) and not evidence.integer_beside:
        raise ChannelFileError(
            f"From line {number} the first column counts up, so it could number the rows or be "
            "data. Remove it, give it the header 'user', or write its values like 1.0."
        )
