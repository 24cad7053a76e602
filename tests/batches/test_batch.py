import itertools
import os
import pickle
import threading
import warnings

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mbqcqp as mb
from mbqcqp._support.threads import available_threads, one_blas_thread


def rayleigh_problems():
    rng = np.random.default_rng(0)
    sizes = [(15, 8, 2), (3, 2, 1), (9, 4, 3), (4, 6, 2), (12, 3, 2), (2, 2, 2)]
    return [
        mb.MultiSlotProblem(rng.normal(size=(m, n, 2)) @ [1, 1j], n_slots=q) for m, n, q in sizes
    ]


def single_users(count):
    return [mb.TwoSlotProblem([[gain, 0.0]]) for gain in range(1, count + 1)]


def assert_identical(results, expected):
    assert len(results) == len(expected)
    for result, other in zip(results, expected):
        np.testing.assert_array_equal(result.beamformers, other.beamformers)
        np.testing.assert_array_equal(result.assignment, other.assignment)
        assert result.certificate.lower_bound == other.certificate.lower_bound


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(scope="module")
def serial():
    return mb.solve_many(rayleigh_problems(), seed=3, n_jobs=1)


def test_results_are_in_order_and_verify(serial):
    assert len(serial) == 6
    assert all(result.verify(problem) for result, problem in zip(serial, rayleigh_problems()))


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_two_workers_give_the_same_bits(serial, backend):
    with joblib.parallel_config(backend=backend):
        assert_identical(mb.solve_many(iter(rayleigh_problems()), seed=3, n_jobs=2), serial)


def test_dask_gives_the_same_bits(serial, dask_client):
    with joblib.parallel_config(backend="dask"):
        assert_identical(mb.solve_many(rayleigh_problems(), seed=3), serial)


def test_dask_does_the_work_and_keeps_the_others_of_a_failure(dask_client):
    class ProcessId:
        def solve(self, problem, seed):
            return os.getpid() + 0 * (1 // problem)

    with joblib.parallel_config(backend="dask"), pytest.raises(mb.BatchError) as caught:
        mb.solve_many([1, 1, 0, 1], solver=ProcessId())
    assert list(caught.value.errors) == [2]
    assert set(caught.value.results) - {None} <= set(dask_client.run(os.getpid).values())


def test_one_problem_can_be_solved_again_from_the_documented_seed():
    solver, problems = mb.Solver(rounder=mb.GaussianRounder(n_samples=5)), rayleigh_problems()[:1]
    results = mb.solve_many(problems * 3, solver=solver, seed=7)
    assert len({result.power for result in results}) == 3
    seed = np.random.default_rng(7).integers(2**53, size=2)[1]
    assert solver.solve(problems[0], seed=seed).power == pytest.approx(results[1].power, rel=1e-9)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_failures_are_named_and_the_others_kept(n_jobs):
    problems = single_users(4)
    problems[1] = mb.TwoSlotProblem([[1.0, 1.0]], antenna_limit=0.1)
    problems[2] = "no problem"
    with pytest.raises(mb.BatchError, match="2 of 4 problems failed: problem 1, 2") as caught:
        mb.solve_many(problems, seed=0, n_jobs=n_jobs)
    error = pickle.loads(pickle.dumps(caught.value))
    assert [r and round(r.power, 6) for r in error.results] == [1, None, None, 0.0625]
    assert error.errors[1].proof.verify(problems[1])
    assert isinstance(error.errors[2], TypeError)


@pytest.mark.parametrize("fault", ["death", "lock in problem"])
def test_a_fault_that_breaks_the_pool_costs_one_problem(fault):
    class Faulty:
        def solve(self, problem, seed):
            return os._exit(1) if problem == 3 else problem

    problems = list(range(30))
    if fault == "lock in problem":
        problems[3] = threading.Lock()
    with pytest.raises(mb.BatchError) as caught:
        mb.solve_many(problems, solver=Faulty(), n_jobs=2)
    assert caught.value.results == [0, 1, 2, None, *range(4, 30)]


@pytest.mark.parametrize(("backend", "n_jobs"), [("loky", 1), ("loky", 2), ("threading", 2)])
def test_every_solve_has_one_thread_and_the_caller_keeps_its_own(backend, n_jobs):
    class Threads:
        def solve(self, problem, seed):
            with one_blas_thread():
                return available_threads()

    inner = {"inner_max_num_threads": 2} if (backend, n_jobs) == ("loky", 2) else {}
    with threadpool_limits(2), joblib.parallel_config(backend=backend, **inner):
        before = blas_threads()
        assert mb.solve_many(range(8), solver=Threads(), n_jobs=n_jobs) == [1] * 8
        assert blas_threads() == before


def test_an_interrupted_solve_stops_the_batch():
    class Interrupted:
        status = mb.Status.INTERRUPTED

        def solve(self, problem, seed):
            return self

    with pytest.raises(KeyboardInterrupt):
        mb.solve_many(single_users(2), solver=Interrupted())


@pytest.mark.parametrize("backend", ["sequential", "loky", "threading", "dask"])
def test_ctrl_c_carries_the_finished_results(backend, request, monkeypatch):
    class Doubles:
        def solve(self, problem, seed):
            return 2 * problem

    stored = itertools.count(1)

    def interrupt_after_three(bar):
        if next(stored) == 3:
            raise KeyboardInterrupt

    if backend == "dask":
        request.getfixturevalue("dask_client")
    monkeypatch.setattr("tqdm.tqdm.update", interrupt_after_three)
    with joblib.parallel_config(backend=backend), pytest.raises(KeyboardInterrupt) as caught:
        mb.solve_many(range(40), solver=Doubles(), n_jobs=2)
    results = caught.value.results
    assert caught.value.result is results
    assert (len(results), results.count(None)) == (40, 37)
    assert all(result in (None, 2 * index) for index, result in enumerate(results))


def test_ctrl_c_within_a_solve_leaves_that_problem_unfinished():
    class Stops:
        def solve(self, problem, seed):
            if problem == 2:
                interrupt = KeyboardInterrupt()
                interrupt.result = "the best so far"
                raise interrupt
            return 1 / problem

    with pytest.raises(KeyboardInterrupt) as caught:
        mb.solve_many([1, 0, 4, 2, 5], solver=Stops())
    assert caught.value.result == caught.value.results == [1, None, 0.25, None, None]


def test_a_batch_leaves_the_warning_filters_alone(monkeypatch):
    mb.solve_many(single_users(1))
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")  # it swaps the filters of all threads
        with pytest.raises(mb.BatchError, match="must be a Problem"):
            mb.solve_many([None])


def test_a_back_end_that_cannot_work_is_named(tmp_path):
    study = mb.studies.Study(n_users=1, n_antennas=1, n_draws=1)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        for call in (lambda: mb.solve_many(single_users(2)), lambda: study.run(tmp_path / "rows")):
            with pytest.raises(ValueError, match=r"MultiprocessingBackend cannot.*'loky'"):
                call()
    assert not list(tmp_path.iterdir())


def test_the_bar_shows_only_when_asked_or_on_a_terminal(capsys):
    mb.solve_many(single_users(2))
    assert capsys.readouterr() == ("", "")
    mb.solve_many(single_users(2), progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "2/2" in err


def test_an_empty_batch():
    assert mb.solve_many([]) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problems": single_users(1)[0]}, "list of problems"),
        ({"problems": np.ones((2, 3, 4))}, "list of problems"),
        ({"solver": mb.Solver}, r"Add \(\)"),
        ({"solver": "fast"}, "solver must have"),
        ({"n_jobs": 0}, "n_jobs is 0"),
        ({"n_jobs": 1.5}, "n_jobs must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mb.solve_many(**{"problems": single_users(1), **arguments})


def test_a_function_gets_what_it_names_and_its_beams_are_judged():
    def matched(problem, channels, seed):
        assert 0 <= seed < 2**53
        return None if channels[0, 0] == 3 else np.vstack([channels, 0 * channels]) / 4

    with pytest.raises(mb.BatchError, match="returned None") as caught:
        mb.solve_many(single_users(3), solver=matched)
    assert [one and one.feasible for one in caught.value.results] == [False, True, None]
