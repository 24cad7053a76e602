import subprocess
import sys

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.exact import ExactSolver
from mbqcqp.studies import LineOfSight, Rayleigh

plotting = pytest.importorskip("mbqcqp.plotting", exc_type=ImportError)
Figure = pytest.importorskip("matplotlib.figure").Figure

RESULT_PLOTS = [
    plotting.plot_schedule,
    plotting.plot_beam_patterns,
    plotting.plot_power,
    plotting.plot_bounds,
]
RATIO_PLOTS = [plotting.plot_ratios, plotting.plot_ratio_histogram]


def solve(problem):
    return mb.Solver(rounder=mb.GaussianRounder(n_samples=20)).solve(problem, seed=0)


def channels(n_users, n_antennas):
    return Rayleigh().draw(n_users, n_antennas, seed=0)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    "problem",
    [
        mb.MultiSlotProblem([[1.0]], n_slots=1),
        mb.MultiSlotProblem(channels(200, 4).real, n_slots=4),
        mb.MultiSlotProblem(channels(3, 2), n_slots=20, priorities=14),
        mb.TwoSlotProblem(channels(4, 2) * 1e-6, link=mb.LinkBudget(noise_dbm=-90)),
        mb.AdmissionProblem([[1, 0], [0, 0.1], [2, 0]], n_served=2),
        mb.Formulation(demands=np.eye(2), n_slots=2, priorities=0),
    ],
    ids=["smallest", "large", "many slots", "watts", "admission", "nobody served"],
)
def test_every_plot_renders_on_the_given_axes(problem):
    result, figure = solve(problem), Figure(dpi=30)
    for plot, ax in zip(RESULT_PLOTS, figure.subplots(2, 2).flat):
        assert plot(result, ax=ax) is ax
    figure.draw_without_rendering()


def test_without_axes_pyplot_makes_them():
    import matplotlib.pyplot as plt

    ax = plotting.plot_ratios([1, 2])
    assert ax is plt.gca()
    plt.close(ax.figure)


def test_the_schedule_shows_margins_where_users_are_served(ax):
    result = mb.Solver().solve(mb.AdmissionProblem([[1.0], [0.1], [10.0]], n_served=2), seed=0)
    mesh, crosses = plotting.plot_schedule(result, ax=ax).collections
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), [[0, np.nan, 20]], atol=1e-6)
    assert crosses.get_offsets().tolist() == [[1, 0]]
    assert [text.get_text() for text in ax.texts] == ["0.0", "20.0", "-20.0"]


def test_power_by_slot_and_antenna(ax):
    plotting.plot_power(solve(mb.TwoSlotProblem([[3, 4j]])), ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), [[9 / 625, 16 / 625], [0, 0]], 1e-3)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0 (0.04)", "1 (0)"]


@pytest.mark.parametrize("convention", ["hHw", "Hw"])
@pytest.mark.parametrize("spacing", [0.5, 0.3])
def test_the_beam_points_at_the_user_with_the_power_it_needs(ax, convention, spacing):
    row = LineOfSight(angles=(-25, -25), spacing=spacing).draw(1, 8)
    link = mb.LinkBudget(noise_dbm=-20, snr_db=7, convention=convention)
    result = solve(mb.TwoSlotProblem(row, link=link))
    [line] = plotting.plot_beam_patterns(result, spacing=spacing, ax=ax).lines
    angles, decibels = line.get_data()
    assert (angles[decibels.argmax()], decibels.max()) == pytest.approx((-25, -13), abs=1e-3)
    assert "dBm" in ax.get_ylabel()


def test_polar_axes_get_radians():
    ax = Figure().add_subplot(polar=True)
    [line] = plotting.plot_beam_patterns(solve(mb.TwoSlotProblem([[1, 1j]])), ax=ax).lines
    assert line.get_xdata()[line.get_ydata().argmax()] == pytest.approx(np.pi / 6)


def test_bounds_close_on_the_optimum(ax):
    problem = mb.MultiSlotProblem([[2, 0], [0, 2], [1, 1], [1, -1]], n_slots=1)
    plotting.plot_bounds(ExactSolver(gap=1e-6).solve(problem, seed=0), ax=ax)
    powers, bounds = (line.get_ydata() for line in ax.lines)
    assert (np.nanmin(bounds), bounds[-1], powers[-1]) == pytest.approx((1, 2.5, 2.5), rel=1e-5)
    assert (np.diff(ax.lines[0].get_xdata()) >= 0).all()


def test_ratios_come_from_results_and_numbers_and_skip_failures(ax):
    ratios = [solve(mb.TwoSlotProblem([[1.0]])), None, 2.5, np.nan, np.inf]
    [line] = plotting.plot_ratios(ratios, ax=ax, label="mine", c="red").lines
    np.testing.assert_allclose(line.get_ydata(), [1, np.nan, 2.5, np.nan, np.nan], rtol=1e-6)
    assert ax.get_legend().get_texts()[0].get_text() == "mine"
    bars = plotting.plot_ratio_histogram(ratios, ax=Figure().subplots()).patches
    assert [bar.get_height() for bar in bars] == [1, *[0] * 28, 1]


@pytest.mark.parametrize("plot", RATIO_PLOTS)
@pytest.mark.parametrize(
    ("objective", "label"),
    [(mb.LeastPower(), "Power / lower bound"), (mb.SumRate(1), "Upper bound / value")],
)
def test_ratios_are_labelled_by_their_objective(ax, plot, objective, label):
    plot([None, mb.solve(mb.MultiSlotProblem([[1.0]], 1), objective=objective)], ax=ax)
    assert label in (ax.get_xlabel(), ax.get_ylabel())


@pytest.mark.parametrize("plot", RATIO_PLOTS)
@pytest.mark.parametrize("ratios", [[], [None], [[1, 2]], [1j], ["a"], 3])
def test_bad_ratios(plot, ratios, ax):
    with pytest.raises((TypeError, ValueError), match="ratios"):
        plot(ratios, ax=ax)


@pytest.mark.parametrize("plot", RESULT_PLOTS)
def test_bad_results_and_axes(plot):
    problem = mb.TwoSlotProblem([[1.0]])
    with pytest.raises(TypeError, match="one Result"):
        plot(problem)
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        plot(solve(problem), ax=Figure().subplots(2))


def test_optional_packages_load_late_and_their_absence_is_explained():
    code = (
        "import sys, mbqcqp, mbqcqp.studies\n"
        "assert not {'matplotlib', 'joblib', 'tqdm', 'picos'} & set(sys.modules)\n"
        "sys.modules['matplotlib'] = None\n"
        "import mbqcqp.plotting"
    )
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: Plots need Matplotlib" in child.stderr
