"""Two workers against one, and a study's memory as it grows tenfold. Needs Linux.

Run ``python -m benchmarks.batches``. It writes docs/_generated/batches.rst, and exits with 1 if a
target is missed.
"""

import argparse
import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from joblib.externals.loky import get_reusable_executor

import mbqcqp as mb
from benchmarks.reporting import ROOT, machine
from mbqcqp.studies import Rayleigh, Study

LEAST_SPEEDUP = 1.6
# A shared machine's speed drifts, so one and two workers take turns this many times.
ROUNDS = 5
# What counts as flat.
MOST_GROWTH = 1.1


def time_batch(n_problems: int) -> tuple[float, float, bool]:
    """Seconds on one worker and on two, their start included, and whether the beams agree."""
    rng = np.random.default_rng(0)
    problems = [mb.TwoSlotProblem(Rayleigh().draw(15, 8, seed=rng)) for _ in range(n_problems)]
    mb.solve_many(problems[:2], seed=0)  # so that first calls do not slow the baseline
    seconds: dict[int, list[float]] = {1: [], 2: []}
    beams = {}
    for n_jobs in (1, 2) * ROUNDS:
        started = time.perf_counter()
        results = mb.solve_many(problems, seed=0, n_jobs=n_jobs)
        seconds[n_jobs].append(time.perf_counter() - started)
        beams[n_jobs] = [result.beamformers for result in results]
        get_reusable_executor(reuse=True).shutdown(wait=True)  # so that each round starts them
    one, two = map(statistics.median, seconds.values())
    return one, two, np.array_equal(*beams.values())


def peak_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6


def print_study_memory(n_rows: int) -> None:
    """Peaks of the main process, of the larger worker, and of what the run itself allocates."""
    solvers = {"quick": mb.Solver(rounder=mb.GaussianRounder(n_samples=100))}
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"n_users": 15, "n_antennas": 8, "solvers": solvers}
        Study(n_draws=4, **sizes).run(f"{folder}/imports.jsonl", n_jobs=2)
        tracemalloc.start()
        Study(n_draws=n_rows, **sizes).run(f"{folder}/rows.jsonl", n_jobs=2)
    workers = max(peak_megabytes(child.pid) for child in multiprocessing.active_children())
    print(peak_megabytes(os.getpid()), workers, tracemalloc.get_traced_memory()[1] / 1e6)


def study_memory(n_rows: int) -> list[float]:
    """In a new process, since a peak cannot be reset."""
    code = f"from benchmarks.batches import print_study_memory; print_study_memory({n_rows})"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    return [float(word) for word in output.split()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=800, help="of the smaller study")
    parser.add_argument("--output", type=Path, default=ROOT / "docs/_generated/batches.rst")
    options = parser.parse_args()

    small, large = study_memory(options.rows), study_memory(10 * options.rows)
    one, two, identical = time_batch(options.problems)
    growth = [after / before for before, after in zip(small, large)]
    fast, flat = one / two >= LEAST_SPEEDUP, max(growth[:2]) <= MOST_GROWTH
    names = ("Main process", "Larger worker", "Allocated by the run, in the main process")
    memory = "\n".join(
        f'   "{name}", {before:.1f}, {after:.1f}, {factor:.2f}'
        for name, before, after, factor in zip(names, small, large, growth)
    )
    text = f"""\
.. csv-table:: {options.problems:,} problems with 15 users, 8 antennas and 2 slots, default solver
   :header-rows: 1

   "Workers", "Time (s)", "Speed-up"
   1, {one:.1f}, 1.00
   2, {two:.1f}, {one / two:.2f}

Each time is the median of {ROUNDS} alternating runs, and includes starting the workers.
The target of {LEAST_SPEEDUP} is \
{"met" if fast else "missed"}, and the beams are
{"identical" if identical else "NOT identical"}, bit for bit.

.. csv-table:: Peak memory of a study on two workers (MB)
   :header-rows: 1

   "", "{options.rows:,} rows", "{10 * options.rows:,} rows", "Growth"
{memory}

The target, that no process grows by more than {MOST_GROWTH - 1:.0%}, is \
{"met" if flat else "missed"}.

{machine("batches", "joblib")}"""
    options.output.write_text(text)
    print(text)
    return 0 if fast and flat and identical else 1


if __name__ == "__main__":
    sys.exit(main())
