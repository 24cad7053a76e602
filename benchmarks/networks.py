"""Cells, layers, channel errors and choices of sets: their quality and their speed.

Run ``python -m benchmarks.networks`` on an idle machine, with the ``bench`` extra installed. It
rewrites its files in docs/_generated, and exits with 1 if a target is missed. The part
``steadiness`` takes most of an hour.
"""

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

import mbqcqp as mb
from benchmarks import peers
from benchmarks.footprint import in_fresh_process
from benchmarks.instances import draw, grouped, real_under_rules
from benchmarks.measuring import medians, once, race, solve_all
from benchmarks.reporting import duration, excess, machine, paragraph, table
from benchmarks.running import Part, Run, main
from tests.access_points import access_points, least_cost
from tests.network_cases import ROWS, problem_of

# Each kind of stored case, with how near the stored bound ours must be.
MODELS = {
    "multicell": ("Cells", 1e-4),
    "layered": ("Layers", 1e-4),
    "secure": ("Secure multicast", 1e-4),
    "robust": ("Channel errors", 1e-3),
}
CHOICES = {"grouping": ("User grouping", None), "selection": ("Antenna selection", None)}
# Seconds for one solve of a rough problem. Only high effort on an infeasible draw comes near it.
_LONGEST = 20


def _six_groups(seed: int) -> mb.Problem:
    # The search was tuned on some of the first hundred draws.
    return grouped(draw(30, 16, 100 + seed), 6, n_slots=2)


ROUGH_FAMILIES: dict[str, Callable[[int], mb.Problem | mb.Formulation]] = {
    "Six groups of five in two slots": _six_groups,
    "About 25 real users under rules and limits": real_under_rules,
}


def _stored(run: Run, kinds: dict[str, tuple[str, float | None]]) -> str:
    rows = []
    for kind, (name, accuracy) in kinds.items():
        cases = run.some([r for r in ROWS if r["kind"] == kind and r["bound"] != "inf"], 4)
        problems = [problem_of(case) for case in cases]
        solve_all(mb.Solver(), problems)  # It loads the kernels.
        results, each = solve_all(mb.Solver(), problems)
        ratios = [r.power / float(case["best_power"]) for r, case in zip(results, cases)]
        run.at_most(f"{name}: power over the reference, mean", np.mean(ratios), 1.005)
        run.at_most(f"{name}: power over the reference, worst", max(ratios), 1.03)
        if accuracy:
            errors = [r.lower_bound / float(case["bound"]) - 1 for r, case in zip(results, cases)]
            run.at_most(f"{name}: the bound's error", max(map(abs, errors)), accuracy, "{:.0e}")
        users = [int(case["users"]) for case in cases]
        figures = f"{np.mean(ratios):.3f}", f"{max(ratios):.3f}", duration(each)
        rows.append([name, f"{min(users)} to {max(users)}", len(cases), *figures])
    return table(["Model", "Users", "Cases", "Mean", "Worst", "Time"], rows)


def models(run: Run) -> str:
    """The stored cases with cells, layers, eavesdroppers and channel errors."""
    return _stored(run, MODELS)


def choices(run: Run) -> str:
    """The stored cases of user grouping and antenna selection."""
    return _stored(run, CHOICES)


def cells(run: Run) -> str:
    """The choice of access points under high fixed costs, against trying every set."""
    link, rows = mb.LinkBudget(snr_db=5), []
    for sizes in run.some([(8, 16, 4), (6, 16, 2), (12, 20, 4)], 1):
        draws = [access_points(seed, *sizes) for seed in run.draws(12)]
        problems = [mb.MultiCellProblem(h, range(len(h)), link=link, cell_costs=7) for h in draws]
        solve_all(mb.Solver(), problems[:1])  # It loads the kernels.
        results, each = solve_all(mb.Solver(), problems)
        worst = max(r.power / least_cost(h, 10**0.5, 7) for r, h in zip(results, draws))
        gap = max(result.ratio for result in results)
        run.at_most(f"{sizes[0]} users of access points: cost over the optimum, worst", worst, 1.02)
        run.at_most(f"{sizes[0]} users of access points: cost over the bound, worst", gap, 2.2)
        rows.append([*sizes, f"{worst:.3f}", f"{gap:.2f}", duration(each)])
    headings = ["Users", "Cells", "Antennas each", "Over the optimum", "Over the bound", "Time"]
    return table(headings, rows)


def proofs(run: Run) -> str:
    """The exact solver on the stored cases of grouping and selection."""
    solver, times = mb.ExactSolver(gap=1e-3, time_limit=20), {}
    cases = [
        row
        for row in ROWS
        if (row["kind"] == "grouping" and int(row["users"]) <= 16)
        or (row["kind"] == "selection" and row["proven"] == "1")
    ]
    solver.solve(problem_of(cases[0]), seed=0)
    for case in run.some(cases, 2):
        problem = problem_of(case)
        seconds, result = once(partial(solver.solve, problem, seed=0))
        is_closed = result.ratio <= 1 + 1e-3 and result.verify(problem)
        run.require(f"{case['name']} is closed in {duration(seconds)}", is_closed)
        choice = f"{case['extra']} antennas" if case["extra"] else f"{case['slots']} slots"
        size = case["users"], case["groups"], case["antennas"], choice
        times.setdefault((CHOICES[case["kind"]][0], *size), []).append(seconds)
    rows = [[*key, len(each), duration(max(each))] for key, each in times.items()]
    return table(["Model", "Users", "Groups", "Antennas", "Choice", "Cases", "Longest"], rows)


def robust(run: Run) -> str:
    """Robust unicast against the S-lemma in CVXPY."""
    (m, n), radius, races = (3, 4) if run.quick else (8, 16), 0.1, []
    peers.cvxpy_s_lemma(draw(2, 3, 0), 1.0, radius)()
    for seed in run.draws(3):
        channels = draw(m, n, seed)
        ours = partial(mb.solve, grouped(channels, m, error_radius=radius), seed=0)
        theirs = peers.cvxpy_s_lemma(channels, 10.0, radius)
        races.append(race({"ours": ours}, {"CVXPY": theirs}, quick=run.quick))
        difference = abs(races[-1]["ours"].value.power / races[-1]["CVXPY"].value - 1)
        run.at_most("The difference of the powers", difference, 2e-3, "{:.0e}")
    times = medians(races)
    run.at_least("Robust unicast against CVXPY", times["CVXPY"] / times["ours"], 50)
    return paragraph(
        f"Robust unicast for {m} users on {n} antennas, at 10 dB and a radius of {radius}, takes "
        f"{duration(times['ours'])}. CVXPY takes {duration(times['CVXPY'])} for the relaxation by "
        "the S-lemma."
    )


# Users, groups, antennas, the radius, and further options.
WITH_ERRORS: list[tuple[int, int, int, float, dict[str, float]]] = [
    (24, 3, 16, 0.05, {}),
    (64, 8, 64, 0.1, {}),
    (64, 8, 64, 0.3, {}),
    (64, 8, 64, 0.1, {"antenna_limit": 0.6}),
    (64, 8, 64, 0.1, {"n_slots": 2}),
    (32, 32, 64, 0.1, {}),
    (32, 32, 64, 0.7, {}),
    (32, 32, 64, 1.0, {}),
    (48, 48, 64, 0.2, {}),
]


def _gap_or_refusal(problem: mb.Problem) -> str:
    try:
        return excess(mb.solve(problem, seed=0).ratio)
    except mb.InfeasibleError:
        return "proved infeasible"


def errors(run: Run) -> str:
    """What channel errors add to the time of a solve."""
    rows = []
    for m, n_groups, n, radius, options in run.some(WITH_ERRORS, 1):
        make = partial(grouped, draw(m, n, 0), n_groups, **options)
        problems = {"known": make(), "robust": make(error_radius=radius)}
        calls = {name: partial(_gap_or_refusal, problem) for name, problem in problems.items()}
        known, robust = race(calls, quick=run.quick).values()
        what = f"Errors of {radius} for {m} users in {n_groups} groups"
        if n_groups < m:
            run.at_most(what, robust.seconds / known.seconds, 100, "{:.0f}x")
        else:  # Duality solves unicast without errors in a few milliseconds.
            run.at_most(what, robust.seconds, 2, "{:.2f} s")
        further = ", ".join(f"``{name}={value}``" for name, value in options.items()) or "none"
        times = duration(known.seconds), duration(robust.seconds)
        rows.append([m, n_groups, n, further, radius, *times, robust.value])
    sizes = ["Users", "Groups", "Antennas", "Options", "Radius"]
    return table([*sizes, "No errors", "Errors", "Gap"], rows)


def large_network(run: Run) -> str:
    """19 cells of 32 antennas with 8 users each."""
    n_cells = 3 if run.quick else 19
    seconds, gibibytes, ratio = in_fresh_process("cells", n_cells, 32, 8)
    run.at_most(f"Peak memory, {n_cells} cells", gibibytes, 1, "{:.2f} GiB")
    return paragraph(
        f"Coordinated beamforming for {n_cells} cells, each with 32 antennas and 8 unicast users, "
        f"takes {duration(seconds)} and {gibibytes:.2f} GiB, and leaves a gap of {excess(ratio)}."
    )


def _power(problem: mb.Problem | mb.Formulation, seed: int, effort: str = "normal") -> float:
    try:
        return mb.solve(problem, seed=seed, effort=effort, time_limit=_LONGEST).power
    except (mb.InfeasibleError, mb.NoSolutionFoundError):
        return math.inf


def steadiness(run: Run) -> str:
    """Four seeds on two rough kinds of problem, against the best of them and of high effort."""
    rows = []
    for name, make in ROUGH_FAMILIES.items():
        ratios, times = [], []
        for problem in map(make, range(2 if run.quick else 100)):
            seconds, powers = zip(*(once(partial(_power, problem, seed)) for seed in range(4)))
            best = min(*powers, math.inf if run.quick else _power(problem, 4, "high"))
            times += seconds
            ratios += [power / best for power in powers if best < math.inf]
        run.at_most(f"{name}, mean", np.mean(ratios), 1.01)
        run.at_most(f"{name}, worst", max(ratios), 1.05)
        figures = excess(np.mean(ratios)), excess(max(ratios)), duration(np.median(times))
        rows.append([name, len(ratios) // 4, *figures])
    return table(["Problem", "Draws", "Mean", "Worst", "Time"], rows)


PARTS = {
    "models": Part(models, "networks_models"),
    "choices": Part(choices, "networks_choices"),
    "cells": Part(cells, "networks_cells"),
    "proofs": Part(proofs, "networks_proofs"),
    "robust": Part(robust, "networks_robust"),
    "errors": Part(errors, "networks_errors"),
    "large": Part(large_network, "networks_large"),
    "steadiness": Part(steadiness, "networks_steadiness"),
}


def _prepare(run: Run) -> None:
    run.publish("networks_machine", machine("networks", "CVXPY"))


if __name__ == "__main__":
    sys.exit(main(__doc__, PARTS, _prepare))
