"""The search among phases on a grid."""

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.design._descent import Landscape, Trial
from mbqcqp.design._shifters import on_grid

# The search ends when so many of the most promising moves have failed in a row.
_PATIENCE = 16
# A move must lower the level by this, which is more than the error of a solve.
_LEAST_GAIN = 1e-6
# A kick moves this share of the phases, and at least so many.
_KICKED, _LEAST_KICKED = 0.2, 2


def _turns(bits: int) -> Array:
    """The factors that take a phase to its neighbours, of which one bit leaves only one."""
    return np.exp(2j * np.pi / 2**bits * np.array([1, -1][:bits]))


def kicked(phases: Array, bits: int, rng: np.random.Generator) -> Array:
    """The phases with some moved at random, to leave a local optimum."""
    count = max(round(_KICKED * len(phases)), _LEAST_KICKED)
    chosen, moved = rng.permutation(len(phases))[:count], phases.copy()
    moved[chosen] *= rng.choice(_turns(bits), len(chosen))
    return moved


def descend_on_grid(landscape: Landscape, trial: Trial, bits: int, max_solves: int) -> Trial:
    """Move phases to their neighbours on the grid, in the order that the gradient suggests.

    It moves many at once while that helps, and then one at a time. Every move gets its own solve.
    """
    turns = _turns(bits)
    failed = np.zeros((len(trial.phases), len(turns)), dtype=bool)
    count, n_failures = len(trial.phases), 0
    for _ in range(max_solves):
        if n_failures >= min(_PATIENCE, failed.size) or landscape.control.out_of_time():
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
        if moved is not None and moved.level < trial.level - _LEAST_GAIN:
            trial, count, n_failures = moved, 2 * count, 0
        elif count > 1:
            count //= 3
        else:
            failed[chosen, ways[chosen]], n_failures = True, n_failures + 1
    return trial
