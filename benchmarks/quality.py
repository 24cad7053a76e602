"""The quality parts of the performance benchmark."""

import time

import numpy as np

import mbqcqp as mb
from benchmarks.measuring import Targets, draw, duration
from benchmarks.reporting import table
from tests.oracles import VARIANTS, planted_antenna_limit, reference_cases, variant

SOLVERS = {
    "The paper's rounding": mb.Solver(rounder=mb.GaussianRounder()),
    "Low effort": mb.Solver(rounder=mb.AnnealingRounder(effort="low")),
    "Default": mb.Solver(),
    "High effort": mb.Solver(rounder=mb.AnnealingRounder(effort="high")),
}


def _solve_all(solver: mb.Solver, problems: list[mb.Problem]) -> tuple[list[mb.Result], str]:
    started = time.perf_counter()
    results = [solver.solve(problem, seed=0) for problem in problems]
    each = duration((time.perf_counter() - started) / len(problems))
    assert all(result.verify(problem) for result, problem in zip(results, problems))
    return results, each


def reference(targets: Targets) -> str:
    rows, ratios = [], {}
    for name, solver in SOLVERS.items():
        rows.append([name])
        for group in ("small", "large"):
            cases = [(row, problem) for row, problem in reference_cases() if group in row["name"]]
            results, each = _solve_all(solver, [problem for _, problem in cases])
            found = [r.power / float(row["best_power"]) for r, (row, _) in zip(results, cases)]
            ratios[name, group] = np.mean(found), max(found)
            rows[-1] += [f"{np.mean(found):.4f}", f"{max(found):.3f}", each]
    for group, limits in (("small", (1.003, 1.05)), ("large", (1.03, 1.08))):
        for what, measured, limit in zip(("mean", "worst"), ratios["Default", group], limits):
            targets.at_most(f"Power over the reference, {group} cases, {what}", measured, limit)
    targets.at_most("The large cases' mean at high effort", ratios["High effort", "large"][0], 1)
    header = [
        f"{group}: {what}" for group in ("Small", "Large") for what in ("mean", "worst", "time")
    ]
    return table(["Rounder", *header], rows)


def channel_models(targets: Targets) -> str:
    rows = []
    for kind in ("Rayleigh", "clustered", "line of sight", "spread over 30 dB"):
        problems = [mb.MultiSlotProblem(draw(100, 32, seed, kind), 4) for seed in range(100, 106)]
        rows.append([kind.capitalize().replace("db", "dB")])
        for solver in SOLVERS.values():
            results, each = _solve_all(solver, problems)
            rows[-1].append(f"{np.mean([r.certificate.ratio for r in results]):.3f} ({each})")
    one_slot = [mb.MultiSlotProblem(draw(400, 20, seed), 1) for seed in range(12)]
    snr = np.mean([1 / result.power for result in _solve_all(mb.Solver(), one_slot)[0]])
    targets.at_least(
        "Worst user's SNR at unit power, (400, 20, 1), mean of 12", snr, 0.255, "{:.3f}"
    )
    return table(["Channels", *SOLVERS], rows)


def variants(targets: Targets) -> str:
    rows = []
    for name in VARIANTS:
        pairs = [
            variant(name, np.random.default_rng(seed), 6, 2 + seed % 2, seed % 4 == 0)
            for seed in range(1000, 1020)
        ]
        known = [(p, best) for p, statement in pairs if (best := statement.optimum()) < np.inf]
        results, each = _solve_all(mb.Solver(), [problem for problem, _ in known])
        ratios = [result.power / best for result, (_, best) in zip(results, known)]
        rows.append(
            [
                name.replace("_", " "),
                len(known),
                f"{np.mean(ratios):.4f}",
                f"{max(ratios):.4f}",
                each,
            ]
        )
    worst = max(float(row[2]) for row in rows)
    targets.at_most("Mean power over the optimum, worst variant", worst, 1.01)
    for polished, kind in enumerate(("with equal antenna powers", "that is near-optimal")):
        found = 0
        for seed in range(1000, 1100):
            problem = planted_antenna_limit(np.random.default_rng(seed), polished=polished)
            try:
                found += mb.Solver().solve(problem, seed=0).verify(problem)
            except mb.NoSolutionFoundError:
                continue
        what = f"Feasible of 100 at (20, 8, 2), antenna limit 5 % above a point {kind}"
        targets.at_least(what, found, 98, "{}")
    return table(["Variant", "Instances", "Mean", "Worst", "Time"], rows)
