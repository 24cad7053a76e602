"""A cheap first answer for groups that interfere, where the paper's draws are seldom feasible.

A draw leaves some users in a fade, in which the other groups drown them. So only the phases that
its users receive are kept. Regularised zero-forcing then gives every user just the amplitude that
it needs at that phase, and power control makes up for the interference that is left.
"""

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.unicast import is_unicast
from mbqcqp._support.linalg import gram_factor, over_factor
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.rounders._annealing.starts import draws
from mbqcqp.rounders._draws import Draw
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.power_control import powered

# A user's interference weighs its multiplier plus each of these in turn. The last nearly nulls it.
_FIRMNESSES = (1.5, 1e3)


def _forced(scaled: Scaled, slot: int, served: Array, draw: Array, weights: Array) -> Array:
    """A slot's beams, (G, n), for the demands that it serves and the phases of a draw."""
    streams, beams = scaled.streams.of_demands[served], np.zeros_like(draw)
    kinds, amplitudes = scaled.frames.kinds_in(slot, streams), np.sqrt(scaled.needs[served, slot])
    loads = np.sqrt(weights[served, slot] * scaled.streams.leaks[served].max(axis=1))
    for kind in np.unique(kinds):
        rows, alike = scaled.directions[kind, served, 0], np.unique(streams[kinds == kind])
        root = gram_factor(loads[:, None] * rows, 1.0)
        whitened = over_factor(rows, root, is_adjoint=True)
        for stream in alike:
            own = streams == stream
            received = rows[own] @ draw[stream]
            wanted = amplitudes[own] * received / (np.abs(received) + 1e-300)
            beams[stream] = np.linalg.lstsq(whitened[own], wanted, rcond=None)[0]
        beams[alike] = over_factor(beams[alike].conj(), root, is_adjoint=False).conj()
    return beams


def zero_forced(scaled: Scaled, guide: Guide, schedule: Array, control: Control) -> Draw | None:
    """Feasible beams, or None. It is for groups with free beams and no more users than antennas."""
    served = scaled.decisions.by_demand(schedule)
    if (
        scaled.n_streams == 1
        or scaled.formulation.phase_only
        or is_unicast(scaled)
        or served.sum(axis=0).max() > scaled.dimension
    ):
        return None
    draw = draws(scaled, guide.factors, 1, control.rng)[0]
    for firmness in _FIRMNESSES:
        weights = guide.multipliers + firmness
        try:
            by_slot = [_forced(scaled, q, served[:, q], w, weights) for q, w in enumerate(draw)]
        except np.linalg.LinAlgError:  # The loads have drowned the identity.
            return None
        beams, excess = powered(scaled, np.stack(by_slot), schedule)
        if not excess:
            return Draw(beams, schedule, float(np.vdot(beams, beams).real), 0)
    return None
