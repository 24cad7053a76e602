"""Every failure ends in one line, a non-zero exit and no damaged file."""

import errno
import os
import pathlib
import signal
import subprocess
import sys

import numpy as np
import pytest

import mbqcqp as mb
import mbqcqp.cli

SOLVE = "solve h.npy --slots 2"
COMMAND = [sys.executable, "-m", "mbqcqp"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and pipes")


def folder_contents():
    return {path: path.read_bytes() for path in pathlib.Path().rglob("*") if path.is_file()}


def check_refusal(run, line, status, message):
    before = folder_contents()
    outcome = run(line, status)
    assert message in outcome.err
    assert (outcome.out, len(outcome.err.splitlines())) == ("", 1)
    assert folder_contents() == before


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("slove", 2, "invalid choice"),
        ("solve", 2, "FILE or --example"),
        ("solve h.npy --example", 2, "FILE or --example"),
        ("solve --example --index 0", 2, "--index is about a file"),
        ("solve h.npy", 2, "--slots 2"),
        ("solve h.npy --slots 0", 2, "whole number from 1"),
        ("solve h.npy --slots 5000", 1, "limit is 1,024"),
        ("solve h.npy --slot 2", 2, "'mbqcqp solve --help'"),
        ("solve missing.npy --slots 2", 1, "missing.npy: No such file"),
        ("solve empty.npy --slots 2", 1, "empty.npy: The file is empty"),
        ("solve cut.npy --slots 2", 1, "cut.npy: The file is damaged"),
        ("solve zero.npy --slots 2", 1, "zero for user 1"),
        ("solve h.npy --slots 2 --slots-axis 1 --users-axis 0", 2, "has 3 sub-bands"),
        ("solve wide.npy --slots 4 --method paper", 1, "Use the default method, which"),
        ("inspect cut.npy/x", 1, "cut.npy/x: "),
        ("verify h.npy", 1, "not a saved result"),
        ("verify missing.npz", 1, "missing.npz: No such file"),
        (f"{SOLVE} --seed -1", 2, "--seed"),
        (f"{SOLVE} --index -1", 2, "--index"),
        (f"{SOLVE} --jobs 0", 2, "--jobs"),
        (f"{SOLVE} --time-limit nan", 1, "--time-limit must be positive"),
        (f"{SOLVE} --priorities 3", 1, "--priorities must be whole numbers from 1 to --slots = 2"),
        (f"{SOLVE} --noise -90", 1, "--noise must be positive"),
        (f"{SOLVE} --noise-dbm -90,-91", 1, "--noise-dbm) has shape (2,)"),
        (f"{SOLVE} --noise-dbm -inf", 1, "--noise-dbm holds NaN or infinity"),
        (f"{SOLVE} --noise 1 --noise-dbm 1", 2, "not allowed with"),
        (f"{SOLVE} --snr high", 2, "give a number"),
        (f"{SOLVE} --snr @snr_db.txt", 1, "--snr: snr_db.txt: No such file"),
        (f"{SOLVE} --antenna-limit-dbm 3", 2, "needs powers in watts"),
        (f"{SOLVE} --interference-limit 3", 1, "--protected-channels and --interference-limit"),
        (f"{SOLVE} --protected-channels zero.npy", 2, "must be (receivers, 3)"),
        (f"{SOLVE} --admit 6", 1, "--admit is 6"),
        (f"{SOLVE} --admit 2 --priorities 1", 2, "does not go with --admit"),
        (f"{SOLVE} --power-budget 1,2", 2, "one number"),
        (f"{SOLVE} --power-budget 0", 1, "--power-budget must be positive"),
        (f"{SOLVE} --gap 0.1 --method paper", 2, "does not go with --exact or --gap"),
        (f"{SOLVE} --samples 9", 2, "goes with --method paper"),
        (f"{SOLVE} --method paper --effort low", 2, "--effort does not go"),
        (f"{SOLVE} --exact --method paper", 2, "--method does not go"),
        (f"{SOLVE} --objective least-power --power-budget 1", 2, "--power-budget does not go"),
        (f"{SOLVE} --objective max-min", 1, "Give --power-budget, or"),
        (f"{SOLVE} --exact --gap 0", 1, "--gap cannot be 0"),
        (f"{SOLVE} --antenna-limit 1e-6 --output r.npz", 3, "infeasible"),
        (f"{SOLVE} --max-users-per-slot 2 --json", 3, "infeasible"),
        # Two users' power does not fit in a slot, though a user and a half would.
        ("solve eye.npy --slots 2 --slot-power-limit 1.6", 4, "no feasible beams"),
    ],
)
def test_bad_requests(run, channels, line, status, message):
    pathlib.Path("empty.npy").touch()
    pathlib.Path("cut.npy").write_bytes(pathlib.Path("h.npy").read_bytes()[:-9])
    np.save("zero.npy", [[1, 1j], [0, 0]])
    np.save("wide.npy", np.ones((300, 300), np.complex64))
    np.save("eye.npy", np.eye(3, dtype=complex))
    check_refusal(run, line, status, message)


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(mb.Solver, "solve", lambda *_, **__: pytest.fail("It began to solve."))


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--output old.npz", 1, "old.npz: The file exists"),
        ("--output r.npz --output missing/r.csv", 1, "folder does not exist"),
        ("--output folder.npz --overwrite", 1, "names a folder"),
        (f"--output {'x' * 300}.npz", 1, ".npz: "),
        ("--output r.xlsx", 2, "end the name in .npz"),
        ("--output r.npz --output ./r.npz", 2, "named twice"),
        ("--output ./h.npz --overwrite", 2, "is an input"),
        ("--snr @snr.csv --output snr.csv --overwrite", 2, "is an input"),
        ("--plot r.gif", 2, "end the name in .png"),
        ("--plot missing/r.png", 1, "folder does not exist"),
    ],
)
def test_outputs_are_checked_before_the_solve(run, channels, no_solving, options, status, message):
    np.savez("h.npz", channels)
    pathlib.Path("old.npz").write_bytes(b"precious")
    pathlib.Path("snr.csv").write_text("2.5")
    pathlib.Path("folder.npz").mkdir()
    check_refusal(run, f"solve h.npz --slots 2 {options}", status, message)


def test_missing_extras(run, channels, no_solving, monkeypatch):
    pathlib.Path("h.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    for name in ("mbqcqp.plotting", "mbqcqp.cli._pictures"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.delattr(mb, "plotting", raising=False)
    monkeypatch.delattr(mbqcqp.cli, "_pictures", raising=False)
    for name in ("h5py", "matplotlib"):
        monkeypatch.setitem(sys.modules, name, None)
    check_refusal(run, "solve h.h5 --slots 2", 1, "pip install")
    check_refusal(run, f"{SOLVE} --plot r.png", 1, "pip install")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "Out of memory"),
        (KeyError("x"), 1, "Unexpected KeyError"),
    ],
)
def test_a_solve_that_ends_abruptly(run, channels, monkeypatch, error, status, message):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(mb.Solver, "solve", fail)
    check_refusal(run, f"{SOLVE} --output r.npz", status, message)


def test_a_full_disk_does_not_cost_the_report(run, channels, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    outcome = run(f"{SOLVE} --output r.npz --json", 1)
    assert (outcome.json()["n_users"], outcome.json()["files"]) == (5, [])
    assert outcome.err == "mbqcqp: error: r.npz: No space left on device.\n"
    assert os.listdir() == ["h.npy"]


@posix_only
def test_a_closed_pipe_does_not_cost_the_file(run):
    reader, writer = os.pipe()
    os.close(reader)
    process = subprocess.run(
        [*COMMAND, "solve", "--example", "--output", "r.npz"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (process.returncode, len(process.stderr.splitlines())) == (141, 1)
    run("verify r.npz")


@posix_only
def test_ctrl_c_saves_the_exact_solvers_best(run):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 40, 6))
    np.save("h.npy", real + 1j * imaginary)
    with subprocess.Popen(
        [*COMMAND, *SOLVE.split(), "--exact", "--verbose", "--output", "r.npz"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts its background jobs with the signal ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if line.startswith("search"))
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert process.returncode == 130
    assert "best result so far" in out
    assert "Traceback" not in err
    run("verify r.npz")


@pytest.mark.parametrize("missing", ["picos", "cvxopt"])
def test_only_the_papers_method_needs_picos(run, monkeypatch, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    run("solve --example")
    for line in ("solve --example --method paper", "reproduce paper --quick"):
        assert "pip install picos cvxopt" in run(line, 1).err
    assert not os.path.exists("paper")
    with pytest.raises(ImportError, match="needs PICOS and CVXOPT"):
        mb.PicosSDPRelaxation().solve(mb.TwoSlotProblem([[1, 1j]]))
