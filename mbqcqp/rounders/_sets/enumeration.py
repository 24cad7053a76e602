"""All the choices of a problem that has few."""

import itertools
import math

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.rounders._polish.polisher import Polisher

# So many states are looked through for the legal ones.
_MOST_STATES = 2**13


def _subsets(count: int) -> Array:
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


def _schedules(polisher: Polisher) -> Array | None:
    """The legal schedules, (T, B, Q), that serve no more than they must."""
    scaled, decisions = polisher.scaled, polisher.scaled.decisions
    if 2**scaled.n_slots * len(decisions) > _MOST_STATES:
        return None
    rows, rules = _subsets(scaled.n_slots), scaled.rules
    # Only a rule that more users help to meet can make it worth serving one more often.
    may_exceed = len(rules) > 0 and rules.matrix.data.max(initial=0) > 0
    options = [
        rows[
            (rows <= reachable).all(axis=1)
            & ((rows.sum(axis=1) == priority) | (may_exceed & (rows.sum(axis=1) > priority)))
        ]
        for reachable, priority in zip(decisions.reachable, decisions.priorities)
    ]
    if math.prod(map(len, options)) > _MOST_STATES:
        return None
    schedules = np.array(list(itertools.product(*options)))
    if len(rules):
        slacks = (rules.matrix @ schedules.reshape(len(schedules), -1).T).T - rules.bounds
        schedules = schedules[(slacks >= -1e-11).all(axis=1)]
    if polisher.are_alike:
        keys = [
            b"".join(sorted(column.tobytes() for column in schedule.T)) for schedule in schedules
        ]
        schedules = schedules[list({key: k for k, key in enumerate(keys)}.values())]
    return schedules


def _switch_states(polisher: Polisher) -> Array | None:
    """The states, (T, K), within the limits. A switch that costs nothing is on if it fits."""
    switches = polisher.scaled.formulation.switches
    if switches is None:
        return np.zeros((1, 0), dtype=bool)
    if len(switches) > math.log2(_MOST_STATES):
        return None
    states = _subsets(len(switches))
    states = states[~switches.excesses(states).any(axis=1)]
    fits = ~switches.excesses(states[:, None] | np.eye(len(switches), dtype=bool)).any(axis=2)
    # In a phase-only beam, one more antenna at the same amplitude can do harm.
    if polisher.scaled.formulation.phase_only:
        return states
    return states[~(fits & ~states & (switches.costs == 0)).any(axis=1)]


def all_choices(polisher: Polisher, most: float) -> Array | None:
    """The choices among which the optimum lies, or None if there are more than ``most``.

    They are (T, S, B + K, Q), for T schedules and S states of the switches. Slots that no cap ties
    together choose their switches apart, so they go through their states side by side.
    """
    states, n_tied = _switch_states(polisher), max(map(len, polisher.slots))
    if states is None or len(states) ** min(n_tied, 64) > most:
        return None
    schedules = _schedules(polisher)
    if schedules is None or not 0 < len(schedules) * len(states) ** n_tied <= most:
        return None
    places = np.empty(polisher.scaled.n_slots, dtype=int)
    for slots in polisher.slots:
        places[slots] = np.arange(len(slots))
    switches = [np.column_stack(on)[:, places] for on in itertools.product(states, repeat=n_tied)]
    return np.array([[np.vstack([schedule, on]) for on in switches] for schedule in schedules])
