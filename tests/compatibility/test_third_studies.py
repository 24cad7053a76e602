"""The studies that the third release stored open, resume, and are told from others."""

import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest

from mbqcqp.studies import read_table
from tests.compatibility.third_studies import stored_studies, zero_forcing

DATA = Path(__file__).parents[1] / "data"

# A study warns that another version began it.
pytestmark = pytest.mark.filterwarnings("ignore:.*version:UserWarning")


def copied(name, folder):
    return Path(shutil.copy(DATA / f"study_third_{name}.jsonl", folder))


def test_the_finished_one_is_left_as_it_is(tmp_path):
    path = copied("finished", tmp_path)
    before = path.read_bytes()
    stored_studies()["finished"].run(path)
    assert path.read_bytes() == before
    assert read_table(path)["power"] == pytest.approx([0.7687057] * 4 + [0.7070231] * 4)


def test_the_unfinished_one_resumes_to_the_table_of_a_new_run(tmp_path):
    study, path = stored_studies()["unfinished"], copied("unfinished", tmp_path)
    before = read_table(path)
    study.run(path)
    study.run(tmp_path / "new.jsonl")
    after, new = read_table(path), read_table(tmp_path / "new.jsonl")
    assert (len(before), len(after)) == (7, 12)
    assert after.dtype.names == before.dtype.names
    kept = ["snr_db", "draw", "solver", "seed", "power", "seconds"]
    assert set(before[kept].tolist()) <= set(after[kept].tolist())
    for name in ("power", "lower_bound", "margin_db", "margin_bound_db"):
        np.testing.assert_allclose(after[name], new[name], rtol=1e-4)


def test_an_edited_function_is_still_noticed(tmp_path):
    def edited(problem):
        return 2 * zero_forcing(problem)

    edited.__name__ = "zero_forcing"
    study = stored_studies()["unfinished"]
    other = attrs.evolve(study, solvers={**study.solvers, "zero-forcing": edited})
    with pytest.raises(ValueError, match=r"code\.zero-forcing"):
        other.run(copied("unfinished", tmp_path))
