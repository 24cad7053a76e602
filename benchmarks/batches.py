"""Two workers against one, and a study's memory as it grows tenfold. Needs Linux.

Run ``python -m benchmarks.batches``. It writes docs/_generated/batches.rst, and exits with 1 if a
target is missed.
"""

import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
from joblib.externals.loky import get_reusable_executor

import mbqcqp as mb
from benchmarks.footprint import peak_bytes
from benchmarks.reporting import ROOT, duration, machine, paragraph, table
from benchmarks.running import Part, Run, main
from mbqcqp.studies import Rayleigh, Study

LEAST_SPEEDUP = 1.4
# The size of batch that the target is for, and a smaller one, on which the workers' start weighs.
LARGE_BATCH, SMALL_BATCH = 10_000, 1000
# A shared machine's speed drifts, so one and two workers take turns this many times.
ROUNDS = 3
# What counts as flat.
MOST_GROWTH = 1.1


def time_batch(n_problems: int, rounds: int) -> tuple[float, float, bool]:
    """Seconds on one worker and on two, their start included, and whether the beams agree."""
    rng = np.random.default_rng(0)
    problems = [mb.TwoSlotProblem(Rayleigh().draw(15, 8, seed=rng)) for _ in range(n_problems)]
    mb.solve_many(problems[:2], seed=0)  # so that first calls do not slow the baseline
    seconds: dict[int, list[float]] = {1: [], 2: []}
    beams = {}
    for n_jobs in (1, 2) * rounds:
        started = time.perf_counter()
        results = mb.solve_many(problems, seed=0, n_jobs=n_jobs)
        seconds[n_jobs].append(time.perf_counter() - started)
        beams[n_jobs] = [result.beamformers for result in results]
        del results  # so that freeing them is not timed with the next round
        get_reusable_executor(reuse=True).shutdown(wait=True)  # so that each round starts them
    one, two = map(statistics.median, seconds.values())
    return one, two, np.array_equal(*beams.values())


def print_study_memory(n_rows: int) -> None:
    """The peak megabytes of the main process and of the larger worker."""
    solvers = {"quick": mb.Solver(rounder=mb.GaussianRounder(n_samples=100))}
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"n_users": 15, "n_antennas": 8, "solvers": solvers}
        Study(n_draws=4, **sizes).run(f"{folder}/imports.jsonl", n_jobs=2)
        Study(n_draws=n_rows, **sizes).run(f"{folder}/rows.jsonl", n_jobs=2)
    workers = max(peak_bytes(child.pid) for child in multiprocessing.active_children())
    print(peak_bytes(os.getpid()) / 1e6, workers / 1e6)


def study_memory(n_rows: int) -> list[float]:
    """In a new process, since a peak cannot be reset."""
    code = f"from benchmarks.batches import print_study_memory; print_study_memory({n_rows})"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    return [float(word) for word in output.split()]


def workers(run: Run) -> str:
    """Two workers against one, and a study's memory."""
    rows, rounds = [], len(run.draws(ROUNDS))
    for n_problems in [100] if run.quick else [SMALL_BATCH, LARGE_BATCH]:
        one, two, identical = time_batch(n_problems, rounds)
        run.require("Their beams equal one worker's, bit for bit", identical)
        rows.append([f"{n_problems:,}", duration(one), duration(two), f"{one / two:.2f}x"])
    run.at_least(f"Two workers on {n_problems:,} problems", one / two, LEAST_SPEEDUP, "{:.2f}x")
    few = 20 if run.quick else 800
    small, large = study_memory(few), study_memory(10 * few)
    growth = max(after / before for before, after in zip(small, large))
    run.at_most("Growth of a process with ten times the rows", growth, MOST_GROWTH, "{:.2f}x")
    text = (
        "The problems have 15 users, 8 antennas and 2 slots, and the times include starting the "
        f"workers. As a study on two workers grows from {few:,} to {10 * few:,} rows, the peak "
        f"memory of its largest process goes from {max(small):.0f} to {max(large):.0f} MB."
    )
    header = ["Problems", "One worker", "Two workers", "Gain"]
    return table(header, rows) + paragraph(text) + machine("batches", "joblib", cores=2)


if __name__ == "__main__":
    sys.exit(main(__doc__, {"workers": Part(workers, "batches", threads=None)}))
