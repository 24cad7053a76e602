"""How many training labels agree between two seeds, before and after ``stack``."""

import sys
from functools import partial

import numpy as np

import mbqcqp as mb
from benchmarks.instances import draw, grouped
from benchmarks.reporting import machine, table
from benchmarks.running import Part, Run, main

# Beams agree if they differ by at most this share of their norm.
CLOSE = 1e-2
# Each model's users, antennas and problem.
MODELS = {
    "One slot": (8, 4, mb.MultiSlotProblem),
    "Two slots": (8, 4, mb.TwoSlotProblem),
    "Three slots": (12, 4, partial(mb.MultiSlotProblem, n_slots=3)),
    "Two slots, real": (8, 4, lambda channels: mb.TwoSlotProblem(channels.real)),
    "Two slots, 2-bit phases": (6, 4, partial(mb.TwoSlotProblem, phase_bits=2)),
    "Two groups at 10 dB": (6, 8, partial(grouped, n_groups=2)),
}


def _agreeing(beams: list[np.ndarray], schedules: list[np.ndarray]) -> int:
    """Each argument has one array of labels for each of the two seeds."""
    return sum(
        np.linalg.norm(one - other) <= CLOSE * np.linalg.norm(one) and np.array_equal(*pair)
        for one, other, *pair in zip(*beams, *schedules)
    )


def agreement(run: Run) -> str:
    """Labels that agree between two seeds."""
    rows = []
    for name, (n_users, n_antennas, make) in MODELS.items():
        problems = [make(draw(n_users, n_antennas, seed)) for seed in run.draws(100)]
        batches = [mb.solve_many(problems, seed=seed, progress=False) for seed in (0, 1)]
        stacks = list(map(mb.stack, batches))
        before = _agreeing(
            [np.array([result.beamformers for result in batch]) for batch in batches],
            [np.array([result.assignment for result in batch]) for batch in batches],
        )
        after = _agreeing([one.beamformers for one in stacks], [one.assignment for one in stacks])
        run.require(f"{name}: stacking loses no agreement", after >= before)
        rows.append([name, n_users, n_antennas, before, after])
    header = ["Model", "Users", "Antennas", "As solved", "Stacked"]
    return table(header, rows) + machine("labels")


if __name__ == "__main__":
    sys.exit(main(__doc__, {"agreement": Part(agreement, "labels")}))
