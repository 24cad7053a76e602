"""Text as people save it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mbqcqp.io import ChannelFileError, inspect_file, read_channels

REAL = [[1.5, -2.25], [0.003, 4.0]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "h.txt"
        path.write_bytes(text.encode(encoding))
        return read_channels(path)

    return read


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", "   "])
@pytest.mark.parametrize(
    "cell",
    [
        *("1-2i", "1-2j", "1 - 2j", "1- 2i", "(1-2j)", "(1+-2j)", "( 1 -2j )", "1 + -2i", '"1-2i"'),
        *("1.0E+00-2.0E+00I", "1D0-20D-1i", "+1.-.2e1j", "1-j2", "1-2*i", "1\u22122i"),
    ],
)
def test_spellings_of_a_complex_number(read, cell, delimiter):
    assert read((delimiter.join([cell] * 3) + "\n") * 2).tolist() == [[1 - 2j] * 3] * 2
    assert read(cell).tolist() == [[1 - 2j]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2.25\n3e-3,4",
        "1,5;-2,25\n0,003;4\n",
        "1,5\t-2,25\t\n0,003\t4\t\n",
        "1,5 -2,25\n0,003 4\n",
        '"1,5","-2,25"\n"0,003","4"\n',
        "  1.5  -2.25;\n  .003\t 4;\n",
        ",,\n,1.5,-2.25,\n\n , \n,0.003,4,\n\x1a",
        "# 1,2\n% 3,4\n1.5,-2.25 # near, 1\n// 5,6\n0.003,4 % far\n",
        "sep=;\nMeasured 2024-05-01\n\na;b\n1,5;-2,25\n0,003;4\n",
        "2024 campaign\n1.5,-2.25\n0.003,4\n",
        'user,a,b\n"Doe, J",1.5,-2.25\nUser 2,0.003,4\n',
        "h 1.5 -2.25\ni 0.003 4\n",
        ",0,1\n0,1.5,-2.25\n1,0.003,4\n",
        "UE id,a,b\n17,1.5,-2.25\n4,0.003,4\n",
        "a,b,user,remarks\n1.5,-2.25,near,checked\n0.003,4,far,\n",
        "a b\nnear 1.5 -2.25\nfar 0.003 4\n",
        "```\n| a | b |\n|---|---|\n| 1.5 | -2.25 |\n| 0.003 | 4 |\n```\n",
        "\uff11\uff0e\uff15,\u00a0-2.25\n0.003,4\n",
    ],
)
def test_layouts_of_one_table(read, text):
    table = read(text)
    assert table.tolist() == REAL
    assert table.dtype == np.float64


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(read, encoding, line_end):
    assert read(line_end.join(["1.5,-2.25", "0.003,4"]), encoding).tolist() == REAL
    assert read(line_end.join(["Süd,1.5,-2.25", "Île,0.003,4"]), encoding).tolist() == REAL


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.filterwarnings("ignore::mbqcqp.io.ChannelFileWarning")
def test_random_tables_round_trip(read, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 6), rng.integers(2, 6)
    table = rng.normal(size=shape) * 10.0 ** rng.integers(-12, 9, shape)
    form = rng.choice(["{0!r}", "{0!r}{1:+}i", "({0:.17e}+{1:.17e}j)", "{0!r} + {1!r}j"])
    if "{1" in form:
        table = table * np.exp(2j * np.pi * rng.random(shape))
    delimiter, mark = [",.", ";,", ";.", "\t.", "\t,", " .", " ,"][rng.integers(7)]
    rows = [[form.format(z.real, z.imag).replace(".", mark) for z in row] for row in table.tolist()]
    if rng.random() < 0.5:
        rows = [[f"ue{number}", *row] for number, row in enumerate(rows)]
    if rng.random() < 0.5:
        rows.insert(0, [f"column{number}" for number in range(len(rows[0]))])
    lines = [delimiter.join(row) for row in rows]
    for extra in ("", "# a remark, 1.5"):
        lines.insert(rng.integers(len(lines) + 1), extra)
    result = read(rng.choice(["\n", "\r\n"]).join(lines), rng.choice(["utf-8", "utf-16"]))
    assert_array_equal(result, table, strict=True)


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("shape", [(4, 3), (1, 3), (4, 1)])
def test_numpy_savetxt(tmp_path, draw, delimiter, shape):
    for table in (draw(*shape), draw(*shape).real):
        np.savetxt(tmp_path / "h.npy", table, delimiter=delimiter, header="channels")
        assert_array_equal(read_channels(tmp_path / "h.npy"), table, strict=True)


@pytest.mark.parametrize(
    "header",
    ["re1,im1,re2,im2", "aReal,aImag,bReal,bImag", "Re(a),Im(a),Re(b),Im(b)", "I0,Q0,I1,Q1"],
)
def test_columns_named_as_parts_are_joined(read, header):
    assert read(f"{header}\n1,2,3,-4\n").tolist() == [[1 + 2j, 3 - 4j]]


def test_small_whole_numbers_are_data(read):
    assert read("1,2,3\n4,5,6\n").tolist() == [[1, 2, 3], [4, 5, 6]]
    assert read("1,j\n1,-j\n").tolist() == [[1, 1j], [1, -1j]]
    assert read("1,0+0i\n").dtype == complex


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("line", range(3))
@pytest.mark.parametrize(
    "cell", ["", "oops", "NaN", "-inf", "#N/A", "#DIV/0!", "1e999", "1_0", "1.2.3", "(1.5)", "1+2"]
)
def test_bad_value_is_never_dropped(read, cell, line, column):
    rows = [["0.5", "1.5", "2.5"] for _ in range(3)]
    rows[line][column] = cell
    with pytest.raises(ChannelFileError, match=rf"[Ll]ine {line + 2}\b"):
        read("\n" + "\n".join(map(",".join, rows)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4,5\n", "Line 2 holds 3 values, but line 1 holds 2"),
        ("1 -2j\n3 -4j\n", "Line 1.*one number or two"),
        ("1,234\t5\n6\t7\n", "Line 1.*thousands"),
        ("1,5;2\n1.234;3\n", "Line 1 has a comma.*line 2 a point"),
        ("0,1,2\n.5,.6,.7\n", "Line 1 counts up"),
        ("1,.5\n2,.6\n3,.7\n", "first column counts up"),
        ("NaN,NaN\n1,2\n", "Line 1, column 1.*row 0"),
        ("NA,1\nNA,2\n", "Line 1, column 1"),
        ("foo,bar,3\n1,2,3\n", "Line 1.*header or a damaged row"),
        ("user,a,b\nnear,,\nfar,1,2\n", "Line 2.*header or a damaged row"),
        ("a,b,c\nlost,lost,lost\n1,2,3\n", "Line 2.*header or a damaged row"),
        ("a,b,c\n1,2,\n3,4,\n", "Line 1 names 3 columns"),
        ("near,1,2\nfar,3,4\nTotal,4,6\n", "Line 3 is called 'Total'"),
        ("1,2\n3,4\nend of data\n", "Line 3"),
        ("re1,im1,re2\n1,2,3\n", "Line 1.*parts of complex numbers"),
        ("1+2i,3+4i,5+6i\n1+2i,3+4i,5.2", "Line 2 seems cut short"),
        ("Error 404", "Line 1"),
        ("re,im\n1i,2\n", "Line 1 names real and imaginary"),
        ("a,b\n# nothing\n", "no row of numbers"),
        ("\n \n", "no row of numbers"),
    ],
)
def test_doubt_is_an_error_that_names_the_line(read, text, message):
    with pytest.raises(ChannelFileError, match=message):
        read(text)


@pytest.mark.filterwarnings("ignore::mbqcqp.io.ChannelFileWarning")
def test_random_text_gives_finite_numbers_or_an_error(read):
    rng = np.random.default_rng(0)
    pieces = [*'0115.,,;\t  \n\n+-ij()"#|e\0', "user", "re", "im", "1.5", "\u2028"]
    outcomes = set()
    for _ in range(1500):
        text = "".join(pieces[k] for k in rng.integers(len(pieces), size=rng.integers(1, 14)))
        try:
            outcomes.add(bool(np.isfinite(read(text)).all()))
        except ChannelFileError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_sizes_are_checked_before_the_numbers(read):
    with pytest.raises(ChannelFileError, match="9,001 antennas; the limit"):
        read("1," * 9000 + "oops")


def test_inspection_reads_every_row(tmp_path):
    path = tmp_path / "h.csv"
    path.write_text("user,a,b\nalice,1,2\nbob,3,4i\n")
    assert str(inspect_file(path)) == "text file\n  (2, 2) complex128"
    path.write_text("1,2\n3\n")
    with pytest.raises(ChannelFileError, match="Line 2"):
        inspect_file(path)


@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "label", ["first\nfloor", "a\n\n# b\nc", "hall\n1,2;3\n", "room 1 # left", "room 1 // b\r\nc"]
)
def test_a_quoted_cell_may_hold_anything(read, label, line_end, delimiter):
    rows = [["user", '"gain\nleft"', "b"], [f'"{label}"', "1.5", "-2.25"]]
    rows.append([f'"{label}"', "0.003", '"4\n"'])
    assert read(line_end.join(map(delimiter.join, rows))).tolist() == REAL


def test_lines_keep_their_numbers_after_a_quoted_break(read):
    with pytest.raises(ChannelFileError, match="Line 3, column 2"):
        read('"say ""a""\nb",1,2\nc,?,4\n')


def test_a_lone_quote_swallows_no_row(read):
    assert read('# the "big dish\n5" dish,1.5,-2.25 # a "b\nhorn,0.003,4\n').tolist() == REAL
    for text in ('a,1,2\n"b,3,4\nc,5,6\n', 'a,1,2\n"b,3,4\n"c",5,6\n'):
        with pytest.raises(ChannelFileError, match="Line 2 opens a quote"):
            read(text)


@pytest.mark.parametrize(
    ("encoding", "minus"), [("utf-8", "\u2212"), ("utf-8", "\u2013"), ("cp1252", "\u2013")]
)
def test_typeset_minus_signs_are_not_taken_for_letters(read, encoding, minus):
    text = "-1.5,2\n-3,-4.5\n".replace("-", minus)
    assert read(text, encoding).tolist() == [[-1.5, 2], [-3, -4.5]]
