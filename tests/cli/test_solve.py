"""Each option reaches the problem, as the raw numbers show."""

import pathlib

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp.cli import main
from mbqcqp.io import load_result


def test_the_example_needs_no_file_and_repeats(run):
    first, second = (run("solve --example --json").json() for _ in range(2))
    assert (first["n_users"], first["n_antennas"], first["n_slots"]) == (10, 4, 2)
    assert first["ratio"] == first["power"] / first["lower_bound"]
    assert first["beamformers"] == second["beamformers"]
    assert first["power_watts"] is None
    assert run("solve --example --slots 3 --json").json()["n_slots"] == 3


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ("", mb.Solver()),
        ("--effort low", mb.Solver(rounder=mb.AnnealingRounder(effort="low"))),
        (
            "--method paper --samples 7",
            mb.Solver(relaxation=mb.PicosSDPRelaxation(), rounder=mb.GaussianRounder(n_samples=7)),
        ),
    ],
)
def test_the_command_gives_what_the_library_gives(run, channels, options, solver):
    beams = run(f"solve h.npy --slots 2 --seed 4 --json {options}").beams()
    expected = solver.solve(mb.TwoSlotProblem(channels), seed=4)
    np.testing.assert_allclose(beams, expected.beamformers, atol=1e-9)


@pytest.mark.parametrize("convention", ["Hw", "hHw"])
def test_every_snr_target_is_met_on_the_raw_matrix(run, channels, convention):
    H = 1e-5 * channels
    scipy.io.savemat("raw.mat", {"H": H.T, "other": np.ones((2, 2))})
    outcome = run(
        "solve raw.mat --variable H --users-axis 1 --slots 2 --priorities 1,2,1,1,2 --json "
        f"--noise-dbm -90,-91,-92,-93,-94.5 --snr-db -3,0,3,6,10 --convention {convention}"
    )
    report, beams = outcome.json(), outcome.beams()
    noise = 1e-3 * 10 ** (np.array([-90, -91, -92, -93, -94.5]) / 10)
    targets = np.array([-3, 0, 3, 6, 10])
    served = np.array(report["assignment"], bool)
    assert (served.sum(axis=1) >= [1, 2, 1, 1, 2]).all()

    def worst_snr_db(H):
        snr = np.column_stack([abs(H @ w) ** 2 / noise for w in beams])
        return 10 * np.log10(np.where(served, snr, np.inf).min(axis=1))

    right, wrong = (H, H.conj()) if convention == "Hw" else (H.conj(), H)
    assert (worst_snr_db(right) - targets).min() == pytest.approx(0, abs=1e-6)
    assert (worst_snr_db(wrong) - targets).min() < -0.1
    np.testing.assert_allclose(report["snr_db"], worst_snr_db(right), atol=1e-9)
    np.testing.assert_allclose(report["margin_db"], worst_snr_db(right) - targets, atol=1e-9)
    assert report["power_watts"] == pytest.approx((abs(beams) ** 2).sum())
    assert report["power_dbm"] == pytest.approx(10 * np.log10(report["power_watts"] / 1e-3))


@pytest.mark.parametrize(
    "units",
    [
        "--noise 1e-12 --snr 100",
        "--noise-dbm -90 --snr-db 20",
        "--noise-dbm=-9e1,-90 --snr 100,100",
        "--noise-dbm -.9e2 --snr-db @snr.txt",
        "--noise-dbm @link.mat:noise_dbm --snr @link.mat:snr",
    ],
)
def test_units_in_every_form(run, units):
    np.save("h.npy", 1e-5 * np.eye(2))
    pathlib.Path("snr.txt").write_text("20\n20\n")
    scipy.io.savemat("link.mat", {"noise_dbm": np.array([-90, -90], np.int8), "snr": 100})
    assert run(f"solve h.npy --slots 1 --json {units}").json()["power"] == pytest.approx(2)


def test_the_summary_says_how_the_file_was_read(run, channels):
    scipy.io.savemat("h.mat", {"H": np.dstack([channels.T, 2 * channels.T])})
    out = run("solve h.mat --users-axis 1 --index 1 --slots 2 --convention Hw --per-user").out
    assert "h.mat 'H' (3, 5, 2); users on axis 1, antennas on axis 0, index 1" in out
    assert "|(H w)_i|^2" in out
    assert [row.split()[0] for row in out.split("\n\n")[1].splitlines()] == ["User", *"01234"]


def test_field(run):
    np.savez("h.npz", re=[[1.0, 0]], im=[[0, 1.0]])
    line = "solve h.npz --variable re --imag-variable im --slots 1 --json"
    assert run(line).json()["power"] == pytest.approx(0.5)
    assert run(f"{line} --field real").json()["power"] == pytest.approx(1)


def test_subbands_and_slot_costs(run):
    np.save("h.npy", np.array([[[1.0, 2.0], [0, 0]]]))  # users, antennas, sub-bands
    line = "solve h.npy --slots-axis 2 --json"
    assert run(line).json()["slot_powers"] == pytest.approx([0, 0.25])
    report = run(f"{line} --slot-costs 2,20 --noise 1").json()
    assert (report["power"], report["power_watts"]) == pytest.approx((2, 1))


def test_admission(run):
    np.save("h.npy", np.diag([1.0, 0.1, 2.0]))
    report = run("solve h.npy --slots 1 --admit 2 --json").json()
    assert report["assignment"] == [[1], [0], [1]]
    assert report["power"] == pytest.approx(1.25)


@pytest.mark.parametrize("limit", ["--antenna-limit 0.01,inf", "--antenna-limit-dbm 10,inf"])
def test_antenna_limit(run, limit):
    np.save("h.npy", [[1.0, 1.0]])
    beams = run(f"solve h.npy --slots 1 --noise 1 --json {limit}").beams()
    np.testing.assert_allclose(abs(beams), [[0.1, 0.9]], rtol=1e-5)


@pytest.mark.parametrize("limit", ["--slot-power-limit 2.1", "--max-users-per-slot 2"])
def test_slot_limits(run, limit):
    np.save("h.npy", np.eye(4))
    report = run(f"solve h.npy --slots 2 --json {limit}").json()
    assert np.sum(report["assignment"], axis=0).tolist() == [2, 2]


@pytest.mark.parametrize("users_axis", [0, 1])
def test_protected_receivers_are_laid_out_like_the_users(run, channels, users_axis):
    H, G = channels[:2], channels[2:]  # G is square, so only the rule can tell its axes
    np.savez("h.npz", H=H.T if users_axis else H, G=G.T if users_axis else G)
    beams = run(
        f"solve h.npz --variable H --users-axis {users_axis} --slots 2 --convention Hw --json "
        "--protected-channels h.npz:G --interference-limit 0.01,100,100"
    ).beams()
    assert (abs(G[0] @ beams.T) ** 2).max() == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "margin"),
    [
        ("--power-budget 10", 5),
        ("--power-budget-dbm 30 --noise 1 --snr 2", 0.25),
        ("--power-budget 10 --antenna-limit 3", 3),
    ],
)
def test_max_min_fairness(run, options, margin):
    np.save("h.npy", np.eye(2))
    report = run(f"solve h.npy --slots 1 --json --output r.npz {options}").json()
    margin_db, target = 10 * np.log10(margin), 2 if "--snr" in options else 1
    assert report["common_margin_db"] == pytest.approx(margin_db, abs=1e-3)
    assert report["common_margin_bound_db"] == pytest.approx(margin_db, abs=1e-3)
    assert report["snr_db"] == pytest.approx([10 * np.log10(margin * target)] * 2, abs=1e-3)
    assert load_result("r.npz").power == pytest.approx(2 * margin * target, rel=1e-3)
    text = run(f"solve h.npy --slots 1 {options}").out
    assert ("targets given are missed" in text) == (margin < 1)


def test_exact(run):
    np.save("h.npy", [[2, 0], [0, 2], [1, 1], [1, -1]])
    assert run("solve h.npy --slots 1 --json").json()["lower_bound"] == pytest.approx(1)
    report = run("solve h.npy --slots 1 --exact --gap 1e-6 --json --output r.npz").json()
    assert report["status"] == "optimal"
    assert run("verify r.npz --json").json()["files"][0]["lower_bound"] == pytest.approx(2.5)


@pytest.mark.parametrize("method", ["", "--exact", "--power-budget 1"])
def test_time_limit(run, method):
    assert (
        run(f"solve --example --time-limit 1e-9 --json {method}").json()["status"] == "time_limit"
    )


def test_all_outputs_of_one_solve(run, channels):
    names = ["r.npz", "r.MAT", "r.csv", "r.png"]
    outcome = run(
        "solve h.npy --slots 2 --json --output r.npz --output r.MAT --output r.csv --plot r.png"
    )
    assert outcome.json()["files"] == names
    assert {path.name for path in pathlib.Path().iterdir()} == {"h.npy", *names}
    np.testing.assert_array_equal(load_result("r.npz").beamformers, outcome.beams())
    np.testing.assert_array_equal(scipy.io.loadmat("r.MAT")["W"].T, outcome.beams())
    assert pathlib.Path("r.csv").read_text().startswith("user,slot_0,slot_1,")
    assert pathlib.Path("r.png").read_bytes().startswith(b"\x89PNG")
    run("solve h.npy --slots 3 --output r.npz --overwrite")
    assert load_result("r.npz").formulation.n_slots == 3


def test_json_has_null_where_a_figure_is_infinite(run, monkeypatch):
    np.save("h.npy", np.eye(2))
    silent = mb.Candidate(beamformers=[[1.0, 0]], assignment=[[True], [False]])
    monkeypatch.setattr(mb.AnnealingRounder, "round", lambda *_: silent)
    assert run("solve h.npy --slots 1 --admit 1 --json").json()["snr_db"] == [0, None]


def test_verbose_logs_beside_the_json(run, capsys):
    assert main(["solve", "--example", "--json", "--verbose"]) == 0
    out, err = capsys.readouterr()
    assert "bound" in err
    assert len(out.splitlines()) == 1
    run("solve --example")  # which is silent again
