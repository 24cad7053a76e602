"""Frames of a multibeam satellite or a sectored array, and the grouping of unicast users.

Run ``python -m benchmarks.frames`` on an idle machine. It rewrites its files in docs/_generated,
and exits with 1 if a target is missed.
"""

import math
import os
import sys
from functools import partial

import numpy as np

import mbqcqp as mb
from benchmarks.footprint import peak_bytes
from benchmarks.instances import draw, grouped
from benchmarks.measuring import once
from benchmarks.reporting import duration, excess, machine, paragraph, table
from benchmarks.running import Part, Run, main
from tests.frame_cases import ROWS, best_schedule, budget_of, frames, problem_of, satellite

# The least power is sought at targets so many decibels below the best known margin.
_BACK_OFF_DB = 1.5
# What release 96bee5d found for the first draws of 64 users on 16 antennas in 8 slots.
_EARLIER_POWERS = (49.7531, 52.0999, 52.8982)


def _max_min(problem: mb.Formulation, limit: float | None = None) -> float:
    """The worst user's SINR in dB."""
    goal = mb.MaxMargin(budget_of(problem))
    result = mb.solve(problem, objective=goal, seed=0, time_limit=limit)
    if not result.verify(problem):
        raise AssertionError("A result did not verify.")
    return 10 * math.log10(result.value)


def _size(row: dict[str, str], problem: mb.Formulation) -> list[object]:
    return [row["name"].rstrip("0123456789"), problem.n_streams, problem.n_users, problem.n_slots]


def fairness(run: Run) -> str:
    """Max-min on the stored cases: by the option, by rules, and in a second."""
    rows, losses = [], []
    for row in run.some(ROWS, 2):
        problem, best, plain = problem_of(row), float(row["best_db"]), float(row["round_robin_db"])
        seconds, found = once(partial(_max_min, problem))
        by_rules, hurried = _max_min(problem_of(row, by_rules=True)), _max_min(problem, 1.0)
        run.at_least(f"{row['name']} in a second", hurried, plain, "{:.2f} dB")
        losses.append([best - found, best - by_rules, best - hurried])
        levels = (f"{level:.2f}" for level in (plain, best, hurried, found))
        rows.append([*_size(row, problem), *levels, duration(seconds)])
    for way, own in zip(("the option", "rules"), np.transpose(losses)):
        run.at_most(f"By {way}, mean loss", own.mean(), 0.15, "{:.2f} dB")
        run.at_most(f"By {way}, worst loss", own.max(), 0.6, "{:.2f} dB")
    run.at_most("In a second, mean loss", np.mean(losses, axis=0)[2], 1.5, "{:.2f} dB")
    header = ["Case", "Beams", "Users", "Frames", "Round-robin", "Stored", "In 1 s", "Default"]
    return table([*header, "Time"], rows) + paragraph(
        "The figures are the worst user's SINR in dB, under per-antenna limits. The stored "
        "schedule is the best that a separate search had found."
    )


def least_power(run: Run) -> str:
    """The least power on the stored cases, against that of their stored schedules."""
    rows, ratios = [], []
    for row in run.some(ROWS, 2):
        problem = problem_of(row, link=mb.LinkBudget(snr_db=float(row["best_db"]) - _BACK_OFF_DB))
        stored = mb.solve(problem.with_assignment(best_schedule(row)), seed=0)
        seconds, result = once(partial(mb.solve, problem, seed=0))
        ratios.append(result.power / stored.power)
        rows.append([*_size(row, problem), excess(ratios[-1]), duration(seconds)])
    run.at_most("Mean power over the stored schedule's", np.mean(ratios), 1.0)
    run.at_most("Worst power over the stored schedule's", max(ratios), 1.05)
    header = ["Case", "Beams", "Users", "Frames", "Power against the stored schedule", "Time"]
    return table(header, rows) + paragraph(
        f"The targets lie {_BACK_OFF_DB} dB below the stored schedule's max-min SINR."
    )


def grouping(run: Run) -> str:
    """64 unicast users on 16 antennas in 8 slots, against an earlier release's powers."""
    problems = [grouped(draw(64, 16, k), 64, n_slots=8) for k in range(len(_EARLIER_POWERS))]
    seconds, results = zip(*(once(partial(mb.solve, one, seed=0)) for one in run.some(problems, 1)))
    ratio = np.mean([result.power / old for result, old in zip(results, _EARLIER_POWERS)])
    run.at_most("Mean power over the earlier release's", ratio, 1.005)
    return paragraph(
        f"Grouping 64 unicast users on 16 antennas into 8 slots takes {duration(np.mean(seconds))}."
    )


def greedy_schedule(channels: np.ndarray, n_groups: int, n_slots: int) -> np.ndarray:
    """The usual rule: a frame takes the users of a beam whose channels correlate the most."""
    unit, size = channels / np.linalg.norm(channels, axis=1)[:, None], len(channels) // n_groups
    slots = np.empty(len(channels), int)
    for waiting in np.arange(len(channels)).reshape(n_groups, size):
        for slot in range(n_slots):
            by_correlation = waiting[np.argsort(-abs(unit[waiting] @ unit[waiting[0]].conj()))]
            chosen, waiting = np.split(by_correlation, [size // n_slots])
            slots[chosen], waiting = slot, np.sort(waiting)
    return np.eye(n_slots, dtype=bool)[slots]


def large(run: Run) -> str:
    """61 beams with 20 users each in 10 frames, within a minute and 2 GiB."""
    n_rings, limit = (2, 5.0) if run.quick else (4, 60.0)
    channels = satellite(n_rings, 20, seed=0)
    problem = frames(channels, n_beams := channels.shape[1], 10)
    seconds, found = once(partial(_max_min, problem, limit))
    gibibytes = peak_bytes(os.getpid()) / 2**30
    rows = [["The default", f"{found:.2f} dB"]]
    for name, schedule in (
        ("Greedy by correlation", greedy_schedule(channels, n_beams, 10)),
        ("Round-robin", np.eye(10, dtype=bool)[np.arange(len(channels)) % 10]),
    ):
        # The beams for a given schedule come within a few seconds. The rest would go to the bound.
        level = _max_min(problem.with_assignment(schedule), limit / 6)
        run.at_least(f"Against {name.lower()}", found, level, "{:.2f} dB")
        rows.append([name, f"{level:.2f} dB"])
    run.at_most("Seconds", seconds, limit, "{:.1f}")
    run.at_most("GiB", gibibytes, 2.0, "{:.2f}")
    return table(["Schedule", "Worst SINR"], rows) + paragraph(
        f"This satellite has {n_beams} beams with 20 users each in 10 frames. Under a limit of "
        f"{limit:.0f} s the default took {duration(seconds)} and {gibibytes:.2f} GiB. The greedy "
        "rule fills each frame with the users of a beam whose channels correlate the most. Every "
        "schedule gets max-min beams."
    )


PARTS = {
    "fairness": Part(fairness, "frames_fairness"),
    "power": Part(least_power, "frames_power"),
    "grouping": Part(grouping, "frames_grouping"),
    "large": Part(large, "frames_large"),
}


def _prepare(run: Run) -> None:
    small = frames(satellite(1, 4, seed=0), 7, 2)
    _max_min(small)  # These load the kernels.
    mb.solve(small, seed=0)
    mb.solve(grouped(draw(12, 4, 0), 12, n_slots=4), seed=0)
    run.publish("frames_machine", machine("frames"))


if __name__ == "__main__":
    sys.exit(main(__doc__, PARTS, _prepare))
