"""What was written for the third release, and the results that it stored, keep working."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.cli import main
from mbqcqp.io import load_result, save_result
from tests.compatibility import third_program as program

DATA = Path(__file__).parents[1] / "data"
KINDS = {"ris": mb.RisResult, "hybrid": mb.HybridResult, "margin": mb.MarginResult}


def test_its_program_runs(tmp_path):
    command = [sys.executable, program.__file__]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == "done\n"


@pytest.mark.parametrize("name", [*program.stored_problems(), "command"])
def test_its_results_open_whole_and_verify(name, tmp_path):
    result = load_result(path := DATA / f"result_third_{name}.npz")
    assert isinstance(result, KINDS.get(name.partition("_")[0], mb.Result))
    assert result.verify() and result.verify(program.stored_problems().get(name))
    save_result(result, tmp_path / "again.npz")
    with np.load(path) as stored, np.load(tmp_path / "again.npz") as again:
        assert result.value == pytest.approx(stored["power" if "power" in stored else "margin"])
        for array in set(stored) - {"written_by"}:
            if stored[array].dtype.kind in "fc":
                np.testing.assert_allclose(again[array], stored[array], rtol=1e-12)
            else:
                np.testing.assert_array_equal(again[array], stored[array])
    assert main(["verify", str(path)]) == 0
