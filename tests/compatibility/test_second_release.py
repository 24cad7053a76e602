"""What was written for the second release, and what that release stored, keeps working."""

import runpy
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.cli import main
from mbqcqp.io import load_result, save_result
from mbqcqp.studies import read_table

PROGRAM = str(Path(__file__).with_name("second_program.py"))
DATA = Path(__file__).parents[1] / "data"
RESULTS = """wideband mimo phase_only floors equality exact_complex exact_schedules margin_groups
    margin_phases"""

# A study may warn that another version began it.
pytestmark = pytest.mark.filterwarnings("ignore:.*version:UserWarning")


@pytest.fixture(scope="module")
def program():
    return runpy.run_path(PROGRAM)


def copied(name, folder):
    return Path(shutil.copy(DATA / f"study_second_{name}.jsonl", folder))


def test_its_program_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(PROGRAM, run_name="__main__")
    assert capsys.readouterr().out == "done\n"


@pytest.mark.parametrize("name", RESULTS.split())
def test_its_results_open_and_verify(program, name, tmp_path):
    path, problem = DATA / f"result_second_{name}.npz", program["stored_problems"]()[name]
    result = load_result(path)
    assert result.verify() and result.verify(problem)
    is_margin = name.startswith("margin")
    assert isinstance(result, mb.MarginResult if is_margin else mb.Result)
    assert is_margin or isinstance(result.certificate, mb.ExactCertificate) == ("exact" in name)
    with np.load(path) as stored:
        np.testing.assert_array_equal(result.beamformers, stored["beamformers"])
        for figure in ("margin", "upper_bound") if is_margin else ("power", "lower_bound"):
            assert getattr(result, figure) == pytest.approx(stored[figure], rel=1e-12)
    save_result(result, tmp_path / "again.npz")
    assert main(["verify", str(path), str(tmp_path / "again.npz")]) == 0


@pytest.mark.parametrize(
    ("name", "n_before", "n_after"), [("finished", 8, 8), ("unfinished", 5, 12)]
)
def test_its_studies_resume(program, tmp_path, name, n_before, n_after):
    study, path = program["stored_studies"]()[name], copied(name, tmp_path)
    before = read_table(path)
    study.run(path)
    after = read_table(path)
    assert (len(before), len(after)) == (n_before, n_after)
    assert not any(after["error"])
    kept = ["n_users", "n_antennas", "n_slots", "draw", "solver", "seed", "power", "seconds"]
    assert set(before[kept].tolist()) <= set(after[kept].tolist())
    # Old and new rows are of the same channels only if they prove the same bounds.
    for row in after[after["n_slots"] == 1]:
        problem = study.instance(row["n_users"], row["n_antennas"], 1, row["draw"])
        bound = mb.StructuredRelaxation().solve(problem).lower_bound
        assert row["solver"] == "exact" or row["lower_bound"] == pytest.approx(bound, rel=1e-3)


def test_its_study_is_still_told_from_another(program, tmp_path):
    study = program["stored_studies"]()["unfinished"]
    with pytest.raises(ValueError, match="seed is 4 in the file"):
        attrs.evolve(study, seed=5).run(copied("unfinished", tmp_path))
