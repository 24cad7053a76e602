"""Columns of one's own, and solvers that design or assume other channels."""

import json
from functools import partial

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.studies import Study, read_table

make = partial(mb.MultiGroupProblem, groups=range(3))


def study(**changes):
    return Study(
        **{"n_users": 3, "n_antennas": 4, "n_slots": 1, "n_draws": 2, "problem": make} | changes
    )


def zero_forcing(problem):
    return np.linalg.pinv(problem.channels.conj()).T


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows.jsonl"


def rows(path, **changes):
    study(**changes).run(path)
    return read_table(path)


def test_metrics_measure_results_designs_and_beams_even_if_they_fail(path):
    solvers = {
        "ours": mb.Solver(),
        "hybrid": partial(mb.optimize_hybrid, n_chains=3, effort="low"),
        "weak": lambda problem: zero_forcing(problem) / 10,
        "none": lambda problem: None,
    }
    metrics = {
        "energy (J)": lambda result, seconds_on: result.power * seconds_on,
        "sinr_db": lambda result: result.snr_db,
        "chains": lambda result, design: design and design.analog.shape[-1],
        "same": lambda result, problem, channels: np.array_equal(problem.channels, channels),
        "endless": lambda result: -np.inf,
    }
    table = rows(path, n_draws=1, solvers=solvers, metrics=metrics, parameters={"seconds_on": [2]})
    assert table.dtype.names[-7:] == ("seconds", *metrics, "error")
    assert table["status"][2] == "violated"
    np.testing.assert_allclose(table["energy (J)"][:2], 2 * table["power"][:2])
    np.testing.assert_allclose(np.stack(table["sinr_db"][::2]), [[0] * 3, [-20] * 3], atol=1e-4)
    np.testing.assert_array_equal(table["chains"], [np.nan, 3, np.nan, np.nan])
    np.testing.assert_array_equal(table["same"], [1, 1, 1, np.nan])
    assert table["endless"][0] == -np.inf and table["sinr_db"][3].size == 0


def test_a_metric_that_fails_costs_its_own_entry(path, caplog):
    metrics = {"slip": lambda r: r.powr, "beam": lambda r: r.beamformers, "twice": lambda r: 2}
    [row] = rows(path, n_draws=1, metrics=metrics)
    assert (row["status"], row["twice"]) == ("optimal", 2) and np.isnan(row["slip"])
    assert "metrics['slip'] failed. AttributeError" in caplog.text
    assert "metrics['beam'] failed. TypeError: It must return real numbers" in row["error"]


def test_a_study_with_metrics_resumes_and_is_told_from_one_with_others(path):
    whole = rows(path, metrics={"m": lambda result: result.power * 2})["m"]
    assert json.loads(path.read_text().splitlines()[0])["version"] == 3
    path.write_bytes(path.read_bytes()[:-9])
    assert (rows(path, metrics={"m": lambda result: result.power * 2})["m"] == whole).all()
    for other in ({"m": lambda result: result.power * 3}, {"n": lambda result: 1}, None):
        with pytest.raises(ValueError, match=r"another study.*metrics"):
            rows(path, metrics=other)
    path.write_text(path.read_text().replace('"metrics.m": ', '"metrics.m": "much", "x": ', 1))
    with pytest.raises(ValueError, match="Line 2 of"):
        read_table(path)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [([len], "map names"), ({"peak": 3}, "map names"), ({"power": len}, "another name")],
)
def test_bad_metrics_fail_at_construction(metrics, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(metrics=metrics)


def test_a_solver_says_whether_it_designed_the_channels_or_only_assumed_them(path):
    def on_stronger(problem, power_budget, form):
        own = make(10 * problem.channels)
        fair = mb.maximize_margin(own, power_budget=power_budget, seed=0)
        return [(own, fair), (own, fair.beamformers), fair.beamformers, fair][form]

    solvers = {str(form): partial(on_stronger, form=form) for form in range(4)}
    pair, pair_of_beams, beams, bare = rows(
        path, n_draws=1, solvers=solvers, parameters={"power_budget": [10]}
    )
    channels = study().instance(3, 4, 1, 0).channels
    fair = mb.maximize_margin(make(10 * channels), power_budget=10, seed=0)
    assert pair["margin_db"] == pytest.approx(10 * np.log10(fair.margin))
    assert pair_of_beams["margin_db"] == pytest.approx(pair["margin_db"])
    assert beams["margin_db"] == bare["margin_db"] < pair["margin_db"] - 19
    assert [row["error"] for row in (pair, pair_of_beams, beams)] == [""] * 3
    assert "return the pair" in bare["error"]


def test_tensors_of_one_number_stand_in_their_column(path):
    class Tensor:
        shape = ()

        def __init__(self, number):
            self.tolist = lambda: number

        def __array__(self, dtype=None, copy=None):
            return np.array(self.tolist())

    table = rows(path, n_draws=1, parameters={"antenna_limit": [Tensor(50.0), Tensor(60.0)]})
    assert table["antenna_limit"].tolist() == [50, 60] and not any(table["error"])
