"""What can go wrong between the caller and joblib's processes."""

import subprocess
import sys

import pytest

import mbqcqp as mb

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


GROWING = """
import time
import mbqcqp as mb

class Grows:
    def solve(self, problem, seed):
        # From its second task on, a worker is larger, as after compiling.
        if vars(mb).setdefault("first", problem) != problem and "ballast" not in vars(mb):
            mb.ballast = b"1" * 350_000_000
        time.sleep(0.3)  # joblib looks once a second

print(len(mb.solve_many(range(14), solver=Grows(), n_jobs=2)))
"""


def test_a_worker_that_compiles_is_not_taken_to_leak():
    pytest.importorskip("psutil", reason="joblib watches its workers' memory only with psutil")
    child = subprocess.run([sys.executable, "-c", GROWING], capture_output=True, text=True)
    assert (child.stdout, child.stderr) == ("14\n", "")


def test_results_come_back_read_only():
    problems = [mb.TwoSlotProblem([[gain, 0.0]]) for gain in range(1, 41)]
    for problem, result in zip(problems, mb.solve_many(problems, seed=0, n_jobs=2)):
        assert result.verify(problem)
        assert not (
            result.beamformers.flags.writeable or result.formulation.demands.flags.writeable
        )


def test_a_result_that_cannot_be_read_costs_one_problem():
    class Unreadable:
        def __reduce__(self):
            return int, ("no number",)

    class Solver:
        def solve(self, problem, seed):
            return Unreadable() if problem == 20 else problem

    with pytest.raises(mb.BatchError, match="1 of 30") as caught:
        mb.solve_many(range(30), solver=Solver(), n_jobs=2)
    assert "no number" in str(caught.value.errors[20].__cause__)
    assert caught.value.results == [*range(20), None, *range(21, 30)]


def test_solves_and_workers_run_in_a_program_without_streams(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_STREAMS, tmp_path / "out"], check=True)
    assert (tmp_path / "out").read_text().split() == ["1.0", "1.0", "0.25", "None", "None"]
