"""BLAS limits, on the real library and on stand-ins for builds that behave otherwise."""

import ctypes
import ctypes.util
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mbqcqp._support import threads
from mbqcqp._support.threads import available_threads, one_blas_thread


def blas_threads():
    return {
        pool["num_threads"]
        for pool in threadpool_info()
        if pool["user_api"] == "blas" and pool.get("threading_layer") != "disabled"
    }


def stand_in(store):
    """A library that keeps its count in ``store``, and starts with four threads."""
    return SimpleNamespace(
        internal_api="mkl",
        num_threads=4,
        get_num_threads=lambda: getattr(store, "count", 4),
        set_num_threads=functools.partial(setattr, store, "count"),
    )


def openmp_build():
    """OpenBLAS as it looks when built with OpenMP, on the real runtime."""
    if not (path := ctypes.util.find_library("gomp")):
        pytest.skip("needs an OpenMP runtime")
    runtime = ctypes.CDLL(path)
    return SimpleNamespace(
        internal_api="openblas",
        threading_layer="openmp",
        num_threads=4,
        dynlib=runtime,
        get_num_threads=runtime.omp_get_max_threads,
        set_num_threads=runtime.omp_set_num_threads,
    )


@pytest.fixture
def use(monkeypatch):
    def install(*libraries):
        found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=libraries))
        monkeypatch.setattr(threads, "ThreadpoolController", lambda: found)
        monkeypatch.setattr(threads, "_limits", functools.cache(threads._limits.__wrapped__))

    return install


@pytest.mark.parametrize(
    "make",
    [lambda: stand_in(SimpleNamespace()), lambda: stand_in(threading.local()), openmp_build],
    ids=["for the process", "for each thread", "OpenMP"],
)
@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_blocks_leave_each_thread_as_it_was(use, make, first_out):
    use(library := make())
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        pools, blocks = (one, other), (one_blas_thread(), one_blas_thread())

        def on(index, call, *arguments):
            return pools[index].submit(call, *arguments).result()

        for index in (0, 1):
            on(index, library.set_num_threads, 4)
        for index in (0, 1):
            on(index, blocks[index].__enter__)
            assert (on(index, library.get_num_threads), on(index, available_threads)) == (1, 4)
        for index in (first_out, 1 - first_out):
            assert on(index, library.get_num_threads) == 1
            on(index, blocks[index].__exit__, None, None, None)
        assert [on(index, library.get_num_threads) for index in (0, 1)] == [4, 4]


def test_a_limit_that_another_thread_holds_is_lowered_too():
    def inside():
        with one_blas_thread():
            return blas_threads(), available_threads()

    threads._limits.cache_clear()  # another test may have loaded a library with its own BLAS
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        if blas_threads() != {2}:
            pytest.skip("needs a BLAS whose threads can be set")
        assert pool.submit(inside).result()[0] == {1}
        assert inside() == ({1}, 2)
        assert blas_threads() == {2}


def test_a_limit_set_meanwhile_stays(use):
    use(library := stand_in(SimpleNamespace()))
    with one_blas_thread():
        library.set_num_threads(3)
    assert library.get_num_threads() == 3


def test_an_error_gives_the_threads_back(use):
    use(library := stand_in(SimpleNamespace()))
    with pytest.raises(KeyboardInterrupt), one_blas_thread(), one_blas_thread():
        raise KeyboardInterrupt
    assert library.get_num_threads() == 4


def test_a_pin_holds_for_its_own_thread_and_block(use):
    use(stand_in(SimpleNamespace()))
    with one_blas_thread(), ThreadPoolExecutor(1) as pool:
        with one_blas_thread(pinned=True), one_blas_thread():
            assert (available_threads(), pool.submit(available_threads).result()) == (1, 4)
        assert available_threads() == 4


@pytest.mark.parametrize(
    ("variables", "expected"),
    [({}, 6), ({"OMP_NUM_THREADS": "3,1"}, 3), ({"VECLIB_MAXIMUM_THREADS": "2"}, 2)],
)
def test_a_blas_that_cannot_be_seen_costs_the_search_no_threads(
    use, monkeypatch, variables, expected
):
    use(SimpleNamespace(threading_layer="disabled", num_threads=1))
    monkeypatch.setattr(threads.os, "environ", variables)
    monkeypatch.setattr(threads.os, "cpu_count", lambda: 6)
    with one_blas_thread():
        assert available_threads() == expected
