"""How time and memory depend on the size and the variant, and what starting costs."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import mbqcqp as mb
from benchmarks.footprint import in_fresh_process
from benchmarks.instances import VARIANTS, draw, gaussian, grouped, plain, subcarriers
from benchmarks.measuring import Timing, mean_ratio, medians, once, race
from benchmarks.reporting import ROOT, duration, excess, paragraph, table
from benchmarks.running import Run

# (M, N, Q), with the most GiB that a solve may take.
SIZES = [
    ((15, 8, 2), None),
    ((50, 16, 4), None),
    ((500, 64, 4), None),
    ((400, 512, 4), None),
    ((2000, 64, 4), 1),
    ((5000, 64, 8), 2),
    ((20_000, 64, 4), 2),
]
# Users, groups, antennas, the kind of channels, and further options.
PHASE_GROUPS: list[tuple[int, int, int, str, dict[str, int]]] = [
    (24, 4, 64, "Rayleigh", {}),
    (16, 16, 64, "Rayleigh", {}),
    (16, 16, 64, "Rayleigh", {"phase_bits": 3}),
    (24, 24, 64, "Rayleigh", {}),
    (32, 32, 64, "Rayleigh", {}),
    (32, 32, 256, "Rayleigh", {}),
    (12, 2, 512, "Line of sight", {}),
    (32, 4, 1024, "Rayleigh", {}),
]


def sizes(run: Run) -> str:
    """Time, memory and gap of a whole solve, from 15 to 20,000 users."""
    rows = []
    for size, most in run.some(SIZES, 3):
        seconds, gibibytes, ratio = in_fresh_process("plain", *size)
        counts = [f"{count:,}" for count in size]
        rows.append([*counts, duration(seconds), f"{gibibytes:.2f} GiB", excess(ratio, 0)])
        if most:
            run.at_most(f"Peak memory, {size}", gibibytes, most, "{:.2f} GiB")
    return table(["Users", "Antennas", "Slots", "Time", "Peak memory", "Gap"], rows)


def large_groups(run: Run) -> str:
    """Peak memory for 400 users in 8 groups on 512 antennas."""
    m, n, n_groups = (80, 128, 8) if run.quick else (400, 512, 8)
    seconds, gibibytes, ratio = in_fresh_process("groups", m, n, n_groups)
    run.at_most(f"Peak memory, {m} users in {n_groups} groups", gibibytes, 2, "{:.2f} GiB")
    return paragraph(
        f"With {m} users in {n_groups} groups on {n} antennas, a whole solve takes "
        f"{duration(seconds)} and {gibibytes:.2f} GiB, and leaves a gap of {excess(ratio)}."
    )


def large_phases(run: Run) -> str:
    """Phase-only beams for 8 users, as the array grows tenfold."""
    few, many = (300, 600) if run.quick else (820, 8192)
    small = in_fresh_process("phases", 8, few)[0]
    large, gibibytes, ratio = in_fresh_process("phases", 8, many)
    run.at_most(f"Time of {many:,} elements over {few:,}", large / small, 15, "{:.1f}x")
    run.at_most(f"Peak memory, {many:,} elements", gibibytes, 1, "{:.2f} GiB")
    return paragraph(
        f"A phase-only beam for 8 users takes {duration(small)} with {few:,} elements. With "
        f"{many:,} it takes {duration(large)} and {gibibytes:.2f} GiB, and leaves a gap of "
        f"{excess(ratio)}."
    )


def phase_groups(run: Run) -> str:
    """Phase-only groups at 10 dB, side by side with 120 users in 4 groups on 100 free antennas."""
    problems = {"free": grouped(draw(120, 100, 0), 4)}
    cases = run.some(PHASE_GROUPS, 2)
    for case in cases:
        m, n_groups, n, kind, options = case
        problems[str(case)] = grouped(draw(m, n, 0, kind), n_groups, phase_only=True, **options)
    solves = {name: partial(mb.solve, problem, seed=0) for name, problem in problems.items()}
    times, rows = race(solves, quick=run.quick), []
    for case in cases:
        (m, n_groups, n, kind, options), (seconds, result) = case, times[str(case)]
        run.at_most(f"Phase-only {case} over free", seconds / times["free"].seconds, 20, "{:.1f}x")
        bits = options.get("phase_bits", "any")
        rows.append([m, n_groups, f"{n:,}", kind, bits, duration(seconds), excess(result.ratio)])
    return table(["Users", "Groups", "Antennas", "Channels", "Bits", "Time", "Gap"], rows)


def threads(run: Run) -> str:
    """Default threads against one. Leave OPENBLAS_NUM_THREADS unset for this part."""
    times = {}
    for size in run.some([(15, 8, 2), (50, 16, 4), (200, 64, 4), (2000, 64, 4), (5000, 64, 8)], 2):
        problem = mb.MultiSlotProblem(draw(*size[:2], 0), size[2])
        # Setting a limit takes longer than a small solve, so it stays outside the timing.
        rounds: dict[int | None, list[float]] = {1: [], None: []}
        mb.solve(problem, seed=0)
        while len(rounds[1]) < 2 or sum(rounds[1]) < (0.1 if run.quick else 2):
            for count, seconds in rounds.items():
                with threadpool_limits(count):
                    seconds.append(once(partial(mb.solve, problem, seed=0)).seconds)
        times[size] = [statistics.median(seconds) for seconds in rounds.values()]
    slowdown = max(default / one for size, (one, default) in times.items() if size[0] <= 50)
    # Both run the same code on one thread, so the allowance is the timing's noise.
    run.at_most("Time at default threads over one thread, to 50 users", slowdown, 1.05, "{:.2f}")
    if not run.quick:
        growth = times[2000, 64, 4][1] / times[200, 64, 4][1]
        run.at_most("Time of (2000, 64, 4) over (200, 64, 4)", growth, 20, "{:.1f}x")
        one, default = times[5000, 64, 8]
        run.at_least("Gain from the second core, (5000, 64, 8)", one / default, 1.1, "{:.2f}x")
    rows = [[size, *map(duration, both)] for size, both in times.items()]
    return table(["(M, N, Q)", "One thread", "Default threads"], rows)


def _beside(run: Run, variant: mb.Problem | mb.Formulation, base: mb.Problem) -> dict[str, Timing]:
    problems = {"variant": variant, "plain": base}
    calls = {name: partial(mb.solve, problem, seed=0) for name, problem in problems.items()}
    timings = race(calls, quick=run.quick)
    if not timings["variant"].value.verify(variant):
        raise AssertionError("A result did not verify.")
    return timings


def _row(name: str, m: int, n: int, times: dict[str, float], ratio: float) -> list[object]:
    factor = times["variant"] / times["plain"]
    return [name, f"{m:,}", n, duration(times["variant"]), f"{factor:.1f}", excess(ratio, 0)]


def variants(run: Run) -> str:
    """The time of each variant beside that of its plain problem."""
    rows = []
    for name, (make, size) in VARIANTS.items():
        if name == "Full-rank covariances":  # The chart has their time, beside the conic solvers'.
            continue
        m, n = (32, 16) if run.quick else size
        timings = _beside(run, make(m, n, 0), plain(m, n, 0))
        rows.append(_row(name, m, n, medians([timings]), timings["variant"].value.ratio))
    return table(["Variant", "Users", "Antennas", "Time", "Times the plain one", "Gap"], rows)


def wideband(run: Run) -> str:
    """100 users on 12 subcarriers, against 1,200 plain users."""
    m, n = (10, 16) if run.quick else (100, 32)
    races = [
        _beside(
            run,
            mb.WidebandProblem(subcarriers(m, n, seed), 3),
            mb.MultiSlotProblem(draw(12 * m, n, seed), 3),
        )
        for seed in run.draws(3)
    ]
    times, ratio = medians(races), mean_ratio([one["variant"].value for one in races])
    factor = times["variant"] / times["plain"]
    run.at_most(f"Time of wideband {(m, 12, n, 3)} over plain", factor, 2, "{:.2f}x")
    return paragraph(
        f"One beam over 12 subcarriers, for {m} users on {n} antennas in 3 slots, takes "
        f"{duration(times['variant'])} and leaves a gap of {excess(ratio, 0)}. That is "
        f"{factor:.1f} times as long as a plain problem with {12 * m:,} users."
    )


def warm_start(run: Run) -> str:
    """A warm start against a cold one, after the channels have moved by 1 %."""
    gains, ratios, solver = [], [], mb.Solver()
    for seed in run.draws(12):
        before = solver.solve(plain(100, 32, seed), seed=0)
        moved = draw(100, 32, seed) + 0.01 * gaussian(np.random.default_rng(seed), 100, 32)
        solve = partial(solver.solve, mb.MultiSlotProblem(moved, 4), seed=1)
        calls = {"cold": solve, "warm": partial(solve, warm_start=before)}
        cold, warm = race(calls, quick=run.quick).values()
        gains.append(cold.seconds / warm.seconds)
        ratios.append(warm.value.power / cold.value.power)
    run.at_least("Warm start against cold, (100, 32, 4)", statistics.median(gains), 2.4)
    run.at_most("Its power over the cold one's, on average", np.mean(ratios), 1.015)
    return paragraph(
        "When the channels of 100 users on 32 antennas in 4 slots move by 1 %, a warm start is "
        f"typically {statistics.median(gains):.1f} times as fast as a cold one. Its power differs "
        f"by {excess(1 + max(abs(ratio - 1) for ratio in ratios))} at most."
    )


def command(run: Run) -> str:
    """The first run of the command, which compiles, and later ones."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}

        def call(*arguments: str) -> None:
            line = [sys.executable, "-m", "mbqcqp", *arguments]
            subprocess.run(line, cwd=ROOT, env=environment, check=True, capture_output=True)

        solve = partial(call, "solve", "--example")
        first = once(solve).seconds
        later = race({}, {"solve": solve, "help": partial(call, "--help")}, quick=run.quick)
    return paragraph(
        f"As a whole process, ``mbqcqp solve --example`` takes {duration(first)} the first time, "
        f"when it compiles its kernels, and {duration(later['solve'].seconds)} afterwards. "
        f"``mbqcqp --help`` takes {duration(later['help'].seconds)}."
    )
