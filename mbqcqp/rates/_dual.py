"""Beams for the weighted sum rate by the dual uplink, where every group is one receiver.

For given combiners, each stream of a user with several antennas is a user with one antenna. For
given beams the best combiners are MMSE, so the two are found in turn.
"""

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.receivers import physical_rows
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import count_groups, demand_groups, streams_each
from mbqcqp.rates._uplink import Uplink

# The starts at normal effort, which are cut to about so many products each.
_MOST_STARTS, _LEAST_STARTS, _PRODUCTS = 8, 2, 1e5
# The turns between beams and combiners. They end once one gains less than this share.
_MAX_TURNS, _LEAST_GAIN = 30, 3e-4


def has_dual(formulation: Formulation) -> bool:
    """Whether each group is one receiver, and its beam may use every antenna."""
    groups = demand_groups(formulation)
    return (
        formulation.stream_antennas is None
        and len(groups) == count_groups(formulation) == len(set(groups.tolist()))
        and groups.max() < len(groups)
    )


def dual_beams(
    formulation: Formulation, weights: Array, budget: float, effort: float, control: Control
) -> Array:
    """Beams (Q, G, N) within the budget. It leaves out limits, rules and targets."""
    order, n_each = np.argsort(demand_groups(formulation)), streams_each(formulation)
    costs, rows = formulation.costs, physical_rows(formulation)[:, order]
    costs = costs if costs.ndim == 1 else np.linalg.eigvalsh(costs)[:, -1]
    reachable = formulation.decisions.by_demand(formulation.decisions.reachable)[order].T
    amplitudes = np.sqrt(budget / costs)[:, None, None]
    rows = rows * (amplitudes * reachable[..., None])[..., None]
    n_copies = len(rows) if (rows == rows[0]).all() else 1
    rows = rows[: len(rows) // n_copies] / np.sqrt(n_copies)
    size = len(rows) * len(order) * n_each * min(rows.shape[3], len(order) * n_each) ** 2
    n_starts = round(effort * min(max(_PRODUCTS / size, _LEAST_STARTS), _MOST_STARTS)) or 1
    if rows.shape[2] == 1:
        uplink = Uplink(rows[:, :, 0], weights, control)
        found = uplink.beams(uplink.best_powers(n_starts))
    else:
        found = _with_combiners(rows, weights.repeat(n_each), n_starts, control)
    beams = np.zeros((formulation.n_slots, formulation.n_streams, rows.shape[3]), rows.dtype)
    beams[:, : found.shape[1]] = found * amplitudes / np.sqrt(n_copies)
    return beams


def _with_combiners(rows: Array, weights: Array, n_starts: int, control: Control) -> Array:
    (n_slots, _, _, n), n_each = rows.shape, len(weights) // rows.shape[1]
    combiners = adjoint(np.linalg.eigh(rows @ adjoint(rows))[1][..., : -n_each - 1 : -1])
    uplink = Uplink((combiners @ rows).reshape(n_slots, -1, n), weights, control)
    powers, last = uplink.best_powers(n_starts), 0.0
    for _ in range(_MAX_TURNS):
        beams = uplink.beams(powers)
        uplink = Uplink(
            (_mmse(rows, beams, n_each) @ rows).reshape(n_slots, -1, n), weights, control
        )
        value = uplink.search(powers)
        if value < last * (1 + _LEAST_GAIN) or control.out_of_time():
            break
        last = value
    return uplink.beams(powers)


def _mmse(rows: Array, beams: Array, n_each: int) -> Array:
    """Combiners as rows, (Q, M, d, R). A stream that is off gets the best free direction."""
    (n_slots, n_users, rank, _), users = rows.shape, np.arange(rows.shape[1])
    heard = rows @ beams.swapaxes(1, 2)[:, None]
    inverses = np.linalg.inv(np.eye(rank) + heard @ adjoint(heard))
    own = heard.reshape(n_slots, n_users, rank, n_users, n_each)[:, users, :, users].swapaxes(0, 1)
    is_off = ~own.any(axis=2, keepdims=True)
    if is_off.any():
        quiet = np.linalg.eigh(inverses @ rows @ adjoint(rows) @ inverses)[1]
        ranks = rank - np.maximum(is_off.cumsum(axis=3), 1)
        own = np.where(is_off, np.take_along_axis(quiet, ranks.clip(0), axis=3), inverses @ own)
    else:
        own = inverses @ own
    return adjoint(own / np.sqrt(abs2(own).sum(axis=2, keepdims=True)))
