"""What a tree of boxes proves about a problem's rates.

Listeners stand for the groups, and a mix of the limits is one budget, as for the capacity. Linear
beams then reach exactly the SINRs of the dual uplink, at the same power. Several slots are one
uplink in which each slot has antennas of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mbqcqp._support.linalg import abs2, in_own_span
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.mix import COST, FIRST_CAP, RADIATED, Mix, is_mix
from mbqcqp.certificate._rates.receivers import NOBODY, are_listeners, listening
from mbqcqp.certificate._trees.box_replay import BoxModel
from mbqcqp.certificate._trees.replay import replay
from mbqcqp.certificate._trees.trees import BoxTree
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.formulation._rates import count_groups, streams_each
from mbqcqp.formulation._streams import RATE_SPLITTING

# Beams may use the tolerance of every limit, and this covers the rounding of a few sums too.
_SLACK = 1 + 2 * FEASIBILITY_TOLERANCE
# With more listeners in all slots, a single node would take longer than a step of the search.
MOST_LISTENERS = 128


class View(NamedTuple):
    """How a problem is seen as one uplink."""

    weights: Array  # (groups,)
    multipliers: Array  # of the mix
    listeners: Array  # (D, Q), bool


class RateTree(NamedTuple):
    view: View
    tree: BoxTree


class DualUplink(NamedTuple):
    """K listeners, in coordinates where the mix of the limits allows a power of 1."""

    rows: Array  # (K, Q N), the channels h^H
    slots: Array  # (K,)
    groups: Array  # (K,)
    mix: Mix
    amplitude: float  # of the mix's own coordinates, for a unit of these


def has_uplink(formulation: Formulation, listeners: Array) -> bool:
    """Whether these listeners stand for every group, each with one antenna and one stream."""
    return (
        formulation.decoding != RATE_SPLITTING
        and streams_each(formulation) == 1
        and formulation.demands.shape[3] == 1
        and are_listeners(formulation, listeners)
        and 0 < listeners.sum() <= MOST_LISTENERS
    )


def dual_uplink(formulation: Formulation, budget: float, view: View) -> DualUplink:
    """Without the listeners that count for nothing or hear nothing. It may raise LinAlgError."""
    mix = Mix(formulation, view.multipliers)
    total = view.multipliers[COST] * budget + view.multipliers[FIRST_CAP:] @ formulation.caps.limits
    rows, groups = listening(formulation, mix, view.listeners)
    rows = rows[:, :, 0] * (amplitude := math.sqrt(total * _SLACK))
    counts = (groups != NOBODY) & (view.weights[groups] > 0) & (abs2(rows).sum(axis=2) != 0)
    blocks = [slot[kept] for slot, kept in zip(rows, counts)]
    joined = linalg.block_diag(*blocks) if len(blocks) > 1 else blocks[0]
    return DualUplink(joined, counts.nonzero()[0], groups[counts], mix, amplitude)


def box_model(
    formulation: Formulation,
    budget: float,
    view: View,
    uplink: DualUplink,
    circuit_power: float | None,
    is_logarithmic: bool,
) -> BoxModel | None:
    """The weighted sum of the rates or of their logarithms, over any power that is consumed.

    It is None if the view does not allow that.
    """
    weights, drain = view.weights[uplink.groups] / formulation.n_slots, 0.0
    if is_logarithmic:  # The logarithm of a sum of rates does not split into one for each.
        counts = np.bincount(uplink.groups, minlength=len(view.weights))
        if formulation.n_slots > 1 or (counts != (view.weights > 0)).any():
            return None
    if circuit_power is not None:
        if view.multipliers[FIRST_CAP:].any():
            return None
        costs = formulation.costs
        dearest = costs.max() if costs.ndim == 1 else np.linalg.eigvalsh(costs).max()
        weights = weights / circuit_power
        drain = float(budget / (dearest * formulation.n_slots * circuit_power))
    if not len(weights):
        return None
    return BoxModel(in_own_span(uplink.rows), weights, is_logarithmic, drain)


def tree_limit(
    formulation: Formulation, budget: float, proof: RateTree, circuit_power: float | None
) -> float:
    """The upper bound on that objective, which is infinite if the tree is no proof for it."""
    view, tree = proof
    if not (
        view.weights.shape == (count_groups(formulation),)
        and ((view.weights >= 0) & (view.weights < np.inf)).all()
        and is_mix(formulation, view.multipliers)
        and not view.multipliers[RADIATED]
        and view.listeners.dtype == bool
        and has_uplink(formulation, view.listeners)
    ):
        return math.inf
    try:
        with np.errstate(all="ignore"):
            uplink = dual_uplink(formulation, budget, view)
            model = box_model(formulation, budget, view, uplink, circuit_power, tree.is_logarithmic)
    except np.linalg.LinAlgError:
        return math.inf
    proved = None if model is None else replay(model, tree)
    return math.inf if proved is None else proved
