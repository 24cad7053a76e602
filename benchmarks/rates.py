"""The objectives on the rates, against stored cases, WMMSE and successive convex approximation.

Run ``python -m benchmarks.rates``. It writes docs/_generated/rates_*.rst, and exits with 1 if a
target is missed.
"""

import itertools
import statistics
import sys
import warnings
from functools import partial

import cvxpy as cp
import numpy as np

import mbqcqp as mb
from benchmarks import textbook
from benchmarks.footprint import RATES, in_fresh_process
from benchmarks.instances import draw
from benchmarks.measuring import once, race
from benchmarks.reporting import duration, excess, machine, paragraph, table
from benchmarks.running import Part, Run, main
from tests.rates.reference import CASES, case, group_rates, share_of_best

LEAST_SPEEDUP, MOST_GIB = 1, 1


def _solve(name: str) -> partial:
    problem, objective = case(name)
    return partial(mb.solve, problem, objective=objective, seed=0)


def unicast(run: Run) -> str:
    """The stored cases of the unicast sum rate, beside WMMSE."""
    shares, speedups, gains, bounds, times = [], [], [], [], []
    for name in run.some([name for name, row in CASES.items() if row["kind"] == "sum"], 8):
        problem, objective = case(name)
        usual = partial(textbook.wmmse, problem.channels, objective.power_budget, objective.weights)
        ours, theirs = race({"ours": _solve(name)}, {"theirs": usual}, quick=True).values()
        shares.append(share_of_best(name, ours.value.value))
        bounds.append(ours.value.upper_bound / float(CASES[name]["capacity"]))
        speedups.append(theirs.seconds / ours.seconds)
        gains.append(ours.value.value / theirs.value)
        times.append(ours.seconds)
    speedup = statistics.geometric_mean(speedups)
    run.at_least("Mean share of the best sum rate", np.mean(shares), 0.998, "{:.4f}")
    run.at_least("Least share of the best sum rate", min(shares), 0.98, "{:.4f}")
    run.at_most("Bound over the capacity", max(bounds), 1.002)
    run.at_least("Speed over WMMSE's", speedup, LEAST_SPEEDUP)
    return paragraph(
        f"On {len(shares)} cases with 4 to 64 unicast users at 0 to 30 dB, a solve with its bound "
        f"takes {duration(min(times))} to {duration(max(times))}. That is {speedup:.1f} times as "
        "fast as WMMSE in the span of the channels, in the geometric mean. The sum rate is "
        f"{excess(np.mean(gains))} above WMMSE's on average and up to {excess(max(gains))}, and at "
        f"least {min(shares):.3f} of the best known."
    )


def models(run: Run) -> str:
    """The stored cases of the other models and objectives, and links that interfere."""
    names = [name for name, row in CASES.items() if row["kind"] not in ("sum", "mimo")]
    _solve(names[0])()
    timed = {name: once(_solve(name)) for name in run.some(names, 4)}
    shares = [share_of_best(name, one.value.value) for name, one in timed.items()]
    links = [_links_over_best_pattern(seed) for seed in run.draws(20)]
    run.at_least("Mean share of the best value", np.mean(shares), 0.995, "{:.4f}")
    run.at_least("Least share of the best value", min(shares), 0.97, "{:.4f}")
    run.at_least("Links over their best pattern", np.mean(links), 0.997, "{:.4f}")
    run.require(
        "No bound lies below a best value",
        all(one.value.bound >= float(CASES[name]["best_value"]) for name, one in timed.items()),
    )
    median = statistics.median(one.seconds for one in timed.values())
    return paragraph(
        f"On {len(shares)} small cases with limits, cells, groups, rate splitting, targets, "
        f"fairness and efficiency, the value is at least {min(shares):.3f} of the best of 30 runs "
        f"of SLSQP, in a median of {duration(median)}. Ten interfering links of one antenna each "
        f"reach at least {min(links):.3f} of the sum rate of their best pattern of on and off, on "
        f"{len(links)} draws."
    )


def _links_over_best_pattern(seed: int) -> float:
    channels, limit = draw(10, 10, seed), 10.0 ** (1 + seed % 4)
    powers, gains = np.array(list(itertools.product([0, limit], repeat=10))), abs(channels) ** 2
    signals = powers * gains.diagonal()
    best = np.log2(1 + signals / (1 + powers @ gains.T - signals)).sum(axis=1).max()
    problem = mb.MultiCellProblem(channels[..., None], range(10), range(10), cell_power_limit=limit)
    return mb.solve(problem, objective=mb.SumRate(), seed=0).value / best


def convex_approximation(channels: np.ndarray, groups: np.ndarray, budget: float) -> float:
    """The multicast sum rate by successive convex approximation, to 1e-4 a step.

    Each |signal|^2 / SINR is replaced by its tangent, and the cone program is compiled once.
    """
    own = groups[:, None] == np.arange(groups.max() + 1)
    beams, sinrs = (
        cp.Variable((channels.shape[1], own.shape[1]), complex=True),
        cp.Variable(own.shape[1]),
    )
    slopes, curvatures = cp.Parameter(len(own), complex=True), cp.Parameter(len(own), nonneg=True)
    heard = channels.conj() @ beams
    signals, leaks = cp.sum(cp.multiply(own, heard), axis=1), cp.multiply(~own, heard)
    tangents = 2 * cp.real(cp.multiply(slopes, signals)) - cp.multiply(curvatures, own @ sinrs)
    disturbances = 1 + cp.sum(cp.square(cp.real(leaks)) + cp.square(cp.imag(leaks)), axis=1)
    constraints = [disturbances <= tangents, cp.sum_squares(beams) <= budget]
    program = cp.Problem(cp.Maximize(cp.geo_mean(1 + sinrs)), constraints)
    regularised = channels.T @ channels.conj() + len(own) / budget * np.eye(channels.shape[1])
    point, last = np.linalg.solve(regularised, channels.T @ own), 0.0
    while True:
        point *= np.sqrt(budget) / np.linalg.norm(point)
        rates = group_rates(channels, groups, point.T[None], np.ones((len(own), 1), dtype=bool))
        if rates.sum() < last * (1 + 1e-4):
            return max(float(rates.sum()), last)
        ratios = (channels.conj() @ point)[own] / np.maximum(2**rates - 1, 1e-6)[groups]
        slopes.value, curvatures.value, last = ratios.conj(), abs(ratios) ** 2, float(rates.sum())
        program.solve(cp.CLARABEL)
        point = beams.value if beams.value is not None else point


def sizes(run: Run) -> str:
    """Larger problems, each in a process of its own, beside the usual method where there is one."""
    rows = []
    for name, (make, objective) in run.some(list(RATES.items()), 1):
        seconds, gib, ratio = in_fresh_process(name)
        problem, usual = make(), "not run"
        value = mb.solve(problem, objective=objective, seed=0).value
        if isinstance(problem, mb.MultiGroupProblem):
            channels, budget = problem.channels, objective.power_budget
            method, call = "SCA", partial(convex_approximation, channels, problem.groups, budget)
            if problem.n_groups == problem.n_users:
                method, call = (
                    "WMMSE",
                    partial(textbook.wmmse, channels, budget, np.ones(len(channels))),
                )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                theirs = once(call)
            usual = f"{method}: {theirs.value:.1f} in {duration(theirs.seconds)}"
        run.at_most(f"GiB for {name}", gib, MOST_GIB, "{:.2f}")
        rows.append(
            (name, f"{value:.1f}", f"{value * ratio:.1f}", duration(seconds), f"{gib:.2f}", usual)
        )
    header = ["Problem", "Sum rate", "Bound", "Time", "GiB", "The usual method"]
    return table(header, rows) + machine("rates", "CVXPY")


PARTS = {
    "unicast": Part(unicast, "rates_unicast"),
    "models": Part(models, "rates_models"),
    "sizes": Part(sizes, "rates_sizes"),
}

if __name__ == "__main__":
    sys.exit(main(__doc__, PARTS))
