import csv
import importlib.util
import shutil

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.exact import ExactSolver
from mbqcqp.studies import read_table, reproduce
from mbqcqp.studies._reproduction import _experiment, _report

TINY = _experiment.Plan(
    n_draws=2,
    n_exact={"real": (2, 1, 1), "complex": (2, 1, 1)},
    exact=ExactSolver(gap=0.05, time_limit=0.3),
)


@pytest.fixture(scope="module", autouse=True)
def tiny_quick_mode():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_experiment, "QUICK", TINY)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    pytest.importorskip("matplotlib")
    folder = tmp_path_factory.mktemp("paper")
    paths = reproduce(folder, quick=True)
    assert {*paths, folder / "rows"} == set(folder.iterdir())
    return folder


def cells(folder, number):
    with open(folder / f"table{number}.csv") as file:
        return [{name: float(text) for name, text in row.items()} for row in csv.DictReader(file)]


def test_the_full_plan_is_the_papers():
    for field in ("real", "complex"):
        study = _experiment._studies(_experiment.FULL, field, 0)[field]
        assert (study.n_users, study.n_antennas, study.n_slots) == ((5, 10, 15), (4, 6, 8), (2,))
        assert study.n_draws == 300
        assert study.solvers["paper"] == mb.Solver(
            relaxation=mb.PicosSDPRelaxation(), rounder=mb.GaussianRounder(n_samples=1000)
        )
        assert study.instance(5, 4, 2, 0).formulate().is_complex == (field == "complex")


@pytest.mark.parametrize(("number", "field"), [(3, "real"), (4, "complex")])
def test_tables_follow_from_the_rows(folder, number, field):
    rows = read_table(folder / "rows" / f"{field}.jsonl")
    ours, default = rows["ratio"].reshape(9, 2, 2).transpose(2, 0, 1)
    table, text = cells(folder, number), (folder / f"table{number}.rst").read_text()
    np.testing.assert_allclose([cell["ours_mean"] for cell in table], ours.mean(1), rtol=1e-6)
    np.testing.assert_allclose([cell["default_max"] for cell in table], default.max(1), rtol=1e-6)
    assert all(f"{mean:.4f}" in text for mean in ours.mean(1))
    for cell in table:
        assert 1 - 1e-6 <= cell["optimum_mean_at_least"] <= cell["optimum_mean_at_most"] + 1e-6
    for cell in table[:3]:  # where the exact solver had every draw
        assert cell["optimum_mean_at_least"] <= min(cell["ours_mean"], cell["default_mean"]) + 1e-6


def test_open_and_failed_draws_are_reported_as_such(folder):
    names = ("real", "real-exact-5", "real-exact-10", "real-exact-15")
    table = np.concatenate([read_table(folder / "rows" / f"{name}.jsonl") for name in names])
    first, second = np.flatnonzero(table["solver"] == "exact")[:2]
    table["status"][[first, second]] = "time_limit", "optimal"
    table["ratio"][first] = 1.25
    table["power"][0] = table["ratio"][0] = np.nan
    summary = _report.summarise("real", table)
    assert (summary[0].n_closed, summary[0].n_exact, summary[0].largest_gap) == (1, 2, 0.25)
    assert summary[0].ours_mean == table["ratio"][2]
    assert "1 failed" in _report.about({"real": table}, {"real": summary}, TINY.exact, 0)


def test_it_resumes_and_needs_no_matplotlib_for_the_tables(folder, tmp_path, monkeypatch, caplog):
    shutil.copytree(folder / "rows", tmp_path / "rows")
    rows = tmp_path / "rows" / "complex.jsonl"
    rows.write_bytes(rows.read_bytes()[:-700])
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *a: None if name == "matplotlib" else find(name, *a),
    )
    assert {path.suffix for path in reproduce(tmp_path, quick=True)} == {".rst", ".csv"}
    assert "need Matplotlib" in caplog.text
    assert cells(tmp_path, 4) == cells(folder, 4)


@pytest.mark.parametrize("options", [{"quick": False}, {"quick": True, "seed": 1}])
def test_another_run_does_not_mix_in(folder, options):
    with pytest.raises(ValueError, match="another study"):
        reproduce(folder, **options)


def test_somebody_elses_table_is_not_replaced(tmp_path):
    (tmp_path / "table3.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"table3\.csv"):
        reproduce(tmp_path, quick=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
