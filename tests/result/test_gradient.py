"""The gradient of the power against central differences of polished optima."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.io import load_result, save_result
from mbqcqp.problems.problem import formulation_of
from mbqcqp.rounders._stationary import stationary_point
from tests.oracles import gaussian, outer

GROUPS = [0, 1, 2, 0, 1, 2]


def guarded(rng):
    channels = gaussian(rng, 4, 4, 3)
    channels[:, 1] = 0
    return channels


# Each has raw channels of unit size, and the problem that they make under some options.
MODELS = {
    "crowded multicast": (
        lambda rng: gaussian(rng, 14, 3),
        lambda h, **o: mb.MultiSlotProblem(h, 1, **o),
    ),
    "two slots": (
        lambda rng: gaussian(rng, 9, 3),
        lambda h, **o: mb.MultiSlotProblem(h, 3, priorities=1 + np.arange(9) % 2, **o),
    ),
    "unicast": (
        lambda rng: gaussian(rng, 4, 5),
        lambda h, **o: mb.MultiGroupProblem(h, range(4), **o),
    ),
    "groups": (
        lambda rng: gaussian(rng, 6, 7),
        lambda h, **o: mb.MultiGroupProblem(h, GROUPS, **o),
    ),
    "small groups": (
        lambda rng: gaussian(rng, 6, 16),
        lambda h, **o: mb.MultiGroupProblem(h, GROUPS, **o),
    ),
    "grouping": (
        lambda rng: gaussian(rng, 5, 3),
        lambda h, **o: mb.MultiGroupProblem(h, range(5), 2, **o),
    ),
    "sub-bands": (lambda rng: gaussian(rng, 2, 6, 3), mb.SubbandProblem),
    "wideband": (guarded, mb.WidebandProblem),
    "mimo": (lambda rng: gaussian(rng, 6, 2, 3), mb.MimoProblem),
    "admission": (lambda rng: gaussian(rng, 8, 3), lambda h, **o: mb.AdmissionProblem(h, 5, **o)),
    "cells": (
        lambda rng: gaussian(rng, 3, 2, 4),
        lambda h, **o: mb.MultiCellProblem(h, range(3), [[1, 0], [0, 1], [1, 1]], **o),
    ),
    "layers": (
        lambda rng: gaussian(rng, 3, 4),
        lambda h, **o: mb.LayeredProblem(h, range(3), common_snr_db=[0, 2, 4], **o),
    ),
}


def slope(make, channels, change, result, step):
    """A polish from the result's beams stays in their basin, where a new solve might not."""
    problems = [formulation_of(make(channels + t * change)) for t in (step, -step)]
    if problems[0].error_radii is None:
        up, down = (p.cost(mb.polish(p, result.beamformers).beamformers) for p in problems)
    else:  # The polish stops at 5e-4 under errors, which is too coarse for a difference.
        start = result.beamformers, result.assignment, mb.Control(rng=0)
        up, down = (stationary_point(p, *start).power for p in problems)
    return (up - down) / (2 * step)


def assert_agrees(make, channels, rng, *, step=1e-3, tolerance=2e-3):
    result = mb.solve(make(channels), seed=0)
    gradient = result.power_gradient()
    assert gradient.shape == channels.shape
    noise = gaussian(rng, *channels.shape) * np.abs(channels)
    # Half of the change lies along the gradient, so that the slope cannot be near zero.
    change = noise + gradient * (channels != 0) * np.linalg.norm(noise) / np.linalg.norm(gradient)
    found = slope(make, channels, change / np.sqrt(channels.size), result, step)
    assert np.vdot(gradient, change).real / np.sqrt(channels.size) == pytest.approx(
        found, rel=tolerance
    )


@pytest.mark.parametrize("convention", ["hHw", "Hw"])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_in_physical_units(name, convention):
    rng, (draw, make) = np.random.default_rng(len(name)), MODELS[name]
    channels = 1e-5 * draw(rng)
    n_users = make(channels).n_users
    link = mb.LinkBudget(
        noise_dbm=rng.uniform(-95, -90, n_users),
        snr_db=rng.uniform(0, 4, n_users),
        convention=convention,
    )
    assert_agrees(lambda h: make(h, link=link), channels, rng)


@pytest.mark.parametrize(
    "option",
    [
        "antenna_limit",
        "slot_costs",
        "phase_only",
        "real",
        "protected",
        "floor",
        "cost matrix",
        "selection",
    ],
)
@pytest.mark.parametrize("name", ["crowded multicast", "unicast", "groups", "two slots"])
def test_every_option(name, option):
    rng, (draw, make) = np.random.default_rng(1), MODELS[name]
    channels, link = draw(rng), mb.LinkBudget(snr_db=-3, convention="Hw")
    free = mb.solve(make(channels, link=link), seed=0)
    n, peak = (
        channels.shape[1],
        (np.abs(free.beamformers) ** 2)
        .reshape(len(free.beamformers), -1, channels.shape[1])
        .sum(axis=1)
        .max(),
    )
    vector, matrix = gaussian(rng, 1, n), outer(gaussian(rng, n, n)).mean(axis=0) + np.eye(n)
    options = {
        "antenna_limit": {"antenna_limit": 0.93 * peak},
        "slot_costs": {"slot_costs": 2.5},
        "phase_only": {"phase_only": True},
        "real": {"field": "real"},
        "protected": {"protected_channels": vector, "interference_limit": 0.05 * peak},
        "selection": {"max_active_antennas": n - 1},
    }.get(option, {})

    def made(h):
        formulation = make(h, link=link, **options).formulate()
        if option == "floor":
            return formulation.with_floor(4 * peak, vectors=vector)
        return formulation.with_costs(matrix) if option == "cost matrix" else formulation

    assert_agrees(made, channels, rng)


@pytest.mark.parametrize("name", ["crowded multicast", "unicast"])
def test_channel_errors(name):
    rng, (draw, make) = np.random.default_rng(2), MODELS[name]
    assert_agrees(lambda h: make(h, error_radius=0.05), draw(rng), rng, tolerance=0.01)


def test_covariances():
    rng = np.random.default_rng(3)
    covariances, change = (outer(gaussian(rng, 6, 4, 3)).sum(axis=1) for _ in range(2))
    link = mb.LinkBudget(noise=0.3, snr_db=rng.uniform(0, 3, 6), convention="Hw")

    def make(matrices):
        return mb.CovarianceProblem(matrices, 1, link=link)

    result = mb.solve(make(covariances), seed=0)
    found = slope(make, covariances, change, result, 1e-3)
    assert np.vdot(result.power_gradient(), change).real == pytest.approx(found, rel=2e-3)


def test_one_user_on_a_large_surface_has_a_closed_form():
    channel = gaussian(np.random.default_rng(0), 1, 400)
    gradient = mb.solve(mb.MultiSlotProblem(channel, 1, phase_only=True), seed=0).power_gradient()
    wanted = -2 * 400 / np.abs(channel).sum() ** 3 * channel / np.abs(channel)
    assert np.linalg.norm(gradient - wanted) < 5e-3 * np.linalg.norm(wanted)


def test_a_subclass_that_normalises_its_own_channels():
    rng, link = (
        np.random.default_rng(0),
        mb.LinkBudget(noise=1e-3, snr_db=[0, 1, 2, 3, 4], convention="Hw"),
    )
    assert_agrees(
        lambda h: mb.Formulation(demands=link.normalize(h), n_slots=1, link=link),
        gaussian(rng, 5, 3),
        rng,
    )


def test_a_loaded_result_has_the_same_gradient(tmp_path):
    draw, make = MODELS["layers"]
    result = mb.solve(make(draw(np.random.default_rng(0)), link=mb.LinkBudget(noise=0.1)), seed=0)
    save_result(result, tmp_path / "r.npz")
    assert load_result(tmp_path / "r.npz").power_gradient() == pytest.approx(
        result.power_gradient()
    )


def test_where_there_is_no_gradient_it_says_so():
    channels = gaussian(np.random.default_rng(0), 30, 4)
    with pytest.raises(ValueError, match="grid"):
        mb.solve(mb.MultiSlotProblem(channels, 1, phase_bits=2), seed=0).power_gradient()
    drawn = mb.Solver(rounder=mb.GaussianRounder(n_samples=1)).solve(
        mb.TwoSlotProblem(channels), seed=0
    )
    with pytest.raises(ValueError, match="not a local optimum"):
        drawn.power_gradient()
    with pytest.warns(UserWarning, match="kink.*users 0, 1"):
        mb.solve(mb.MultiSlotProblem([[1, 1j], [1, 1j]], 1), seed=0).power_gradient()
