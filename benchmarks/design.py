"""Reflecting surfaces and hybrid arrays, against stored cases, bounds and the usual script.

Run ``python -m benchmarks.design``. It writes docs/_generated/design_*.rst, and exits with 1 if a
target is missed.
"""

import csv
import itertools
import statistics
import sys
import warnings
from functools import partial

import cvxpy as cp
import numpy as np

import mbqcqp as mb
from benchmarks import alternating
from benchmarks.instances import draw, gaussian, grouped
from benchmarks.measuring import once, race
from benchmarks.reporting import ROOT, decibels, duration, excess, machine, paragraph, table
from benchmarks.running import Part, Run, main

SINR = 10
LINK = mb.LinkBudget(snr=SINR, convention="Hw")
LEAST_SPEEDUP = 200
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


def _power(design: mb.RisResult | mb.HybridResult) -> float:
    if not design.verify():
        raise AssertionError("A design did not verify.")
    return design.result.power


def _stored_ratios(kind: str) -> list[float]:
    data, ratios = ROOT / "tests" / "data", []
    with np.load(data / "network.npz") as arrays, open(data / "network.csv") as lines:
        for row in (row for row in csv.DictReader(lines) if row["kind"] == kind):
            name, n_groups, sinr_db = row["name"], int(row["groups"]), float(row["sinr_db"])
            make_problem = partial(grouped, n_groups=n_groups, sinr_db=sinr_db)
            if kind == "ris":
                given = (arrays[name + part] for part in ("", "_reflected", "_incident"))
                design = mb.optimize_ris(make_problem, *given)
            else:
                design = mb.optimize_hybrid(make_problem(arrays[name]), int(row["extra"]))
            ratios.append(_power(design) / float(row["best_power"]))
    return ratios


def _judge_stored(run: Run, kind: str) -> list[object]:
    ratios = _stored_ratios(kind)
    run.at_most(f"Stored {kind} cases over the best known, mean", np.mean(ratios), 1.01)
    run.at_most(f"Stored {kind} cases over the best known, worst", max(ratios), 1.05)
    return [len(ratios), *(excess(figure(ratios), 2) for figure in (np.mean, np.median, max))]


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
    rows = [["The best of 24 descents, on the stored cases", *_judge_stored(run, "ris")]]
    for label, n_antennas, n_elements, bits in [
        ("The SDR bound: 1 user, 4 antennas, 32 elements", 4, 32, None),
        ("The SDR bound: 1 user, 8 antennas, 50 elements", 8, 50, None),
        ("Enumeration: 1 user, 4 antennas, 8 elements, 2 bits", 4, 8, 2),
    ]:
        ratios = []
        for seed in run.draws(40 if bits else 20):
            given = links(1, n_antennas, n_elements, seed)
            gain = SINR / _power(mb.optimize_ris(partial(in_groups, 1), *given, bits))
            ratios.append((_enumerated_gain if bits else _largest_gain)(*given) / gain)
        figures = np.mean(ratios), np.median(ratios), max(ratios)
        if bits:
            run.at_most(f"{label}, mean", figures[0], 1.02)
        else:
            run.at_most(f"{label}, median", figures[1], 1.01)
        rows.append([label, len(ratios), *(excess(figure, 2) for figure in figures)])
    return table(["Power above", "Cases", "Mean", "Median", "Worst"], rows)


def script(run: Run) -> str:
    """A surface against alternating optimisation with SDR in CVXPY."""
    alternating.alternate(*links(2, 2, 2, 0), SINR)
    records = []
    for seed in run.draws(5):
        given = links(4, 8, 32, seed)
        ours = race({"": partial(mb.optimize_ris, partial(in_groups, 4), *given)})[""]
        theirs = once(partial(alternating.alternate, *given, SINR))
        records.append((theirs.value, theirs.seconds, _power(ours.value), ours.seconds))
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


def sizes(run: Run) -> str:
    """Surfaces for multicast groups, with up to 4,096 elements."""
    rows, seeds = [], run.draws(3)
    for m, n, n_groups, n_elements, bits in run.some(SURFACES, 3):
        make_problem, savings, times = partial(in_groups, n_groups), [], []
        for seed in seeds:
            direct, reflected, incident = given = links(m, n, n_elements, seed)
            untuned = mb.solve(make_problem(direct + reflected @ incident), seed=0)
            seconds, design = once(partial(mb.optimize_ris, make_problem, *given, bits))
            savings.append(untuned.power / _power(design))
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
    count, mean, _, worst = _judge_stored(run, "hybrid")
    rows, problems = [], [grouped(draw(4, 64, seed), 4) for seed in run.draws(10)]
    for n_chains, subarrays, bits in run.some(ARRAYS, 3):
        design = partial(mb.optimize_hybrid, n_chains=n_chains, bits=bits, subarrays=subarrays)
        times, designs = zip(*(once(partial(design, problem)) for problem in problems))
        loss = np.mean([_power(one) / one.result.lower_bound for one in designs])
        wiring = "Sub-arrays" if subarrays else "Full"
        rows.append(
            [n_chains, wiring, bits or "continuous", decibels(loss), duration(np.median(times))]
        )
    text = (
        f"The table is for 4 users on 64 antennas at 10 dB, over {len(problems)} draws of Rayleigh "
        f"channels. On the {count} stored cases, the power is {mean} above the best known on "
        f"average, and {worst} at worst."
    )
    header = ["RF chains", "Connection", "Bits", "Power above a digital array's", "Time"]
    return table(header, rows) + paragraph(text) + machine("design", "SciPy")


def prepare(run: Run) -> None:
    """Compile or load the kernels, so that no timing includes that."""
    for n_groups in (1, 2, 4):
        mb.optimize_ris(partial(in_groups, n_groups), *links(4, 4, 8, 0), effort="low")


PARTS = {
    "quality": Part(quality, "design_quality"),
    "script": Part(script, "design_script"),
    "sizes": Part(sizes, "design_sizes"),
    "hybrid": Part(hybrid, "design_hybrid"),
}

if __name__ == "__main__":
    sys.exit(main(__doc__, PARTS, prepare))
