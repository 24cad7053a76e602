"""Reflecting surfaces and hybrid arrays, against stored cases, bounds and the usual script.

Run ``python -m benchmarks.design``. It writes docs/_generated/design_*.rst, and exits with 1 if a
target is missed.
"""

import csv
import itertools
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import mbqcqp as mb
from benchmarks import alternating, alternating_rates
from benchmarks.instances import draw, gaussian, grouped
from benchmarks.measuring import once, race
from benchmarks.reporting import ROOT, decibels, duration, excess, machine, paragraph, table
from benchmarks.running import Part, Run, main

SINR = 10
LINK = mb.LinkBudget(snr=SINR, convention="Hw")
LEAST_SPEEDUP = 200
UNIT_NOISE = mb.LinkBudget(convention="Hw")
# The budgets in dB for the sum rate of a surface, and the streams and budgets of a hybrid link.
BUDGETS = [-10, 0, 10, 20]
HYBRID_LINKS = [(2, -10), (4, -10), (4, 10), (8, 0)]
# Users, antennas, groups, elements and bits.
SURFACES = [
    (4, 8, 4, 32, None),
    (12, 8, 1, 64, None),
    (12, 8, 3, 64, None),
    (8, 16, 8, 256, None),
    (4, 8, 4, 4096, None),
    (12, 8, 3, 4096, None),
    (4, 8, 4, 256, 2),
    (4, 8, 4, 4096, 2),
]
# For 4 users on 64 antennas: chains, whether in sub-arrays, and bits.
ARRAYS = [
    (4, False, None),
    (6, False, None),
    (8, False, None),
    (4, False, 3),
    (4, False, 1),
    (4, True, None),
    (8, True, None),
]


def links(n_users: int, n_antennas: int, n_elements: int, seed: int) -> tuple[np.ndarray, ...]:
    """At random phases, the reflected paths together are as strong as the direct one."""
    rng = np.random.default_rng([2026, n_users, n_antennas, n_elements, seed])
    direct, reflected = gaussian(rng, n_users, n_antennas), gaussian(rng, n_users, n_elements)
    return direct, reflected, gaussian(rng, n_elements, n_antennas) / np.sqrt(n_elements)


def in_groups(n_groups: int, channels: np.ndarray) -> mb.Problem:
    return mb.MultiGroupProblem(channels, np.arange(len(channels)) % n_groups, link=LINK)


def _value(design: mb.RisResult | mb.HybridResult) -> float:
    if not design.verify():
        raise AssertionError("A design did not verify.")
    return design.value


def _stored_cases(kind: str) -> Iterator[tuple[Callable[..., Any], float]]:
    """Each case's design as a function of its options, with the least power that is known."""
    data = ROOT / "tests" / "data"
    with np.load(data / "network.npz") as arrays, open(data / "network.csv") as lines:
        for row in (row for row in csv.DictReader(lines) if row["kind"] == kind):
            name, n_groups, sinr_db = row["name"], int(row["groups"]), float(row["sinr_db"])
            make_problem = partial(grouped, n_groups=n_groups, sinr_db=sinr_db)
            if kind == "ris":
                given = (arrays[name + part] for part in ("", "_reflected", "_incident"))
                design = partial(mb.optimize_ris, make_problem, *given)
            else:
                design = partial(mb.optimize_hybrid, make_problem(arrays[name]), int(row["extra"]))
            yield design, float(row["best_power"])


def _judge_stored(run: Run, kind: str) -> tuple[list[object], str]:
    """The powers' figures, and a sentence on the margins."""
    cases = list(_stored_cases(kind))
    ratios = [_value(design()) / best for design, best in cases]
    margins = [_value(design(objective=mb.MaxMargin(best))) for design, best in cases]
    run.at_most(f"Stored {kind} cases over the best known, mean", np.mean(ratios), 1.01)
    run.at_most(f"Stored {kind} cases over the best known, worst", max(ratios), 1.05)
    run.at_least(f"Margin of the stored {kind} cases, mean", np.mean(margins), 0.99, "{:.4f}")
    run.at_least(f"Margin of the stored {kind} cases, worst", min(margins), 0.95, "{:.4f}")
    figures = [len(ratios), *(excess(figure(ratios), 2) for figure in (np.mean, np.median, max))]
    return figures, (
        "With the best known power of each stored case as its budget, the largest margin is "
        f"{np.mean(margins):.3f} on average, and {min(margins):.3f} at worst."
    )


def _largest_gain(direct: np.ndarray, reflected: np.ndarray, incident: np.ndarray) -> float:
    """The semidefinite upper bound on one user's gain, over all phases."""
    paths = np.vstack([reflected.T * incident, direct])
    lifted = cp.Variable((len(paths),) * 2, hermitian=True)
    gain = cp.real(cp.trace(paths @ paths.conj().T @ lifted))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Maximize(gain), [lifted >> 0, cp.diag(lifted) == 1])
        return problem.solve(cp.SCS, eps=1e-6)


def _enumerated_gain(direct: np.ndarray, reflected: np.ndarray, incident: np.ndarray) -> float:
    phases = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=len(incident))))
    return (abs(direct + (reflected * phases) @ incident) ** 2).sum(axis=1).max()


def quality(run: Run) -> str:
    """A surface's power against stored cases, a bound and enumeration."""
    stored, on_margins = _judge_stored(run, "ris")
    rows = [["The best of 24 descents, on the stored cases", *stored]]
    for label, n_antennas, n_elements, bits in [
        ("The SDR bound: 1 user, 4 antennas, 32 elements", 4, 32, None),
        ("The SDR bound: 1 user, 8 antennas, 50 elements", 8, 50, None),
        ("Enumeration: 1 user, 4 antennas, 8 elements, 2 bits", 4, 8, 2),
    ]:
        ratios = []
        for seed in run.draws(40 if bits else 20):
            given = links(1, n_antennas, n_elements, seed)
            gain = SINR / _value(mb.optimize_ris(partial(in_groups, 1), *given, bits))
            ratios.append((_enumerated_gain if bits else _largest_gain)(*given) / gain)
        figures = np.mean(ratios), np.median(ratios), max(ratios)
        if bits:
            run.at_most(f"{label}, mean", figures[0], 1.02)
        else:
            run.at_most(f"{label}, median", figures[1], 1.01)
        rows.append([label, len(ratios), *(excess(figure, 2) for figure in figures)])
    return table(["Power above", "Cases", "Mean", "Median", "Worst"], rows) + paragraph(on_margins)


def script(run: Run) -> str:
    """A surface against alternating optimisation with SDR in CVXPY."""
    alternating.alternate(*links(2, 2, 2, 0), SINR)
    records = []
    for seed in run.draws(5):
        given = links(4, 8, 32, seed)
        ours = race({"": partial(mb.optimize_ris, partial(in_groups, 4), *given)})[""]
        theirs = once(partial(alternating.alternate, *given, SINR))
        records.append((theirs.value, theirs.seconds, _value(ours.value), ours.seconds))
    their_power, their_time, power, time = np.mean(records, axis=0)
    run.at_least("Speed against alternating optimisation", their_time / time, LEAST_SPEEDUP)
    run.at_most("Power against alternating optimisation, mean", power / their_power, 1)
    rows = [
        ["Alternating optimisation with SDR", f"{their_power:.3f}", duration(their_time)],
        ["``optimize_ris``", f"{power:.3f}", duration(time)],
    ]
    return table(["4 users, 8 antennas, 32 elements", "Power", "Time"], rows) + paragraph(
        f"That is {their_time / time:.0f} times as fast, at {excess(2 - power / their_power, 0)} "
        f"less power, as the mean over {len(records)} draws. The script takes turns between a "
        "second-order cone program for the precoder and an SDR for the phases, with "
        f"{alternating.N_CANDIDATES:,} Gaussian candidates. It uses the solvers that CVXPY picks, "
        f"and stops when a turn saves less than {excess(1 + alternating.LEAST_GAIN)}, or after "
        f"{alternating.MAX_TURNS} turns."
    )


def _beside(
    run: Run, what: str, pairs: list[tuple[Callable[[], Any], Callable[[], float]]]
) -> list[str]:
    """The mean rates and times of designs, and of a script on the same draws."""
    records = []
    for design, script in pairs:
        ours, theirs = once(design), once(script)
        records.append((_value(ours.value), ours.seconds, theirs.value, theirs.seconds))
    rate, time, their_rate, their_time = np.mean(records, axis=0)
    run.at_least(f"{what} over the script's, mean", rate / their_rate, 1, "{:.4f}")
    return [f"{rate:.3f}", duration(time), f"{their_rate:.3f}", duration(their_time)]


def sum_rate(run: Run) -> str:
    """A surface's sum rate against WMMSE in turn with gradient steps on the phases."""
    rows, draws = [], [links(4, 4, 100, seed) for seed in run.draws(8)]
    for budget_db in run.some(BUDGETS, 2):
        budget = 10 ** (budget_db / 10)
        design = partial(mb.optimize_ris, partial(in_groups, 4), objective=mb.SumRate(budget))
        script = partial(alternating_rates.surface_sum_rate, budget=budget)
        pairs = [(partial(design, *given), partial(script, *given)) for given in draws]
        rows.append([f"{budget_db} dB", *_beside(run, f"Sum rate at {budget_db} dB", pairs)])
    header = ["Budget", "``optimize_ris``", "Time", "WMMSE and gradient steps", "Time"]
    return table(header, rows) + paragraph(
        "These are sum rates in bit/s/Hz for 4 users, 4 antennas and 100 elements, as the mean "
        f"over {len(draws)} draws. The script starts from phases that make the channels strong, "
        f"and takes up to {alternating_rates.MAX_TURNS:,} turns."
    )


def link(run: Run) -> str:
    """A hybrid link's rate against alternating minimisation towards the digital precoder."""
    rngs = (np.random.default_rng([2026, seed]) for seed in run.draws(5))
    rows, channels = [], [alternating_rates.clustered_channel(rng, 16, 64) for rng in rngs]
    for count, budget_db in run.some(HYBRID_LINKS, 2):
        budget, pairs = 10 ** (budget_db / 10), []
        for channel in channels:
            problem = mb.MultiUserMimoProblem(channel[None], n_streams=count, link=UNIT_NOISE)
            design = partial(mb.optimize_hybrid, problem, count, objective=mb.SumRate(budget))
            pairs.append(
                (design, partial(alternating_rates.hybrid_link_rate, channel, count, budget))
            )
        digital = np.mean([alternating_rates.water_filled_rate(h, count, budget) for h in channels])
        figures = _beside(run, f"Rate of {count} streams at {budget_db} dB", pairs)
        rows.append([count, f"{budget_db} dB", f"{digital:.3f}", *figures])
    header = ["Streams", "Budget", "Digital", "``optimize_hybrid``", "Time", "Alternating", "Time"]
    return table(header, rows) + paragraph(
        "These are rates in bit/s/Hz of one link from 64 antennas to 16, with an RF chain for each "
        f"stream, as the mean over {len(channels)} clustered millimetre-wave channels. Alternating "
        "minimisation fits the phases to the digital precoder, and then fills water."
    )


def sizes(run: Run) -> str:
    """Surfaces for multicast groups, with up to 4,096 elements."""
    rows, seeds = [], run.draws(3)
    for m, n, n_groups, n_elements, bits in run.some(SURFACES, 3):
        make_problem, savings, times = partial(in_groups, n_groups), [], []
        for seed in seeds:
            direct, reflected, incident = given = links(m, n, n_elements, seed)
            untuned = mb.solve(make_problem(direct + reflected @ incident), seed=0)
            seconds, design = once(partial(mb.optimize_ris, make_problem, *given, bits))
            savings.append(untuned.power / _value(design))
            times.append(seconds)
        figures = decibels(statistics.median(savings)), duration(statistics.median(times))
        rows.append([m, n, n_groups, f"{n_elements:,}", bits or "continuous", *figures])
    header = ["Users", "Antennas", "Groups", "Elements", "Bits", "Saving", "Time"]
    text = (
        "The saving is against the same surface with all phases at zero. Each figure is the median "
        f"over {len(seeds)} draws of Rayleigh channels, with a target of 10 dB. At random phases, "
        "the reflected paths together are as strong as the direct one."
    )
    return table(header, rows) + paragraph(text) + machine("design", "SciPy", "CVXPY")


def hybrid(run: Run) -> str:
    """Hybrid arrays against the digital bound and the stored cases."""
    (count, mean, _, worst), on_margins = _judge_stored(run, "hybrid")
    rows, problems = [], [grouped(draw(4, 64, seed), 4) for seed in run.draws(10)]
    for n_chains, subarrays, bits in run.some(ARRAYS, 3):
        design = partial(mb.optimize_hybrid, n_chains=n_chains, bits=bits, subarrays=subarrays)
        times, designs = zip(*(once(partial(design, problem)) for problem in problems))
        loss = np.mean([_value(one) / one.result.lower_bound for one in designs])
        wiring = "Sub-arrays" if subarrays else "Full"
        rows.append(
            [n_chains, wiring, bits or "continuous", decibels(loss), duration(np.median(times))]
        )
    text = (
        f"The table is for 4 users on 64 antennas at 10 dB, over {len(problems)} draws of Rayleigh "
        f"channels. On the {count} stored cases, the power is {mean} above the best known on "
        f"average, and {worst} at worst. {on_margins}"
    )
    header = ["RF chains", "Connection", "Bits", "Power above a digital array's", "Time"]
    return table(header, rows) + paragraph(text) + machine("design", "SciPy")


def prepare(run: Run) -> None:
    """Compile or load the kernels, so that no timing includes that."""
    for n_groups in (1, 2, 4):
        design = partial(mb.optimize_ris, partial(in_groups, n_groups), *links(4, 4, 8, 0))
        for objective in (mb.LeastPower(), mb.SumRate(1)):
            design(objective=objective, effort="low")


PARTS = {
    "quality": Part(quality, "design_quality"),
    "script": Part(script, "design_script"),
    "sum_rate": Part(sum_rate, "design_sum_rate"),
    "link": Part(link, "design_link"),
    "sizes": Part(sizes, "design_sizes"),
    "hybrid": Part(hybrid, "design_hybrid"),
}

if __name__ == "__main__":
    sys.exit(main(__doc__, PARTS, prepare))
