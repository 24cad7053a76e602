"""Excel workbooks, through openpyxl. Each sheet is a table, under the rules of text."""

import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from mbqcqp.io._errors import ChannelFileError, parser_errors_as_damage
from mbqcqp.io._formats import xlsx_cells
from mbqcqp.io._formats.entry import Entry, table_entry
from mbqcqp.io._formats.text.cells import resembles_number
from mbqcqp.io._formats.text.lines import MAX_BYTES, MAX_LINES, Line
from mbqcqp.io._formats.text.rows import parse_table

# Empty cells in a table cost as much as numbers. Past a small area, one in so many must be filled.
_SMALL_AREA, _SPARSEST = 2**13, 16
# Those to the left of it are far cheaper.
_LARGEST_MARGIN = 2**23
_STRICT_NAMESPACE = b"http://purl.oclc.org/ooxml/spreadsheetml/main"
_COMMENT, _SPACED_COMMENT = re.compile(r"(#|%|//)."), re.compile(r"(#|%|//) ")


def is_workbook(file: IO[bytes]) -> bool:
    with parser_errors_as_damage(), zipfile.ZipFile(file) as archive:
        if not {"xl/workbook.xml", "[Content_Types].xml"} <= set(archive.namelist()):
            return False
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ChannelFileError(
                f"The workbook unpacks past the limit of {MAX_BYTES:,} bytes. "
                "Save the channels as .npy or .mat."
            )
        if _STRICT_NAMESPACE in archive.read("xl/workbook.xml"):
            raise ChannelFileError(
                "This is a Strict Open XML workbook, which openpyxl cannot read. Save it as an "
                "ordinary Excel Workbook (.xlsx), or as CSV."
            )
    return True


def scan(file: IO[bytes], resources: ExitStack) -> Iterator[Entry]:
    """Describe each sheet that holds anything."""
    try:
        import openpyxl  # noqa: F401
    except ImportError as error:
        raise ImportError(
            f"{file.name}: Excel workbooks need openpyxl. Install it with: pip install openpyxl",
            name="openpyxl",
        ) from error
    with parser_errors_as_damage():
        sheets = xlsx_cells.sheets(file, resources)
    for title, rows in sheets:
        if entry := _entry(rows):
            yield entry.inside(title)


def _entry(rows: xlsx_cells.Rows) -> Entry | None:
    try:
        with parser_errors_as_damage():
            lines = _lines(rows)
        return table_entry(parse_table(lines, "\t")) if lines else None
    except ChannelFileError as error:
        # A sheet of notes must not stand in the way of the others.
        has_numbers = "no row of numbers" not in str(error)
        return Entry(shape=(), dtype="sheet", obstacle=str(error), hides_numbers=has_numbers)


def _lines(rows: xlsx_cells.Rows) -> list[Line]:
    lines: list[Line] = []
    n_filled, left, right, right_row, is_below_numbers = 0, sys.maxsize, 0, 0, False
    for number, cells in rows:
        n_filled, left, height = n_filled + len(cells), min(left, *cells), len(lines) + 1
        if max(cells) > right:
            right, right_row = max(cells), number
        is_sparse = height * (right - left) > max(_SMALL_AREA, _SPARSEST * n_filled)
        if is_sparse or height * left > _LARGEST_MARGIN:
            raise ChannelFileError(
                f"Cell {xlsx_cells.cell_name(right_row, right)} lies far to the right, "
                "beyond mostly empty cells. Delete it, or move the table to the left edge."
            )
        if len(lines) > MAX_LINES:
            raise ChannelFileError(
                f"It passes the limit of {MAX_LINES:,} rows. Split it into smaller sheets."
            )
        texts = [cells.get(column, "") for column in range(1, max(cells) + 1)]
        lines.append(_line(number, texts, is_below_numbers))
        is_below_numbers = is_below_numbers or any(map(resembles_number, cells.values()))
    return sorted(lines)


def _line(number: int, cells: list[str], is_below_numbers: bool) -> Line:
    """Join a row's cells, apart from a remark at its end.

    A label such as #3 starts like a comment. So no cell is one if numbers follow it, and among the
    numbers a comment also needs a space after its sign.
    """
    sign = _SPACED_COMMENT if is_below_numbers or any(map(resembles_number, cells)) else _COMMENT
    start = len(cells)
    for column in reversed(range(len(cells))):
        if resembles_number(cells[column]):
            break
        start = column if sign.match(cells[column]) else start
    if any(cells[:start]):
        return Line(number, "\t".join(cells[:start]).rstrip("\t"))
    return Line(number, "\t".join(cells[start:]).lstrip("#%/ "), is_comment=True)
