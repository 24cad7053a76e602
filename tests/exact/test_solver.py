"""Limits, reports and refusals."""

import itertools
import pickle

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.exact import ExactSolver, _power
from mbqcqp.exact._phases import records as _records
from mbqcqp.exact._phases import relaxing as _relaxing
from mbqcqp.exact._phases import search as _search
from mbqcqp.exact._phases import slot_cache as _slot_cache
from mbqcqp.studies import Study
from tests.oracles import gaussian


@pytest.fixture(scope="module")
def hard(draw):
    return mb.TwoSlotProblem(draw(0, (40, 12)))


def assert_no_worse_than_default(result, problem):
    default = mb.Solver().solve(problem, seed=0)
    assert result.verify(problem)
    assert result.power <= default.power
    assert result.certificate.lower_bound >= default.certificate.lower_bound


def test_time_limit(hard, monkeypatch):
    readings = itertools.count()
    run = _power.branch_and_bound

    def run_on_a_false_clock(*arguments):
        monkeypatch.setattr(mb.Control, "out_of_time", lambda _: next(readings) >= 5)
        return run(*arguments)

    monkeypatch.setattr(_power, "branch_and_bound", run_on_a_false_clock)
    result = ExactSolver().solve(hard, seed=0)
    monkeypatch.undo()
    assert result.status is mb.Status.TIME_LIMIT
    assert_no_worse_than_default(result, hard)


def test_a_time_limit_too_short_for_anything_still_gives_a_result(hard):
    result = ExactSolver(time_limit=1e-9).solve(hard, seed=0)
    assert result.status is mb.Status.TIME_LIMIT
    assert result.verify(hard)


def test_memory_limit(hard):
    result = ExactSolver(memory_limit=1e6).solve(hard, seed=0)
    assert result.status is mb.Status.MEMORY_LIMIT
    assert_no_worse_than_default(result, hard)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (_search, "branch"),
        (_search, "choose"),
        (_slot_cache, "relax"),
        (_records.Records, "append"),
    ],
)
@pytest.mark.parametrize("n_calls", [0, 7, 8])
def test_ctrl_c_anywhere_in_the_search(owner, name, n_calls, reference, monkeypatch):
    problem, optimum = reference["small079"]
    original, calls = getattr(owner, name), itertools.count()

    def interrupted(*arguments, **options):
        if next(calls) == n_calls:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)
    result = ExactSolver(gap=1e-6).solve(problem, seed=0)
    assert result.status is mb.Status.INTERRUPTED
    assert result.certificate.lower_bound < optimum
    assert_no_worse_than_default(result, problem)


def test_an_unfinished_tree_raises_the_bound(reference):
    problem, optimum = reference["small079"]

    def stop_halfway(progress):
        if progress.lower_bound > 0.85 * optimum:
            raise KeyboardInterrupt

    result = ExactSolver(gap=1e-6).solve(problem, seed=0, callback=stop_halfway)
    assert result.status is mb.Status.INTERRUPTED
    assert result.certificate.relaxation_bound < 0.85 * optimum < result.certificate.lower_bound
    assert result.verify()


@pytest.mark.parametrize("name", ["small079", "small048"])
def test_history_closes_in_on_the_result(name, reference):
    seen = []
    result = ExactSolver(gap=1e-3).solve(reference[name][0], seed=0, callback=seen.append)
    assert [progress.stage for progress in seen].count("search") > 3
    for records in (seen, result.history):
        for before, after in itertools.pairwise(records):
            assert before.elapsed <= after.elapsed
            assert before.lower_bound <= after.lower_bound
            assert before.power >= after.power
        assert records[-1].lower_bound == result.certificate.lower_bound
        assert records[-1].power == result.power


def test_solver_and_result_pickle_and_a_seed_repeats(reference):
    problem, solver = reference["small026"][0], ExactSolver(gap=1e-5, time_limit=None)
    first = pickle.loads(pickle.dumps(solver.solve(problem, seed=1)))
    second = pickle.loads(pickle.dumps(solver)).solve(problem, seed=1)
    assert first.verify(problem)
    np.testing.assert_array_equal(first.beamformers, second.beamformers)
    np.testing.assert_equal(*(attrs.asdict(r.certificate.tree) for r in (first, second)))


def test_too_many_slots_are_refused():
    with pytest.raises(ValueError, match="fewer slots"):
        ExactSolver().solve(mb.MultiSlotProblem(np.ones((20, 1)), n_slots=1024))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("gap", value) for value in (0, -1, 1e-12, np.nan, np.inf, "0.1", None, True)),
        *(("time_limit", value) for value in (0, np.nan, "60")),
        *(("memory_limit", value) for value in (4, None, "2GB")),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        ExactSolver(**{name: value})


@pytest.mark.parametrize("size", [1e-59, 1e59])
def test_the_most_extreme_units_that_a_formulation_takes(size):
    channels = size * np.array([[2, 0], [0, 2], [1, 1], [1, -1]])
    result = ExactSolver().solve(
        mb.Formulation(demands=channels, n_slots=1, costs=1 / size), seed=0
    )
    assert result.certificate.lower_bound * size**3 == pytest.approx(2.5, rel=1e-4)
    assert result.verify()


def test_threads_do_not_change_the_tree(monkeypatch):
    problem = mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 14, 5))
    monkeypatch.setattr(_relaxing, "_LEAST_A_THREAD", 2)
    results = []
    for count in (1, 3):
        monkeypatch.setattr(_relaxing, "available_threads", lambda count=count: count)
        results.append(mb.ExactSolver(gap=1e-3).solve(problem, seed=0))
    alone, shared = (result.certificate.tree for result in results)
    assert len(alone.node_users) > 30
    assert np.array_equal(alone.node_users, shared.node_users)
    assert results[1].lower_bound == pytest.approx(results[0].lower_bound, rel=1e-9)
    assert results[1].verify()


def test_an_optimum_just_above_the_cutoff_does_not_stall_the_search():
    problem = Study(n_users=15, n_antennas=8, n_draws=26).instance(15, 8, 2, 25)
    solver = mb.ExactSolver(gap=1e-3, time_limit=None, memory_limit=2e7)
    result = solver.solve(problem, seed=3234119953338784)
    assert result.status is mb.Status.OPTIMAL
    assert len(result.certificate.tree.node_users) < 5000
