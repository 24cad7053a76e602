"""A whole solve beside the method that was made for its one case."""

from collections.abc import Callable
from functools import partial

import numpy as np

import mbqcqp as mb
from benchmarks import textbook
from benchmarks.instances import draw, grouped
from benchmarks.measuring import medians, race
from benchmarks.reporting import duration, excess, table
from benchmarks.running import Run

TARGET = BUDGET = 10.0
# Ours and theirs. Each gives a power, or the reciprocal of an SINR.
Pair = tuple[Callable[[], float], Callable[[], float]]


def _power(problem: mb.Problem) -> float:
    return mb.solve(problem, seed=0).power


def _unicast(h: np.ndarray) -> Pair:
    return partial(_power, grouped(h, len(h))), partial(textbook.duality, h, TARGET)


def _max_min(h: np.ndarray) -> Pair:
    fair = partial(mb.maximize_margin, grouped(h, len(h), 0), power_budget=BUDGET, seed=0)
    return lambda: 1 / fair().margin, lambda: 1 / textbook.balancing(h, BUDGET)


def _groups(h: np.ndarray) -> Pair:
    problem = grouped(h, 4)
    return partial(_power, problem), partial(textbook.in_optimal_span, h, problem.groups, TARGET)


def _phases(h: np.ndarray) -> Pair:
    problem = mb.MultiSlotProblem(h, phase_only=True)
    return partial(_power, problem), partial(textbook.co_phasing, h[0])


# The problem, their method, the pair, and the users and antennas.
CASES = [
    ("Unicast", "Uplink-downlink duality", _unicast, (8, 16)),
    ("Unicast", "Uplink-downlink duality", _unicast, (64, 128)),
    ("Unicast", "Uplink-downlink duality", _unicast, (256, 512)),
    ("Max-min unicast", "SINR balancing", _max_min, (32, 64)),
    ("Four groups", "Local search in the optimal span", _groups, (24, 64)),
    ("Four groups", "Local search in the optimal span", _groups, (48, 100)),
    ("Phase-only beam", "Closed form", _phases, (1, 1024)),
]


def comparison(run: Run) -> str:
    """Whole solves against duality, SINR balancing and other methods for one case."""
    rows = []
    for name, method, pair, size in run.some(CASES, 2):
        calls = [dict(zip(("ours", "theirs"), pair(draw(*size, seed)))) for seed in run.draws(10)]
        races = [race(both, quick=run.quick) for both in calls]
        ours, theirs = medians(races).values()
        ratio = float(np.mean([one["theirs"].value / one["ours"].value for one in races]))
        run.at_most(f"{name} {size}: our power over theirs", 1 / ratio, 1.001)
        counts = [f"{count:,}" for count in size]
        rows.append([name, *counts, method, duration(theirs), duration(ours), excess(ratio)])
    header = ["Problem", "Users", "Antennas", "Their method", "Theirs", "mbqcqp"]
    return table([*header, "Their excess"], rows)
