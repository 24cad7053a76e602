"""A file of many realizations."""

import pathlib

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp.io import load_result

BATCH = "solve h.mat --slots 2"


@pytest.fixture
def draws():
    real, imaginary = np.random.default_rng(2).normal(size=(2, 6, 2, 3))
    scipy.io.savemat("h.mat", {"H": real + 1j * imaginary})
    return (real + 1j * imaginary).transpose(2, 0, 1)


def test_results_are_those_of_solve_many_for_any_number_of_jobs(run, draws):
    expected = mb.solve_many([mb.TwoSlotProblem(channels) for channels in draws], seed=5)
    for jobs in (1, 2):
        report = run(f"{BATCH} --seed 5 --json --jobs {jobs}").json()
        assert (report["n_users"], report["n_antennas"], report["n_solved"]) == (6, 2, 3)
        assert report["power"] == [result.power for result in expected]


def test_one_realization_repeats_from_its_index_and_seed(run, draws):
    record = run(f"{BATCH} --json").json()["realizations"][2]
    alone = run(f"{BATCH} --json --index {record['index'][0]} --seed {record['seed']}").json()
    assert alone["beamformers"] == record["beamformers"]


def test_files_carry_their_index(run):
    gains = np.arange(1.0, 23).reshape(1, 1, 2, 11)
    np.save("h.npy", gains)
    line = "solve h.npy --users-axis 0 --antennas-axis 1 --slots 1 --output r.npz --plot r.svg"
    assert "22 of 22 realizations" in run(line).out
    names = sorted(str(path) for path in pathlib.Path().glob("r-*"))
    assert (names[0], names[-1]) == ("r-0-00.npz", "r-1-10.npz")
    powers = [entry["power"] for entry in run(["verify", "--json", *names]).json()["files"]]
    assert powers == pytest.approx(gains.ravel() ** -2)
    assert "<svg" in pathlib.Path("r.svg").read_text()


def test_one_existing_file_stops_the_batch_before_it_starts(run, draws):
    pathlib.Path("r-2.npz").touch()
    assert "r-2.npz: The file exists" in run(f"{BATCH} --output r.npz", 1).err
    assert not pathlib.Path("r-0.npz").exists()


def test_a_bad_realization_is_named_and_costs_no_other(run, draws):
    draws[0, 4] = np.nan
    scipy.io.savemat("h.mat", {"H": draws.transpose(1, 2, 0)})
    outcome = run(f"{BATCH} --json --output r.npz", 1)
    assert "index 0: channels holds NaN or infinity for user 4" in outcome.err
    assert outcome.json()["power"] == [None, *(load_result(f"r-{i}.npz").power for i in (1, 2))]
    assert outcome.json()["realizations"][0]["status"] == "failed"
    assert "2 of 3 realizations" in run(f"{BATCH} --plot r.svg", 1).out


def test_an_error_that_all_share_is_told_once(run, draws):
    outcome = run(f"{BATCH} --priorities 3", 1)
    assert (outcome.out, len(outcome.err.splitlines())) == ("", 1)
    outcome = run(f"{BATCH} --antenna-limit 1e-6 --plot r.png", 3)
    assert "index 0, 1, 2: The problem is infeasible" in outcome.err


def test_ctrl_c_keeps_what_has_finished(run, draws, monkeypatch):
    solve, calls = mb.Solver.solve, []

    def interrupted_the_second_time(self, problem, **options):
        calls.append(options)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return solve(self, problem, **options)

    monkeypatch.setattr(mb.Solver, "solve", interrupted_the_second_time)
    outcome = run(f"{BATCH} --json --output r.npz", 130)
    assert outcome.json()["power"] == [load_result("r-0.npz").power, None, None]
    assert "after 1 of 3" in outcome.err


def test_a_checkpoint_resumes_and_keeps_the_files_that_it_wrote(run, draws, monkeypatch):
    line = f"{BATCH} --json --checkpoint kept --output r.csv --plot r.svg"
    unbroken, solved, solve = run(f"{BATCH} --json").json(), [], mb.Solver.solve

    def interrupted_in_the_second(self, problem, **options):
        solved.append(problem)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(self, problem, **options)

    monkeypatch.setattr(mb.Solver, "solve", interrupted_in_the_second)
    assert "run the same command again to resume" in run(line, 130).err
    pathlib.Path("r-0.csv").write_text("edited")
    picture = pathlib.Path("r.svg").read_text()
    resumed = run(line).json()
    assert len(solved) == 4 and pathlib.Path("r-0.csv").read_text() == "edited"
    assert pathlib.Path("r.svg").read_text() != picture
    for index, (record, other) in enumerate(zip(resumed["realizations"], unbroken["realizations"])):
        assert record["beamformers"] == other["beamformers"]
        assert record["files"] == [f"r-{index}.csv"]

    assert "another batch: seed is 0" in run(f"{line} --seed 1", 1).err
    pathlib.Path("other-1.csv").touch()
    assert "The file exists" in run(f"{line} --output other.csv", 1).err
    assert "is for a batch" in run(f"{line} --index 0", 2).err


@pytest.mark.parametrize("options", ["--power-budget 5", "--power-budget 5 --error-radius 0.01"])
def test_a_checkpoint_holds_max_min_results(run, draws, options):
    first, again = (run(f"{BATCH} {options} --checkpoint kept").out for _ in range(2))
    assert first == again and "3 of 3 realizations" in first
