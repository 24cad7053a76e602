"""What goes wrong on a cluster costs one task or gives an error, and never hangs."""

import contextlib
import importlib
import os
import threading
import types

import joblib
import pytest

import mbqcqp as mb
from mbqcqp.studies import Study, read_table

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def calls():
    class Calls:
        def solve(self, problem, seed):
            return problem() if callable(problem) else problem

    return Calls()


@pytest.fixture
def only_here(tmp_path, monkeypatch):
    """A module that the workers cannot import."""
    name = f"only_here_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text("class Solver:\n    def solve(self, problem, seed): ...")
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module(name)


@contextlib.contextmanager
def own_cluster(folder, allowed_failures=0, **options):
    """One worker. Dask's default of three more tries for a task would only take longer."""
    scheduler = {"dashboard_address": "127.0.0.1:0", "allowed_failures": allowed_failures}
    with (
        distributed.LocalCluster(
            n_workers=1,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs=scheduler,
            local_directory=str(folder),
            silence_logs=50,
            **options,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_what_cannot_travel_fails_alone(dask_client, calls, only_here):
    problems = list(range(200))
    problems[3], problems[90], problems[150] = threading.Lock(), only_here.Solver(), threading.Lock
    with joblib.parallel_config(backend="dask"), pytest.raises(mb.BatchError) as caught:
        mb.solve_many(problems, solver=calls)
    errors = {index: type(error) for index, error in caught.value.errors.items()}
    assert errors == {3: TypeError, 90: ModuleNotFoundError, 150: TypeError}
    assert caught.value.results == [None if i in errors else i for i in range(200)]


def test_a_study_whose_module_the_workers_lack_says_so(dask_client, only_here, tmp_path):
    study = Study(n_users=1, n_antennas=1, n_draws=2, solvers={"own": only_here.Solver()})
    with joblib.parallel_config(backend="dask"):
        study.run(tmp_path / "rows")
    expected = f"ModuleNotFoundError: No module named {only_here.__name__!r}"
    assert read_table(tmp_path / "rows")["error"].tolist() == [expected] * 2


def test_an_interrupted_solve_stops_the_batch_and_not_the_worker(dask_client, calls):
    def interrupt():
        raise KeyboardInterrupt

    before = dask_client.run(os.getpid)
    with joblib.parallel_config(backend="dask"), pytest.raises(KeyboardInterrupt):
        mb.solve_many([interrupt], solver=calls)
    assert dask_client.run(os.getpid) == before


def test_a_task_that_kills_its_worker_fails_alone(calls, tmp_path):
    problems = [lambda: os._exit(1), 1, 2, 3, 4, 5]
    # By default a cluster gives a worker up after 15 s, and on a busy machine a restart takes that.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        own_cluster(tmp_path, threads_per_worker=2) as client,
        joblib.parallel_config(backend="dask", client=client, wait_for_workers_timeout=100),
        pytest.raises(mb.BatchError) as caught,
    ):
        mb.solve_many(problems, solver=calls)
    assert caught.value.results == [None, 1, 2, 3, 4, 5], caught.value.errors
    assert isinstance(caught.value.errors[0], distributed.KilledWorker)


def test_a_result_that_is_lost_with_its_worker_is_no_reason_to_wait(
    dask_client, calls, monkeypatch
):
    async def lost(*futures, **options):
        raise distributed.KilledWorker("task", types.SimpleNamespace(address="here"), 0)

    monkeypatch.setattr(dask_client, "_gather", lost)
    with joblib.parallel_config(backend="dask"), pytest.raises(mb.BatchError) as caught:
        mb.solve_many([1], solver=calls)
    assert isinstance(caught.value.errors[0], distributed.KilledWorker)


@pytest.mark.parametrize("loss", ["workers", "client"])
def test_a_lost_cluster_is_an_error_that_keeps_the_finished(calls, tmp_path, monkeypatch, loss):
    with own_cluster(tmp_path, 3, threads_per_worker=1, processes=False) as client:
        lose = client.close if loss == "client" else lambda: client.cluster.scale(0)
        monkeypatch.setattr("tqdm.tqdm.update", lambda bar: lose())
        with (
            joblib.parallel_config(backend="dask", client=client, wait_for_workers_timeout=0.1),
            pytest.raises(mb.BatchError, match="Dask") as caught,
        ):
            mb.solve_many(range(10_000), solver=calls)
    results, errors = caught.value.results, caught.value.errors
    assert 0 < len(errors) < len(results)
    assert results == [None if i in errors else i for i in range(10_000)]
