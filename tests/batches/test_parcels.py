"""Tasks that travel together arrive as they were, and are still tasks of their own."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.batches._parcels import Parcel
from mbqcqp.batches._task import next_chunk_size

WITHOUT_STREAMS = """
import os, sys
import mbqcqp as mb

sys.stdout = sys.stderr = None
if os.name == "posix":  # The workers then have no streams either.
    os.close(1), os.close(2)
problems = [mb.TwoSlotProblem([[gain, 0]]) for gain in (1, 2)]
results = [mb.solve(problems[0], progress=True), *mb.solve_many(problems, n_jobs=2, progress=True)]
with open(sys.argv[1], "w") as file:
    print(*(round(result.power, 6) for result in results), sys.stdout, sys.stderr, file=file)
"""


def there_and_back(function, *arguments):
    parcel = Parcel(function, [arguments])
    reply = pickle.loads(pickle.dumps(parcel)).run()
    return parcel.outcomes_in(pickle.loads(pickle.dumps(reply)))[0]


@pytest.mark.parametrize("is_writable", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda: np.arange(6).reshape(2, 3) * 1j,
        lambda: np.asfortranarray(np.arange(6.0).reshape(2, 3)),
        lambda: np.arange(3, dtype=">i2"),
        lambda: np.empty((0, 4), bool),
        lambda: np.array(1.5),
    ],
)
def test_an_array_arrives_as_it_was(make, is_writable, monkeypatch):
    monkeypatch.setattr("gc.freeze", lambda: None)
    (array := make()).setflags(write=is_writable)
    arrived = there_and_back(lambda value: value, array)
    np.testing.assert_array_equal(arrived, array, strict=True)
    assert (arrived.flags.writeable, arrived.flags.f_contiguous) == (
        is_writable,
        array.flags.f_contiguous,
    )


def test_each_result_has_the_formulation_of_its_own_problem_and_no_copy():
    problems = [mb.TwoSlotProblem([[gain, 0.0]]) for gain in range(1, 41)]
    results = mb.solve_many(problems, seed=0, n_jobs=2)
    assert all(one.formulation is problem.formulate() for one, problem in zip(results, problems))
    assert [result.power for result in results] == pytest.approx(np.arange(1, 41) ** -2.0)


def test_a_formulation_that_the_worker_made_comes_back_whole(monkeypatch):
    monkeypatch.setattr("gc.freeze", lambda: None)
    given = mb.Formulation(demands=[[1.0, 2.0]], n_slots=1)
    made = there_and_back(lambda formulation: formulation.with_cap(3.0), given)
    assert (made.caps.limits.tolist(), given.caps.limits.tolist()) == ([3], [])


def test_a_result_that_cannot_be_read_costs_one_problem():
    class Unreadable:
        def __reduce__(self):
            return int, ("no number",)

    class Solver:
        def solve(self, problem, seed):
            return Unreadable() if problem == 20 else problem

    with pytest.raises(mb.BatchError, match="no number") as caught:
        mb.solve_many(range(30), solver=Solver(), n_jobs=2)
    assert caught.value.results == [*range(20), None, *range(21, 30)]


def test_quick_tasks_travel_in_growing_chunks_and_slow_ones_alone():
    chunks = [(1, 0.002), (200, 0.001), (64, 0.8), (8, 40.0)]
    assert [next_chunk_size(*chunk) for chunk in chunks] == [2, 256, 16, 1]


def test_solves_and_workers_run_in_a_program_without_streams(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_STREAMS, tmp_path / "out"], check=True)
    assert (tmp_path / "out").read_text().split() == ["1.0", "1.0", "0.25", "None", "None"]
