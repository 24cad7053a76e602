"""The least-distance and descent kernels against SciPy."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import mbqcqp as mb
from mbqcqp._kernels.polish import least_distance
from mbqcqp._scaled import scale
from mbqcqp.rounders._polish import descent
from mbqcqp.rounders._polish.point import ROUGH, Effort
from mbqcqp.rounders._polish.polisher import Polisher
from tests.oracles import gaussian


def by_kernel(rows, rhs, give, equal, guess):
    multipliers, (m, d) = guess[None].astype(float), rows.shape
    work = least_distance.workspace(m, d, int((give > least_distance.LEAST_GIVE).sum()))
    x = np.zeros(d)
    least_distance.solve_each(rows[None], rhs[None], give, equal, multipliers, x, work)
    assert (multipliers[0][~equal] >= 0).all()
    return multipliers[0] @ rows


def by_scipy(rows, rhs, give, equal):
    """Lawson and Hanson's reduction to bounded least squares, with one slack an elastic row."""
    matrix = np.vstack([rows.T, np.diag(np.sqrt(give)), rhs])
    last = np.eye(len(matrix))[-1]
    found = lsq_linear(matrix, last, (np.where(equal, -np.inf, 0), np.inf), "bvls", tol=1e-14)
    rest = matrix @ found.x - last
    return -rest[: rows.shape[1]] / rest[-1]


def unit(rows):
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


@pytest.mark.parametrize("kind", ["general", "signs", "repeated", "all bind", "equalities", "zero"])
def test_least_distance_on_rows_that_can_be_met(kind):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        m, d = rng.integers(3, 30), rng.integers(1, 8)
        rows = rng.choice([-1.0, 1], (m, d)) if kind == "signs" else rng.standard_normal((m, d))
        rows = unit(rows[np.arange(m) // 3] if kind == "repeated" else rows)
        rows[0] *= kind != "zero"
        point, equal = rng.standard_normal(d), (np.arange(m) < 2) & (kind == "equalities")
        room = rng.integers(2, size=m) * rng.random(m) * ~equal * (kind != "all bind")
        rhs, give = rows @ point - room, np.full(m, least_distance.LEAST_GIVE)
        for guess in (np.zeros(m), rng.integers(2, size=m)):
            x = by_kernel(rows, rhs, give, equal, guess)
            assert x == pytest.approx(by_scipy(rows, rhs, give, equal), abs=1e-6), seed


@pytest.mark.parametrize("seed", range(10))
def test_elastic_rows_share_a_contradiction(seed):
    rng = np.random.default_rng(seed)
    half = unit(rng.standard_normal((6, 3)))
    rows, rhs, equal = np.vstack([half, -half]), rng.random(12), np.zeros(12, bool)
    give = 10 ** rng.uniform(-3, 0, 12)
    x = by_kernel(rows, rhs, give, equal, np.zeros(12))
    assert x == pytest.approx(by_scipy(rows, rhs, give, equal), abs=1e-7)
    rigid = np.full(12, least_distance.LEAST_GIVE)
    assert np.isfinite(by_kernel(rows, rhs, rigid, equal, np.ones(12))).all()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_step_of_the_descent_is_the_least_distance_at_fixed_phases(seed, is_complex):
    rng = np.random.default_rng(seed)
    scaled = scale(mb.Formulation(demands=gaussian(rng, 9, 4, is_complex=is_complex), n_slots=1))
    start, control = gaussian(rng, 1, 1, 4, is_complex=is_complex), mb.Control(rng=rng)
    polisher = Polisher(scaled, control)
    point = polisher.descend(start, np.ones((9, 1), bool), Effort(0, 1, 0))

    directions, needs = scaled.directions[0, :, 0], np.sqrt(scaled.needs[:, 0])
    received = directions @ start[0, 0]
    rows = (directions.conj() * (received / np.abs(received))[:, None]).view(float)
    x = by_scipy(rows, needs, np.zeros(9), np.zeros(9, bool)).view(start.dtype)
    x *= (needs / np.abs(directions @ x)).max()
    assert point.beams[0, 0] == pytest.approx(x, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_slsqp_gains_nothing_after_a_descent_with_streams_a_cap_and_a_floor(seed):
    rng = np.random.default_rng(seed)
    h, (a, b), groups = gaussian(rng, 6, 6), gaussian(rng, 2, 6), np.arange(6) % 2
    formulation = mb.MultiGroupProblem(h, groups).formulate()
    formulation = formulation.with_cap(0.01, vectors=[a]).with_floor(20, vectors=[b])
    x = mb.polish(formulation, gaussian(rng, 1, 2, 6)).beamformers.ravel().view(float)

    def slacks(x):
        heard = np.abs(np.vstack([h, a, b]).conj() @ x.view(complex).reshape(2, 6).T) ** 2
        signs = np.where(groups[:, None] == [0, 1], 1, -1)
        sums = (heard[:6] * signs).sum(axis=1)
        return np.append(sums - 1, [1 - heard[6].sum() / 0.01, heard[7].sum() / 20 - 1])

    assert slacks(x.copy()).min() >= -1e-8
    better = minimize(lambda x: x @ x, x, constraints={"type": "ineq", "fun": slacks})
    assert better.fun == pytest.approx(x @ x, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"antenna_limit": 0.5}, {"phase_only": True}])
def test_a_descent_that_pauses_after_every_pivot_ends_at_the_same_point(options, monkeypatch):
    rng = np.random.default_rng(0)
    scaled = scale(mb.MultiSlotProblem(gaussian(rng, 20, 6), 1, **options).formulate())
    start, control = gaussian(rng, 1, 1, 6), mb.Control()

    def descend():
        polisher = Polisher(scaled, control)
        return polisher.descend(start, np.ones((20, 1), bool), ROUGH)

    whole = descend()
    monkeypatch.setattr(descent, "_WORK_A_CALL", 0)
    assert np.array_equal(descend().beams, whole.beams)
    assert not np.allclose(whole.beams, start)
