"""The search among phases on a grid."""

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.design._descent import Landscape, Pace, Trial, descend
from mbqcqp.design._shifters import on_grid

# The shares of the phases that are on the grid after each step of a rounding.
SHARES = (0.4, 0.65, 0.8, 0.92)
_BETWEEN_STEPS = Pace(3e-4, 6)
# The search ends when so many of the most promising moves have failed in a row.
PATIENCE = 16


def rounded_in_steps(landscape: Landscape, trial: Trial, phases: Array, bits: int) -> Array:
    """Fix the phases that lie nearest the grid, let the others make up for it, and repeat."""
    for share in SHARES:
        nearest = on_grid(phases, bits)
        free = np.argsort(abs(phases - nearest))[round(share * len(phases)) :]
        nearest[free] = phases[free]
        moved = landscape.near(trial, nearest) if len(free) else None
        if moved is None or landscape.control.out_of_time():
            break
        trial = descend(landscape, moved, _BETWEEN_STEPS, free=free)
        phases = trial.phases
    return on_grid(phases, bits)


def moved_on_grid(landscape: Landscape, trial: Trial, bits: int, max_solves: int) -> Trial:
    """Move phases to their neighbours on the grid, in the order that the gradient suggests.

    It moves many at once while that helps, and then one at a time.
    """
    turns = np.exp(2j * np.pi / 2**bits * np.array([1, -1][: min(bits, 2)]))
    failed = np.zeros((len(trial.phases), len(turns)), dtype=bool)
    count, n_failures = len(trial.phases), 0
    for _ in range(max_solves):
        if n_failures >= min(PATIENCE, failed.size) or landscape.control.out_of_time():
            break
        if failed.all():
            failed[:] = False
        changes = ((trial.gradient.conj() * trial.phases)[:, None] * (turns - 1)).real
        changes[failed] = np.inf
        ways, least = changes.argmin(axis=1), changes.min(axis=1)
        count = max(min(count, int((least < 0).sum())), 1)
        chosen, phases = np.argsort(least)[:count], trial.phases.copy()
        phases[chosen] *= turns[ways[chosen]]
        moved = landscape.near(trial, on_grid(phases, bits))
        if moved is not None and moved.level < trial.level - 1e-7:
            trial, count, n_failures = moved, 2 * count, 0
        elif count > 1:
            count //= 3
        else:
            failed[chosen, ways[chosen]], n_failures = True, n_failures + 1
    return trial
