"""Groups, phase-only beams, wideband and multi-antenna users and covariances, checked by NumPy."""

import ctypes
import io
import json
import logging
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp.cli import _quiet, _solve, main
from mbqcqp.io import load_result
from tests.oracles import gaussian

GROUPS = np.array([0, 1, 0, 1, 2])
STACK = gaussian(np.random.default_rng(2), 10, 4).reshape(5, 2, 4)


def sinr_db(channels, outcome):
    """Each served user's SINR in its first slot, under y = Hw."""
    document, found = outcome.json(), {}
    for user, served in enumerate(document["assignment"]):
        if any(served):
            received = abs(outcome.beams()[served.index(1)] @ channels[user]) ** 2
            signal = received[document["groups"][user]]
            found[user] = 10 * np.log10(signal / (1 + received.sum() - signal))
    return found


@pytest.mark.parametrize(
    "more",
    [
        "",
        "--whole-groups --exact --gap 0.01",
        "--antenna-limit 9 --slot-costs 1,2",
        "--admit 4",
        "--phase-bits 3",
        "--method paper --samples 50",
        "--power-budget 30 --antenna-limit 6",
    ],
)
def test_groups_meet_their_sinr(run, channels, more):
    line = "solve h.npy --slots 2 --groups 0,1,0,1,2 --snr-db 1 --convention Hw --output r.npz"
    outcome = run(f"{line} --json {more}")
    found, margin = sinr_db(channels, outcome), outcome.json().get("common_margin_db", 0)
    assert len(found) == (4 if "admit" in more else 5)
    assert min(found.values()) == pytest.approx(1 + margin, abs=1e-4)
    [verdict] = run("verify r.npz --json").json()["files"]
    for key in ("power", "n_groups", "common_margin_bound_db"):
        assert verdict.get(key) == pytest.approx(outcome.json().get(key))


def test_a_group_keeps_its_number_when_its_users_are_skipped(run, channels):
    channels[[1, 3]] = 0
    np.save("h.npy", channels)
    np.savetxt("groups.txt", GROUPS)
    line = "solve h.npy --slots 2 --groups @groups.txt --whole-groups --skip-unreachable"
    outcome = run(f"{line} --convention Hw --json --output r.npz", warns="Skipped")
    assert outcome.json()["groups"] == [0, None, 0, None, 2]
    found = sinr_db(channels, outcome)
    assert (list(found), min(found.values())) == ([0, 2, 4], pytest.approx(0, abs=1e-4))
    assert "Skipped      users 1, 3," in run("verify r.npz").out
    assert "dB; users 4\n" in str(load_result("r.npz"))
    assert "Group  SINR (dB)" in run(f"{line} --per-user", warns="Skipped").out


def test_a_batch_of_groups(run):
    np.save("s.npy", STACK)
    line = "solve s.npy --users-axis 0 --antennas-axis 2 --slots 1 --groups 0,1,0,1,0"
    records = run(f"{line} --json --output r.npz").json()["realizations"]
    for k, record in enumerate(records):
        problem = mb.MultiGroupProblem(STACK[:, k], [0, 1, 0, 1, 0])
        assert load_result(*record["files"]).verify(problem)


@pytest.mark.parametrize(("flag", "levels"), [("--phase-only", None), ("--phase-bits 2", 4)])
def test_phase_only_beams(run, channels, flag, levels):
    [beam] = run(f"solve h.npy --slots 1 {flag} --json").beams()
    assert abs(beam) == pytest.approx(abs(beam[0]))
    assert levels is None or (beam / abs(beam)) ** levels == pytest.approx(1)


@pytest.mark.parametrize("more", ["", "--admit 3", "--skip-unreachable"])
@pytest.mark.parametrize(
    ("file", "flags", "join"),
    [
        ("s.npy", "--subcarriers-axis 1", np.min),
        ("s.npy", "--receive-axis 1", np.sum),
        ("r.npy", "--covariances", np.sum),
        ("r.mat", "--covariances", np.sum),
    ],
)
def test_users_with_several_channels(run, file, flags, join, more):
    stack = STACK * (np.arange(5) != 1)[:, None, None] if "skip" in more else STACK
    covariances = np.einsum("mka,mkb->mab", stack, stack.conj())
    np.save("s.npy", stack)
    np.save("r.npy", covariances)
    scipy.io.savemat("r.mat", {"R": covariances.transpose(1, 2, 0)})
    outcome = run(f"solve {file} {flags} --slots 1 --convention Hw --json {more}", warns="Skipped")
    served = np.array(outcome.json()["assignment"], bool)[:, 0]
    assert served.sum() == {"": 5, "--admit 3": 3, "--skip-unreachable": 4}[more]
    assert join(abs(stack @ outcome.beams()[0]) ** 2, axis=1)[served].min() == pytest.approx(1)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("h.npy --groups 3", 1, "--groups has shape (1,). Give one label for each of the 5"),
        ("h.npy --groups 1,2,1,2,1", 1, "subtract 1"),
        ("h.npy --groups 0,.5,1,1,1", 1, "--groups must be whole numbers"),
        ("h.npy --groups 0,nan,1,1,1", 1, "--groups must be whole numbers"),
        ("h.npy --whole-groups", 2, "goes with --groups"),
        ("h.npy --phase-bits 64", 1, "--phase-bits must be at most"),
        ("h.npy --covariances", 1, "give --receive-axis instead"),
        ("h.npy --receive-axis 2", 1, "(--receive-axis) is 2"),
        ("s.npy", 1, "give --subcarriers-axis"),
        ("s.npy --receive-axis 1 --slots-axis 0", 2, "does not go with --slots-axis"),
        ("same.npy --groups 0,1 --snr-db 3", 3, "infeasible"),
    ],
)
def test_refusals(run, channels, line, status, message):
    np.save("s.npy", STACK)
    np.save("same.npy", channels[[0, 0]])
    assert message in run(f"solve {line} --slots 1", status).err


def test_hermitian_pages_point_to_their_flag(run):
    np.save("r.npy", np.einsum("mka,mkb->mab", STACK, STACK.conj()))
    assert "--covariances" in run("solve r.npy --receive-axis 1 --slots 1", warns="Hermitian").err


@pytest.mark.parametrize("more", ["", "--power-budget 9"])
def test_ctrl_c_reports_and_saves_the_best_so_far(run, channels, monkeypatch, more):
    report = mb.Control.report

    def interrupt(control, *, power=np.inf):
        report(control, power=power)
        if power < np.inf and control.ledger.salvage() is not None:
            raise KeyboardInterrupt

    monkeypatch.setattr(mb.Control, "report", interrupt)
    outcome = run(f"solve h.npy --slots 2 --json --output r.npz {more}", 130)
    assert outcome.json()["power"] == pytest.approx(load_result("r.npz").power)
    assert "best result so far" in outcome.err


@pytest.mark.skipif(os.name == "nt", reason="It calls the C library of POSIX.")
def test_what_compiled_code_prints_stays_out_of_the_json(channels, monkeypatch, capfd):
    solve = mb.Solver.solve

    def noisy(*arguments, **options):
        ctypes.CDLL(None).puts(b"buffered")
        os.write(1, b"direct")
        return solve(*arguments, **options)

    monkeypatch.setattr(mb.Solver, "solve", noisy)
    assert main(["solve", "h.npy", "--slots", "2", "--json"]) == 0
    ctypes.CDLL(None).fflush(None)
    assert json.loads(capfd.readouterr().out)["n_users"] == 5


def test_progress_shows_on_a_terminal(channels, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    solve = mb.Solver.solve

    def slow(*arguments, **options):
        result = solve(*arguments, **options)
        for _ in range(500):
            if "power" not in terminal.getvalue():
                time.sleep(0.02)
        return result

    monkeypatch.setattr(mb.Solver, "solve", slow)
    monkeypatch.setattr(_solve, "_PROGRESS_DELAY", 0.01)
    monkeypatch.setattr(sys, "stderr", terminal)
    assert main(["solve", "h.npy", "--slots", "2"]) == 0
    assert "rounding, lower bound" in terminal.getvalue()


def test_workers_warn_once_between_them(tmp_path, caplog):
    for message in ("compiling", "compiling", "another"):
        with _quiet.warning_once(str(tmp_path)):
            logging.getLogger("mbqcqp").warning(message)
    assert caplog.messages == ["compiling", "another"]


def test_help_inspect_and_verify_do_without_numba(run, channels):
    run("solve h.npy --slots 2 --groups 0,1,0,1,2 --whole-groups --exact --output e.npz")
    run("solve h.npy --slots 2 --exact --output p.npz")
    run("solve h.npy --slots 2 --phase-only --power-budget 3 --output m.npz")
    script = """if True:
        import sys
        from mbqcqp.cli import main
        assert main(["solve", "--help"]) == 0 and "numpy" not in sys.modules
        assert main(["inspect", "h.npy"]) == main(["verify", "e.npz", "p.npz", "m.npz"]) == 0
        assert "numba" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_frames_are_chosen_or_given(run, channels):
    line = "solve h.npy --groups 0,0,1,1,1 --max-users-per-group 1,2 --json"
    chosen = run(f"{line} --slots 2 --output found.npz").json()
    assert np.sum(chosen["assignment"][:2], axis=0).tolist() == [1, 1]
    given = run(f"{line} --assignment found.npz:assignment").json()
    assert given["assignment"] == chosen["assignment"]
    assert given["lower_bound"] == pytest.approx(chosen["power"], rel=0.01)
    np.savetxt("all.csv", np.ones((5, 2)), delimiter=",")
    assert "--max-users-per-group is exceeded" in run(f"{line} --assignment all.csv", 1).err
    assert "goes with --groups" in run("solve h.npy --slots 2 --max-users-per-group 1", 2).err


def test_a_given_schedule_has_a_row_for_each_user_of_the_file(run, channels):
    np.save("h.npy", channels * (np.arange(5) != 1)[:, None])
    np.savetxt("mask.csv", [1, 0, 0, 1, 1])
    line = "solve h.npy --skip-unreachable --assignment mask.csv --json"
    assert "user 2" in run(line, 1).err
    served = run(f"{line} --priorities 0", warns="Skipped").json()["assignment"]
    assert np.ravel(served).tolist() == [1, 0, 0, 1, 1]
