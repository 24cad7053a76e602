import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import load_result, save_result
from tests.oracles import gaussian, worst_case

LINK = mb.LinkBudget(snr_db=6)
CHANNELS = gaussian(np.random.default_rng(0), 4, 6)
PROBLEM = mb.MultiGroupProblem(CHANNELS, range(4), link=LINK, error_radius=0.15)


def worst_margins(beams, targets, radius=0.15):
    """Each user's least signal less its target times the interference, over its ball."""
    margins = []
    for user, target in enumerate(np.broadcast_to(targets, 4)):
        form = (beams.T * np.where(np.arange(4) == user, 1, -target)) @ beams.conj()
        (worst,) = worst_case(form, CHANNELS[user, None], radius)
        margins.append((worst.conj() @ form @ worst).real / target)
    return np.array(margins)


@pytest.fixture(scope="module")
def result():
    return mb.solve(PROBLEM, seed=0)


def test_one_user_loses_the_radius_from_its_norm():
    link = mb.LinkBudget(noise=1e-12, snr_db=10)
    found = mb.solve(mb.MultiSlotProblem([[3e-6, 4e-6j]], 1, link=link, error_radius=1e-6))
    assert [found.power, found.lower_bound] == pytest.approx([10 / 16] * 2, rel=1e-6)


def test_every_channel_in_the_ball_is_served_and_snr_db_is_the_worst_case(result):
    assert worst_margins(result.beamformers[0], LINK.snr).min() >= 1 - 1e-8
    at_reported = worst_margins(result.beamformers[0], 10 ** (result.snr_db[:, 0] / 10))
    assert at_reported == pytest.approx(1, rel=1e-6)
    assert result.ratio < 1.002


def test_a_proof_on_a_channel_outside_the_ball_is_refused(result):
    certificate = result.certificate
    assert certificate.verify(PROBLEM)
    stretched = attrs.evolve(certificate, sample_errors=certificate.sample_errors * (1 + 1e-9))
    assert not stretched.verify(PROBLEM)
    smaller = mb.MultiGroupProblem(CHANNELS, range(4), link=LINK, error_radius=0.149)
    assert not certificate.verify(smaller)
    assert not certificate.verify(mb.MultiGroupProblem(CHANNELS, range(4), link=LINK))


def test_beams_that_meet_only_samples_are_refused():
    rng = np.random.default_rng(1)
    errors = gaussian(rng, 4, 30, 6)
    errors *= 0.15 / np.linalg.norm(errors, axis=2, keepdims=True)
    samples = mb.WidebandProblem(CHANNELS[:, None] + errors, 1, link=LINK)
    on_samples = mb.solve(samples.formulate().with_streams(range(4)), seed=0)
    assert PROBLEM.formulate().violations(on_samples.beamformers, on_samples.assignment)
    assert not on_samples.verify(PROBLEM)


def test_the_paper_s_stages_agree(result):
    solver = mb.Solver(relaxation=mb.PicosSDPRelaxation(), rounder=mb.GaussianRounder())
    found = solver.solve(PROBLEM, seed=0)
    assert found.verify(PROBLEM)
    assert [found.lower_bound, found.power] == pytest.approx([result.power] * 2, rel=5e-3)


def test_max_min_returns_to_the_targets(result):
    fair = mb.maximize_margin(PROBLEM, power_budget=result.power, seed=0)
    assert [fair.margin, fair.upper_bound] == pytest.approx([1, 1], rel=3e-3)
    assert worst_margins(fair.beamformers[0], LINK.snr * fair.margin).min() >= 1 - 1e-8
    assert fair.verify()


def test_a_saved_result_keeps_its_balls_and_samples(result, tmp_path):
    save_result(result, tmp_path / "robust.npz")
    loaded = load_result(tmp_path / "robust.npz")
    assert loaded.verify()
    assert loaded.verify(PROBLEM)
    assert loaded.snr_db == pytest.approx(result.snr_db)


def test_a_radius_that_reaches_a_channel_names_the_users():
    with pytest.raises(ValueError, match=r"error_radius.*users? 1\b"):
        mb.MultiSlotProblem([[2, 0], [0, 0.5]], 1, error_radius=0.5)


def test_covariances_have_no_radius():
    with pytest.raises(ValueError, match=r"error_radius.*covariances"):
        mb.CovarianceProblem([np.eye(2)], 1, error_radius=0.1)


@attrs.frozen
class Unaware(mb.Rounder):
    """It rounds as if the channels were known, and then answers, gives up or fails."""

    ending: str

    def round(self, formulation, relaxed, control):
        known = attrs.evolve(formulation, error_radii=None)
        found = mb.polish(known, relaxed.sample(1, control.rng)[0])
        if self.ending != "answers" and formulation.violations(found.beamformers, found.assignment):
            assert self.ending == "gives up"
            return None
        return found


@pytest.mark.parametrize("ending", ["answers", "gives up", "fails"])
def test_a_rounder_that_knows_nothing_of_errors_serves_the_balls(ending, result):
    found = mb.Solver(rounder=Unaware(ending)).solve(PROBLEM, seed=0)
    assert worst_margins(found.beamformers[0], LINK.snr).min() >= 1 - 1e-8
    assert found.power == pytest.approx(result.power, rel=2e-3)


def test_a_rounder_that_handles_errors_keeps_its_own_answer(result):
    radii = []

    class Aware(mb.Rounder):
        def round(self, formulation, relaxed, control):
            radii.append(formulation.error_radii)
            return mb.Candidate(beamformers=2 * result.beamformers, assignment=result.assignment)

    assert mb.Solver(rounder=Aware()).solve(PROBLEM).power == pytest.approx(4 * result.power)
    assert len(radii) == 1 and radii[0] is not None


def test_beams_that_serve_not_even_the_samples_are_refused(result):
    class Weak(mb.Rounder):
        def round(self, formulation, relaxed, control):
            return mb.Candidate(beamformers=result.beamformers / 2, assignment=result.assignment)

    with pytest.raises(mb.SolverError, match="Weak returned infeasible beams"):
        mb.Solver(rounder=Weak()).solve(PROBLEM)


@pytest.mark.parametrize("seed", range(4))
def test_a_near_user_whose_ball_reaches_a_null_is_served(seed):
    """A beam that is made for the far users alone gives the descent no slope for the near one."""
    sizes = np.array([[1], [0.1], [0.01]])
    channels = gaussian(np.random.default_rng(seed), 3, 8) * sizes
    problem = mb.MultiSlotProblem(channels, 1, error_radius=0.35 * sizes[:, 0])
    far = np.linalg.pinv(channels.conj())[:, 2] + 1e-3 * channels[0]
    found = mb.polish(problem, [far])
    assert not problem.formulate().violations(found.beamformers, found.assignment)
    assert mb.solve(problem, seed=0).ratio < 1.03
