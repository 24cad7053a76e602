"""The filled cells of a sheet, as text.

openpyxl's public readers make up every row and cell before the last, however far away that is, and
do not tell an uncomputed formula from an empty cell. So the rows are walked here.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, Any, TypeAlias
from xml.etree import ElementTree

from mbqcqp.io._errors import ChannelFileError
from mbqcqp.io._formats.text.cells import is_missing
from mbqcqp.io._formats.text.lines import TYPOGRAPHY

# The number of each row that holds anything, and its cells by column. Both count from one.
Rows: TypeAlias = Iterator[tuple[int, dict[int, str]]]

_NAMESPACE = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
# A sheet of this many formatted but empty cells and rows takes a few seconds to pass over.
_MAX_BLANKS = 1_500_000


def sheets(file: IO[bytes], resources: ExitStack) -> list[tuple[str, Rows]]:
    """Return the title of each sheet, and its rows, which are read as they are taken."""
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.stylesheet import apply_stylesheet
    from openpyxl.worksheet._reader import WorkSheetParser

    reader = ExcelReader(file, read_only=True, keep_links=False)
    archive = resources.enter_context(reader.archive)
    reader.read_manifest()
    reader.read_strings()
    reader.read_workbook()
    apply_stylesheet(archive, reader.wb)  # only its style tells a date from a number
    parser = WorkSheetParser(
        None,
        reader.shared_strings,
        data_only=True,
        epoch=reader.wb.epoch,
        date_formats=reader.wb._date_formats,
        timedelta_formats=reader.wb._timedelta_formats,
    )
    settings = ElementTree.fromstring(archive.read("xl/workbook.xml")).find(f"{_NAMESPACE}calcPr")
    # XlsxWriter stores 0 for every formula, and asks Excel to compute them all on opening.
    zero_is_uncomputed = settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")
    return [
        (sheet.name, _rows(partial(archive.open, link.target), parser, zero_is_uncomputed))
        for sheet, link in reader.parser.find_sheets()
        if link.target in reader.valid_files
    ]


def _rows(open_sheet: Callable[[], IO[bytes]], parser: Any, zero_is_uncomputed: bool) -> Rows:
    n_blanks, number, row_tag = 0, 0, f"{_NAMESPACE}row"
    with open_sheet() as source:
        for _, row in ElementTree.iterparse(source):
            if row.tag != row_tag:
                continue
            number = int(float(row.get("r", number + 1)))
            cells = _cells(row, number, parser, zero_is_uncomputed) if any(map(len, row)) else {}
            if cells:
                yield number, cells
            # A table may have a formatted margin that grows with it.
            n_blanks += (not cells) + len(row) - 2 * len(cells)
            if n_blanks > _MAX_BLANKS:
                raise ChannelFileError(
                    f"By row {number:,} it has over {_MAX_BLANKS:,} empty but formatted cells "
                    "and rows. Delete them, or copy the table to a new workbook."
                )
            row.clear()


def _cells(
    row: ElementTree.Element, number: int, parser: Any, zero_is_uncomputed: bool
) -> dict[int, str]:
    elements, cells, parser.col_counter = list(row), {}, 0
    while not len(elements[-1]):
        elements.pop()
    for element in elements:
        cell = parser.parse_cell(element)
        if _is_uncomputed(element, zero_is_uncomputed):
            raise ChannelFileError(
                f"Cell {cell_name(number, cell['column'])} holds a formula without a stored "
                "value. Open the workbook in a spreadsheet program, recalculate and save it, or "
                "write values in place of formulas."
            )
        if text := _text(cell):
            cells[cell["column"]] = text
    return cells


def cell_name(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{row}"


def _is_uncomputed(element: ElementTree.Element, zero_is_uncomputed: bool) -> bool:
    if element.find(f"{_NAMESPACE}f") is None or element.get("t") == "inlineStr":
        return False
    value = element.findtext(f"{_NAMESPACE}v")
    is_empty_text = value == "" and element.get("t") == "str"
    return not (value or is_empty_text) or (zero_is_uncomputed and value == "0")


def _text(cell: dict[str, Any]) -> str:
    text = "" if cell["value"] is None else str(cell["value"])
    text = " ".join(text.translate(TYPOGRAPHY).replace('"', "").split())
    # An error of any spelling, such as #GETTING_DATA, is a missing value and not a label.
    return "#N/A" if cell["data_type"] == "e" and not (text and is_missing(text)) else text
