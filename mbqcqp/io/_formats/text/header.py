"""Tell the titles and the header from the rows of a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mbqcqp._support import naming
from mbqcqp.io._errors import ChannelFileError, quote
from mbqcqp.io._formats.text.cells import SPACES, is_word, parse, resembles_number, split
from mbqcqp.io._formats.text.lines import Line

_RULE = re.compile(r"[-=_*+:~ ]{3,}")
# A sentence may have as many words as the table has columns.
_PROSE = frozenset({"and", "are", "by", "for", "is", "of", "per", "the", "then", "with"})
# Enough rows to tell what kind of value a column holds.
_SAMPLE_ROWS = 20


class Header(NamedTuple):
    line: int
    names: list[str]


def count_headings(lines: Sequence[Line], delimiter: str) -> int:
    """Count the lines above the first row of data, however damaged that row may be."""
    last = _kinds(split(lines[-1], delimiter)) if lines else []
    for position, line in enumerate(lines):
        cells = split(line, delimiter)
        if _numbers_the_columns(cells, lines[position + 1 : position + _SAMPLE_ROWS], delimiter):
            continue
        if (any(last) and _kinds(cells) == last and len(lines) > 1) or not _is_heading(cells):
            return position
    return len(lines)


def find_header(above: Sequence[Line], delimiter: str, margin: int, width: int) -> Header:
    """Return the names of the columns, from the lines above a first row of `width` cells."""
    headings = [line for line in above if not line.is_comment]
    header = Header(0, [])
    for line in headings:
        cells = split(line, delimiter)[margin:]
        if _is_rule(cells):
            continue
        if header.names and (merged := _merged(header.names, cells)):
            header = Header(header.line, merged)
            continue
        _refuse_damaged_row(line, cells, header.names, width, delimiter)
        is_wider = len(cells) > width and delimiter != SPACES and line is headings[-1]
        if len(cells) == width or (is_wider and not header.names):
            header = Header(line.number, [cells[0] or "index", *cells[1:]])
        elif len(cells) == width - 1 and not header.names:
            # R and pandas leave the row names unnamed; a merged cell leaves out the last name.
            header = Header(line.number, [*cells, ""] if "" in cells[1:] else ["", *cells])
    if header.names:
        return header
    return next(filter(None, (_loose_header(line, width) for line in reversed(above))), header)


def counts_up(cells: Sequence[str]) -> bool:
    """Tell whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and any(
        all(cell == str(count) for count, cell in enumerate(cells, start)) for start in (0, 1)
    )


def _kinds(cells: Sequence[str]) -> list[bool]:
    return [not is_word(cell) for cell in cells]


def _is_rule(cells: Sequence[str]) -> bool:
    return all(_RULE.fullmatch(cell) for cell in cells if cell)


def _is_heading(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if _is_rule(cells):
        return True
    if not any(character.isalpha() for cell in filled for character in cell):
        return False
    numbers = [cell for cell in filled if resembles_number(cell)]
    # Among names alone, i and j are names too.
    if len(numbers) < len(filled) and all(cell.lower() in ("i", "j") for cell in numbers):
        return len(filled) > len(numbers) + 1 or filled[0] in numbers or not numbers
    return 2 * len(numbers) < len(filled) and not resembles_number(filled[0])


def _numbers_the_columns(cells: Sequence[str], below: Sequence[Line], delimiter: str) -> bool:
    """Tell 0, 1, 2, ... as pandas writes it above the columns from a row of small numbers."""
    if len(cells) > 1 and _announces_names(cells[0]) and counts_up(cells[1:]):
        return True
    numbered = [column for column, cell in enumerate(cells) if cell and not is_word(cell)]
    if len(numbered) < 2 or not counts_up([cells[column] for column in numbered]):
        return False
    rows = (split(line, delimiter) for line in below)
    values = [row[column] for row in rows for column in numbered if column < len(row)]
    if not values or any(re.fullmatch(r"[+-]?[1-9]\d*", value) for value in values):
        return False
    is_complex = all(re.search("[ij]", value) for value in values[: len(numbered)])
    return is_complex or (len(below) > 1 and len(numbered) > 2)


def _announces_names(cell: str) -> bool:
    return not cell or naming.is_identifier(cell)


def _merged(upper: list[str], lower: list[str]) -> list[str] | None:
    """Join a second line of parts or units, or of the index's name, to the header above it."""
    if len(lower) == 1 and upper[0] in ("", "index") and naming.is_identifier(lower[0]):
        return [*lower, *upper[1:]]
    if len(lower) != len(upper) or any(map(resembles_number, set(lower) - {"", "I", "i", "-"})):
        return None
    if not any(naming.pair_up(line) or any(map(naming.unit, line)) for line in (upper, lower)):
        return None
    # A name stands once above the cells that a spreadsheet has merged.
    spread = upper[:1]
    for name in upper[1:]:
        spread.append(name or spread[-1])
    return [f"{first} {second}".strip() for first, second in zip(spread, lower)]


def _refuse_damaged_row(
    line: Line, cells: list[str], header: list[str], width: int, delimiter: str
) -> None:
    numbers = [cell for cell in cells if resembles_number(cell) and not cell.isalpha()]
    has_numbers = (numbers and not counts_up(numbers)) or any(
        cell.lower() in ("nan", "na", "inf") for cell in cells
    )
    # A user whose values are all missing or all words must not pass for a second header.
    follows_header = (
        len(header) == width > 1
        and (naming.is_identifier(header[0]) or (delimiter != SPACES and width > 2))
        and not _announces_names(cells[0])
    )
    if follows_header or (len(cells) == width and has_numbers):
        raise ChannelFileError(
            f"Line {line.number}: {quote(line.text)} could be a header or a damaged row. Write a "
            "number or NaN for each value of a user, and keep the header to one line of names."
        )


def _loose_header(line: Line, width: int) -> Header | None:
    """Find names behind a comment sign, or under another delimiter than that of the numbers."""
    text = re.sub(r"(?i)^(columns?|fields|format):", "", line.text).strip().rstrip(",;")
    for delimiter in (",", ";", r"\t", r"\|", r"\s{2,}", r"\s+"):
        names = [name.strip(' "') for name in re.split(delimiter, text)]
        if len(names) == width > 1 and not _PROSE.intersection(map(str.lower, names)):
            numbers = [name for name in names if not name.isalpha() and parse([name]) is not None]
            if not numbers or counts_up(numbers):
                return Header(line.number, names)
    return None
