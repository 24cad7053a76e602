"""One size in a process of its own, since a peak of memory cannot be reset. Needs Linux."""

import json
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import mbqcqp as mb
from benchmarks.instances import cells, draw, grouped
from benchmarks.measuring import once, race
from benchmarks.reporting import ROOT

# A solve that takes longer is timed once.
_LONG = 2.0
MODELS = {
    "plain": lambda m, n, n_slots: mb.MultiSlotProblem(draw(m, n, 0), n_slots),
    "groups": lambda m, n, n_groups: grouped(draw(m, n, 0), n_groups),
    "phases": lambda m, n: mb.MultiSlotProblem(draw(m, n, 0), phase_only=True),
    "cells": cells,
}


def peak_bytes(process: int) -> int:
    status = Path(f"/proc/{process}/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def in_fresh_process(model: str, *size: int) -> list[float]:
    """The seconds of a solve on one thread, the peak GiB of its process, and its ratio."""
    line = [sys.executable, "-m", "benchmarks.footprint", model, *map(str, size)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(line, cwd=ROOT, env=environment))


def _measure(model: str, *size: int) -> list[float]:
    problem = MODELS[model](*size)
    solve = partial(mb.solve, problem, seed=0)
    solve()  # It loads the kernels.
    seconds, result = once(solve)
    if seconds < _LONG:
        seconds = race({}, {"": solve})[""].seconds
    if not result.verify(problem):
        raise AssertionError("A result did not verify.")
    return [seconds, peak_bytes(os.getpid()) / 2**30, result.ratio]


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], *map(int, sys.argv[2:]))))
