import numpy as np
import pytest
from scipy import stats

import mbqcqp as mb
from tests.oracles import gaussian

Figure = pytest.importorskip("matplotlib.figure").Figure

COLUMNS = [("n_users", "i8"), ("level", "f8"), ("draw", "i8"), ("solver", "O")]
FIGURES = [("power", "f8"), ("lower_bound", "f8")]
# Solvers by levels by draws. The second solver fails on the hard last draw, and then on all.
POWERS = np.array([[1, 2, 3, 100.0]] * 3) * [[[1], [10], [100]], [[2], [20], [np.nan]]]
POWERS[1, 1, 3] = np.nan


def table(powers=POWERS, names=("ours", "_own $x$")):
    rows = [
        (4, 5 * level, draw, names[solver], power, POWERS[0, level, draw] / (2 + solver))
        for (solver, level, draw), power in np.ndenumerate(powers)
    ]
    return np.array(rows, dtype=COLUMNS + FIGURES)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_every_mean_is_over_the_draws_that_are_feasible_throughout(ax):
    assert mb.plotting.plot_study(table(), ax=ax) is ax
    ours, own, bound = (10 ** (line.get_ydata() / 10) for line in ax.lines)
    np.testing.assert_allclose([ours, own, bound], [[2, 20, 200], [4, 40, np.nan], [1, 10, 100]])
    assert "the 3 of 4 draws that are feasible throughout" in ax.get_title()
    shares = [line.get_ydata().tolist() for line in ax.figure.axes[1].lines]
    assert shares == [[100, 100, 100], [100, 75, 0]]
    assert ax.figure.axes[1].get_xlabel() == "level"
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["ours", r"_own \$x\$", "Proved bound"]


def test_a_band_is_the_confidence_interval_of_the_mean(ax):
    rows = table(POWERS[:1])
    mb.plotting.plot_study(rows, "level", ax=ax)
    corners, draws = ax.collections[0].get_paths()[0].vertices, POWERS[0, 0]
    reach = np.ptp(corners[corners[:, 0] == 0, 1]) / 2 * np.log(10) / 10 * draws.mean()
    assert reach == pytest.approx(stats.t.interval(0.95, 3, 0, stats.sem(draws))[1])


def test_with_no_common_draw_it_says_so():
    powers = POWERS.copy()
    powers[0, 0, :3] = np.nan
    ax = mb.plotting.plot_study(table(powers), ax=Figure().add_axes((0.1, 0.1, 0.8, 0.8)))
    assert "None of the 4 draws" in ax.get_title()
    assert np.isnan([line.get_ydata() for line in ax.lines]).all()


def test_what_cannot_be_drawn_is_refused_by_name(ax):
    mixed = np.concatenate([table(), table()])
    with pytest.raises(ValueError, match="several rows"):
        mb.plotting.plot_study(mixed, ax=ax)
    mixed["n_users"][0] = 8
    for rows, options, message in [
        (mixed, {"x": "level"}, r"table\[table\['n_users'\] == 8\]"),
        (table(), {"x": "snr"}, "Those that vary are: level"),
        (table(), {"y": "margin_db"}, "y must be one of"),
        (table()[:0], {}, "no rows"),
        (POWERS, {}, "read_table"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            mb.plotting.plot_study(rows, ax=ax, **options)


def test_each_cell_is_an_array_of_its_own(ax):
    steering = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians([[30], [-30]])))
    result = mb.solve(mb.MultiCellProblem([steering], [0]), seed=0)
    lines = mb.plotting.plot_beam_patterns(result, ax=ax).lines
    assert [line.get_xdata()[line.get_ydata().argmax()] for line in lines] == [30, -30]
    cells = mb.plotting.plot_power(result, by="cell", ax=Figure().subplots()).collections[0]
    np.testing.assert_allclose(cells.get_array().ravel(), 1 / 16, rtol=1e-5)


def test_antennas_that_are_off_and_the_common_stream_are_marked(ax):
    channels = gaussian(np.random.default_rng(0), 2, 4)
    problem = mb.LayeredProblem(channels, [0, 1], common_snr_db=0, max_active_antennas=3)
    result = mb.solve(problem, seed=0, effort="low")
    grid = mb.plotting.plot_power(result, ax=ax).collections[0].get_array()
    np.testing.assert_array_equal(~grid.mask.ravel(), result.active_antennas[0])
    by_group = mb.plotting.plot_power(result, by="group", ax=Figure().subplots())
    assert [label.get_text() for label in by_group.get_xticklabels()] == ["0", "1", "Common"]


@pytest.mark.parametrize("name", ["plot_schedule", "plot_power", "plot_beam_patterns"])
def test_beams_of_ones_own_go_through_evaluate(name, ax):
    plot, problem = getattr(mb.plotting, name), mb.MultiSlotProblem(np.eye(2))
    assert plot(mb.evaluate(problem, [1, 0]), ax=ax).has_data()
    with pytest.raises(TypeError, match=r"evaluate\(problem, beams\)"):
        plot(np.ones((2, 1)), ax=ax)


@pytest.mark.parametrize(
    ("unit", "shown", "label"),
    [("dBm", 30 + 10 * np.log10(2), "Mean power (dBm)"), ("linear", 2, "Mean power")],
)
def test_the_unit_applies_to_the_mean(ax, unit, shown, label):
    mb.plotting.plot_study(table(), unit=unit, ax=ax)
    assert (ax.lines[0].get_ydata()[0], ax.get_ylabel()) == (pytest.approx(shown), label)
    with pytest.raises(ValueError, match="unit must be"):
        mb.plotting.plot_study(table(), unit="W", ax=ax)


def test_a_cdf_of_the_power_ends_at_the_share_of_feasible_draws(ax):
    rows = table()
    mb.plotting.plot_study(rows[rows["level"] == 5], cdf=True, unit="linear", ax=ax)
    ours, own, bound = (line.get_xydata().T for line in ax.lines)
    np.testing.assert_allclose(own, [[20, 20, 40, 40, 60, 60], np.array([0, 1, 1, 2, 2, 3]) / 4])
    assert (ours[:, -1].tolist(), bound[:, -1].tolist()) == ([1000, 1], [500, 1])
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.figure.axes)) == ("Power", "CDF", 1)
    every = mb.plotting.plot_study(rows, cdf=True, bound=False, ax=Figure().subplots())
    assert [line.get_label() for line in every.lines][::2] == [
        f"ours, level = {level}" for level in (0.0, 5.0, 10.0)
    ]


def test_a_cdf_of_a_margin_begins_at_the_share_of_failures(ax):
    rows = np.empty(4, [*COLUMNS, *FIGURES, ("margin_db", "f8"), ("margin_bound_db", "f8")])
    for draw, margin in enumerate([1, 2, 3, np.nan]):
        rows[draw] = 4, 0, draw, "ours", 1, np.nan, margin, margin
    mb.plotting.plot_study(rows, cdf=True, ax=ax)
    assert ax.lines[0].get_xydata()[[0, -1]].tolist() == [[1, 0.25], [3, 1]]


def test_a_metric_counts_where_the_beams_fail_and_its_entries_are_pooled(ax):
    rows = np.empty(2, [*COLUMNS, *FIGURES, ("SINR", "O")])
    rows[0] = 4, 0, 0, "own", np.nan, 1, np.array([1.0, 3.0])
    rows[1] = 4, 0, 1, "own", np.nan, 1, np.array([2.0, 10.0])
    mb.plotting.plot_study(rows, y="SINR", ax=ax)
    assert (ax.lines[0].get_ydata().tolist(), ax.get_ylabel()) == ([4], "Mean SINR")
    [line] = mb.plotting.plot_study(rows, y="SINR", cdf=True, ax=Figure().subplots()).lines
    assert line.get_xdata()[::2].tolist() == [1, 2, 3, 10]
