"""The paper's trials: Gaussian draws on one schedule, each scaled until it serves its users."""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.control import OPTIMALITY_GAP, Control
from mbqcqp.rounders._annealing.starts import draws
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.power_control import excesses, with_least_powers

# Entries of the largest array that one batch of trials holds.
_BATCH_ENTRIES = 2**18


class Draw(NamedTuple):
    """Scaled beams that were feasible in those coordinates, with all switches on."""

    beams: Array
    choices: Array
    power: float
    n_trials: int


def best_draw(
    scaled: Scaled, guide: Guide, schedule: Array, n_samples: int, control: Control
) -> Draw | None:
    """The cheapest trial that is feasible."""
    formulation = scaled.formulation
    n_vectors = max(scaled.dimension, scaled.frames.cap_directions.shape[1])
    width = scaled.n_streams * max(scaled.directions[0, :, :, 0].size, scaled.n_slots * n_vectors)
    used = np.logical_or(schedule.any(axis=0), formulation.caps.is_signed)
    best, best_cost, done = None, np.inf, 0
    while done < n_samples:
        count = min(n_samples - done, max(1, _BATCH_ENTRIES // width))
        beams = draws(scaled, guide.factors, count, control.rng, used)
        if formulation.phase_only:
            beams = scaled.with_equal_amplitudes(beams, formulation.phase_bits)
        beams = with_least_powers(scaled, beams, schedule)
        costs = np.where(excesses(scaled, beams) == 0, np.einsum("tqgn->t", abs2(beams)), np.inf)
        if costs.min() < best_cost:
            best, best_cost = beams[costs.argmin()], costs.min()
        done += count
        if control.out_of_time() or best_cost <= guide.bound * (1 + OPTIMALITY_GAP):
            break
    # Having met the bound, it is as good as the trials that were left out.
    trials = done if control.out_of_time() else n_samples
    return None if best is None else Draw(best, schedule, float(best_cost), trials)
