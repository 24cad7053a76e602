"""The schedule at which given beams carry the highest weighted sum of rates.

A stream's rate in a slot is that of its worst listener, so it often pays to gather the weak users
in one slot and keep the others for the strong. That is an integer program. Sort the members of a
stream in a slot by their rates, and let z_k say whether the stream reaches the k-th. It does if it
has any listener, and none of those before k.
"""

import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import common_demand_rates, demand_groups, demand_rates
from mbqcqp.formulation._streams import RATE_SPLITTING
from mbqcqp.rounders._scheduling.integer_program import ask_highs, slots_taken

# HiGHS's best schedule is taken once it is proved within this share, or after so many nodes.
_GAP, _MOST_NODES = 1e-6, 200
# With more pairs of a demand and a slot than this, it could take minutes.
MOST_PAIRS = 2000


def _listeners(formulation: Formulation, beams: Array, weights: Array) -> tuple[Array, ...]:
    """The weighted rates (E, Q) of those who decode a stream, with their streams and decisions."""
    rates, streams = demand_rates(formulation, beams), demand_groups(formulation)
    deciders = formulation.decisions.by_demand(np.arange(len(formulation.decisions)))
    counts = streams < len(weights)
    found = (rates * weights[streams * counts, None])[counts], streams[counts], deciders[counts]
    if formulation.decoding != RATE_SPLITTING:
        return found
    common = weights.max() * common_demand_rates(formulation, beams)
    return tuple(map(np.concatenate, zip(found, (common, 0 * streams + len(weights), deciders))))


def richest_schedule(
    formulation: Formulation, beams: Array, weights: Array, allowed: Array
) -> Array | None:
    """A schedule (B, Q) of ``allowed`` pairs for beams (Q, G, N). Nothing of it is checked."""
    decisions, n_slots = formulation.decisions, formulation.n_slots
    rates, streams, deciders = _listeners(formulation, beams, weights)
    channels = (streams[:, None] * n_slots + np.arange(n_slots)).ravel()
    order = np.lexsort((rates.ravel(), channels))
    rates, channels = rates.ravel()[order], channels[order]
    pairs = (deciders[:, None] * n_slots + np.arange(n_slots)).ravel()[order]
    is_lowest = np.diff(channels, prepend=-1) > 0
    gains = np.where(is_lowest, rates, np.diff(rates, prepend=0))

    columns = sparse.eye_array(allowed.size + len(rates), format="csr")
    schedule, reaches = columns[: allowed.size], columns[allowed.size :]
    listens, later = schedule[pairs], np.flatnonzero(~is_lowest)
    members = sparse.csr_array((np.ones(len(rates)), (is_lowest.cumsum() - 1, range(len(rates)))))
    rows = [
        (slots_taken(*allowed.shape) @ schedule, decisions.priorities),
        (members @ listens - reaches[is_lowest], 0),
        (reaches[later - 1] - reaches[later], 0),
        (-listens[later - 1] - reaches[later], -1),
    ]
    if len(rules := formulation.rules):
        rows.append((decisions.columns_joined(rules.matrix) @ schedule, rules.bounds))
    found = ask_highs(
        -(gains / (rates.max() or 1)) @ reaches,
        sparse.vstack([matrix for matrix, _ in rows]),
        np.concatenate([np.full(matrix.shape[0], least) for matrix, least in rows]),
        np.append(allowed, np.ones(len(rates))),
        is_whole=np.arange(columns.shape[0]) < allowed.size,
        mip_rel_gap=_GAP,
        node_limit=_MOST_NODES,
    )
    return None if found.x is None else (schedule @ found.x > 0.5).reshape(allowed.shape)
