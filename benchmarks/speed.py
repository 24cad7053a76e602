"""The speed parts of the performance benchmark."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import mbqcqp as mb
from benchmarks import peers
from benchmarks.measuring import Targets, draw, duration, timed
from benchmarks.reporting import GENERATED, ROOT, table
from tests.oracles import gaussian

# Sizes (M, N), with the least speed-up over the faster of QICS and SCS.
SIZES = {(32, 16): None, (100, 32): 5, (200, 64): 15, (32, 128): 40}
N_DRAWS = 3
# A peer's value must agree with our proved bound to this share.
AGREEMENT = 1e-5


def _bound(problem: mb.Problem) -> float:
    return mb.StructuredRelaxation().solve(problem).lower_bound


def _checked(solve: peers.Solve, bound: float, agreement: float = AGREEMENT) -> float:
    seconds, value = timed(solve)
    return seconds if abs(value / bound - 1) <= agreement else np.inf


def _scs(channels: np.ndarray, bound: float) -> float:
    """The faster form, each at the loosest tolerance that gives the value."""

    def loosest(dual: bool) -> float:
        for tolerance in (1e-4, 1e-5, 1e-6):
            seconds = _checked(peers.scs_one_block(channels, dual=dual, tolerance=tolerance), bound)
            if seconds < np.inf:
                break
        return seconds

    return min(loosest(False), loosest(True))


def _one_draw(channels: np.ndarray) -> dict[str, float]:
    problem = mb.MultiSlotProblem(channels, 4)
    ours, bound = timed(partial(_bound, problem))
    times = {
        "mbqcqp, relaxation": ours,
        "mbqcqp, whole solve": timed(partial(mb.Solver().solve, problem, seed=0))[0],
        "QICS": _checked(peers.qics_one_block(channels), bound),
        "SCS": _scs(channels, bound),
    }
    if channels.shape[1] > len(channels):
        reduced = peers.in_span(channels)
        times["in span"] = min(_checked(peers.qics_one_block(reduced), bound), _scs(reduced, bound))
    return times


def against_conic_solvers(targets: Targets) -> str:
    _one_draw(draw(8, 4, 0))  # compiles QICS's kernels
    rows, notes, medians = [], "", {}
    for size, least in SIZES.items():
        runs = [_one_draw(draw(*size, seed)) for seed in range(N_DRAWS)]
        times = medians[size] = {k: statistics.median(run[k] for run in runs) for k in runs[0]}
        in_span = times.pop("in span", None)
        ours, whole, *others = times.values()
        assert max(others) < np.inf, "a peer did not reach the relaxation's value"
        rows.append([size, *map(duration, times.values()), f"{min(others) / ours:.0f}x"])
        if least:
            targets.at_least(f"Relaxation against QICS or SCS, {size}", min(others) / ours, least)
        if size == (200, 64):
            what = "Whole solve against their relaxation alone, (200, 64, 4)"
            targets.at_least(what, min(others) / whole, 2, "{:.1f}x")
        if in_span:
            notes += (
                f"\nMost of the gain at {size} is the projection on the channels' span. Given that "
                f"projection too,\nthe faster peer takes {duration(in_span)}, which is "
                f"{in_span / ours:.1f} times our time.\n"
            )
    _plot(medians)
    return table(["(M, N)", *medians[32, 16], "Relaxation faster by"], rows) + notes


def _plot(medians: dict[tuple[int, int], dict[str, float]]) -> None:
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    positions = np.arange(len(medians))
    colours = ("#0b5394", "#6fa8dc", "#e69138", "#999999")
    for k, (name, colour) in enumerate(zip(medians[32, 16], colours)):
        heights = [1e3 * times[name] for times in medians.values()]
        bars = axes.bar(positions + 0.21 * (k - 1.5), heights, 0.2, label=name, color=colour)
        axes.bar_label(bars, [f"{height:.{int(height < 10)}f}" for height in heights], fontsize=8)
    axes.set(yscale="log", ylabel="Time (ms)", xlabel="(users, antennas)")
    axes.set_ylim(bottom=1, top=2 * axes.get_ylim()[1])
    axes.set_xticks(positions, map(str, medians))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(GENERATED / "performance_speed.png", dpi=130)


def against_modelling_tools(targets: Targets) -> str:
    tiny = np.stack([draw(4, 2, 0)] * 2)
    peers.picos_as_printed(tiny)(), peers.cvxpy_as_written(tiny)()
    equal, bands = draw(32, 16, 0), np.stack([draw(32, 16, seed) for seed in range(4)])
    rows = []
    for problem, channels, least in (
        (mb.MultiSlotProblem(equal, 4), np.stack([equal] * 4), 1000),
        (mb.SubbandProblem(bands), bands, 100),
    ):
        name = f"``{type(problem).__name__}``"
        ours, bound = timed(partial(_bound, problem))
        picos = _checked(peers.picos_as_printed(channels), bound)
        cvxpy = _checked(peers.cvxpy_as_written(channels), bound, 1e-3)
        assert max(picos, cvxpy) < np.inf, "a peer did not reach the relaxation's value"
        rows.append([name, *map(duration, (ours, picos, cvxpy))])
        targets.at_least(f"Relaxation against PICOS, {name} (32, 16, 4)", picos / ours, least)
    return table(["Problem", "mbqcqp", "PICOS and CVXOPT", "CVXPY"], rows)


def _peak_gibibytes(size: Sequence[int]) -> float:
    """Of a fresh process that solves one problem. Needs Linux."""
    script = (
        "import mbqcqp as mb; from benchmarks.measuring import draw;"
        f"mb.Solver().solve(mb.MultiSlotProblem(draw(*{size[:2]}, 0), {size[2]}), seed=0);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)) / 2**20


def _both_thread_counts(call: Callable[[], mb.Result]) -> tuple[float, float, mb.Result]:
    """Alternated, so that a drift in the machine's speed hits both alike."""
    one: list[float] = []
    default: list[float] = []
    while len(one) < 3 or sum(one) < 4:
        for threads, times in ((1, one), (None, default)):
            with threadpool_limits(threads):
                started = time.perf_counter()
                result = call()
                times.append(time.perf_counter() - started)
    return statistics.median(one), statistics.median(default), result


def scaling(targets: Targets) -> str:
    rows, times = [], {}
    for size in (
        (15, 8, 2),
        (50, 16, 4),
        (200, 64, 4),
        (2000, 64, 4),
        (5000, 64, 8),
        (400, 512, 4),
    ):
        problem = mb.MultiSlotProblem(draw(*size[:2], 0), size[2])
        one, default, result = _both_thread_counts(partial(mb.Solver().solve, problem, seed=0))
        assert result.verify(problem)
        times[size], memory, certificate = (one, default), _peak_gibibytes(size), result.certificate
        figures = [f"{memory:.2f} GiB", f"{certificate.accuracy:.0e}", f"{certificate.ratio:.3f}"]
        rows.append([size, duration(one), duration(default), *figures])
        if size[0] >= 2000:
            targets.at_most(f"Peak memory, {size}", memory, 1 + (size[0] > 2000), "{:.2f} GiB")
    growth = times[2000, 64, 4][1] / times[200, 64, 4][1]
    targets.at_most("Time of (2000, 64, 4) over (200, 64, 4)", growth, 20, "{:.1f}x")
    slowdown = max(default / one for size, (one, default) in times.items() if size[0] <= 50)
    # Both run the same code on one thread, so the allowance is the timing's noise.
    targets.at_most("Time at default threads over one thread, M ≤ 50", slowdown, 1.05, "{:.2f}")
    one, default = times[5000, 64, 8]
    targets.at_least("Gain from the second core, (5000, 64, 8)", one / default, 1.1, "{:.2f}x")
    header = ["(M, N, Q)", "One thread", "Default threads", "Peak memory", "Bound's accuracy"]
    return table([*header, "Power / bound"], rows)


def warm_start(targets: Targets) -> str:
    speedups, ratios, solver = [], [], mb.Solver()
    for seed in range(12):
        channels = draw(100, 32, seed)
        before = solver.solve(mb.MultiSlotProblem(channels, 4), seed=0)
        drift = 0.01 * gaussian(np.random.default_rng(seed), 100, 32)
        solve = partial(solver.solve, mb.MultiSlotProblem(channels + drift, 4), seed=1)
        (cold_time, cold), (warm_time, warm) = (
            timed(solve),
            timed(partial(solve, warm_start=before)),
        )
        speedups.append(cold_time / warm_time)
        ratios.append(warm.power / cold.power)
    targets.at_least("Warm start against cold, (100, 32, 4)", np.median(speedups), 3, "{:.1f}x")
    targets.at_most("Its power over the cold one's, worst of 12", max(ratios), 1.01)
    return (
        f"Over 12 draws at (100, 32, 4) whose channels move by 1 %, a warm start is "
        f"{min(speedups):.1f} to {max(speedups):.1f} times\nas fast as a cold one, and its power "
        f"is {min(ratios):.3f} to {max(ratios):.3f} times the cold one's.\n"
    )
