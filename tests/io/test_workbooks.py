"""Workbooks: nothing in a sheet is lost in silence, and empty space costs nothing."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from mbqcqp.io import ChannelFileError, inspect_file, read_channels
from mbqcqp.io._formats import xlsx_cells

H = [[1.5, 2.5, 1.25], [0.75, -3.5, 0.125], [0.5, 0.25, 4.5]]
NAMES = ["ant0", "ant1", "ant2"]


@pytest.fixture
def book(tmp_path):
    """Write sheets of rows as openpyxl does."""

    def book(*sheets):
        workbook = openpyxl.Workbook()
        for number, rows in enumerate(sheets):
            sheet = workbook.create_sheet(f"S{number}")
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "h.xlsx")
        return tmp_path / "h.xlsx"

    return book


@pytest.fixture
def raw(tmp_path):
    """Write the XML of a sheet's rows, in a workbook that is or is not yet computed."""

    def raw(rows, before="", computed=True):
        blank, workbook = io.BytesIO(), openpyxl.Workbook()
        workbook.calculation.fullCalcOnLoad = not computed
        workbook.save(blank)
        sheet = (
            '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
            f"{before}<sheetData>{rows}</sheetData></worksheet>"
        )
        with zipfile.ZipFile(blank) as old, zipfile.ZipFile(tmp_path / "h.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, sheet if "sheet1.xml" in name else old.read(name))
        return tmp_path / "h.xlsx"

    return raw


def row(number, values, more="", columns="ABC"):
    cells = (f'<c r="{c}{number}"><v>{value}</v></c>' for c, value in zip(columns, values))
    return f'<row r="{number}">{"".join(cells)}{more}</row>'


def rows(*numbers, **options):
    return "".join(row(number, values, **options) for number, values in zip(numbers, H))


@pytest.mark.parametrize(
    "sheet",
    [
        rows(1, 2, 3) + '<row r="2000000000"/>',
        rows(1, 2, 3) + '<row r="1048576" s="0"><c r="XFD1048576" s="0"/></row>',
        rows(1, 2, 3, more='<c r="XFD1" s="0"/>'),
        rows(1, 2, 3, more='<c r="XFD1" t="inlineStr"><is><t> </t></is></c>'),
        rows(7, 1_000_000, 2_000_000_000),
        rows(1, 2, 3, columns=["XFB", "XFC", "XFD"]),
        row(3, H[2]) + rows(1, 2),
        "".join(f"<row>{''.join(f'<c><v>{x}</v></c>' for x in values)}</row>" for values in H),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("size", ["", "A1", "A1:XFD1048576", "A1:ZZZZ9"])
def test_cells_are_found_wherever_they_lie(raw, sheet, size):
    assert_array_equal(read_channels(raw(sheet, size and f'<dimension ref="{size}"/>')), H)


@pytest.mark.parametrize("end", [3, 99])
def test_a_far_cell_beside_a_table_is_named(raw, end):
    sheet = row(1, H[0], '<c r="XFD1"><v>1</v></c>') + "".join(row(k, H[1]) for k in range(2, end))
    with pytest.raises(ChannelFileError, match="Cell XFD1 lies far to the right"):
        read_channels(raw(sheet))


def test_endless_formatting_is_refused(raw, monkeypatch):
    monkeypatch.setattr(xlsx_cells, "_MAX_BLANKS", 100)
    blanks = "".join(f'<row r="{k}"><c r="A{k}" s="0"/></row>' for k in range(4, 99))
    with pytest.raises(ChannelFileError, match="empty but formatted"):
        read_channels(raw(rows(1, 2, 3) + blanks))


@pytest.mark.parametrize("allow_missing", [False, True])
@pytest.mark.parametrize(
    ("sheet", "cell"),
    [
        ([H[0], ["=A1*2", "=B1*2", "=C1*2"], H[2]], "A2"),
        ([[*values, "=A1"] for values in H], "D1"),
        ([["=B1", *values] for values in H], "A1"),
    ],
)
def test_a_formula_without_a_value_is_named(book, sheet, cell, allow_missing):
    with pytest.raises(ChannelFileError, match=f"Cell {cell} holds a formula"):
        read_channels(book(sheet), allow_missing=allow_missing)


def test_formulas_on_another_sheet_block_only_the_guess(book):
    path = book([["=S1!A1", "=S1!B1"]], H)
    assert_array_equal(read_channels(path, variable="S1"), H)
    assert [variable.readable for variable in inspect_file(path).variables] == [False, True]
    with pytest.raises(ChannelFileError, match="Several variables"):
        read_channels(path)


def test_a_stored_zero_counts_only_once_it_was_computed(raw):
    formulas = '<c r="C3"><f>A1-B1+1</f><v>0</v></c><c r="D3" t="str"><f>""</f><v></v></c>'
    sheet = rows(1, 2) + row(3, H[2][:2], formulas)
    assert_array_equal(read_channels(raw(sheet)), [*H[:2], [*H[2][:2], 0]])
    with pytest.raises(ChannelFileError, match="Cell C3 holds a formula"):
        read_channels(raw(sheet, computed=False))


@pytest.mark.parametrize(
    "labels", [["#1", "#2", "#3"], ["a", "#b", "c"], ["%a", "//b", "#c"], ["#", "b", "c"]]
)
@pytest.mark.parametrize("name", [None, "user", "#"])
@pytest.mark.parametrize("column", [0, 1, 3])
def test_labels_that_start_like_comments(book, labels, name, column):
    sheet = [[*values[:column], label, *values[column:]] for label, values in zip(labels, H)]
    header = [[*NAMES[:column], name, *NAMES[column:]]] if name else []
    assert_array_equal(read_channels(book(header + sheet)), H)


def test_a_labelled_user_without_values_is_not_a_comment(book):
    path = book([["#1", *H[0]], ["#2"], ["#3", *H[2]]])
    with pytest.raises(ChannelFileError, match="Line 2, column 2: the value is missing"):
        read_channels(path)


def test_text_from_a_word_processor_beside_a_chart(book):
    path = book([H[0], [0.75, "\u22123.5", 0.125], H[2]])
    workbook = openpyxl.load_workbook(path)
    workbook.create_chartsheet().add_chart(openpyxl.chart.BarChart())
    workbook.save(path)
    assert_array_equal(read_channels(path), H)


def test_remarks_and_dates_stay_out(book):
    day = datetime.date(2024, 5, 1)
    sheet = [
        ["#indoors"],
        ["# re0", "im0", "date"],
        [1.5, 2, day, "# near"],
        ["# far"],
        [3, 4, day],
    ]
    assert_array_equal(read_channels(book(sheet), users_axis=0), [[1.5 + 2j], [3 + 4j]])


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NAME?", "#GETTING_DATA", "Err:502"])
@pytest.mark.parametrize("user", [0, 1, 2])
def test_error_cells_are_missing_values(raw, error, user):
    failed = "".join(f'<c t="e"><f>1/0</f><v>{error}</v></c>' for _ in range(3))
    path = raw("".join(row(k + 1, [], failed) if k == user else row(k + 1, H[k]) for k in range(3)))
    with pytest.raises(ChannelFileError, match=f"Line {user + 1}, column 1"):
        read_channels(path)
    expected = np.where(np.arange(3)[:, None] == user, np.nan, H)
    assert_array_equal(read_channels(path, allow_missing=True), expected)


def test_a_strict_workbook_is_named(book, tmp_path):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    with zipfile.ZipFile(book(H)) as old, zipfile.ZipFile(tmp_path / "s.xlsx", "w") as new:
        for name in old.namelist():
            strict = old.read(name).replace(usual, b"purl.oclc.org/ooxml/spreadsheetml/main")
            new.writestr(name, strict)
    with pytest.raises(ChannelFileError, match=r"Strict Open XML.*Save it as"):
        read_channels(tmp_path / "s.xlsx")
