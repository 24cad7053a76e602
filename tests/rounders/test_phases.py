"""The descent on phase-only beams, against closed forms, SLSQP and the bound."""

import attrs
import numpy as np
import pytest
from scipy.optimize import minimize

import mbqcqp as mb
from mbqcqp._kernels.polish import metric
from mbqcqp._scaled import scale
from mbqcqp.rounders._polish.phases import PhaseForm
from tests.oracles import gaussian

LINK = mb.LinkBudget(snr_db=10)


def groups(h, n_groups, link=LINK, **options):
    labels = np.arange(len(h)) % n_groups
    return mb.MultiGroupProblem(h, labels, link=link, phase_only=True, **options)


def line_of_sight(seed, n_users, n_antennas):
    sines = np.sin(np.random.default_rng(seed).uniform(-1.2, 1.2, n_users))
    return np.exp(1j * np.pi * np.outer(sines, np.arange(n_antennas)))


@pytest.mark.parametrize("n_antennas", [2, 16, 128, 129, 2048])
def test_any_start_is_polished_to_the_phases_of_one_user(n_antennas):
    rng = np.random.default_rng(n_antennas)
    h = gaussian(rng, 1, n_antennas)
    found = mb.polish(mb.MultiSlotProblem(h, 1, phase_only=True), gaussian(rng, 1, n_antennas))
    power = np.linalg.norm(found.beamformers) ** 2
    assert power == pytest.approx(n_antennas / abs(h).sum() ** 2, rel=1e-6)


@pytest.mark.parametrize("has_cost_matrix", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_slsqp_gains_nothing_on_the_angles_under_a_cap_and_a_floor(seed, has_cost_matrix):
    rng = np.random.default_rng(seed)
    h, (a, b), root = gaussian(rng, 4, 10), gaussian(rng, 2, 10), gaussian(rng, 10, 10)
    cost = np.eye(10) + has_cost_matrix * root @ root.conj().T / 10
    formulation = groups(h, 2, mb.LinkBudget()).formulate()
    formulation = attrs.evolve(formulation, costs=cost[None]) if has_cost_matrix else formulation
    formulation = formulation.with_cap(0.01, vectors=[a]).with_floor(10, vectors=[b])
    w = mb.polish(formulation, gaussian(rng, 1, 2, 10)).beamformers[0]

    def beams(x):
        return x[:2, None] * np.exp(1j * x[2:].reshape(2, 10))

    def power(x):
        return np.vdot(beams(x), beams(x) @ cost.T).real

    def slacks(x):
        heard = abs(np.vstack([h, a, b]).conj() @ beams(x).T) ** 2
        sums = (heard[:4] * (2 * np.eye(2)[np.arange(4) % 2] - 1)).sum(axis=1)
        return np.append(sums - 1, [1 - heard[4].sum() / 0.01, heard[5].sum() / 10 - 1])

    x = np.append(abs(w[:, 0]), np.angle(w))
    assert slacks(x).min() >= -1e-8
    better = minimize(power, x, constraints={"type": "ineq", "fun": slacks})
    assert better.fun == pytest.approx(power(x), rel=1e-3)


def test_the_thin_and_the_full_metric_take_the_same_steps(monkeypatch):
    rng = np.random.default_rng(0)
    problem, start, found = groups(gaussian(rng, 6, 32), 3), gaussian(rng, 1, 3, 32), []
    for is_thin in (False, True):
        monkeypatch.setattr(metric, "is_thin", lambda *_, answer=is_thin: answer)
        found.append(mb.polish(problem, start).beamformers)
    assert found[0] == pytest.approx(found[1], abs=1e-6)
    assert not np.array_equal(*found)


def test_the_limits_of_all_the_antennas_become_one_row():
    scaled = scale(groups(gaussian(np.random.default_rng(0), 4, 8), 2, antenna_limit=2).formulate())
    assert (len(scaled.caps), len(PhaseForm(scaled).scaled.caps)) == (8, 1)


def test_the_tightest_antenna_limit_sets_the_margin():
    h, limits = gaussian(np.random.default_rng(0), 1, 8), np.linspace(0.5, 1, 8)
    problem = mb.MultiSlotProblem(h, 1, phase_only=True, antenna_limit=limits)
    fair = mb.maximize_margin(problem, power_budget=100, seed=0)
    assert fair.margin == pytest.approx(0.5 * abs(h).sum() ** 2, rel=1e-6)
    # The unused budget has a small weight in the peak, which loosens the bound.
    assert fair.upper_bound == pytest.approx(fair.margin, rel=2e-3)


@pytest.mark.parametrize(("n_users", "n_antennas"), [(16, 64), (8, 300)])
def test_unicast_comes_near_the_bound(n_users, n_antennas):
    h = gaussian(np.random.default_rng(0), n_users, n_antennas)
    assert mb.solve(groups(h, n_users), seed=0).ratio < 1.005


@pytest.mark.parametrize(("seed", "n_antennas"), [(4, 64), (5, 144), (4, 320)])
def test_two_groups_need_less_than_cophased_beams_at_those_beams_sinrs(seed, n_antennas):
    h, own = line_of_sight(seed, 12, n_antennas), np.eye(2)[np.arange(12) % 2]
    heard = abs(h.conj() @ np.exp(1j * np.angle(own.T @ h)).T) ** 2
    sinrs = (heard * own).sum(axis=1) / (1 + (heard * (1 - own)).sum(axis=1))
    result = mb.solve(groups(h, 2, mb.LinkBudget(snr=0.9 * sinrs)), seed=0)
    assert result.power < 2 * n_antennas and result.ratio < 1.35


@pytest.mark.parametrize("snr_db", [30, 50])
def test_deep_nulls_cost_no_more_than_the_rank_gap(snr_db):
    h = gaussian(np.random.default_rng(0), 8, 32)
    assert mb.solve(groups(h, 4, mb.LinkBudget(snr_db=snr_db)), seed=0).ratio < 1.15
