"""What one relaxation method, search step or move saves: ``python -m benchmarks.ablation NAME``.

It solves each problem with and without that class, in turn, and takes a few minutes. A power can
differ by a per cent through the random numbers alone, so confirm a small gain with more draws.
"""

import argparse
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import mbqcqp as mb
from benchmarks.instances import VARIANTS, draw, grouped, plain, real_under_rules
from benchmarks.reporting import duration, excess, table
from mbqcqp.relaxations import structured
from mbqcqp.rounders import annealing
from mbqcqp.rounders._sets import local_search

LISTS = [
    (structured, "REDUCTIONS"),
    (structured, "METHODS"),
    (annealing, "STEPS"),
    (local_search, "MOVES"),
]
PROBLEMS: dict[str, Callable[[int], mb.Problem | mb.Formulation]] = {
    "15 users": lambda seed: plain(15, 8, seed),
    "200 users": lambda seed: plain(200, 64, seed),
    "2,000 users on 4 antennas": lambda seed: plain(2000, 4, seed),
    "Unicast": lambda seed: grouped(draw(32, 64, seed), 32),
    "Groups": lambda seed: grouped(draw(120, 100, seed), 4),
    "16 unicast users in 4 slots": lambda seed: grouped(draw(16, 4, seed), 16, n_slots=4),
    "32 unicast users in 4 slots": lambda seed: grouped(draw(32, 8, seed), 32, n_slots=4),
    "Six groups in 3 slots": lambda seed: grouped(draw(24, 12, seed), 6, n_slots=3),
    "12 of 32 antennas": lambda seed: grouped(draw(12, 32, seed), 12, max_active_antennas=12),
    "Real users under rules": real_under_rules,
    **{
        name: lambda seed, make=make, size=size: make(*size, seed)
        for name, (make, size) in VARIANTS.items()
    },
}


def _solve(problem: mb.Problem | mb.Formulation, setting: AbstractContextManager) -> list[float]:
    """The processor's seconds and the power, which is NaN if there is no result."""
    with setting:
        started = time.process_time()
        try:
            power = mb.solve(problem, seed=0).power
        except mb.SolverError:
            power = math.nan
        return [time.process_time() - started, power]


def main() -> None:
    homes = {type(one).__name__: home for home in LISTS for one in getattr(*home)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=homes, metavar="NAME", help=", ".join(homes))
    parser.add_argument("--draws", type=int, default=4, help="of each kind of problem")
    options = parser.parse_args()
    home = homes[options.name]
    others = tuple(one for one in getattr(*home) if type(one).__name__ != options.name)
    settings, rows = (nullcontext(), mock.patch.object(*home, others)), []
    for name, make in PROBLEMS.items():
        # The first draw only loads the kernels.
        runs = [[_solve(make(k), one) for one in settings] for k in range(options.draws + 1)]
        seconds, powers = np.array(runs[1:]).T
        ratios, n_lost = powers[1] / powers[0], np.diff(np.isnan(powers).sum(axis=1))[0]
        more_power = excess(np.nanmean(ratios), 2) if np.isfinite(ratios).any() else ""
        more_time = excess(seconds[1].sum() / seconds[0].sum(), 0)
        rows.append([name, duration(seconds[0].mean()), more_time, more_power, n_lost])
    print(table(["Problem", "Time", "More time without", "More power", "Results lost"], rows))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
