"""The methods for groups against the general one, and against uplink-downlink duality."""

import logging

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.relaxations import structured
from mbqcqp.relaxations._methods import shared_blocks
from mbqcqp.relaxations._methods.duality import Duality
from mbqcqp.relaxations._methods.interior_point import InteriorPoint
from mbqcqp.relaxations._methods.shared_matrix import SharedMatrix
from tests.oracles import gaussian, unicast_power

KINDS = ("plain", "dependent", "crowded", "spread", "edge", "capped", "real")
KINDS += ("close", "uneven", "cells")


def problem_of(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n, size = int(rng.integers(4, 11)), int(rng.choice([1, 1, 2, 3]))
    n_groups = n + 2 if kind == "crowded" else int(rng.integers(2, max(n // size, 2) + 1))
    channels = gaussian(rng, n_groups * size, n, is_complex=kind != "real")
    groups, snr = np.arange(len(channels)) % n_groups, 0.2 if kind == "crowded" else 2.0
    if kind == "dependent":
        channels[-1], snr = channels[0] + 2 * channels[len(channels) // 2], 0.5
    if kind == "spread":
        channels *= 10 ** rng.uniform(-5, 0, (len(channels), 1))
    if kind == "edge":  # M users can share N antennas up to an SINR of N / (M - N).
        channels, groups = gaussian(rng, n + 2, n), np.arange(n + 2)
        snr = n / 2 * (1 - 10 ** rng.uniform(-4, -2))
    if kind == "close":
        channels, groups, snr = gaussian(rng, 4, n), [0, 1, 2, 0], 10 ** rng.uniform(1, 5)
        channels[3] = channels[0] + 10 ** rng.uniform(-12, -2) * channels[3]
    if kind == "uneven":  # Two groups of different sizes each span the whole array.
        groups, snr = np.repeat(range(4), [n + 3, n + 1, 1, 2]), 0.1
        channels = gaussian(rng, len(groups), n)
    if kind == "cells":  # Each cell's streams reach users that other cells serve.
        given, link = (gaussian(rng, 7, 3, 4), [0, 0, 1, 2, 2, 2, 3]), mb.LinkBudget(snr=0.7)
        return mb.MultiCellProblem(*given, [0, 1, 2, 0], link=link, cell_power_limit=4).formulate()
    problem = mb.MultiGroupProblem(channels, groups, link=mb.LinkBudget(snr=snr))
    if kind != "capped":
        return problem.formulate()
    powers = (np.abs(mb.solve(problem, seed=0).beamformers) ** 2).sum(axis=(0, 1))
    return problem.formulate().with_cap(0.85 * powers.max(), separately=True)


def bound_by(methods, formulation, monkeypatch):
    monkeypatch.setattr(structured, "METHODS", methods)
    try:
        return mb.StructuredRelaxation().solve(formulation).lower_bound
    except mb.InfeasibleError as error:
        assert error.proof.verify(formulation)
        return np.inf


@pytest.mark.parametrize("kind", KINDS)
def test_they_agree_with_the_general_method(kind, monkeypatch, caplog):
    problems, n_handed_over = [problem_of(kind, seed) for seed in range(8)], 0
    caplog.set_level(logging.DEBUG, "mbqcqp")
    for formulation in problems:
        general = bound_by((InteriorPoint(),), formulation, monkeypatch)
        for first in (SharedMatrix(least_work=0), Duality()):
            caplog.clear()
            found = bound_by(
                (first, SharedMatrix(least_work=0), InteriorPoint()), formulation, monkeypatch
            )
            assert found == pytest.approx(general, rel=1e-5)
            n_handed_over += "InteriorPoint" in caplog.text and general < np.inf
    assert n_handed_over <= 2


@pytest.mark.parametrize("seed", range(6))
def test_unicast_and_its_max_min_are_exact(seed):
    rng = np.random.default_rng(seed)
    channels = gaussian(rng, 6, 5 + seed) * 10 ** rng.uniform(-3, 0, (6, 1))
    problem = mb.MultiGroupProblem(channels, range(6), link=mb.LinkBudget(snr=3))
    result, power = mb.solve(problem), unicast_power(channels, 3)
    assert [result.power, result.lower_bound] == pytest.approx([power] * 2, rel=1e-6)
    fair = mb.maximize_margin(problem, power_budget=power)
    assert [fair.margin, fair.upper_bound] == pytest.approx([1, 1], rel=1e-5)
    assert fair.verify()


@pytest.mark.parametrize("weakest", [1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize("n_groups", [4, 3])
def test_a_strong_user_may_hear_a_weak_user_s_beam_far_above_the_noise(weakest, n_groups):
    for seed in range(5):
        channels = gaussian(np.random.default_rng(seed), 4, 32) * np.c_[[1, weakest, 1, 1e-2]]
        problem = mb.MultiGroupProblem(
            channels, np.arange(4) % n_groups, link=mb.LinkBudget(snr=10)
        )
        result = mb.solve(problem, seed=0)
        assert result.ratio < 1.001
        assert mb.maximize_margin(problem, power_budget=result.power).margin > 0.999


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_newton_matrix_summed_in_bands_is_the_plain_sum(is_complex):
    rng, n_rows = np.random.default_rng(0), 2 * shared_blocks._BAND + 7
    sent, left, right = gaussian(rng, 3, 2, n_rows, 4, is_complex=is_complex)
    shared = gaussian(rng, n_rows, n_rows, is_complex=is_complex)
    grams, others = (a @ b.conj().swapaxes(1, 2) for a, b in ((sent, sent), (left, right)))
    plain = (grams * (others + shared).conj()).real.sum(axis=0)
    found = shared_blocks._summed_products(sent, left, right, shared)
    assert found == pytest.approx(np.tril(plain), abs=1e-12)
