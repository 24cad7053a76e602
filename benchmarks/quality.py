"""The power of the beams, against stored references, enumeration and proved bounds."""

import contextlib
import itertools
import math
from functools import partial

import numpy as np

import mbqcqp as mb
from benchmarks.cases import wider_cases
from benchmarks.instances import draw, grouped
from benchmarks.measuring import mean_ratio, once, solve_all
from benchmarks.reporting import duration, excess, table
from benchmarks.running import Run
from tests.oracles import VARIANTS, planted_antenna_limit, reference_cases, variant

SOLVERS = {
    "Gaussian randomization": mb.Solver(rounder=mb.GaussianRounder()),
    "Low effort": mb.Solver(rounder=mb.AnnealingRounder(effort="low")),
    "Default": mb.Solver(),
    "High effort": mb.Solver(rounder=mb.AnnealingRounder(effort="high")),
}
# Each model: its kind of stored cases, its options, and the most that mean and worst may be.
MODELS = {
    "Groups in one slot": ("groups", {}, (1.003, 1.03)),
    "Groups in several slots": ("scheduled", {}, (1.01, 1.05)),
    "Whole groups in several slots": ("scheduled", {"whole_groups": True}, (1.01, 1.05)),
    "Phase-only beams": ("phase_only", {}, (1.005, 1.04)),
    "Wideband users": ("wideband", {}, (1.005, 1.03)),
}


def _judge(run: Run, what: str, ratios: list[float], limits: tuple[float, float]) -> None:
    run.at_most(f"{what}, mean", np.mean(ratios), limits[0])
    run.at_most(f"{what}, worst", max(ratios), limits[1])


def _figures(ratios: list[float], seconds: float) -> list[str]:
    return [f"{np.mean(ratios):.3f}", f"{max(ratios):.3f}", duration(seconds)]


def reference(run: Run) -> str:
    """Each effort on the stored cases with one group."""
    rows = []
    for size, limits in (("small", (1.003, 1.05)), ("large", (1.03, 1.08))):
        cases = run.some([case for case in reference_cases() if size in case[0]["name"]], 3)
        users = [len(problem.channels) for _, problem in cases]
        solve_all(mb.Solver(), [problem for _, problem in cases])  # It loads the kernels.
        for name, solver in SOLVERS.items():
            results, each = solve_all(solver, [problem for _, problem in cases])
            ratios = [r.power / float(row["best_power"]) for r, (row, _) in zip(results, cases)]
            rows.append(
                [name, f"{min(users)} to {max(users)}", len(cases), *_figures(ratios, each)]
            )
            if name == "Default":
                _judge(run, f"Power over the reference, {size} cases", ratios, limits)
            if (name, size) == ("High effort", "large"):
                run.at_most("The large cases' mean at high effort", np.mean(ratios), 1)
    return table(["Search", "Users", "Cases", "Mean", "Worst", "Time"], rows)


def _is_proved_infeasible(problem: mb.Problem) -> bool:
    try:
        mb.solve(problem, seed=0)
    except mb.InfeasibleError as error:
        return error.proof.verify(problem.formulate())
    except mb.NoSolutionFoundError:
        pass
    return False


def wider(run: Run) -> str:
    """The stored cases with groups, phase-only beams and wideband users."""
    rows = []
    for name, (kind, options, limits) in MODELS.items():
        every = run.some(wider_cases(kind, **options), 3)
        for case in every:
            if case.bound == math.inf:
                run.require(
                    f"{case.name} is proved infeasible", _is_proved_infeasible(case.problem)
                )
        cases = [case for case in every if case.bound < math.inf]
        results, each = solve_all(mb.Solver(), [case.problem for case in cases])
        ratios = [result.power / case.power for result, case in zip(results, cases)]
        _judge(run, f"{name}: power over the reference", ratios, limits)
        errors = [result.lower_bound / case.bound - 1 for result, case in zip(results, cases)]
        # The stored bound of scheduled groups leaves the interference out, so ours may be higher.
        error = -min(errors) if kind == "scheduled" else max(map(abs, errors))
        run.at_most(f"{name}: the bound's error", error, 1e-5, "{:.0e}")
        if kind == "phase_only":
            moduli = [abs(beam) for result in results for beam in result.beamformers if beam.any()]
            spread = max(np.ptp(modulus) / modulus.max() for modulus in moduli)
            run.at_most(f"{name}: the spread of the amplitudes", spread, 1e-9, "{:.0e}")
        users = [len(case.problem.channels) for case in cases]
        rows.append([name, f"{min(users)} to {max(users)}", len(cases), *_figures(ratios, each)])
    return table(["Model", "Users", "Cases", "Mean", "Worst", "Time"], rows)


def _enumerate_two_bits(channels: np.ndarray, n_slots: int) -> float:
    """Every beam whose first phase is zero, for every schedule."""
    m, n = channels.shape
    beams = np.array(list(itertools.product([1], *[(1, 1j, -1, -1j)] * (n - 1))))
    needs = n / np.abs(channels.conj() @ beams.T) ** 2
    return min(
        sum(needs[np.equal(slots, q)].max(axis=0, initial=0).min() for q in range(n_slots))
        for slots in itertools.product([0], *[range(n_slots)] * (m - 1))
    )


def two_bits(run: Run) -> str:
    """Phases of 2 bits at 6 users and 8 antennas, against enumeration."""
    rows, draws = [], [draw(6, 8, seed) for seed in run.draws(50)]
    for n_slots in (1, 2):
        problems = [mb.MultiSlotProblem(channels, n_slots, phase_bits=2) for channels in draws]
        results, each = solve_all(mb.Solver(), problems)
        ratios = [r.power / _enumerate_two_bits(h, n_slots) for r, h in zip(results, draws)]
        _judge(run, f"Power over the optimum, (6, 8, {n_slots})", ratios, (1.01, 1.1))
        run.require("No power is below the optimum", min(ratios) > 1 - 1e-8)
        rows.append([n_slots, len(draws), *_figures(ratios, each)])
    return table(["Slots", "Draws", "Mean", "Worst", "Time"], rows)


def max_min(run: Run) -> str:
    """Max-min SINR with one user a group under per-antenna limits, where the bound is tight."""
    rows, budget = [], 10.0
    for m, n in run.some([(4, 8), (8, 8), (16, 32), (32, 64)], 2):
        ratios, times = [], []
        for seed in run.draws(5):
            problem = grouped(draw(m, n, seed), m, antenna_limit=1.1 * budget / n)
            seconds, fair = once(partial(mb.maximize_margin, problem, power_budget=budget, seed=0))
            if not fair.verify(problem):
                raise AssertionError("A result did not verify.")
            ratios.append(fair.upper_bound / fair.margin)
            times.append(seconds)
        run.at_most(f"Upper bound over margin, ({m}, {n}), worst", max(ratios), 1.005)
        rows.append([m, n, excess(max(ratios), 3), duration(np.median(times))])
    return table(["Users", "Antennas", "Largest gap", "Time"], rows)


def channel_models(run: Run) -> str:
    """Power over the bound on other channel models, at (100, 32, 4)."""
    rows = []
    for kind in ("Rayleigh", "Clustered", "Line of sight", "Spread over 30 dB"):
        problems = [mb.MultiSlotProblem(draw(100, 32, 100 + k, kind), 4) for k in run.draws(6)]
        runs = [solve_all(solver, problems) for solver in SOLVERS.values()]
        rows.append([kind, *(f"{mean_ratio(found):.3f} ({duration(t)})" for found, t in runs)])
    one_slot = [mb.MultiSlotProblem(draw(400, 20, seed), 1) for seed in run.draws(12)]
    snr = np.mean([1 / result.power for result in solve_all(mb.Solver(), one_slot)[0]])
    run.at_least("Worst user's SNR at unit power, (400, 20, 1), mean", snr, 0.255, "{:.3f}")
    return table(["Channels", *SOLVERS], rows)


def small_variants(run: Run) -> str:
    """Small variants against a dense search, and feasibility under tight antenna limits."""
    rows = []
    for name in VARIANTS:
        pairs = [
            variant(name, np.random.default_rng(1000 + k), 6, 2 + k % 2, k % 4 == 0)
            for k in run.draws(20)
        ]
        known = [(p, best) for p, statement in pairs if (best := statement.optimum()) < np.inf]
        results, each = solve_all(mb.Solver(), [problem for problem, _ in known])
        ratios = [result.power / best for result, (_, best) in zip(results, known)]
        run.at_most(f"Mean power over the optimum, {name}", np.mean(ratios), 1.01)
        rows.append([name, len(known), *_figures(ratios, each)])
    for polished, kind in enumerate(("with equal antenna powers", "that is near-optimal")):
        found, seeds = 0, run.draws(100)
        for k in seeds:
            problem = planted_antenna_limit(np.random.default_rng(1000 + k), polished=polished)
            with contextlib.suppress(mb.NoSolutionFoundError):
                found += mb.solve(problem, seed=0).verify(problem)
        what = f"Solved at (20, 8, 2), with the antenna limit 5 % above a point {kind}"
        run.at_least(what, found / len(seeds), 0.98, "{:.0%}")
    return table(["Variant", "Instances", "Mean", "Worst", "Time"], rows)
