"""One size in a process of its own, since a peak of memory cannot be reset. Needs Linux."""

import json
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import attrs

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
    "mimo": lambda m, r, n: mb.MultiUserMimoProblem(draw(m * r, n, 0).reshape(m, r, n)),
}
# For the sum rate. The sizes are users by antennas.
RATES = {
    "Unicast, 256 x 64": (lambda: grouped(draw(256, 64, 0), 256), mb.SumRate(1000)),
    "3 groups, 24 x 16": (lambda: grouped(draw(24, 16, 0), 3), mb.SumRate(100)),
    "6 groups, 48 x 32": (lambda: grouped(draw(48, 32, 0), 6), mb.SumRate(100)),
    "19 cells with limits, 76 x 152": (
        lambda: attrs.evolve(cells(19, 8, 4), cell_power_limit=100),
        mb.SumRate(),
    ),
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
    usual = mb.SumRate(100) if model == "mimo" else mb.LeastPower()
    make, objective = RATES.get(model) or (MODELS[model], usual)
    solve = partial(mb.solve, problem := make(*size), objective=objective, seed=0)
    solve()  # It loads the kernels.
    seconds, result = once(solve)
    if seconds < _LONG:
        seconds = race({}, {"": solve})[""].seconds
    if not result.verify(problem):
        raise AssertionError("A result did not verify.")
    return [seconds, peak_bytes(os.getpid()) / 2**30, result.ratio]


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], *map(int, sys.argv[2:]))))
