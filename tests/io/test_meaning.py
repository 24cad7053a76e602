"""One channel in many layouts: each is read right, or doubted with an option that settles it."""

import sys

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mbqcqp as mb
from mbqcqp.io import (
    ChannelFileError,
    ChannelFileWarning,
    ReachableUsers,
    export_schedule,
    inspect_file,
    load_result,
    read_channels,
    read_realizations,
    save_result,
)

H = np.random.default_rng(3).normal(size=(6, 8)).view(complex)
PAIRS, HALVES = H.view(float), np.hstack([H.real, H.imag])
IDS, PLACES = [3, 8, 11, 12, 20, 41], [76.9, 55.5, 31.2, 8.25, 60.1, 12.5]
ANTENNAS = "ant0,ant1,ant2,ant3"
USER, ANTENNA = np.indices(H.shape).reshape(2, -1)
FLAT = H.ravel()


@pytest.fixture
def table(tmp_path):
    """Write a header and blocks of columns."""

    def table(header, *blocks, name="h.csv", delimiter=",", encoding="utf-8"):
        blocks = [np.asarray(block).reshape(len(block), -1).tolist() for block in blocks]
        rows = [delimiter.join(str(x) for part in row for x in part) for row in zip(*blocks)]
        (tmp_path / name).write_text("\n".join([header, *rows, ""]), encoding)
        return tmp_path / name

    return table


def names(*patterns):
    return ",".join(pattern.format(k) for k in range(4) for pattern in patterns)


@pytest.mark.parametrize(
    ("header", "blocks"),
    [
        ("# " + names("re{}", "im{}"), [PAIRS]),
        ("% " + names("Hr{}", "Hi{}").replace(",", " "), [PAIRS]),
        (names("h{}_r") + "," + names("h{}_i"), [HALVES]),
        (names("im{}") + "," + names("re{}"), [H.imag, H.real]),
        (names("re", "im"), [PAIRS]),
        (names("ant{}", "") + "\n" + names("real", "imag"), [PAIRS]),
        (names("S{}_dB") + "," + names("S{}_deg"), [20 * np.log10(abs(H)), np.angle(H, deg=True)]),
        ("<Rx Point>,<Rx Element>," + names("<Tx {} Real>", "<Tx {} Imag>"), [IDS, [1] * 6, PAIRS]),
        (",user_id," + ANTENNAS, [range(6), IDS, H]),
        (names("A{} [dB]") + "," + names("P{} [rad]"), [20 * np.log10(abs(H)), np.angle(H)]),
        ("0,1,2,3", [H]),
        ("x,y,0,1,2,3", [PLACES, PLACES[::-1], H]),
        (ANTENNAS + ",snr_db,site,date", [H, PLACES, ["north"] * 6, ["2024-05-01"] * 6]),
        ("", [range(1, 7), H]),
        ("user,antenna,real,imag", [USER, ANTENNA, FLAT.real, FLAT.imag]),
        ("tx,ue,h", [ANTENNA + 1, [f"near{user}" for user in USER], FLAT]),
        ("antenna,x,user,h", [ANTENNA[::-1], USER[::-1] / 2, USER[::-1], FLAT[::-1]]),
        ("", [[[f"({z.real},{z.imag})" for z in row] for row in H]]),
        ("", [[[f"{z.real} + {z.imag}im" for z in row] for row in H]]),
    ],
)
def test_tables_that_explain_themselves(table, header, blocks):
    assert_allclose(read_channels(table(header, *blocks)), H)


@pytest.mark.parametrize(
    ("header", "blocks", "advice", "options"),
    [
        (names("a{}", "b{}"), [PAIRS], "--parts pairs", {"parts": "pairs"}),
        ("# real parts, then imaginary", [HALVES], "--parts halves", {"parts": "halves"}),
        (names("a{}.x", "a{}.y"), [PAIRS], "--parts pairs", {"parts": "pairs"}),
        ("", [np.multiply(PLACES, 1 + 1j), H], "first 1 of the 5", {"columns": "1-"}),
        ("h3,h2,h1,h0", [H[:, ::-1]], "--columns 3,2,1,0", {"columns": "3,2,1,0"}),
        ("", [PLACES, H], "--columns 1-4", {"columns": "1-4"}),
        ("", [IDS, H], "--columns 1-4", {"columns": range(1, 5)}),
        ("", [IDS, PAIRS], "--columns 1-8", {"columns": "1-", "parts": "pairs"}),
        ("foo," + ANTENNAS, [PLACES, H], "--columns 1-4", {"columns": ANTENNAS}),
        ("antenna,a,b,c,d,e,f", [range(4), H.T], "--users-axis 1", {"users_axis": 1}),
        ("", [USER, ANTENNA, FLAT], "--users-axis", {"users_axis": 0}),
        ("i,j,re,im", [ANTENNA, USER, FLAT.real, FLAT.imag], "--users-axis", {"users_axis": 1}),
        (
            names("mag{}") + "," + names("ang{}"),
            [abs(H), np.angle(H)],
            "--phase-unit",
            {"magnitude_unit": "linear", "phase_unit": "radians"},
        ),
    ],
)
def test_the_advice_of_a_doubt_settles_it(table, header, blocks, advice, options):
    path = table(header, *blocks)
    with pytest.warns(ChannelFileWarning, match=advice):
        read_channels(path)
    assert_allclose(read_channels(path, **options), H)


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (PAIRS, {"parts": "pairs"}),
        (HALVES, {"parts": "halves"}),
        (np.vstack([H.real, H.imag]), {"parts": "halves", "parts_axis": 0}),
        (PAIRS.T, {"parts": "pairs", "parts_axis": 0, "users_axis": 1}),
        (PAIRS.reshape(6, 4, 2), {"parts_axis": -1}),
        (PAIRS.reshape(6, 4, 2), {"parts": "pairs"}),
        (np.stack([H.real, H.imag]), {"parts_axis": 0}),
        (np.c_[IDS, HALVES], {"parts": "halves", "columns": "1-8"}),
        (np.c_[USER, ANTENNA, FLAT], {"columns": [2], "users_axis": 0}),
        (
            np.dstack([20 * np.log10(abs(H)), np.angle(H, deg=True)]),
            {"parts_axis": 2, "magnitude_unit": "db", "phase_unit": "degrees"},
        ),
    ],
)
def test_options_say_what_an_array_means(write, binary_format, stored, options):
    assert_allclose(read_channels(write(binary_format, H=stored), **options), H)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"H": PAIRS.reshape(6, 4, 2)}, {"index": 0}, "--parts-axis 2"),
        ({"Hre": H.real, "Him": H.imag}, {"variable": "Him"}, "--imag-variable Him"),
        ({"H": np.c_[PLACES, H]}, {}, "--columns 1-4"),
        ({"H": np.c_[PLACES, H].T}, {"users_axis": 1}, "may be a label"),
        ({"H": np.c_[abs(H), np.angle(H)]}, {"parts": "halves"}, "--phase-unit"),
        ({"R": np.einsum("ma,mb->abm", H, H.conj()).round(4)}, {"index": 0}, "covariances"),
        ({"H": H, "mask": abs(H) > 1}, {}, "'mask'"),
    ],
)
def test_signs_in_stored_arrays(write, variables, options, message):
    kind = "npz" if "mask" in variables else "mat5"
    with pytest.warns(ChannelFileWarning, match=message):
        read_channels(write(kind, **variables), **options)


def test_no_warning_without_a_sign(write, table):
    line_of_sight = np.exp(1j * np.outer(H.real[:, 0], range(4))) * abs(H[:, :1])
    for channels in (H.real, line_of_sight, np.fft.fft(np.eye(4)), np.sign(H.real)):
        assert_array_equal(read_channels(write("npy", H=channels)), channels)
        assert_array_equal(read_channels(table("", channels)), channels)


def test_one_pair_of_columns_may_be_one_user(table):
    path = table("re,im", H[0].real, H[0].imag)
    with pytest.warns(ChannelFileWarning, match="--users-axis 1"):
        read_channels(path)
    assert_array_equal(read_channels(path, users_axis=1), H[:1])


def test_numbers_with_a_word_attached_are_not_labels(table):
    with pytest.raises(ChannelFileError, match="Line 2, column 5"):
        read_channels(table("", H, [f"{place}volt" for place in PLACES]))


def test_parts_in_two_files(table, write):
    real, imaginary = table("", H.real, name="h_re.csv"), table("", H.imag, name="h_im.csv")
    with pytest.warns(ChannelFileWarning, match=r"--imag-file .*h_im\.csv"):
        read_channels(real)
    assert_array_equal(read_channels(real, imag_file=imaginary), H)
    real, imaginary = (write("npz", H=part, other=PAIRS) for part in (H.real, H.imag))
    assert_array_equal(read_channels(real, variable="H", imag_file=imaginary), H)


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        (H, {"parts": "pairs"}, "complex already"),
        (PAIRS[:, 1:], {"parts": "pairs"}, "odd length"),
        (PAIRS, {"parts_axis": 1}, "longer than two"),
        (np.ones((6, 8, 4)), {"parts": "halves"}, "along which axis"),
        (PAIRS, {"phase_unit": "degrees"}, "where the phases are"),
        (PAIRS, {"parts": "pairs", "magnitude_unit": "linear"}, "negative"),
        (PAIRS, {"columns": "2-8"}, "0 to 7"),
        (PAIRS, {"columns": [1, 1]}, "each once"),
        (PAIRS, {"imag_variable": "im"}, "--imag-file"),
        (PAIRS, {"parts": "both"}, "'pairs' or 'halves'"),
    ],
)
def test_options_that_do_not_fit(write, stored, options, message):
    with pytest.raises(ValueError, match=message):
        read_channels(write("npy", H=stored), **options)


def test_long_tables_with_more_labels_gaps_and_repeats(table):
    draws = np.repeat([0, 1], 24)
    blocks = [draws, np.tile(USER, 2), np.tile(ANTENNA, 2), np.r_[FLAT, 2 * FLAT]]
    assert_array_equal(read_realizations(table("draw,user,antenna,h", *blocks)), [H, 2 * H])
    with pytest.raises(ChannelFileError, match="same labels"):
        read_channels(table("user,antenna,h", *blocks[1:]))
    path = table("user,antenna,h", USER[1:], ANTENNA[1:], FLAT[1:])
    with pytest.raises(ChannelFileError, match="24 combinations"):
        read_channels(path)
    assert ReachableUsers(read_channels(path, allow_missing=True)).skipped.tolist() == [0]


@pytest.mark.parametrize(
    ("encoding", "word"), [("shift_jis", "ポ当都"), ("gbk", "億東"), ("cp950", "四會")]
)
@pytest.mark.parametrize("delimiter", ",| ")
def test_names_in_two_byte_code_pages(table, encoding, word, delimiter):
    path = table(
        "", [word * (k % 3 + 1) for k in range(6)], H, delimiter=delimiter, encoding=encoding
    )
    assert_array_equal(read_channels(path), H)


def test_workbook(tmp_path, monkeypatch):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Measured indoors"])
    sheet = workbook.create_sheet("CSI")
    for row in [["user", *names("re{}", "im{}").split(",")], *np.c_[IDS, PAIRS].tolist()]:
        sheet.append(row)
    workbook.save(path := tmp_path / "h.xlsx")
    assert_allclose(read_channels(path), H)
    assert inspect_file(path).variables[1].columns[2] == ("im0", "antenna 0, imaginary part")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_channels(path)


def test_masked_rows_are_refused_or_left_out():
    rows = np.ma.array(H, mask=np.arange(24).reshape(6, 4) > 21)
    for masked in (rows, list(rows), [list(row) for row in rows]):
        with pytest.raises(ValueError, match="masked"):
            mb.TwoSlotProblem(masked)
        assert_array_equal(ReachableUsers(masked).channels, H[:5])


def test_a_user_is_reachable_through_any_subband():
    bands = np.stack([H, H])
    bands[0, 1] = bands[:, 4] = 0
    reachable = ReachableUsers(bands, users_axis=1)
    assert (reachable.skipped.tolist(), reachable.pick(IDS).tolist()) == ([4], [3, 8, 11, 12, 41])
    with pytest.raises(ValueError, match="each of the 6 users"):
        reachable.pick(IDS[1:])
    with pytest.raises(ValueError, match="nobody is left"):
        ReachableUsers(0 * H)


@pytest.mark.parametrize("is_fair", [False, True])
def test_a_numbered_result_keeps_the_files_numbers_everywhere(tmp_path, is_fair):
    reachable = ReachableUsers(H * np.array([1, 1, 0, 1, 1, 1])[:, None])
    problem = mb.MultiSlotProblem(reachable.channels, 1)
    result = mb.maximize_margin(problem, power_budget=2) if is_fair else mb.solve(problem)
    save_result(reachable.numbered(result), tmp_path / "result.npz")
    loaded = load_result(tmp_path / "result.npz")
    assert "users 0, 1, 3, 4, 5" in str(loaded)
    export_schedule(loaded, tmp_path / "schedule.csv")
    rows = np.genfromtxt(tmp_path / "schedule.csv", delimiter=",", names=True)
    assert rows["slot_0"].tolist() == [1, 1, 0, 1, 1, 1]
    assert_allclose(rows["snr_db"][reachable.users], result.snr_db[:, 0], atol=1e-6)
    with pytest.raises(ValueError, match="has 5 users, but 6 remain"):
        ReachableUsers(H).numbered(result)


def test_the_users_axis_of_a_stack_is_not_guessed():
    with pytest.raises(ValueError, match="Give users_axis"):
        ReachableUsers(H.reshape(6, 2, 2))


@pytest.mark.parametrize("name", ["subcarriers_axis", "receive_axis"])
def test_a_users_own_axis_comes_after_the_users(tmp_path, name):
    stack = H.reshape(4, 3, 2)
    np.save(path := tmp_path / "h.npy", stack.transpose(2, 1, 0))
    axes = {"users_axis": 2, "antennas_axis": 0, name: 1}
    assert_array_equal(read_channels(path, **axes), stack)
    assert_array_equal(read_realizations(path, **axes), stack[None])
    with pytest.raises(ValueError, match=f"slots_axis and {name} do not go together"):
        read_channels(path, **axes, slots_axis=1)


def test_rounded_covariances_are_mended_and_wrong_ones_refused(caplog):
    exact = np.einsum("ma,mb->mab", H, H.conj())
    assert mb.CovarianceProblem(exact, 1).mending.max() < 1e-14 and not caplog.text
    mending = mb.CovarianceProblem(exact.round(4), 1).mending
    assert f"{mending.max():.1e}" in caplog.text
    # The exact matrices are semidefinite, so the nearest ones are no further away.
    rounding = np.linalg.norm(exact.round(4) - exact, axis=(1, 2))
    assert (mending * np.linalg.norm(exact, axis=(1, 2)) <= rounding).all()
    with pytest.raises(ValueError, match="negative eigenvalue"):
        mb.CovarianceProblem(exact - 0.05 * np.eye(4), 1)


def test_a_label_that_starts_like_a_comment(table):
    labels = ["a", "b", "#3", "d", "e", "f"]
    with pytest.warns(ChannelFileWarning, match="Line 4 was skipped.*--columns 1-4"):
        read_channels(path := table("user," + ANTENNAS, labels, H))
    assert_array_equal(read_channels(path, columns="1-4"), np.delete(H, 2, axis=0))
    assert_array_equal(read_channels(table("", H[:, :2], labels, H[:, 2:], delimiter="\t")), H)
