"""Inputs on which tools of this kind are known to go wrong, on both relaxations."""

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian

CHANNELS = gaussian(np.random.default_rng(1), 9, 4)


@pytest.fixture(params=[mb.StructuredRelaxation(), mb.PicosSDPRelaxation()], ids=repr)
def solve(request):
    def run(channels, n_slots=2, **options):
        problem = mb.MultiSlotProblem(channels, n_slots, **options)
        result = mb.Solver(relaxation=request.param).solve(problem, seed=0)
        assert result.verify(problem)
        return result

    return run


@pytest.mark.parametrize("limit", [None, 1.0])
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e-3, 1e9])
def test_any_scale_gives_the_same_ratio(solve, scale, limit):
    plain = solve(CHANNELS, antenna_limit=limit)
    scaled = solve(scale * CHANNELS, antenna_limit=limit and limit / scale**2)
    assert scaled.certificate.ratio == pytest.approx(plain.certificate.ratio, rel=1e-5)
    assert scaled.power * scale**2 == pytest.approx(plain.power, rel=1e-5)


@pytest.mark.parametrize("others", [CHANNELS, np.eye(4)], ids=["random", "orthogonal"])
def test_a_user_100_db_weaker_leaves_no_demand_unmet(solve, others):
    channels = others * np.r_[1e-5, np.ones(len(others) - 1)][:, None]
    result = solve(channels)
    assert (np.abs(channels.conj() @ result.beamformers.T) ** 2).max(axis=1).min() >= 1 - 1e-9
    assert result.power == pytest.approx(1 / np.linalg.norm(channels[0]) ** 2, rel=1e-5)
    assert result.certificate.ratio < 1 + 1e-5


def test_slightly_negative_eigenvalues_give_finite_samples():
    relaxed = mb.RelaxedSolution.from_covariances(
        [np.diag([1.0, -1e-10])], fractions=[[1.0]], multipliers=[[1.0]]
    )
    samples = relaxed.sample(10, np.random.default_rng(0))
    assert np.isfinite(samples).all()
    assert not samples[..., 1].any()


def test_the_bound_stays_below_a_known_optimum(solve):
    assert 3 - 1e-6 < solve(np.eye(3)).certificate.lower_bound <= 3


@pytest.mark.parametrize("n_slots", [1, 2])
def test_identity_channels_cost_three(solve, n_slots):
    assert solve(np.eye(3), n_slots).power == pytest.approx(3)


def test_duplicate_and_collinear_users_change_nothing(solve):
    plain, crowded = solve(CHANNELS), solve(np.vstack([CHANNELS, CHANNELS[:3], 2j * CHANNELS[3:]]))
    assert crowded.certificate.lower_bound == pytest.approx(plain.certificate.lower_bound, rel=1e-5)
    assert crowded.power == pytest.approx(plain.power, rel=1e-4)


def test_many_antennas_work_in_the_span(solve):
    rng = np.random.default_rng(0)
    small = gaussian(rng, 8, 8)
    wide = small @ np.linalg.qr(gaussian(rng, 128, 8))[0].T
    assert solve(wide).power == pytest.approx(solve(small).power, rel=1e-4)


def test_complex_data_is_solved_as_complex(solve):
    result = solve([[1, 1j]])
    assert result.power == pytest.approx(0.5)
    assert result.certificate.lower_bound == pytest.approx(0.5)
    assert solve([[1, 1j]], field="real").power == pytest.approx(1)


def test_the_hw_convention_meets_each_target(solve):
    raw, noise_dbm, snr_db = 1e-5 * CHANNELS, np.linspace(-95, -90, 9), np.linspace(0, 12, 9)
    link = mb.LinkBudget(noise_dbm=noise_dbm, snr_db=snr_db, convention="Hw")
    result = solve(raw, link=link)
    snr = np.abs(raw @ result.beamformers.T) ** 2 / (1e-3 * 10 ** (noise_dbm[:, None] / 10))
    margins = snr.max(axis=1) / 10 ** (snr_db / 10)
    assert margins.min() == pytest.approx(1, rel=1e-9)
    assert result.snr_db.max(axis=1) == pytest.approx(10 * np.log10(snr.max(axis=1)))
    assert result.margin_db == pytest.approx(10 * np.log10(margins), abs=1e-9)
    assert result.power_dbm == pytest.approx(10 * np.log10(1e3 * result.power))
    assert "|(H w)_i|^2 / noise_i >= snr_i" in str(result)
    assert "dBm" in str(result)


WHOLE = np.array([[100, 20], [-30, 120], [90, 90]])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.int8),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.float16),
        np.asfortranarray,
        np.matrix,
        np.ndarray.tolist,
    ],
)
def test_any_numeric_container_is_converted(solve, convert):
    result = solve(convert(WHOLE), np.uint8(2), priorities=np.ones(3, dtype=np.int8))
    assert result.power == solve(WHOLE.astype(float)).power


def test_complex64_is_converted(solve):
    result = solve(CHANNELS.astype(np.complex64))
    assert result.beamformers.dtype == np.complex128
    assert result.power == pytest.approx(solve(CHANNELS).power, rel=1e-5)
