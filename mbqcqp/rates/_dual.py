"""Beams for the weighted sum rate by the dual uplink, where every group is one receiver."""

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.receivers import physical_rows
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import count_groups, demand_groups, streams_each
from mbqcqp.rates._multiplexing import Multiplexer
from mbqcqp.rates._uplink import Uplink

# The starts at normal effort, which are cut to about so many products each.
_MOST_STARTS, _LEAST_STARTS, _PRODUCTS = 8, 2, 1e5
# Below this SNR the best beams no longer depend on it, and their rates would be lost in rounding.
_LEAST_SNR = 1e-6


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
    rows /= np.sqrt(min(abs2(rows).sum(axis=3).max() / _LEAST_SNR, 1) or 1)
    (n_slots, n_users, rank, n), n_useful = rows.shape, min(n_each, *rows.shape[2:])
    if rank == 1:
        size = n_slots * n_users * min(n, n_users) ** 2
        n_starts = round(effort * min(max(_PRODUCTS / size, _LEAST_STARTS), _MOST_STARTS)) or 1
        uplink = Uplink(rows[:, :, 0], weights, control)
        found = uplink.beams(uplink.best_powers(n_starts))
    else:
        found = Multiplexer(rows, weights, n_useful, control).beams(effort)
    beams = np.zeros((formulation.n_slots, formulation.n_streams, n), rows.dtype)
    places = np.flatnonzero(np.arange(n_users * n_each) % n_each < n_useful)
    beams[:, places] = found * amplitudes / np.sqrt(n_copies)
    return beams
