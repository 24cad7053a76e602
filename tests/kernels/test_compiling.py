"""When kernels load, where they are kept, and what that does to the clock."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._kernels import compiling
from mbqcqp._kernels.annealing import anneal
from mbqcqp._kernels.polish import descent
from mbqcqp._kernels.relaxation import interior
from mbqcqp._support import clock
from mbqcqp.io import save_result
from tests.oracles import gaussian

TINY = """
import numba.core.event
import numpy as np
from mbqcqp._kernels.compiling import kernel

@kernel
def doubled(x):
    return 2 * x[0]

with numba.core.event.install_recorder("numba:compile") as record:
    assert doubled(np.array([21.0])) == 42
print("compiled" if record.buffer else "loaded")
"""


def test_compiling_does_not_count_against_a_time_limit(monkeypatch):
    problem = mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 15, 4))
    unhurried, time = mb.solve(problem, seed=0), SimpleNamespace(now=0.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: time.now))
    monkeypatch.setattr(clock, "_state", (0.0, None))
    loaded = {}
    for module in (anneal, descent, interior):
        for kernel in vars(module).values():
            if isinstance(kernel, compiling.kernel) and kernel._function not in loaded:
                loaded[kernel._function] = kernel._compiled
                monkeypatch.setattr(kernel, "_compiled", {})

    def slow_load(function, variant, _):
        time.now += 1000
        return loaded[function][np.dtype(variant)]

    monkeypatch.setattr(compiling, "_load", slow_load)
    result = mb.solve(problem, seed=0, time_limit=100)
    assert time.now >= 2000
    assert (result.status, result.power) == (mb.Status.FINISHED, unhurried.power)

    def slow_callback(_):
        time.now += 1000

    late = mb.Solver(time_limit=100).solve(problem, seed=0, callback=slow_callback)
    assert late.status is mb.Status.TIME_LIMIT


@pytest.fixture
def start(tmp_path):
    """Starts the tiny kernel from a copy of the package in which nothing can be kept."""
    site, skipped = tmp_path / "site", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mb.__file__).parent, site / "mbqcqp", ignore=skipped)
    (site / "tiny.py").write_text(TINY)
    # Permissions do not stop an administrator, but a file in a folder's place does.
    for folder in (site, site / "mbqcqp" / "_kernels"):
        (folder / "__pycache__").touch()
    home = {name: str(tmp_path / "home") for name in ("HOME", "XDG_CACHE_HOME")}
    environment = os.environ | home | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return lambda: subprocess.Popen([sys.executable, "tiny.py"], cwd=site, env=environment, **pipes)


def outcome(process):
    printed, said = process.communicate()
    assert process.returncode == 0, said
    return printed.strip(), said.splitlines()


@pytest.mark.skipif(sys.platform == "win32", reason="the home folder cannot be moved")
def test_processes_share_a_cache_outside_a_read_only_install(start, tmp_path):
    outcomes = [outcome(process) for process in [start() for _ in range(3)]]
    assert any(how == "compiled" and len(said) == 1 for how, said in outcomes)
    assert outcome(start()) == ("loaded", [])
    (entry,) = (tmp_path / "home").rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert outcome(start())[0] == "compiled"


@pytest.mark.skipif(sys.platform == "win32", reason="the home folder cannot be moved")
def test_with_no_place_for_a_cache_it_compiles_and_names_the_remedy(start, tmp_path):
    (tmp_path / "home").touch()
    how, (line,) = outcome(start())
    assert how == "compiled"
    assert "NUMBA_CACHE_DIR" in line


def test_importing_and_verifying_do_not_load_numba(tmp_path):
    channels = gaussian(np.random.default_rng(0), 6, 3)
    problems = mb.TwoSlotProblem(channels), mb.MultiGroupProblem(channels, np.arange(6) % 3, 2)
    paths = [tmp_path / "phases.npz", tmp_path / "schedules.npz"]
    for problem, path in zip(problems, paths):
        save_result(mb.ExactSolver().solve(problem, seed=0), path)
    script = (
        "import sys, mbqcqp as mb; mb.Solver();"
        "assert all(mb.io.load_result(path).verify() for path in sys.argv[1:]);"
        "print(*{'numba', 'llvmlite'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, *paths], text=True).strip() == ""
