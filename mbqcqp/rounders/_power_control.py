"""The least powers with which beams of given directions serve a schedule: a linear program.

Without floors it has a closed form. Each stream's power is set by one of its users, so fixing
those users gives linear equations, and exchanging them for the worst served ends in a few rounds.
"""

import numpy as np
from scipy import linalg

from mbqcqp._support import clock
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation._scaled import Scaled

_MAX_EXCHANGES = 50
# Only so many of a batch of directions get the general linear program.
_MOST_PROGRAMS = 20


def _gains(scaled: Scaled, slot: int, served: Array, beams: Array) -> Array:
    """What each served demand gets from each beam, over its need: (T, demands, G)."""
    directions = scaled.directions_in(slot)
    directions = directions if served.all() else directions[served]
    columns = beams.reshape(-1, scaled.dimension).T
    received = abs2(directions.reshape(-1, scaled.dimension) @ columns)
    received = received.reshape(*directions.shape[:2], *beams.shape[:2])
    powers = received[:, 0] if received.shape[1] == 1 else received.sum(axis=1)
    return (powers / scaled.needs[served, slot, None, None]).swapaxes(0, 1)


def _signed_gains(scaled: Scaled, slot: int, served: Array, beams: Array) -> tuple[Array, Array]:
    own = scaled.streams[served, None] == np.arange(scaled.n_streams)
    return _gains(scaled, slot, served, beams) * np.where(own, 1, -scaled.leaks[served, None]), own


def _least_powers(gains: Array, own: Array) -> Array:
    """The least p, (T, G), with ``gains @ p >= 1``, or NaN. ``own`` marks the positive gains."""
    n_trials, _, n_streams = gains.shape
    signals, used = np.maximum((gains * own).sum(axis=2), 1e-100), own.sum(axis=0) > 0
    powers, trials = np.zeros((n_trials, n_streams)), np.arange(n_trials)[:, None]
    alive, binding = np.ones(n_trials, dtype=bool), np.full((n_trials, n_streams), -1)
    for _ in range(_MAX_EXCHANGES):
        wanted = (1 - ((gains * ~own) @ powers[..., None])[..., 0]) / signals
        worst = np.where(own, wanted[..., None], -np.inf).argmax(axis=1)
        if (worst == binding)[alive].all():
            break
        binding = worst
        system = np.where(
            used[:, None] & alive[:, None, None], gains[trials, binding], np.eye(n_streams)
        )
        alive &= np.linalg.slogdet(system)[0] > 0
        system[~alive] = np.eye(n_streams)
        powers = np.linalg.solve(system, np.broadcast_to(used * 1.0, powers.shape)[..., None])[
            ..., 0
        ]
        alive &= ((powers > 0) | ~used).all(axis=1)
    return np.where(alive[:, None], powers * used, np.nan)


def _by_program(scaled: Scaled, beams: Array, served: Array) -> Array:
    with clock.paused():
        from scipy import optimize  # slow to import

    caps, n_streams = scaled.caps, scaled.n_streams
    demands = linalg.block_diag(
        *(_signed_gains(scaled, q, users, beams[None, q])[0][0] for q, users in enumerate(served.T))
    )
    along = abs2(caps.directions @ beams.swapaxes(1, 2))
    usage = caps.weights @ linalg.block_diag(*along)
    rows = np.vstack([-demands, usage, -usage[caps.equal]])
    limits = np.concatenate([-np.ones(len(demands)), caps.levels, -caps.levels[caps.equal]])
    precise = {"primal_feasibility_tolerance": 1e-10}
    found = optimize.linprog(abs2(beams).sum(axis=2).ravel(), rows, limits, options=precise).x
    return (
        np.full(beams.shape[:2], np.nan) if found is None else found.reshape(-1, n_streams).clip(0)
    )


def _for_floors(scaled: Scaled, draws: Array) -> Array:
    """The least factor on the power of each single beam that the floors and equalities ask for."""
    caps = scaled.caps
    usage = caps.weights @ abs2(caps.directions[0] @ draws[:, 0, 0].T)
    asks = (usage < -1e-100) | (caps.equal[:, None] & (usage > 1e-100))
    return (caps.levels[:, None] / np.where(asks, usage, np.inf)).max(axis=0)


def excesses(scaled: Scaled, beams: Array) -> Array:
    """By what share beams (T, Q, G, n) break their worst cap; NaN where they hold NaN."""
    caps = scaled.caps
    if not len(caps):
        return 0 * beams[:, 0, 0, 0].real
    by_slot = beams.swapaxes(0, 1).reshape(scaled.n_slots, -1, scaled.dimension)
    along = abs2(caps.directions @ by_slot.swapaxes(1, 2)).reshape(-1, len(beams), scaled.n_streams)
    powers, levels = along.sum(axis=2), caps.levels[:, None]
    lack = (caps.weights @ powers - levels) / (abs(caps.weights) @ powers + abs(levels) + 1e-300)
    return np.maximum(np.where(caps.equal[:, None], abs(lack), lack).max(axis=0) - 1e-10, 0)


def with_least_powers(scaled: Scaled, draws: Array, schedule: Array) -> Array:
    """Draws (T, Q, G, n), each beam scaled. They hold NaN where no powers meet the demands.

    The caps are then met if any powers meet them. Under floors and with several beams, that holds
    for the best few only.
    """
    served, powers = schedule[scaled.decisions.of_demands], np.zeros(draws.shape[:3])
    for slot in np.flatnonzero(schedule.any(axis=0)).tolist():
        if scaled.n_streams == 1:
            worst = _gains(scaled, slot, served[:, slot], draws[:, slot]).min(axis=1)
            powers[:, slot] = 1 / np.where(worst > 1e-100, worst, np.nan)
        else:
            powers[:, slot] = _least_powers(
                *_signed_gains(scaled, slot, served[:, slot], draws[:, slot])
            )
    beams = draws * np.sqrt(powers)[..., None]
    if scaled.formulation.caps.is_signed and powers[0].size == 1:
        beams = draws * np.sqrt(np.maximum(powers.ravel(), _for_floors(scaled, draws))).reshape(
            -1, 1, 1, 1
        )
    elif scaled.formulation.caps.is_signed:
        costs = np.where(excesses(scaled, beams) > 0, abs2(beams).sum(axis=(1, 2, 3)), np.nan)
        for trial in costs.argsort()[: min(_MOST_PROGRAMS, np.isfinite(costs).sum())]:
            found = _by_program(scaled, draws[trial], served)
            if not np.isnan(found).any():
                beams[trial] = draws[trial] * np.sqrt(found)[..., None]
    return beams
