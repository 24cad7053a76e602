"""The least powers with which beams of given directions serve a schedule.

With one stream and no floors each beam is scaled until its worst user is served. Otherwise it is
the linear program of Karipidis, Sidiropoulos and Luo, "Quality of service and max-min fair transmit
beamforming to multiple cochannel multicast groups" (2008).
"""

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation._constraints import tied_slots


def demand_gains(scaled: Scaled, slot: int, served: Array, draws: Array) -> Array:
    """What each beam of draws (T, G, n) gives each demand, over its need: (T, demands, G)."""
    gains = scaled.received_in(slot, served, draws) / scaled.needs[served, slot, None]
    return gains if scaled.n_streams == 1 else gains * scaled.streams.signs()[served]


def linear_program(gains: list[Array], usage: Array, limits: Array) -> tuple[Array, Array]:
    """T programs ``rows @ powers >= rhs`` on the beams of S tied slots, in any units.

    Each slot's ``gains``, (T, demands, G), must add up to 1, and the ``usage``, (T, K, S * G), to
    no more than the ``limits``.
    """
    n_trials, n_limits, n_beams = usage.shape
    ends, n_streams = np.cumsum([one.shape[1] for one in gains]), n_beams // len(gains)
    rows = np.zeros((n_trials, ends[-1] + n_limits, n_beams))
    for first, one, end in zip(range(0, n_beams, n_streams), gains, ends):
        rows[:, end - one.shape[1] : end, first : first + n_streams] = one
    rows[:, ends[-1] :] = -usage
    return rows, np.append(np.ones(ends[-1]), -limits)


def program_of(scaled: Scaled, draws: Array, served: Array) -> tuple[Array, Array]:
    """The `linear_program` on the powers of draws (T, Q, G, n)."""
    gains = [
        demand_gains(scaled, slot, demands, draws[:, slot])
        if demands.any()
        else np.zeros((len(draws), 0, scaled.n_streams))
        for slot, demands in enumerate(served.T)
    ]
    caps = scaled.caps
    usage = np.zeros((len(caps), len(scaled.beam_kinds), len(draws)))
    if len(caps):
        along, entries = scaled.along_caps(np.moveaxis(draws, 0, 3)), caps.weights.tocoo()
        beams = entries.col // scaled.frames.cap_directions.shape[1]
        np.add.at(usage, (entries.row, beams), entries.data[:, None] * along[entries.col])
    usage = np.concatenate([usage[caps.must_hold], -usage[caps.equal]])
    limits = np.append(caps.levels[caps.must_hold], -caps.levels[caps.equal])
    return linear_program(gains, np.moveaxis(usage, 2, 0), limits)


def solve_programs(rows: Array, rhs: Array, costs: Array, *, only_best: bool = False) -> Array:
    """The least powers, (T, beams), which are NaN where none will do."""
    kernel, powers, totals = _kernels.power_control, np.empty(costs.shape), np.empty(len(costs))
    given = np.ascontiguousarray(rows), rhs, np.ascontiguousarray(costs + 1e-200)
    kernel.solve_each(*given, powers, totals, kernel.workspace(costs.shape[1]), only_best)
    return np.where(totals[:, None] < np.inf, powers, np.nan)


def excesses(scaled: Scaled, draws: Array) -> Array:
    """By what share draws (T, Q, G, n) break their worst cap; NaN where they hold NaN."""
    spoilt = 0 * draws[..., 0].real.sum(axis=(1, 2))
    if not len(scaled.caps):
        return spoilt
    return spoilt + scaled.caps.excesses(scaled.along_caps(np.moveaxis(draws, 0, 3)))


def with_least_powers(scaled: Scaled, draws: Array, schedule: Array) -> Array:
    """Draws (T, Q, G, n), each beam scaled. They hold NaN where no powers meet the demands.

    The caps and floors are then met too, if any powers meet them.
    """
    served, powers = schedule[scaled.decisions.of_demands], np.zeros(draws.shape[:3])
    is_signed = scaled.formulation.caps.is_signed
    costs = abs2(draws).sum(axis=3) if is_signed or scaled.n_streams > 1 else powers
    for slot in np.flatnonzero(schedule.any(axis=0)).tolist():
        gains = demand_gains(scaled, slot, served[:, slot], draws[:, slot])
        if scaled.n_streams == 1:
            worst = gains.min(axis=1)
            powers[:, slot] = 1 / np.where(worst > 1e-100, worst, np.nan)
        else:
            powers[:, slot] = solve_programs(gains, np.ones(gains.shape[1]), costs[:, slot])
    for slots in tied_slots(scaled.caps.weights, scaled.n_slots) if is_signed else ():
        program = program_of(scaled.in_slots(slots), draws[:, slots], served[:, slots])
        found = solve_programs(*program, costs[:, slots].reshape(len(draws), -1))
        found = found.reshape(len(draws), len(slots), -1)
        powers[:, slots] = np.where(np.isnan(found), powers[:, slots], found)
    return draws * np.sqrt(powers)[..., None]


def powered(scaled: Scaled, beams: Array, schedule: Array) -> tuple[Array, float]:
    """Beams (Q, G, n) with their least powers, and their excess."""
    found = with_least_powers(scaled, beams[None], schedule)
    if not np.isnan(found).any():
        return found[0], float(excesses(scaled, found)[0])
    (signals, needed), served = scaled.powers(beams), schedule[scaled.decisions.of_demands]
    return beams, float(1 + (needed / (signals + 1e-100))[served].max())
