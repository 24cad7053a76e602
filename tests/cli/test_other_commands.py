"""verify, inspect, help and the version."""

import pathlib

import numpy as np
import pytest
import scipy.io

import mbqcqp as mb
from mbqcqp import studies

DATA = pathlib.Path(__file__).parents[1] / "data"


def edit(name, **changes):
    with np.load(DATA / f"result_v1_{name}.npz") as file:
        arrays = dict(file)
    np.savez("edited.npz", **arrays | {key: change(arrays) for key, change in changes.items()})


def test_verify_checks_every_file_and_fails_if_any_does(run):
    good = [str(DATA / f"result_v1_{name}.npz") for name in ("plain", "limits", "exact")]
    assert run(["verify", *good]).out.count("Verified") == 3
    edit("plain", lower_bound=lambda arrays: arrays["power"])
    outcome = run(["verify", "edited.npz", *good, "--json"], 1)
    assert "edited.npz: The stored proof does not prove" in outcome.err
    assert outcome.json()["verified"] is False
    assert [entry["verified"] for entry in outcome.json()["files"]] == [False, True, True, True]


@pytest.mark.parametrize(
    ("name", "key", "factor"),
    [
        ("plain", "beamformers", 0.99),
        ("plain", "power", 0.99),
        ("limits", "lower_bound", 1.000001),
        ("limits", "multipliers", 1.01),
        ("exact", "tree_lemma_bounds", 1.01),
        ("exact", "format_version", 2),
    ],
)
def test_verify_refuses_an_edited_file(run, name, key, factor):
    edit(name, **{key: lambda arrays: factor * arrays[key]})
    assert run("verify edited.npz", 1).out == ""


def test_verify_reports_nothing_that_it_cannot_check(run):
    edit("plain")
    honest = run("verify edited.npz").out, run("verify edited.npz --json").out
    edit("plain", status=lambda _: "optimal", accuracy=lambda _: 0.0, ratio=lambda _: 1.0)
    assert (run("verify edited.npz").out, run("verify edited.npz --json").out) == honest


def test_inspect(run):
    scipy.io.savemat("run.mat", {"data": {"H": np.ones((4, 6), complex)}})
    assert "'data.H' (4, 6) complex128" in run("inspect run.mat").out
    [variable] = run("inspect run.mat --json").json()["variables"]
    assert (variable["name"], variable["shape"]) == ("data.H", [4, 6])


def test_version_and_help(run):
    assert run("--version").out == f"mbqcqp {mb.__version__}\n"
    assert run([], 2).out == run("--help").out
    assert "--noise-dbm" in run("solve --help").out


def test_reproduce_passes_its_options_on_and_prints_the_tables(run, monkeypatch):
    def reproduce(folder, **options):
        pathlib.Path("table.rst").write_text(f"{folder} {options}")
        return [pathlib.Path("table.rst"), pathlib.Path("figure.png")]

    monkeypatch.setattr(studies, "reproduce", reproduce)
    out = run("reproduce --quick --seed 3").out
    assert "reproduction {'quick': True, 'seed': 3, 'n_jobs': 1}" in out
    assert "table.rst, figure.png" in out


def test_reproduce_refuses_a_folder_that_it_cannot_use(run):
    pathlib.Path("taken").touch()
    pathlib.Path("table3.csv").write_text("mine")
    assert "taken" in run("reproduce taken", 1).err
    assert "table3.csv exists" in run("reproduce .", 1).err
    assert pathlib.Path("table3.csv").read_text() == "mine"
