"""Which sizes the exact solver closes in what time, and how it compares with SCIP.

Run ``python -m benchmarks.exact``, with PySCIPOpt installed. It rewrites the tables
``docs/_generated/exact*.rst`` and fails if a target is missed.
"""

import argparse
import itertools
import statistics
import sys
import time
from typing import NamedTuple

import numpy as np
import pyscipopt

import mbqcqp as mb
from benchmarks.reporting import machine, publish, table, verdict
from mbqcqp.exact import ExactSolver
from tests.oracles import reference_cases

LEAST_SPEED_UP = 200
# The reference powers are printed to nine digits.
REFERENCE_ACCURACY = 1e-8
SCIP_TIME_LIMIT = 30
# SCIP meets its constraints to 1e-6, so its optimum can differ from the true one by this much.
SCIP_ACCURACY = 1e-4
# A solve of some milliseconds is timed as the median of this many.
REPEATS = 5
# Field, users, antennas, slots and gap of the random problems beyond the reference cases.
LARGER = [
    ("real", 30, 8, 2, 1e-6),
    ("real", 60, 8, 2, 1e-6),
    ("real", 40, 12, 2, 1e-6),
    ("real", 50, 16, 2, 1e-6),
    ("real", 25, 8, 4, 1e-6),
    ("real", 1000, 3, 2, 1e-6),
    ("complex", 15, 8, 1, 1e-3),
    ("complex", 15, 8, 2, 1e-4),
    ("complex", 12, 4, 4, 1e-3),
    ("complex", 20, 4, 2, 1e-2),
    ("complex", 20, 8, 2, 1e-2),
    ("complex", 30, 8, 2, 1e-2),
]
LARGER_DRAWS = 3
LARGER_TIME_LIMIT = 8


class Case(NamedTuple):
    name: str
    field: str
    problem: mb.MultiSlotProblem
    best_power: float

    @property
    def size(self) -> tuple[int, ...]:
        return (*self.problem.channels.shape, self.problem.n_slots)


class Run(NamedTuple):
    result: mb.Result
    seconds: float
    replay_seconds: float
    verified: bool

    @property
    def closed(self) -> bool:
        return self.verified and self.result.status is mb.Status.OPTIMAL


def small_cases() -> list[Case]:
    return [
        Case(row["name"], row["field"], problem, float(row["best_power"]))
        for row, problem in reference_cases()
        if row["name"].startswith("small")
    ]


def run(problem: mb.Problem, gap: float, time_limit: float) -> Run:
    started = time.perf_counter()
    result = ExactSolver(gap=gap, time_limit=time_limit).solve(problem, seed=0)
    solved = time.perf_counter()
    verified = result.verify(problem)
    return Run(result, solved - started, time.perf_counter() - solved, verified)


def target(field: str, n_users: int) -> tuple[float, float]:
    """The gap to reach, and the seconds allowed."""
    if field == "real":
        return 1e-6, 10
    return (1e-3, 10) if n_users <= 10 else (1e-2, 45)


def reference_table(cases: list[Case], misses: list[str]) -> str:
    def group_of(case: Case) -> tuple[bool, int]:
        return case.field != "real", case.size[0]

    rows = []
    for _, members in itertools.groupby(sorted(cases, key=group_of), key=group_of):
        group = list(members)
        field, n_users = group[0].field, group[0].size[0]
        gap, allowed = target(field, n_users)
        runs = [run(case.problem, gap, allowed) for case in group]
        for case, done in zip(group, runs):
            if not done.closed or done.seconds > allowed:
                misses.append(f"{case.name} did not close to {gap:g} in {allowed} s")
            if done.result.certificate.lower_bound > case.best_power * (1 + REFERENCE_ACCURACY):
                misses.append(f"{case.name} has a bound above a feasible power")
            if field == "real" and abs(done.result.power / case.best_power - 1) > gap:
                misses.append(f"{case.name} closed away from the known optimum")
        rows.append([field, n_users, f"{gap:.0e}", *summary(runs)])
    return table(["Field", "Users", "Gap", *SUMMARY], rows)


def larger_table(misses: list[str]) -> str:
    rows = []
    for field, n_users, n_antennas, n_slots, gap in LARGER:
        runs = []
        for draw in range(LARGER_DRAWS):
            parts = np.random.default_rng(draw).standard_normal((2, n_users, n_antennas))
            channels = parts[0] if field == "real" else (parts[0] + 1j * parts[1]) / np.sqrt(2)
            runs.append(run(mb.MultiSlotProblem(channels, n_slots=n_slots), gap, LARGER_TIME_LIMIT))
        size = (n_users, n_antennas, n_slots)
        if not all(done.verified for done in runs):
            misses.append(f"a proof for {field} {size} did not verify")
        left = max(done.result.certificate.ratio for done in runs) - 1
        rows.append([field, size, f"{gap:.0e}", *summary(runs), f"{left:.1e}"])
    header = ["Field", "Users, antennas, slots", "Gap", *SUMMARY, "Largest gap left"]
    return table(header, rows) + f"\nEach solve had {LARGER_TIME_LIMIT} s.\n"


SUMMARY = ["Closed", "Median (s)", "Longest (s)", "Longest replay (s)", "Most nodes"]


def summary(runs: list[Run]) -> list[str]:
    seconds = [done.seconds for done in runs]
    return [
        f"{sum(done.closed for done in runs)} of {len(runs)}",
        f"{statistics.median(seconds):.2f}",
        f"{max(seconds):.2f}",
        f"{max(done.replay_seconds for done in runs):.3f}",
        f"{max(len(done.result.certificate.tree.node_users) for done in runs):,}",
    ]


def solve_with_scip(channels: np.ndarray, n_slots: int, gap: float) -> tuple[float, float, bool]:
    """The power, the seconds and whether it closed. Building the model is not timed."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/time": SCIP_TIME_LIMIT})
    beams = [[model.addVar(lb=None) for _ in channels.T] for _ in range(n_slots)]
    for channel in channels:
        choices = []
        for beam, sign in itertools.product(beams, (1, -1)):
            choices.append(model.addVar(vtype="B"))
            received = pyscipopt.quicksum(sign * h * w for h, w in zip(channel.tolist(), beam))
            model.addConsIndicator(received >= 1, choices[-1])
        model.addCons(pyscipopt.quicksum(choices) == 1)
    power = model.addVar()
    model.addCons(pyscipopt.quicksum(w * w for beam in beams for w in beam) <= power)
    model.setObjective(power)
    started = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - started
    return model.getPrimalbound(), seconds, model.getStatus() in ("optimal", "gaplimit")


def scip_table(cases: list[Case], misses: list[str]) -> str:
    rows = []
    for case in cases:
        if (case.field, case.size) != ("real", (15, 8, 2)):
            continue
        gap, allowed = target(case.field, case.size[0])
        runs = [run(case.problem, gap, allowed) for _ in range(REPEATS)]
        ours, optimum = statistics.median(done.seconds for done in runs), runs[0].result.power
        power, theirs, closed = solve_with_scip(case.problem.channels, case.problem.n_slots, gap)
        if closed and abs(power / optimum - 1) > SCIP_ACCURACY:
            misses.append(f"{case.name}: SCIP's optimum is {power:.7g}, not {optimum:.7g}")
        if theirs < LEAST_SPEED_UP * ours:
            misses.append(f"{case.name} is only {theirs / ours:.0f} times faster than SCIP")
        over = "" if closed else "over "
        times = [f"{ours:.3f}", f"{over}{theirs:.1f}", f"{over}{theirs / ours:.0f}"]
        rows.append([case.name, f"{optimum:.6f}", f"{power:.6f}", *times])
    header = ["Case", "Power", "SCIP's power", "ExactSolver (s)", "SCIP (s)", "Times faster"]
    version = pyscipopt.Model().version()
    return table(header, rows) + f"\nSCIP {version} had {SCIP_TIME_LIMIT} s for each case.\n"


def main() -> int:
    cases = small_cases()
    misses: list[str] = []
    parts = {
        "reference": lambda: reference_table(cases, misses),
        "scip": lambda: scip_table(cases, misses),
        "larger": lambda: larger_table(misses),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="make one table")
    only = parser.parse_args().only
    for name in [only] if only else parts:
        publish(f"exact_{name}", f"{parts[name]()}\n{machine('exact')}")
    return verdict(misses)


if __name__ == "__main__":
    sys.exit(main())
