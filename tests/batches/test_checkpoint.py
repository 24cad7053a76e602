"""A batch that is killed resumes with its beams, and no other batch does."""

import os
import runpy
import signal
import subprocess
import sys
from functools import partial

import joblib
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import ResultFileError, load_result
from tests.oracles import gaussian

SCRIPT = """
import multiprocessing, os, signal, sys
import numpy as np
import mbqcqp as mb

draws = np.random.default_rng(0).normal(size=(60, 6, 3, 2)) @ [1, 1j]
problems = [mb.TwoSlotProblem(channels) for channels in draws]

def rough(problem, seed):
    with open(os.environ["LOG"], "a") as log:
        log.write(".")
    if os.environ.get("DOOMED") and np.array_equal(problem.channels, draws[40]):
        os.killpg(0, signal.SIGKILL)
    return mb.Solver(rounder=mb.GaussianRounder(n_samples=3)).solve(problem, seed=seed)

if __name__ == "__main__":
    mb.solve_many(problems, solver=rough, seed=1, n_jobs=2, checkpoint=sys.argv[1])
"""


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "new" / "labels"


def problems(scale=1.0, **options):
    draws = gaussian(np.random.default_rng(0), 3, 3, 4)
    draws[1, 0, 0] *= scale
    return [mb.MultiGroupProblem(channels, range(3), **options) for channels in draws]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def zero_forcing(problem, channels):
    return np.linalg.pinv(channels.conj()).T


def with_surface(problem, channels, seed):
    make = partial(mb.MultiGroupProblem, groups=range(3))
    return mb.optimize_ris(make, channels, channels[:, :2], channels[:2], seed=seed, effort="low")


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_a_killed_batch_resumes_to_the_beams_of_an_unbroken_one(tmp_path, folder, monkeypatch):
    (script := tmp_path / "run.py").write_text(SCRIPT)
    monkeypatch.setenv("LOG", str(log := tmp_path / "log"))
    killed = subprocess.run(
        [sys.executable, script, folder],
        env=os.environ | {"DOOMED": "1"},
        start_new_session=True,
        timeout=300,
    )
    assert killed.returncode == -signal.SIGKILL
    assert 1 <= len(list(folder.glob("*.npz"))) < 60
    program = runpy.run_path(str(script))
    solve = partial(mb.solve_many, program["problems"], solver=program["rough"], seed=1)
    resumed = solve(checkpoint=folder)
    assert 60 < len(log.read_text()) <= 62  # Each worker had at most one solve in flight.
    for result, unbroken in zip(resumed, solve(), strict=True):
        np.testing.assert_array_equal(result.beamformers, unbroken.beamformers)
        np.testing.assert_array_equal(result.assignment, unbroken.assignment)


@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        (mb.ExactSolver(gap=0.01), mb.Result),
        (partial(mb.maximize_margin, power_budget=10), mb.MarginResult),
        (partial(mb.optimize_hybrid, n_chains=3, effort="low"), mb.HybridResult),
        (with_surface, mb.RisResult),
        (zero_forcing, mb.Evaluation),
    ],
)
def test_every_kind_of_result_comes_back(folder, solver, kind):
    [first] = mb.solve_many(problems()[:1], solver=solver, checkpoint=folder)
    before = contents(folder)
    [again] = mb.solve_many(problems()[:1], solver=solver, checkpoint=folder)
    assert type(first) is type(again) is kind and contents(folder) == before
    np.testing.assert_array_equal(again.beamformers, first.beamformers)
    assert again.feasible if kind is mb.Evaluation else again.verify()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"problems": problems(1 + 1e-12)}, "problem 1 differs"),
        ({"problems": problems()[::-1]}, "problem 0 differs"),
        ({"problems": problems(n_slots=2)}, "problem 0 differs"),
        ({"problems": problems()[:2]}, "n_problems is 3 in the file and 2 here"),
        ({"seed": 1}, "seed is 0 in the file and 1 here"),
        ({"seed": None}, "seed"),
        ({"seed": np.random.default_rng(5)}, "generator"),
        ({"solver": mb.Solver(time_limit=9)}, "time_limit"),
        ({"solver": zero_forcing}, "solver"),
    ],
)
def test_another_batch_is_refused_and_the_folder_left_alone(folder, changes, named):
    mb.solve_many(problems(), seed=0, checkpoint=folder)
    before = contents(folder)
    with pytest.raises(ValueError, match=f"another batch: .*{named}"):
        mb.solve_many(**{"problems": problems(), "seed": 0} | changes, checkpoint=folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "mine", "no checkpoint"),
        ("checkpoint.json", "[1]", "not a batch's"),
        ("checkpoint.json", '{"format": "mbqcqp-checkpoint", "version": 99}', "Upgrade"),
    ],
)
def test_other_files_are_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    for folder, said in ((tmp_path, message), (tmp_path / name, "no checkpoint")):
        with pytest.raises(ValueError, match=said):
            mb.solve_many(problems(), checkpoint=folder)
    assert contents(tmp_path) == {name: text.encode()}


def test_a_damaged_result_is_named_and_the_remedy_works(folder):
    results = mb.solve_many(problems(), seed=0, checkpoint=folder)
    path = sorted(folder.glob("*.npz"))[1]
    assert load_result(path).power == results[1].power
    path.write_bytes(path.read_bytes()[:99])
    with pytest.raises(ResultFileError, match=f"{path.name} is damaged. Delete it"):
        mb.solve_many(problems(), seed=0, checkpoint=folder)
    path.unlink()
    assert mb.solve_many(problems(), seed=0, checkpoint=folder)[1].power == results[1].power


def test_failures_are_reported_again(folder):
    mixed = [*problems(antenna_limit=1e-6)[:1], "no problem", *problems()[:1]]
    for _ in range(2):
        with pytest.raises(mb.BatchError, match="problem 0, 1") as caught:
            mb.solve_many(mixed, checkpoint=folder)
        assert caught.value.results[2].verify(mixed[2])


def test_workers_without_the_folder_leave_the_saving_to_the_caller(folder, monkeypatch):
    def unsaved(stem, problem, function, call):
        return function(*call)

    monkeypatch.setattr("mbqcqp.batches._checkpoint._call_and_keep", unsaved)
    with joblib.parallel_config(backend="threading"):
        mb.solve_many(problems(), n_jobs=2, checkpoint=folder)
    assert len(list(folder.glob("*.npz"))) == 3


def test_what_cannot_be_saved_stops_the_batch_at_once(folder):
    class Counts:
        calls = 0

        def solve(self, problem, seed):
            self.calls += 1
            return self.calls

    with pytest.raises(TypeError, match="checkpoint holds results"):
        mb.solve_many(problems(), solver=(solver := Counts()), checkpoint=folder)
    assert solver.calls == 1
