"""The tree under channel errors, in which each lemma has its own samples."""

import itertools
from pathlib import Path

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import load_result, save_result
from tests.oracles import gaussian

H = gaussian(np.random.default_rng(3), 3, 6)


def unicast(channels, radius=0.1, **options):
    link = mb.LinkBudget(snr_db=8)
    return mb.MultiGroupProblem(channels, range(3), link=link, error_radius=radius, **options)


PROBLEM = unicast(H, max_active_antennas=4)


@pytest.fixture(scope="module")
def result():
    return mb.ExactSolver(gap=1e-3).solve(PROBLEM, seed=0)


def test_selection_closes_at_the_best_subset(result):
    subsets = itertools.combinations(range(6), 4)
    least = min(mb.StructuredRelaxation().solve(unicast(H[:, on])).lower_bound for on in subsets)
    assert result.status is mb.Status.OPTIMAL
    assert result.certificate.relaxation_bound < 0.9 * least
    assert [result.lower_bound, result.power] == pytest.approx([least] * 2, rel=1.3e-3)


def test_the_proof_replays_after_saving(result, tmp_path):
    save_result(result, tmp_path / "exact.npz")
    loaded = load_result(tmp_path / "exact.npz")
    assert loaded.verify(PROBLEM) and loaded.lower_bound == result.lower_bound


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("lemma_sample_errors", lambda errors: errors * (1 + 1e-6)),
        ("lemma_sample_errors", lambda errors: errors * 0),
        ("lemma_sample_errors", lambda errors: errors[1:]),
        ("lemma_sample_demands", lambda demands: demands + 1),
        ("lemma_sample_starts", lambda starts: starts[:-1]),
        ("lemma_sample_starts", lambda starts: starts[:0]),
    ],
)
def test_other_samples_prove_nothing(result, name, change):
    tree = result.certificate.tree
    forged = attrs.evolve(tree, **{name: change(getattr(tree, name))})
    assert not attrs.evolve(result.certificate, tree=forged).verify(PROBLEM)


def test_a_subset_whose_channel_the_radius_reaches_is_passed_over():
    problem = mb.MultiSlotProblem([[3, 0.4, 2]], 1, max_active_antennas=1, error_radius=0.5)
    found = mb.ExactSolver(gap=1e-3).solve(problem, seed=0)
    assert found.verify(problem) and found.status is mb.Status.OPTIMAL
    assert found.power == pytest.approx(1 / 2.5**2, rel=1e-3)


def test_a_stored_tree_on_shared_samples_still_verifies():
    stored = load_result(Path(__file__).parents[1] / "data" / "result_third_exact_errors.npz")
    assert stored.lower_bound > stored.certificate.relaxation_bound
    assert stored.verify()
