"""When kernels load, what that does to the clock, and what other releases of Numba do."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._kernels.compiling import kernel, kernels
from mbqcqp._support import clock
from mbqcqp.io import save_result
from tests.oracles import gaussian

ROOT = Path(__file__).parents[2]

RELAXATION = """
import json
import mbqcqp as mb
import numpy as np

channels = np.random.default_rng(0).standard_normal((15, 8, 2)) @ [1, 1j]
relaxed = mb.StructuredRelaxation().solve(mb.TwoSlotProblem(channels))
print(json.dumps([relaxed.lower_bound, *relaxed.multipliers.ravel()]))
"""

UNKNOWN_RELEASE = """
import numba
numba.__version__ = "0.999.0"
from mbqcqp._kernels.compiling import internals
for name in ("OPTIONS", "fingerprinter", "unbuilt_part", "to_bytes", "from_bytes"):
    delattr(internals, name)
"""

FORK_WHILE_COMPILING = """
import os, signal, threading, time
import numba.core.event
import numpy as np
from mbqcqp._kernels.compiling import kernel
from mbqcqp._support import clock

is_compiling = threading.Event()

class Slow(numba.core.event.Listener):
    def on_start(self, event):
        if not is_compiling.is_set():
            is_compiling.set()
            time.sleep(0.3)

    def on_end(self, event):
        pass

@kernel
def doubled(x):
    return 2 * x[0]

numba.core.event.register("numba:compile", Slow())
threading.Thread(target=doubled, args=(np.ones(1),)).start()
is_compiling.wait()
if os.fork() == 0:
    signal.alarm(60)
    value, before = doubled(np.array([21])), clock.now()
    time.sleep(0.01)
    print(value, clock.now() > before, flush=True)
    os._exit(0)
os.wait()
"""


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_compiling_does_not_count_against_a_time_limit(monkeypatch):
    problem = mb.TwoSlotProblem(gaussian(np.random.default_rng(0), 15, 4))
    unhurried, time = mb.solve(problem, seed=0), SimpleNamespace(now=0.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: time.now))
    monkeypatch.setattr(clock, "_state", (0.0, None))
    loaded = {}
    for name in [name for name in sys.modules if name.startswith("mbqcqp._kernels.")]:
        for one in vars(sys.modules[name]).values():
            if isinstance(one, kernel) and one._function not in loaded:
                loaded[one._function] = one._by_signature
                monkeypatch.setattr(one, "_by_signature", {})
                monkeypatch.setattr(one, "_by_key", {})

    def slow_load(function, examples):
        time.now += 1000
        return loaded[function][kernels.describe(examples)]

    monkeypatch.setattr(kernels, "_load", slow_load)
    result = mb.solve(problem, seed=0, time_limit=100)
    assert time.now >= 2000
    assert (result.status, result.power) == (mb.Status.FINISHED, unhurried.power)

    def slow_callback(_):
        time.now += 1000

    late = mb.Solver(time_limit=100).solve(problem, seed=0, callback=slow_callback)
    assert late.status is mb.Status.TIME_LIMIT


def test_numbas_public_interface_alone_gives_the_same_results_and_keeps_them(
    capsys, monkeypatch, tmp_path
):
    exec(RELAXATION, {})
    expected = json.loads(capsys.readouterr().out)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first, second = (run(UNKNOWN_RELEASE + RELAXATION) for _ in range(2))
    assert json.loads(first.stdout) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert (second.stdout, second.stderr) == (first.stdout, "") and "compiling" in first.stderr
    (folder,) = tmp_path.iterdir()
    assert folder.name.startswith("mbqcqp-") and list(folder.rglob("*.nbc"))


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        kernel(lambda x: x[0])(np.ones(1))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_that_is_forked_while_a_thread_compiles_can_compile_and_tell_the_time():
    assert run(FORK_WHILE_COMPILING).stdout.split() == ["42", "True"]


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
