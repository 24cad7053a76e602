import logging
import os
import pickle
import subprocess
import sys

import attrs
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mbqcqp as mb
from tests.oracles import gaussian, random_mix, reference_cases

CASES = reference_cases()
RELAXATIONS = [mb.StructuredRelaxation(), mb.PicosSDPRelaxation()]
ROUNDERS = [mb.AnnealingRounder(), mb.GaussianRounder()]


def solve(channels, n_slots=2, **options):
    return mb.Solver().solve(mb.MultiSlotProblem(channels, n_slots, **options), seed=0)


@pytest.fixture
def channels():
    return gaussian(np.random.default_rng(3), 12, 4)


@pytest.mark.parametrize(("row", "problem"), CASES, ids=[row["name"] for row, _ in CASES])
def test_reference_case(row, problem):
    result = mb.Solver().solve(problem, seed=0)
    gains = np.abs(problem.channels.conj() @ result.beamformers.T) ** 2
    assert result.certificate.lower_bound == pytest.approx(float(row["sdp_bound"]), rel=1e-5)
    assert gains[result.assignment].min() >= 1 - 1e-9
    assert (result.assignment.sum(axis=1) == problem.priorities).all()
    assert result.power == pytest.approx(np.linalg.norm(result.beamformers) ** 2)
    assert result.certificate.verify(problem)
    assert np.iscomplexobj(result.beamformers) == (row["field"] == "complex")
    assert result.power <= 1.05 * float(row["best_power"])


@pytest.mark.parametrize("rounder", ROUNDERS, ids=repr)
@pytest.mark.parametrize("relaxation", RELAXATIONS, ids=repr)
def test_any_relaxation_works_with_any_rounder_and_a_seed_fixes_the_result(
    relaxation, rounder, channels
):
    problem = mb.MultiSlotProblem(channels, 3, priorities=[1, 2, 3] * 4)
    solver = mb.Solver(relaxation=relaxation, rounder=rounder)
    first, second = solver.solve(problem, seed=7), solver.solve(problem, seed=7)
    assert first.verify(problem)
    assert 1 <= first.certificate.ratio <= first.certificate.worst_case_ratio
    assert np.array_equal(first.beamformers, second.beamformers)


def test_a_whole_number_seeds_the_generator_that_numpy_makes_of_it(channels):
    problem, solver = mb.TwoSlotProblem(channels), mb.Solver(rounder=mb.GaussianRounder())
    first, second, other = (solver.solve(problem, seed=s) for s in (7, np.random.default_rng(7), 8))
    assert first.power == second.power != other.power


class TestClosedForms:
    def test_one_user(self):
        assert solve([[3, 4j]], 4, priorities=3).power == pytest.approx(3 / 25)

    def test_orthogonal_users(self):
        unitary = np.linalg.qr(gaussian(np.random.default_rng(0), 4, 4))[0]
        result = solve(unitary[:3] * [[1], [2], [5]], 3, priorities=[2, 1, 3])
        assert result.power == pytest.approx(2 + 1 / 4 + 3 / 25)
        assert result.status is mb.Status.OPTIMAL

    def test_one_antenna(self):
        result = solve([[1.0], [2.0], [4.0], [0.5]], 3, priorities=[2, 3, 3, 1])
        assert result.power == pytest.approx(4 + 1 + 1 / 4)


@pytest.mark.parametrize(
    "change",
    [
        lambda h, rng: h * np.exp(2j * np.pi * rng.random((len(h), 1))),
        lambda h, rng: h @ np.linalg.qr(gaussian(rng, 4, 4))[0],
        lambda h, rng: rng.permutation(h),
        lambda h, rng: np.vstack([h, h[:2]]),
    ],
    ids=["phases", "unitary", "permutation", "duplicates"],
)
def test_invariance(change, channels):
    before, after = solve(channels), solve(change(channels, np.random.default_rng(0)))
    assert after.certificate.lower_bound == pytest.approx(before.certificate.lower_bound)
    assert after.power == pytest.approx(before.power, rel=1e-4)


INFEASIBLE_MIXES = {2, 6, 11, 12, 20, 24, 26, 29, 32, 34, 35, 36, 43, 44, 46, 47, 49, 51, 54, 58}


@pytest.mark.parametrize("seed", range(60))
def test_a_random_mix_is_solved_or_proved_infeasible(seed):
    formulation = random_mix(np.random.default_rng(seed))
    solver = mb.Solver(rounder=ROUNDERS[seed % 4 == 3])
    if seed in INFEASIBLE_MIXES:
        with pytest.raises(mb.InfeasibleError) as caught:
            solver.solve(formulation, seed=seed)
        assert caught.value.proof.verify(formulation)
    else:
        result = solver.solve(formulation, seed=seed)
        assert result.verify(formulation)
        assert result.certificate.accuracy < 1e-4


class TestStagesAreNotTrusted:
    @pytest.mark.parametrize(
        ("spoil", "message"),
        [
            (lambda c: attrs.evolve(c, beamformers=0.999 * c.beamformers), "demand of user"),
            (lambda c: attrs.evolve(c, beamformers=np.nan * c.beamformers), "not finite"),
            (lambda c: attrs.evolve(c, beamformers=c.beamformers.T), "shape"),
            (lambda c: attrs.evolve(c, assignment=0 * c.assignment), "too few slots"),
            (lambda c: attrs.evolve(c, assignment=0.5 * c.assignment), "other than 0 and 1"),
            (lambda c: c.beamformers, "must return a Candidate"),
        ],
    )
    def test_bad_beams_make_no_result(self, spoil, message, channels):
        class Spoiling(mb.GaussianRounder):
            def round(self, *arguments):
                return spoil(super().round(*arguments))

        with pytest.raises(mb.SolverError, match=message):
            mb.Solver(rounder=Spoiling()).solve(mb.TwoSlotProblem(channels), seed=0)

    def test_a_result_cannot_be_built_around_bad_beams(self, channels):
        result = solve(channels)
        with pytest.raises(ValueError, match="infeasible"):
            attrs.evolve(result, beamformers=0.9 * result.beamformers)
        with pytest.raises(ValueError, match="certificate is for a power"):
            attrs.evolve(result, beamformers=1.1 * result.beamformers)

    @pytest.mark.parametrize("factor", [100.0, -1.0, np.nan, np.inf, 1e300])
    def test_a_claimed_bound_is_ignored(self, factor, channels):
        class Boasting(mb.StructuredRelaxation):
            def relax(self, *arguments):
                relaxed = super().relax(*arguments)
                multipliers = factor * relaxed.multipliers
                return attrs.evolve(relaxed, multipliers=multipliers, lower_bound=1e9)

        problem = mb.TwoSlotProblem(channels)
        certificate = mb.Solver(relaxation=Boasting()).solve(problem, seed=0).certificate
        assert certificate.lower_bound <= solve(channels).certificate.lower_bound * (1 + 1e-9)
        assert certificate.verify(problem)

    def test_rule_infeasibility_that_was_not_proved_is_another_error(self):
        halves = mb.Formulation(demands=[[1.0]], n_slots=2).with_rule(at_most=0.5, per_slot=True)
        with pytest.raises(mb.NoSolutionFoundError) as caught:
            mb.Solver().solve(halves, seed=0)
        error = pickle.loads(pickle.dumps(caught.value))
        assert not isinstance(error, mb.InfeasibleError)
        assert error.lower_bound == pytest.approx(1)
        assert error.certificate.verify(halves)


class TestControl:
    @pytest.mark.parametrize(
        "problem",
        [
            mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 60, 16), 4),
            mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 600, 8), 2),
            mb.AdmissionProblem(gaussian(np.random.default_rng(0), 30, 4), n_served=20),
        ],
        ids=repr,
    )
    def test_a_time_limit_returns_the_best_so_far(self, problem):
        result = mb.Solver(time_limit=1e-9).solve(problem, seed=0)
        assert result.status is mb.Status.TIME_LIMIT
        assert not result.certificate.converged
        assert result.verify(problem)
        assert "stopped early" in str(result)

    def test_a_relaxation_cut_short_still_proves_most_of_its_bound(self, channels):
        problem = mb.TwoSlotProblem(channels, max_users_per_slot=7, antenna_limit=2)
        hurried = mb.Solver(relaxation=mb.StructuredRelaxation(max_iterations=4))
        certificate = hurried.solve(problem, seed=0).certificate
        assert certificate.lower_bound > 0.7 * mb.StructuredRelaxation().solve(problem).lower_bound
        assert not certificate.converged
        assert certificate.verify(problem)

    def test_progress_only_improves_and_reaches_the_log(self, channels, caplog):
        seen = []
        with caplog.at_level(logging.INFO, logger="mbqcqp"):
            result = mb.Solver().solve(mb.TwoSlotProblem(channels), seed=0, callback=seen.append)
        assert {progress.stage for progress in seen} == {"relaxation", "rounding"}
        assert [p.power for p in seen] == sorted((p.power for p in seen), reverse=True)
        assert seen[-1].power == pytest.approx(result.power)
        assert result.history[-1].lower_bound == result.certificate.lower_bound
        assert "rounding at" in caplog.text

    def test_a_warm_start_keeps_the_quality_of_a_long_search(self):
        rng = np.random.default_rng(0)
        channels = gaussian(rng, 60, 8)
        before = solve(channels, 4)
        moved = mb.MultiSlotProblem(channels + 0.01 * gaussian(rng, 60, 8), 4)
        hasty = mb.Solver(rounder=mb.AnnealingRounder(effort="low"))
        warm = hasty.solve(moved, seed=1, warm_start=before)
        assert warm.verify(moved)
        assert warm.power <= 1.01 * before.power

    def test_a_warm_start_of_another_size_is_refused(self, channels):
        with pytest.raises(ValueError, match="warm_start has beams"):
            mb.Solver().solve(mb.MultiSlotProblem(channels, 3), warm_start=solve(channels))

    def test_threads_change_nothing_and_are_given_back(self):
        problem = mb.MultiSlotProblem(gaussian(np.random.default_rng(0), 450, 40), 8)
        solver, results = mb.Solver(rounder=mb.AnnealingRounder(effort="low")), []
        for count in (1, 2):
            with threadpool_limits(count, user_api="blas"):
                before = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
                results.append(solver.solve(problem, seed=0))
                assert {
                    pool["filepath"]: pool["num_threads"] for pool in threadpool_info()
                } == before
        assert np.array_equal(results[0].beamformers, results[1].beamformers)

    def test_concurrent_solves_give_the_threads_back(self):
        script = """
import concurrent.futures, numpy, threadpoolctl, mbqcqp as mb
problems = [mb.TwoSlotProblem(numpy.random.default_rng(n).normal(size=(n, 4))) for n in range(2,30)]
def counts():  # the libraries come in any order
    return {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
before = counts()
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    assert all(result.verify() for result in pool.map(mb.Solver().solve, problems))
assert counts() == before
"""
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mb.Solver(rounder=mb.GaussianRounder), TypeError, r"Add \(\)"),
        (lambda: mb.Solver(time_limit=0), ValueError, "time_limit must be positive"),
        (lambda: mb.Solver().solve(np.eye(2)), TypeError, "must be a Problem"),
        (lambda: mb.Solver().solve(mb.TwoSlotProblem([[1]]), seed=-1), ValueError, "seed must"),
        (lambda: mb.AnnealingRounder(effort="huge"), ValueError, "effort must"),
        (lambda: mb.GaussianRounder(n_samples=0), ValueError, "n_samples must"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
