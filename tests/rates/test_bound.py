import attrs
import cvxpy as cp
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import ResultFileError, load_result, save_result
from tests.oracles import gaussian

H = gaussian(np.random.default_rng(0), 4, 3)
UNICAST = mb.MultiGroupProblem(H, range(4))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_it_is_the_weighted_capacity_of_a_conic_solver():
    weights, powers, real = np.array([3, 2, 1.5, 1]), cp.Variable(4, nonneg=True), H.real
    heard = np.cumsum([powers[k] * np.outer(real[k], real[k]) for k in range(4)])
    steps = -np.diff(weights, append=0)
    value = sum(step * cp.log_det(np.eye(3) + one) for step, one in zip(steps, heard))
    capacity = cp.Problem(cp.Maximize(value), [sum(powers) <= 20]).solve() / np.log(2)
    problem = mb.MultiGroupProblem(real, range(4))
    result = mb.solve(problem, objective=mb.SumRate(20, weights=weights), seed=0)
    assert 0.9999 < result.upper_bound / capacity < 1.001
    assert "capacity" in str(result) and "linear beams" in str(result)


def test_lowered_interference_lets_beams_beat_the_capacity_and_not_the_bound():
    physical = mb.MultiGroupProblem([[1.0], [1.0]], [0, 1]).formulate()
    capacity = mb.solve(physical, objective=mb.SumRate(30), seed=0)
    assert capacity.upper_bound == pytest.approx(np.log2(31), rel=1e-3)
    lowered = physical.with_streams([0, 1], interference=0.01)
    result = mb.solve(lowered, objective=mb.SumRate(30), seed=0)
    assert result.value == pytest.approx(2 * np.log2(1 + 15 / 1.15), rel=1e-5)
    assert result.upper_bound == pytest.approx(2 * np.log2(16), rel=1e-4) and result.verify()
    assert capacity.certificate.plane(lowered).within(30) == np.inf


def test_covariances_are_no_receivers_of_one_antenna():
    """The one-antenna formula with covariances for h h^H gives 2 log2(1 + 10 / 2) here."""
    problem = mb.CovarianceProblem([np.eye(2) / 2], groups=[0])
    result = mb.solve(problem, objective=mb.SumRate(10), seed=0)
    assert result.value == pytest.approx(np.log2(6)) == pytest.approx(result.upper_bound, rel=1e-6)


def test_a_member_who_need_not_be_scheduled_cannot_stand_for_its_group():
    problem = mb.MultiGroupProblem([[0.01], [1.0]], [0, 0], n_slots=2)
    result = mb.solve(problem, objective=mb.SumRate(15), seed=0)
    assert result.value == pytest.approx(2, rel=1e-5) and result.upper_bound >= 2


@pytest.mark.parametrize(
    "objective",
    [
        mb.SumRate(20),
        mb.MaxMinRate(20),
        mb.ProportionalFairness(20),
        mb.EnergyEfficiency(20, circuit_power=2),
    ],
)
def test_a_claim_beyond_the_proof_fails(objective, tmp_path):
    result = mb.solve(UNICAST, objective=objective, effort="low", seed=0)
    assert result.verify() and result.verify(UNICAST)
    lower = result.upper_bound - 1e-3 * (result.upper_bound - result.value)
    assert not attrs.evolve(result, upper_bound=lower).verify()
    assert not attrs.evolve(result, power_budget=1e6).verify()
    assert not result.verify(mb.MultiGroupProblem(1.1 * H, range(4)))
    with pytest.raises(ValueError, match="exceed the power budget"):
        attrs.evolve(result, beamformers=10 * result.beamformers)
    save_result(result, path := tmp_path / "result.npz")
    loaded = load_result(path)
    assert (loaded.value, loaded.upper_bound) == (result.value, result.upper_bound)
    assert loaded.history == result.history and type(loaded.objective) is type(objective)
    with np.load(path) as file:
        arrays = dict(file)
    for name, edited in [("rate_upper_bound", lower), ("rate_value", result.upper_bound)]:
        np.savez(path, **arrays | {name: edited})
        with pytest.raises(ResultFileError):
            load_result(path)


def test_an_own_utility_is_stored_as_its_tangent(tmp_path):
    class Roots(mb.RateUtility):
        def utility(self, rates):
            return np.sqrt(rates).sum()

        def gradient(self, rates):
            return 0.5 / np.sqrt(rates)

    result = mb.solve(UNICAST, objective=Roots(20), effort="low", seed=0)
    save_result(result, tmp_path / "result.npz")
    loaded = load_result(tmp_path / "result.npz")
    assert (loaded.value, loaded.upper_bound) == (result.value, result.upper_bound)
    assert "as the file states it" in str(loaded)
    assert attrs.evolve(loaded, objective=Roots(20)).verify(UNICAST)
