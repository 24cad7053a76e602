import attrs
import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import VARIANTS, gaussian, outer, planted_antenna_limit, variant


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("name", VARIANTS)
def test_every_stage_against_the_relaxation_written_out(name, is_complex):
    problem, statement = variant(name, np.random.default_rng(0), 6, 4, is_complex)
    value = statement.relaxation()
    for solver in (
        mb.Solver(),
        mb.Solver(relaxation=mb.PicosSDPRelaxation(), rounder=mb.GaussianRounder()),
    ):
        result = solver.solve(problem, seed=0)
        assert result.certificate.lower_bound == pytest.approx(value, rel=1e-5)
        assert result.certificate.verify(problem)
        assert statement.holds(result)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_default_against_enumeration(name):
    ratios = []
    for seed in range(8):
        problem, statement = variant(
            name, np.random.default_rng(seed), 5, 2 + seed % 2, seed % 4 == 0
        )
        result, optimum = mb.Solver().solve(problem, seed=0), statement.optimum()
        assert result.certificate.lower_bound <= optimum
        if np.isfinite(optimum):  # the search over directions can miss a tiny feasible set
            ratios.append(result.power / optimum)
    assert len(ratios) >= 6
    assert min(ratios) > 0.995
    assert np.mean(ratios) <= 1.01


@pytest.mark.parametrize("seed", range(10))
def test_tight_antenna_limits_are_met(seed):
    problem = planted_antenna_limit(np.random.default_rng(seed), polished=seed % 2)
    result = mb.Solver().solve(problem, seed=0)
    assert np.abs(result.beamformers).max() ** 2 <= problem.antenna_limit * (1 + 1e-9)


def test_a_zero_sub_band_keeps_the_user_out():
    channels = np.array([[[2.0, 0], [0, 0]], [[1.0, 0], [0, 1.0]]])
    for relaxation in (mb.StructuredRelaxation(), mb.PicosSDPRelaxation()):
        result = mb.Solver(relaxation=relaxation).solve(mb.SubbandProblem(channels), seed=0)
        assert result.assignment.tolist() == [[True, False], [False, True]]
        assert result.certificate.lower_bound == pytest.approx(1.25)


def test_rank_one_covariances_are_channels_in_either_convention():
    channels, link = gaussian(np.random.default_rng(0), 6, 3), mb.LinkBudget(convention="Hw")
    result = mb.Solver().solve(mb.CovarianceProblem(outer(channels), 2, link=link), seed=0)
    assert (np.abs(channels @ result.beamformers.T) ** 2).max(axis=1).min() == pytest.approx(1)
    assert result.certificate.worst_case_ratio is not None


def test_interference_is_in_watts_and_follows_the_convention():
    rng = np.random.default_rng(0)
    raw, protected = 1e-5 * gaussian(rng, 6, 4), 1e-5 * gaussian(rng, 2, 4)
    link = mb.LinkBudget(noise=1e-12, snr=10, convention="Hw")
    problem = mb.TwoSlotProblem(
        raw, link=link, protected_channels=protected, interference_limit=1e-14
    )
    beams = mb.Solver().solve(problem, seed=0).beamformers
    assert (np.abs(protected @ beams.T) ** 2).max() == pytest.approx(1e-14, rel=1e-6, abs=0)


def test_admission_ignores_a_hopeless_user():
    channels = gaussian(np.random.default_rng(0), 7, 3)
    result = mb.Solver().solve(mb.AdmissionProblem(np.vstack([channels, [1e-6, 0, 0]]), 7), seed=0)
    plain = mb.Solver().solve(mb.MultiSlotProblem(channels, 1), seed=0)
    assert result.power == pytest.approx(plain.power, rel=1e-5)


@attrs.frozen(eq=False)
class KeptApart(mb.MultiSlotProblem):
    pair: tuple

    def formulate(self):
        return super().formulate().with_rule(users=self.pair, at_most=1, per_slot=True)


class WithOwnInit(mb.MultiSlotProblem):
    def __init__(self, channels, pair, **options):
        super().__init__(channels, **options)
        self.pair = pair

    def formulate(self):
        return super().formulate().with_rule(users=self.pair, at_most=1, per_slot=True)


@attrs.frozen(eq=False)
class WithOwnHook(KeptApart):
    def __attrs_post_init__(self):
        assert len(self.pair) == 2


@pytest.mark.parametrize("kind", [KeptApart, WithOwnInit, WithOwnHook])
def test_a_variant_that_does_not_ship(kind):
    problem = kind(np.ones((2, 2)), n_slots=2, pair=(0, 1))
    result = mb.Solver().solve(problem, seed=0)
    assert not result.assignment.all(axis=0).any()
    assert result.power == pytest.approx(1)
    assert result.certificate.verify(problem)


@pytest.mark.parametrize("rounder", [mb.AnnealingRounder(), mb.GaussianRounder()], ids=repr)
def test_a_limit_that_leaves_no_room(rounder):
    problem = mb.MultiSlotProblem([[1.0, 2.0]], 1, antenna_limit=1 / 9)
    assert mb.Solver(rounder=rounder).solve(problem, seed=0).power == pytest.approx(2 / 9)
