"""Every writer is atomic and replaces nothing unasked; the exports hold what they say."""

import csv
import errno
import os
import pathlib

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp.io import export_mat, export_schedule, load_result, save_result

every_writer = pytest.mark.parametrize("write", [save_result, export_mat, export_schedule])
RAW = 1e-5 * np.array([[1, 2j, 0], [1j, 1, 1 - 1j], [3, 0, 1j], [0.01, 0.01j, 0]])
NOISE, TARGETS_DB = 1e-12, np.array([10, 3, 0, 5])


@pytest.fixture(scope="module")
def result():
    link = mb.LinkBudget(noise=NOISE, snr_db=TARGETS_DB, convention="Hw")
    return mb.Solver().solve(mb.AdmissionProblem(RAW, n_served=3, n_slots=2, link=link), seed=0)


@every_writer
def test_nothing_is_replaced_unasked(tmp_path, result, write):
    path = tmp_path / "name without suffix"
    path.write_bytes(b"precious")
    path.chmod(0o640)
    mode = path.stat().st_mode
    with pytest.raises(FileExistsError, match="overwrite"):
        write(result, path)
    assert path.read_bytes() == b"precious"
    write(result, path, overwrite=True)
    assert path.read_bytes() != b"precious"
    assert path.stat().st_mode == mode
    assert list(tmp_path.iterdir()) == [path]


@every_writer
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space")])
def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path, monkeypatch, result, write, error):
    def fail(_):
        raise error

    (tmp_path / "old").write_bytes(b"precious")
    monkeypatch.setattr(os, "fsync", fail)
    for name in ("old", "new"):
        with pytest.raises(type(error)):
            write(result, tmp_path / name, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"precious"}


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch, result, hard_links):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    save_result(result, tmp_path / "first")
    assert load_result(tmp_path / "first").power == result.power
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "raced").write_bytes(b"other"))
    with pytest.raises(FileExistsError):
        save_result(result, tmp_path / "raced")
    assert (tmp_path / "raced").read_bytes() == b"other"


def test_errors_name_the_path_that_was_given(tmp_path, result):
    with pytest.raises(FileNotFoundError, match=r"folder does not exist.*r\.npz"):
        save_result(result, tmp_path / "missing" / "r.npz")
    for folder in (tmp_path, f"{tmp_path}/new/", ""):
        with pytest.raises(IsADirectoryError):
            save_result(result, folder, overwrite=True)


@pytest.mark.skipif(os.name != "posix", reason="needs links and named pipes")
def test_links_are_written_through_and_pipes_are_left_alone(tmp_path, result):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    (tmp_path / "target").touch()
    link.symlink_to("target")
    save_result(result, link, overwrite=True)
    assert link.readlink() == pathlib.Path("target")
    assert load_result(tmp_path / "target").power == result.power
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="pipe or a device"):
        save_result(result, pipe, overwrite=True)
    with pytest.raises(ValueError, match="pipe or a device"):
        load_result(pipe)


def test_matlab_beams_apply_to_the_raw_channels(tmp_path, result):
    export_mat(result, tmp_path / "r.mat")
    exported = scipy.io.loadmat(tmp_path / "r.mat")
    snr = abs(RAW @ exported["W"]) ** 2 / NOISE
    served = exported["assignment"].astype(bool)
    assert served.sum(axis=1).tolist() == [1, 1, 1, 0]
    snr_db = 10 * np.log10([*snr[served], snr[3].max()])
    np.testing.assert_allclose(exported["snr_db"][:, 0], snr_db, atol=1e-9)
    np.testing.assert_allclose(exported["margin_db"][:, 0], snr_db - TARGETS_DB, atol=1e-9)
    watts = (abs(exported["W"]) ** 2).sum()
    assert exported["power_dbm"].item() == pytest.approx(10 * np.log10(watts / 1e-3))
    assert exported["convention"].item() == "Hw"


def test_schedule(tmp_path, result):
    export_schedule(result, tmp_path / "s.csv")
    header, *rows = csv.reader((tmp_path / "s.csv").read_text().splitlines())
    table = np.array(rows, float)
    assert header == ["user", "slot_0", "slot_1", "snr_db", "margin_db"]
    np.testing.assert_array_equal(table[:, :3], np.c_[np.arange(4), result.assignment])
    np.testing.assert_allclose(table[:, 3] - table[:, 4], TARGETS_DB, atol=1e-5)
    np.testing.assert_allclose(table[:, 4], result.margin_db, atol=1e-5)


def test_a_user_who_receives_nothing_gets_empty_cells(tmp_path):
    formulation = mb.Formulation(demands=np.eye(2), n_slots=1, priorities=0)
    export_schedule(mb.Solver().solve(formulation, seed=0), tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text().splitlines()[1:] == ["0,0,,", "1,0,,"]
