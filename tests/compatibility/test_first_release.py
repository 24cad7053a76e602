"""What was written for release 0.1.0, and what that release stored, keeps working."""

import runpy
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.studies import read_table

PROGRAM = str(Path(__file__).with_name("program.py"))
UNFINISHED = Path(__file__).parents[1] / "data" / "study_v1_unfinished.jsonl"


@pytest.fixture
def study():
    return runpy.run_path(PROGRAM)["stored_study"]()


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(UNFINISHED, tmp_path))


def test_its_program_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(PROGRAM, run_name="__main__")
    assert capsys.readouterr().out == "done\n"


def test_its_study_resumes(study, path):
    before = read_table(path)
    with pytest.warns(UserWarning, match="version 0.1.0"):
        study.run(path)
    after = read_table(path, versions=True)
    assert sorted(after["version"]) == ["0.1.0"] * 10 + [mb.__version__] * 6
    assert (len(before), len(after)) == (10, 16)
    assert path.read_bytes().startswith(UNFINISHED.read_bytes().rpartition(b"\n")[0])
    assert not any(after["error"][after["solver"] != "exact"])
    # Old and new rows are of the same channels only if they prove the same bounds.
    for row in after[np.isin(after["solver"], ["default", "paper"])]:
        problem = study.instance(row["n_users"], row["n_antennas"], row["n_slots"], row["draw"])
        bound = mb.StructuredRelaxation().solve(problem).lower_bound
        assert row["lower_bound"] == pytest.approx(bound, rel=1e-3)


def test_its_study_is_still_told_from_another(study, path):
    solvers = study.solvers | {"default": mb.Solver(time_limit=5)}
    with pytest.raises(ValueError, match=r"solvers\.default\.time_limit is None in the file"):
        attrs.evolve(study, solvers=solvers).run(path)
