"""How fast the exact solver proves the best sum rate, beside the usual global method.

Run ``python -m benchmarks.best_rates``. It rewrites the tables ``docs/_generated/best_rates*.rst``
and fails if a target is missed.
"""

import csv
import functools
import itertools
import statistics
import sys
from typing import NamedTuple

import numpy as np

import mbqcqp as mb
from benchmarks.instances import draw
from benchmarks.measuring import once
from benchmarks.rate_boxes import branch_reduce_and_bound
from benchmarks.reporting import duration, excess, machine, paragraph, table
from benchmarks.running import Part, Run, main
from tests.oracles import DATA

GAP, BUDGETS_DB, DRAWS, TIME_LIMIT = 0.01, (0, 10, 20, 30), 5, 20
SIZES = [(m, n) for m in range(2, 13, 2) for n in (m, m // 2)]
# Up to so many users the usual method gets a draw at each budget. Above, it gets the one at 10 dB.
FEW_USERS = 4
# The tests of feasibility that it may make, in those two cases.
MANY_TESTS, FEW_TESTS = 50_000, 10_000
LEAST_SPEED_UP, MOST_REPLAY = 1000, 10
# A solve that is shorter than this is timed as the median of so many.
SHORT, REPEATS = 0.02, 5


class Solved(NamedTuple):
    result: mb.RateResult
    seconds: float
    tree_seconds: float
    replay_seconds: float
    is_closed: bool

    @property
    def n_nodes(self) -> int:
        return len(self.result.tree.tree.node_prices) if self.result.tree else 0


def unicast(channels: np.ndarray, **options: float) -> mb.Problem:
    return mb.MultiGroupProblem(channels, range(len(channels)), **options)


def solve(problem: mb.Problem, objective: mb.Objective, gap: float = GAP) -> Solved:
    call = functools.partial(
        mb.solve, problem, objective=objective, gap=gap, time_limit=TIME_LIMIT, seed=0
    )
    solves = [once(call)]
    solves += [once(call) for _ in range((REPEATS - 1) * (solves[0].seconds < SHORT))]
    seconds, result = sorted(solves, key=lambda timing: timing.seconds)[len(solves) // 2]
    replay_seconds, verified = min(once(result.verify) for _ in range(2))
    is_closed = verified and result.status is mb.Status.OPTIMAL
    return Solved(result, seconds, result.timings["tree"], replay_seconds, is_closed)


@functools.cache
def rayleigh(n_users: int, n_antennas: int, budget_db: float, seed: int) -> Solved:
    return solve(unicast(draw(n_users, n_antennas, seed)), mb.SumRate(10 ** (budget_db / 10)))


def sizes(run: Run) -> str:
    """Nodes and times from 2 to 12 users."""
    rows, every = [], []
    for size in run.some(SIZES, 4):
        groups = [[rayleigh(*size, db, seed) for seed in run.draws(DRAWS)] for db in BUDGETS_DB]
        cells = [
            f"{statistics.median_low(one.n_nodes for one in group):,} in "
            + duration(statistics.median(one.seconds for one in group))
            for group in groups
        ]
        every += (solves := list(itertools.chain(*groups)))
        rows.append([size, *cells, duration(longest := max(one.seconds for one in solves))])
        if size[0] == 12:
            run.at_most(f"The longest solve at {size}, in seconds", longest, 1, "{:.2f}")
    run.require("Every draw closes, and its proof replays", all(one.is_closed for one in every))
    replay = max(one.replay_seconds / one.tree_seconds for one in every if one.n_nodes)
    run.at_most("The time of verify over that of the tree's search", replay, MOST_REPLAY, "{:.1f}")
    header = ["Users, antennas", *(f"{db} dB" for db in BUDGETS_DB), "Longest"]
    return table(header, rows) + paragraph(
        f"Each cell has the median nodes and time of {len(run.draws(DRAWS))} draws. ``verify`` "
        f"takes at most {replay:.1f} times as long as growing the tree."
    )


def usual(run: Run) -> str:
    """Against branch-reduce-and-bound on boxes of rates."""
    rows = []
    for size in run.some(SIZES, 2):
        is_few = size[0] <= FEW_USERS
        cases = list(enumerate(BUDGETS_DB)) if is_few else [(0, 10)]
        ours, theirs = [rayleigh(*size, db, seed) for seed, db in cases], []
        for (seed, db), solved in zip(cases, ours):
            given = draw(*size, seed), 10 ** (db / 10), np.ones(size[0]), GAP, solved.result.value
            most = MANY_TESTS if is_few else FEW_TESTS
            theirs.append(once(functools.partial(branch_reduce_and_bound, *given, most)))
        agree = all(b.value.value <= a.result.upper_bound for a, b in zip(ours, theirs))
        run.require(f"At {size}, the usual method finds nothing above our bound", agree)
        seconds = statistics.median(one.seconds for one in theirs)
        whole, tree = np.median([(one.seconds, one.tree_seconds) for one in ours], axis=0)
        if size == (4, 4):
            # The usual method is given the default's answer too, so it is timed against the tree.
            run.at_least("At four users, the tree's speed-up", seconds / tree, LEAST_SPEED_UP)
        n_tests = statistics.median_low(one.value.n_tests for one in theirs)
        left = excess(max(one.value.bound / one.value.value for one in theirs), 0)
        rows.append([size, *map(duration, (whole, tree, seconds)), f"{n_tests:,}", left])
    header = ["Users, antennas", "Whole solve", "Its tree", "Boxes of rates", "Tests", "Gap left"]
    return table(header, rows) + paragraph(
        f"Up to {FEW_USERS} users these are medians over one draw at each budget. Above, they are "
        f"for one draw at 10 dB, and the usual method stops after {FEW_TESTS:,} tests."
    )


def reference(run: Run) -> str:
    """The stored cases, under one budget and under limits."""
    with (DATA / "rates.csv").open() as file, np.load(DATA / "rates.npz") as stored:
        cases, arrays = list(csv.DictReader(file)), dict(stored)
    proven, limited = [], []
    for case in cases:
        channels, weights = (arrays[f"{case['name']}_{name}"] for name in ("h", "weights"))
        budget, best = 10 ** (float(case["budget_db"]) / 10), float(case["best_value"])
        objective, limit = mb.SumRate(budget, weights=weights), budget / channels.shape[1]
        if case["kind"] == "sum" and case["proven"] == "1":
            solved = solve(unicast(channels), objective, 1e-3 if len(channels) <= 8 else 1e-2)
            proven.append(solved)
        elif case["kind"] == "antenna":
            limited.append(solved := solve(unicast(channels, antenna_limit=limit), objective, 1e-3))
        elif case["kind"] == "cell_free":
            problem = mb.MultiCellProblem(channels, range(len(channels)), cell_power_limit=limit)
            limited.append(solved := solve(problem, objective, 1e-3))
        else:
            continue
        if solved.result.upper_bound < best * (1 - 1e-6):
            run.require(f"{case['name']}: the bound is above the best known value", False)
    run.require("Every case under one budget closes", all(one.is_closed for one in proven))
    ratios = [one.result.ratio for one in limited]
    run.at_most("Under limits, the median ratio", statistics.median(ratios), 1.02)
    longest = [max(one.seconds for one in solves) for solves in (proven, limited)]
    run.at_most("Under limits, the longest solve, in seconds", longest[1], 10, "{:.2f}")
    return paragraph(
        f"The {len(proven)} cases of ``tests/data/rates.csv`` with a known optimum close in at "
        f"most {duration(longest[0])}, to 0.1 % up to 8 users and to 1 % above. Its "
        f"{len(limited)} cases under per-antenna limits, or with cooperating cells, leave "
        f"{excess(statistics.median(ratios))} in the median and {excess(max(ratios))} at worst, in "
        f"at most {duration(longest[1])}."
    ) + machine("best_rates")


PARTS = {
    "sizes": Part(sizes, "best_rates_sizes"),
    "usual": Part(usual, "best_rates_usual"),
    "reference": Part(reference, "best_rates_reference"),
}

if __name__ == "__main__":
    sys.exit(main(__doc__, PARTS, lambda _: solve(unicast(draw(4, 2, 0)), mb.SumRate(100))))
