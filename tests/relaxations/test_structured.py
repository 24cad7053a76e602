import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._scaled import scale
from mbqcqp.certificate._bound import repair
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.relaxations._methods import thin_factor
from mbqcqp.relaxations._methods.interior_point import InteriorPoint
from mbqcqp.relaxations._methods.task import Task
from mbqcqp.relaxations._program.layout import Layout
from mbqcqp.relaxations._program.program import Program
from mbqcqp.relaxations._program.toeplitz import on_steering_vectors
from tests.oracles import Statement, gaussian, outer


def channels_of(kind, n_users, n_antennas):
    rng = np.random.default_rng(0)
    channels = gaussian(rng, n_users, n_antennas, is_complex=kind != "real")
    if kind == "line of sight":
        return np.exp(1j * np.pi * np.outer(rng.uniform(-1, 1, n_users), np.arange(n_antennas)))
    if kind == "spread":
        return channels * 10 ** rng.uniform(-3, 0, (n_users, 1))
    if kind == "repeated":
        return channels[np.arange(n_users) % (n_users // 3)]
    return channels


def interior_point_value(channels):
    scaled = scale(mb.Formulation(demands=channels, n_slots=1))
    found = InteriorPoint().run(Layout(Program(scaled)), Task(scaled, mb.Control()), 1e-8)
    return found.unscaled(scaled).multipliers.sum()


KINDS = ["rayleigh", "real", "line of sight", "spread", "repeated"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [(12, 4), (60, 16), (20, 50), (200, 12)], ids=str)
def test_the_solution_is_feasible_and_meets_its_bound(kind, size):
    channels = channels_of(kind, *size)
    priorities = 1 + np.arange(size[0]) % 3
    relaxed = mb.StructuredRelaxation().solve(
        mb.MultiSlotProblem(channels, 3, priorities=priorities)
    )
    gains = np.einsum("ma,qab,mb->mq", channels.conj(), relaxed.covariances, channels).real
    assert (gains >= relaxed.fractions * (1 - 1e-6)).all()
    assert relaxed.fractions.sum(axis=1) == pytest.approx(priorities)
    assert np.einsum("qaa", relaxed.covariances).real.sum() == pytest.approx(relaxed.lower_bound)
    assert relaxed.converged
    assert relaxed.accuracy < 1e-6


@pytest.mark.parametrize("size", [(10, 4), (15, 8), (6, 20), (32, 16), (100, 32)])
def test_newtons_method_needs_no_fallback_on_rayleigh_channels(size, monkeypatch):
    channels = channels_of("rayleigh", *size)
    monkeypatch.setattr(InteriorPoint, "applies", None)
    bound = mb.StructuredRelaxation().solve(mb.TwoSlotProblem(channels)).lower_bound
    assert bound == pytest.approx(interior_point_value(channels), rel=2e-7)


@pytest.mark.parametrize("is_complex", [False, True])
def test_newtons_method_gives_the_same_numbers_a_step_at_a_time(is_complex, monkeypatch):
    channels = channels_of("rayleigh", 32, 16)
    problem = mb.TwoSlotProblem(channels if is_complex else channels.real)
    monkeypatch.setattr(InteriorPoint, "applies", None)
    whole = mb.StructuredRelaxation().solve(problem)
    monkeypatch.setattr(thin_factor, "_WORK_A_CALL", 0)
    assert np.array_equal(mb.StructuredRelaxation().solve(problem).multipliers, whole.multipliers)
    assert whole.accuracy < 1.1e-7


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_many_users_reach_the_accuracy_that_is_reported(kind, tolerance):
    channels = channels_of(kind, 620, 32)
    relaxed = mb.StructuredRelaxation(tolerance=tolerance).solve(mb.TwoSlotProblem(channels))
    shortfall = 1 - relaxed.lower_bound / interior_point_value(channels)
    assert -1e-7 <= shortfall <= relaxed.accuracy + 1e-8
    assert relaxed.accuracy <= 1.1 * (tolerance or 1e-3)
    assert relaxed.converged


@pytest.mark.parametrize(
    "problem",
    [
        mb.TwoSlotProblem(channels_of("rayleigh", 12, 4)),
        mb.TwoSlotProblem(channels_of("rayleigh", 60, 16)),
        mb.TwoSlotProblem(channels_of("rayleigh", 600, 16)),
        mb.SubbandProblem(channels_of("rayleigh", 24, 4).reshape(2, 12, 4)),
    ],
    ids=repr,
)
def test_stopping_early_gives_a_weaker_valid_bound_and_says_so(problem):
    solver = mb.Solver(relaxation=mb.StructuredRelaxation(max_iterations=1))
    certificate = solver.solve(problem, seed=0).certificate
    assert 0 < certificate.lower_bound < mb.StructuredRelaxation().solve(problem).lower_bound
    assert not certificate.converged
    assert certificate.worst_case_probability is None
    assert certificate.verify(problem)


def test_full_rank_demands_take_the_dense_path_to_the_same_value():
    covariances = outer(gaussian(np.random.default_rng(0), 10, 6, 6)).sum(axis=1)
    relaxed = mb.StructuredRelaxation().solve(mb.CovarianceProblem(covariances, 2))
    value = Statement(np.stack([covariances] * 2), np.ones(10)).relaxation()
    assert relaxed.lower_bound == pytest.approx(value, rel=1e-5)


def interior_point_bound(problem):
    scaled = scale(problem.formulate())
    found = InteriorPoint().run(Layout(Program(scaled)), Task(scaled, mb.Control()), 1e-8)
    return repair(scaled.formulation, multipliers_of(found.unscaled(scaled)))[1]


def array_covariances(n_users, n_antennas):
    rng, lags = np.random.default_rng(0), np.subtract.outer(*[np.arange(n_antennas)] * 2)
    turns = np.exp(1j * rng.uniform(-np.pi, np.pi, (n_users, 1, 1)) * lags)
    return rng.uniform(0.5, 2, (n_users, 1, 1)) * 0.9 ** abs(lags) * turns


@pytest.mark.parametrize("is_complex", [True, False])
def test_the_proved_bound_meets_the_relaxed_cost_for_demands_of_high_rank(is_complex):
    samples = gaussian(np.random.default_rng(0), 60, 8, 20, is_complex=is_complex)
    problem = mb.CovarianceProblem(outer(samples).sum(axis=1), 3, priorities=1 + np.arange(60) % 2)
    relaxed = mb.StructuredRelaxation().solve(problem)
    assert relaxed.lower_bound == pytest.approx((abs(relaxed.factors) ** 2).sum(), rel=3e-7)
    assert relaxed.accuracy < 2e-7


@pytest.mark.parametrize(
    "options", [{}, {"antenna_limit": 0.03, "slot_costs": [1, 2]}, {"phase_only": True}], ids=str
)
def test_toeplitz_demands_on_steering_vectors_have_the_same_bound(options):
    problem = mb.CovarianceProblem(array_covariances(40, 24), 2, **options)
    scaled = scale(problem.formulate())
    steered = on_steering_vectors(Program(scaled))
    found = InteriorPoint().run(Layout(steered), Task(scaled, mb.Control()), 1e-8)
    bound = repair(scaled.formulation, multipliers_of(found.unscaled(scaled)))[1]
    assert bound == pytest.approx(interior_point_bound(problem), rel=1e-6)
    assert mb.StructuredRelaxation().solve(problem).lower_bound == pytest.approx(bound, rel=1e-6)


def test_demands_that_are_nearly_toeplitz_are_not_taken_to_be():
    covariances = array_covariances(40, 24)
    covariances[7, 20, 20] += 1e-4
    assert not on_steering_vectors(Program(scale(mb.CovarianceProblem(covariances, 2).formulate())))


@pytest.mark.parametrize("n_users", [12, 80])
def test_slots_that_differ_only_in_cost_have_the_bound_of_the_cheapest(n_users):
    problem = mb.MultiSlotProblem(channels_of("spread", n_users, 16), 3, slot_costs=[2, 1.5, 4])
    relaxed = mb.StructuredRelaxation().solve(problem)
    assert relaxed.lower_bound == pytest.approx(interior_point_bound(problem), rel=1e-6)
    assert relaxed.accuracy < 1e-6
    assert (relaxed.fractions == [0, 1, 0]).all()


@pytest.mark.parametrize(("n_users", "n_antennas"), [(8, 1024), (8, 4096), (32, 1024)])
def test_large_phase_only_arrays_converge_whatever_rank_they_need(n_users, n_antennas):
    for seed in range(4):
        channels = gaussian(np.random.default_rng(seed), n_users, n_antennas)
        relaxed = mb.StructuredRelaxation().solve(mb.MultiSlotProblem(channels, phase_only=True))
        assert relaxed.converged
        assert relaxed.accuracy < 1e-3
