"""From lines to a table. A cell that is no number is refused by line, if its column is used."""

import re
from collections.abc import Container, Iterator, Sequence

import numpy as np

from mbqcqp._support.limits import MAX_ENTRIES, MAX_USERS
from mbqcqp.io._errors import SKIPPING, ChannelFileError, option, quote
from mbqcqp.io._formats.entry import Entry, table_entry
from mbqcqp.io._formats.table import Table
from mbqcqp.io._formats.text import cells as text_cells
from mbqcqp.io._formats.text.cells import SPACES, is_missing, is_word, parse, split
from mbqcqp.io._formats.text.header import Header, count_headings, counts_up, find_header
from mbqcqp.io._formats.text.lines import Line, read_lines

# In a smaller table, typed by hand, a pattern among the cells is as likely chance as meaning.
_PATTERN_CELLS = 6
# Two parts for each user, and room for labels.
_MAX_COLUMNS = 2 * MAX_USERS + 100

_INTEGER = re.compile(r"[+-]?\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|std):?", re.I)


def scan(text: str) -> Iterator[Entry]:
    """Describe the one table of a text."""
    yield table_entry(parse_table(read_lines(text)))


def parse_table(lines: list[Line], delimiter: str | None = None) -> Table:
    """Parse every cell below the header."""
    body = text_cells.join_pairs([line for line in lines if not line.is_comment])
    delimiter = delimiter or text_cells.common_delimiter(body)
    start = count_headings(body, delimiter)
    rows = body[start:]
    if not rows:
        raise ChannelFileError("The text holds no row of numbers. Check that it is the right file.")
    above = [line for line in lines if line.number < rows[0].number]
    margin = _margin(rows, delimiter)
    width = len(split(rows[0], delimiter)) - margin
    header = find_header(above, delimiter, margin, width)
    grid = _Grid(rows, delimiter, margin, header, max(width, len(header.names)))
    words = grid.word_columns()
    comments = (line for line in lines if line.is_comment and line.number != header.line)
    return Table(
        values=grid.values,
        names=header.names or [""] * grid.width,
        header_line=header.line,
        remarks="\n".join(line.text for line in above),
        commented_rows=[line.number for line in comments if 0 in words and grid.fits(line, words)],
        words=words,
        written_complex=frozenset(range(grid.width)) - grid.without_unit,
        written_whole=frozenset(grid.whole),
        check=grid.check,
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


class _Grid:
    """The cells as numbers, and what their notation shows."""

    def __init__(
        self, rows: list[Line], delimiter: str, margin: int, header: Header, width: int
    ) -> None:
        if len(rows) * width > MAX_ENTRIES or width > _MAX_COLUMNS:
            raise ChannelFileError(
                f"The table has {len(rows):,} rows of {width:,} columns; the limit is "
                f"{_MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} cells. Split it into smaller files."
            )
        self.rows, self.delimiter, self.margin = rows, delimiter, margin
        self.header, self.width = header, width
        self.values = np.empty((len(rows), width), np.complex128)
        self.lengths = np.empty(len(rows), int)
        # For each column with a word in it, the cells that are not numbers, by row.
        self.texts: dict[int, dict[int, str]] = {}
        self.without_unit, self.whole = set(range(width)), set(range(width))
        # The first line with a decimal point, and with a comma inside a number.
        self.point: int | None = None
        self.comma: int | None = None
        self.commas_may_group_thousands = True
        for position, row in enumerate(rows):
            self._add(position, row)

    def word_columns(self) -> dict[int, list[str]]:
        """Return the columns that hold nothing but words and gaps."""
        found = {}
        for column, texts in self.texts.items():
            # In a column of letters, i and j are names too.
            has_numbers = np.isfinite(self.values[:, column]) & (self.values[:, column] != 1j)
            is_named = bool(self.header.names)
            # A lone word beside numbers is a damaged value, and 'Error 404' is no table.
            is_plausible = is_named or len(self.rows) > 1 or (column == 0 and self.width > 2)
            only_words = all(is_word(t) or (is_named and is_missing(t)) for t in texts.values())
            if is_plausible and only_words and not has_numbers.any():
                found[column] = [texts.get(row, "") for row in range(len(self.rows))]
        return found

    def fits(self, line: Line, labels: Container[int]) -> bool:
        """Tell whether a line has a cell for each column, and numbers wherever the table has."""
        cells = split(line._replace(text=line.text.replace('"', "")), self.delimiter)
        values = [cell for column, cell in enumerate(cells) if column not in labels]
        return len(cells) == self.width and parse(values) is not None

    def check(self, columns: Sequence[int], allow_missing: bool) -> None:
        """Refuse the table unless these columns are numbers, read as their author meant them."""
        bad = ~np.isfinite(self.values)[:, columns]
        shifted = (self.lengths < self.width) & (self.delimiter == SPACES)
        for position in np.flatnonzero(bad.any(axis=1) | shifted).tolist():
            self._check_row(position, np.compress(bad[position], columns), columns, allow_missing)
        self._check_decimal_marks()
        for texts in self.texts.values():
            if _SUMMARY.fullmatch(name := texts.get(len(self.rows) - 1, "")):
                raise ChannelFileError(
                    f"Line {self.rows[-1].number} is called {quote(name)}, so it may not be a "
                    "channel. Delete the line, or give it another name if it is one."
                )
        if self.values.size >= _PATTERN_CELLS and min(self.values.shape) > 1:
            self._check_first_row()
            self._check_last_cell(columns)

    def _cells(self, position: int) -> list[str]:
        return split(self.rows[position], self.delimiter)[self.margin :]

    def _add(self, position: int, row: Line) -> None:
        cells = self._cells(position)
        if self.delimiter == SPACES:
            text_cells.check_spacing(row.number, cells)
        if len(cells) > self.width:
            raise self._unequal(position, len(cells))
        self.lengths[position] = len(cells)
        cells += [""] * (self.width - len(cells))
        # Parsing a whole row at once is several times faster, so known words are set aside.
        gaps = [column for column in self.texts if parse([cells[column]]) is None]
        numbers = parse(_blanked(cells, gaps))
        if numbers is None:
            gaps = [column for column, cell in enumerate(cells) if parse([cell]) is None]
            numbers = parse(_blanked(cells, gaps))
        self.values[position] = numbers
        for column in gaps:
            self.values[position, column] = np.nan
            if column in self.texts or not is_missing(cells[column]):
                self.texts.setdefault(column, {})[position] = cells[column]
        self._note_notation(row.number, _blanked(cells, gaps))

    def _note_notation(self, number: int, cells: list[str]) -> None:
        text = "".join(cells)
        if _has_unit(text):
            self.without_unit = {k for k in self.without_unit if not _has_unit(cells[k])}
        self.whole = {column for column in self.whole if _INTEGER.fullmatch(cells[column])}
        if "." in text:
            self.point = self.point or number
        if "," in text:
            self.comma = self.comma or number
            self.commas_may_group_thousands = self.commas_may_group_thousands and all(
                _THOUSANDS.fullmatch(cell) for cell in cells if "," in cell
            )

    def _check_row(
        self, position: int, bad: np.ndarray, columns: Sequence[int], allow_missing: bool
    ) -> None:
        cells = self._cells(position)
        is_absent = len(bad) == len(columns)
        if len(cells) < self.width and not is_absent and (not len(bad) or bad[-1] >= len(cells)):
            raise self._unequal(position, len(cells))
        cells += [""] * (self.width - len(cells))
        for column in bad:
            cell = cells[column]
            if not (allow_missing and is_missing(cell)):
                cause = f"{quote(cell)} is not a finite number" if cell else "the value is missing"
                remedy = f"choose the columns of channels with {option('columns')}"
                if is_missing(cell):
                    remedy = f"leave out such users with {SKIPPING}"
                raise ChannelFileError(
                    f"Line {self.rows[position].number}, column {self.margin + column + 1}: "
                    f"{cause} (row {position} and column {column} of the table, from zero). "
                    f"Write a value like 1.5 or 1+2i, or {remedy}."
                )

    def _unequal(self, position: int, length: int) -> ChannelFileError:
        number = self.rows[position].number
        if self.header.names and (position == 0 or self.lengths[0] != self.width):
            return ChannelFileError(
                f"Line {self.header.line} names {self.width} columns, but line {number} holds "
                f"{length} values. Give every row one value for each name."
            )
        return ChannelFileError(
            f"Line {number} holds {length} values, but line {self.rows[0].number} holds "
            f"{self.width}. Complete the shorter row, or delete it if it is not a user's."
        )

    def _check_decimal_marks(self) -> None:
        if self.comma and self.point:
            raise ChannelFileError(
                f"Line {self.comma} has a comma inside a number and line {self.point} a point. "
                "Use one decimal mark, and no thousands separators."
            )
        # Semicolons are what programs write when the comma is the decimal mark.
        if self.comma and self.commas_may_group_thousands and self.delimiter != ";":
            raise ChannelFileError(
                f"Line {self.comma}: a comma before three digits could mark decimals or "
                "thousands. Use decimal points, and no thousands separators."
            )

    def _check_first_row(self) -> None:
        if self.header.names or not counts_up(self._cells(0)):
            return
        below = (self._cells(position) for position in range(1, len(self.rows)))
        if not any(_INTEGER.fullmatch(cell) for cells in below for cell in cells):
            raise ChannelFileError(
                f"Line {self.rows[0].number} counts up, so it could number the columns or be data. "
                "Delete it if it numbers them, or write its values like 1.0."
            )

    def _check_last_cell(self, columns: Sequence[int]) -> None:
        last = self._cells(-1)[-1]
        if self.rows[-1].ended or self.width - 1 not in columns or _has_unit(last):
            return
        if self.without_unit.intersection(columns) or not np.isfinite(self.values[-1, -1]):
            return
        rows = (self._cells(position) for position in range(len(self.rows)))
        plain = sum(not _has_unit(cells[k]) for cells in rows for k in columns if k < len(cells))
        if plain == 1:
            raise ChannelFileError(
                f"Line {self.rows[-1].number} seems cut short at {quote(last)}, the only value "
                "without an imaginary part. Copy the file again, or end the line if it is whole."
            )


def _blanked(cells: list[str], columns: list[int]) -> list[str]:
    cells = cells.copy()
    for column in columns:
        cells[column] = "0"
    return cells


def _has_unit(text: str) -> bool:
    return any(unit in text for unit in "ijIJ")
