"""Whether time limits hold, and what a hurried answer is worth."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import mbqcqp as mb
from benchmarks.instances import VARIANTS, cells, draw, grouped, plain, subcarriers
from benchmarks.measuring import once
from benchmarks.reporting import decibels, duration, paragraph, table
from benchmarks.running import Run

# Each solve is cut to these shares of its own time.
CUTS = (0.5, 0.1)
# A call may take this multiple of its limit, plus these seconds.
SLACK, SECONDS = 1.3, 0.05

Answer = mb.Result | mb.MarginResult | mb.RateResult


def _least_power(problem: Any, limit: float | None) -> Answer:
    return mb.solve(problem, seed=0, time_limit=limit)


def _proved(problem: Any, limit: float | None) -> Answer:
    return mb.ExactSolver(gap=5e-3, time_limit=limit or 30).solve(problem, seed=0)


def _max_min(problem: Any, limit: float | None, budget: float = 10.0) -> Answer:
    solver = mb.Solver(time_limit=limit)
    return mb.maximize_margin(problem, power_budget=budget, solver=solver, seed=0)


def _sum_rate(problem: Any, limit: float | None) -> Answer:
    return mb.solve(problem, objective=mb.SumRate(100), seed=0, time_limit=limit)


class Workload(NamedTuple):
    make: Callable[[], mb.Problem | mb.Formulation]
    solve: Callable[[Any, float | None], Answer] = _least_power


def _slots(m: int, n: int, n_slots: int = 4, **options: Any) -> Callable[[], mb.Problem]:
    return lambda: mb.MultiSlotProblem(draw(m, n, 0), n_slots, **options)


def _groups(m: int, n: int, n_groups: int, **options: Any) -> Callable[[], mb.Problem]:
    return lambda: grouped(draw(m, n, 0), n_groups, **options)


# The sizes in the names are users by antennas. A quick run takes the first few.
WORKLOADS = {
    "Two slots, 15 x 8": Workload(_slots(15, 8, 2)),
    "Three groups, 24 x 16": Workload(_groups(24, 16, 3)),
    "Unicast, 64 x 128": Workload(_groups(64, 128, 64)),
    "Exact, two slots, 15 x 8": Workload(_slots(15, 8, 2), _proved),
    "Max-min, unicast, 32 x 64": Workload(_groups(32, 64, 32), _max_min),
    **{
        f"Four slots, {m:,} x {n}": Workload(partial(plain, m, n, 0))
        for m, n in ((100, 32), (200, 64), (2000, 64), (20000, 64))
    },
    **{
        f"{name}, {m:,} x {n}": Workload(partial(make, m, n, 0))
        for name, (make, (m, n)) in VARIANTS.items()
    },
    "Per-antenna limits, 1,000 x 64": Workload(_slots(1000, 64, antenna_limit=0.011)),
    "Wideband, 100 x 32": Workload(lambda: mb.WidebandProblem(subcarriers(100, 32, 0), 3)),
    "Phase-only, 8 x 1,024": Workload(_slots(8, 1024, 1, phase_only=True)),
    "Phase-only, 32 x 1,024": Workload(_slots(32, 1024, 1, phase_only=True)),
    "Unicast, antenna limits, 32 x 64": Workload(_groups(32, 64, 32, antenna_limit=0.17)),
    "Four groups, 120 x 100": Workload(_groups(120, 100, 4)),
    "16 groups, 128 x 128": Workload(_groups(128, 128, 16)),
    "Eight groups, 400 x 512": Workload(_groups(400, 512, 8)),
    "Six groups in two slots, 60 x 64": Workload(_groups(60, 64, 6, n_slots=2)),
    "Eight groups with errors, 64 x 64": Workload(_groups(64, 64, 8, error_radius=0.1)),
    "Exact, one slot, 24 x 4": Workload(_slots(24, 4, 1), _proved),
    "Max-min, antenna limits, 200 x 64": Workload(
        _slots(200, 64, antenna_limit=0.0045), partial(_max_min, budget=0.8)
    ),
    "Max-min, unicast, antenna limits, 32 x 64": Workload(
        _groups(32, 64, 32, antenna_limit=10 / 64), _max_min
    ),
    "Max-min, eight groups, 64 x 64": Workload(_groups(64, 64, 8), _max_min),
    "Max-min, frames, 48 x 8": Workload(
        _groups(48, 8, 4, n_slots=6, max_users_per_group=2), _max_min
    ),
    "Sum rate, unicast, 256 x 64": Workload(_groups(256, 64, 256), _sum_rate),
    "Sum rate, six groups, 48 x 32": Workload(_groups(48, 32, 6), _sum_rate),
    "Sum rate, 19 cells, 76 x 152": Workload(partial(cells, 19, 8, 4), _sum_rate),
    "Sum rate, rate splitting, 12 x 8": Workload(
        lambda: mb.RateSplittingProblem(draw(12, 8, 0), range(12)), _sum_rate
    ),
    "Sum rate, four antennas a user, 16 x 64": Workload(
        lambda: mb.MultiUserMimoProblem(draw(64, 64, 0).reshape(16, 4, 64)), _sum_rate
    ),
}


def _attempt(workload: Workload, problem: Any, limit: float) -> Answer | str:
    try:
        return workload.solve(problem, limit)
    except mb.NoSolutionFoundError:
        return "no answer"
    except ValueError as error:
        if "time_limit" not in str(error):
            raise
        return "refused"


def _loss(answer: Answer | str, unhurried: Answer) -> str:
    if isinstance(answer, str):
        return answer
    ratio = answer.value / unhurried.value
    if isinstance(answer, mb.RateResult):
        return f"{100 * (1 - ratio):.1f} %"
    return decibels(ratio if isinstance(answer, mb.Result) else 1 / ratio)


def time_limits(run: Run) -> str:
    """Every kind of solve, cut to a half and a tenth of its time."""
    rows, late, wrong = [], [], []
    for name, workload in run.some(list(WORKLOADS.items()), 5):
        problem = workload.make()
        _attempt(workload, problem, 0.3)  # This loads the kernels, which no limit counts.
        whole, unhurried = once(partial(workload.solve, problem, None))
        rows.append([name, duration(whole)])
        for cut in CUTS:
            call = partial(_attempt, workload, problem, cut * whole)
            # The quicker of two calls leaves out the pauses of Python's garbage collector.
            seconds, answer = min(once(call), once(call), key=lambda timing: timing.seconds)
            if seconds > SLACK * cut * whole + SECONDS:
                late.append(f"{name!r} took {duration(seconds)} of {duration(cut * whole)}")
            if not (isinstance(answer, str) or answer.verify(problem)):
                wrong.append(f"{name!r} did not verify")
            rows[-1] += [duration(seconds), _loss(answer, unhurried)]
    for faults, sound in ((late, "Every call kept its limit"), (wrong, "Every answer verified")):
        for what in faults or [sound]:
            run.require(what, not faults)
    header = ["Problem", "No limit", "Half: time", "loss", "Tenth: time", "loss"]
    return table(header, rows) + paragraph("The loss is against the answer without a limit.")
