"""The descent on the worst case, against the exact worst case and against cutting planes."""

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._scaled.robust.worst import Forms, Users, as_samples
from mbqcqp.formulation._measures import worst_cases
from tests.oracles import gaussian

LINK = mb.LinkBudget(snr_db=5)
H = gaussian(np.random.default_rng(0), 6, 8)


def groups(channels=H, n_groups=3, radius=0.2, link=LINK, **options):
    labels = np.arange(len(channels)) % n_groups
    return mb.MultiGroupProblem(channels, labels, link=link, error_radius=radius, **options)


class CuttingPlanes(mb.Relaxation):
    def relax(self, formulation, control):
        return mb.StructuredRelaxation().relax(formulation, control)


@pytest.fixture(params=[(1, True), (2, True), (3, False)], ids=["beams", "rank two", "real"])
def forms(request):
    rank, is_complex = request.param
    formulation = groups(H if is_complex else H.real, radius=0.5).formulate()
    factors = gaussian(np.random.default_rng(1), 3, rank, 8)
    users = Users.of(formulation, 0, np.arange(6))
    return formulation, Forms(users, factors if is_complex else factors.real.copy())


def test_without_a_tie_it_is_the_true_worst_case(forms):
    formulation, forms = forms
    values, _ = forms.worst(forms.first_errors(), np.zeros(6), np.zeros(6))
    signs, factors = formulation.stream_layout.signs(), forms.factors.swapaxes(1, 2)
    assert values == pytest.approx(worst_cases(formulation, 0, factors, signs, np.arange(6)).values)


def test_the_gradient_is_the_slope(forms):
    _, forms = forms
    anchors, ties, y = forms.first_errors(), 0.1 * forms.depths, np.arange(1.0, 7)
    step = 1e-5 * np.roll(forms.factors, 1)
    up, down = (
        y @ Forms(forms.users, forms.factors + side * step).worst(anchors, ties, np.zeros(6))[0]
        for side in (1, -1)
    )
    gradient = forms.gradient(forms.worst(anchors, ties, np.zeros(6))[1], y)
    assert up - down == pytest.approx(4 * np.vdot(gradient, step).real, rel=1e-5)


def test_samples_lie_on_the_surface_and_keep_two_moments(forms):
    _, forms = forms
    errors = forms.worst(forms.first_errors(), 10 * forms.depths, np.zeros(6))[1]
    (users, points), chances = as_samples(forms.users, errors)
    assert np.linalg.norm(points, axis=(1, 2)) == pytest.approx(forms.users.radii[users], rel=1e-6)
    for user, own in enumerate(errors):
        drawn, weights = points[users == user, :, 0], chances[users == user]
        assert len(weights) == 4 and weights.sum() == pytest.approx(1)
        assert weights @ drawn == pytest.approx(own[0])
        assert (drawn.T * weights) @ drawn.conj() == pytest.approx(own.T @ own.conj())


MODELS = {
    "groups": groups,
    "real unicast": lambda: groups(H.real[:4], 4, 0.1),
    "antenna limits": lambda: groups(H[:4], 4, antenna_limit=0.55),
    "some known channels": lambda: groups(radius=[0.2, 0, 0.1, 0, 0.3, 0.2]),
    "near and far": lambda: groups(H[:4] * (far := np.logspace(0, -3, 4))[:, None], 4, 0.1 * far),
    "two slots for all": lambda: groups(n_slots=2, priorities=2),
    "cells": lambda: mb.MultiCellProblem(
        H[:4].reshape(4, 2, 4), range(4), [0, 1, 0, 1], error_radius=0.1
    ),
    "two antennas a user": lambda: (
        mb.MimoProblem(H.reshape(3, 2, 8), 1, error_radius=0.2).formulate().with_streams(range(3))
    ),
    "a cost matrix": lambda: attrs.evolve(
        groups(H[:3]).formulate(), costs=(H.T @ H.conj() + np.eye(8))[None]
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_its_bound_is_that_of_cutting_planes(name, caplog):
    problem = MODELS[name]()
    with caplog.at_level("DEBUG", "mbqcqp.methods"):
        result = mb.solve(problem, seed=0, effort="low")
    assert "descent on the worst case" in caplog.text
    assert result.verify(problem) and result.certificate.converged
    assert result.lower_bound == pytest.approx(CuttingPlanes().solve(problem).lower_bound, rel=1e-3)


def test_unicast_with_a_large_radius_meets_its_bound_on_few_samples():
    problem = groups(gaussian(np.random.default_rng(0), 16, 64), 16, 0.7, mb.LinkBudget(snr_db=10))
    result = mb.solve(problem, seed=0)
    assert result.verify(problem) and result.ratio < 1.001
    assert len(result.certificate.sample_demands) <= 4 * 16


def test_a_radius_just_too_large_is_proved_infeasible():
    problem = groups(gaussian(np.random.default_rng(0), 8, 16), 8, 0.5, mb.LinkBudget(snr_db=10))
    with pytest.raises(mb.InfeasibleError, match="error_radius") as caught:
        mb.solve(problem, seed=0)
    assert caught.value.proof.verify(problem)
