import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.studies import LineOfSight, Rayleigh, Rician


@pytest.mark.parametrize(
    ("model", "fourth_moment"),
    [
        (Rayleigh(), 2),
        (Rayleigh(field="real"), 3),
        (LineOfSight(), 1),
        (Rician(k_factor=0), 2),
        (Rician(k_factor=3), (2 + 4 * 3 + 3**2) / (1 + 3) ** 2),
    ],
)
def test_moments(model, fourth_moment):
    channels = model.draw(20_000, 8, seed=0)
    assert np.iscomplexobj(channels) == (fourth_moment != 3)
    assert np.mean(abs(channels) ** 2) == pytest.approx(1, rel=0.02)
    assert np.mean(abs(channels) ** 4) == pytest.approx(fourth_moment, rel=0.03)


def test_rayleigh_is_circular_and_uncorrelated():
    channels = Rayleigh().draw(50_000, 3, seed=0)
    np.testing.assert_allclose(channels.conj().T @ channels / 50_000, np.eye(3), atol=0.02)
    np.testing.assert_allclose(channels.T @ channels / 50_000, 0, atol=0.02)


def test_the_rician_mean_is_the_direct_path():
    channels = Rician(k_factor=3, angles=(30, 30)).draw(20_000, 3, seed=0)
    np.testing.assert_allclose(channels.mean(axis=0), 0.75**0.5 * np.array([1, 1j, -1]), atol=0.02)


def test_angles_fill_their_sector():
    channels = LineOfSight(angles=(-10, 50), spacing=0.25).draw(5000, 2, seed=0)
    degrees = np.degrees(np.arcsin(np.angle(channels[:, 1]) / (np.pi / 2)))
    np.testing.assert_allclose(np.quantile(degrees, [0, 0.5, 1]), [-10, 20, 50], atol=1.5)


def test_users_are_even_over_the_ring():
    channels = LineOfSight(path_loss_exponent=3, distances=(1, 7)).draw(20_000, 1, seed=0)
    distances = abs(channels) ** (-2 / 3)
    np.testing.assert_allclose(np.quantile(distances, [0, 0.5, 1]), [1, 5, 7], atol=0.05)


def test_one_user_in_line_of_sight_costs_the_path_loss_over_the_array_gain():
    channels = LineOfSight(path_loss_exponent=2, distances=(3, 3)).draw(1, 6, seed=0)
    assert mb.Solver().solve(mb.TwoSlotProblem(channels), seed=0).power == pytest.approx(9 / 6)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Rayleigh, {"field": "quaternion"}),
        (Rayleigh, {"path_loss_exponent": -1}),
        (Rayleigh, {"distances": (0, 1)}),
        (Rayleigh, {"distances": (2, 1)}),
        (Rayleigh, {"distances": 3}),
        (Rician, {"k_factor": -3}),
        (Rician, {"k_factor": np.inf}),
        (LineOfSight, {"angles": (0, 120)}),
        (LineOfSight, {"spacing": 0}),
    ],
)
def test_bad_options_are_named(model, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        model(**options)


def test_a_huge_draw_is_refused_before_it_is_made():
    with pytest.raises(ValueError, match="limit"):
        Rayleigh().draw(10**9, 10**3)
