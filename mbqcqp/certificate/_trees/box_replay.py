"""Check a `BoxTree` against a dual uplink, trusting nothing in the tree and solving nothing."""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON
from mbqcqp._support.validation import Array
from mbqcqp.certificate._trees.box_bound import N_PIECES, Boxes, box_bounds
from mbqcqp.certificate._trees.trees import BoxTree
from mbqcqp.certificate._trees.walk import is_array_of

# Numbers in a temporary array, so few that a chunk of nodes stays in the processor's cache.
_CHUNK_ENTRIES = 2**17


class BoxModel(NamedTuple):
    """Users that send with powers q, which sum to at most 1, to a receiver with a noise of 1.

    They reach the same SINRs as linear beams do in the downlink, at the same total power. Rates are
    in bit/s/Hz, and the utility is ``weights @ rates / (1 + drain * sum(q))``. If it is
    logarithmic, the rates' natural logarithms take their place.
    """

    channels: Array  # (M, N), none of them zero
    weights: Array  # (M,)
    is_logarithmic: bool = False
    drain: float = 0.0


class Splits(NamedTuple):
    """The nodes that are split, in order, and for every node what its children share, and how."""

    parents: Array
    kept: Array  # (T, 2, M)
    users: Array  # (T,)
    cuts: Array  # (T,)


def replay_boxes(model: BoxModel, tree: BoxTree) -> float | None:
    """The upper bound that the tree proves, or None if it is not a proof for this problem."""
    if not _is_well_formed(model, tree):
        return None
    n_nodes, parents = len(tree.node_prices), tree.branch_nodes
    given = tree.branch_boxes, tree.branch_users, tree.branch_cuts
    splits = Splits(parents, *(np.zeros((n_nodes, *a.shape[1:]), a.dtype) for a in given))
    splits.kept[:, 1] = 1  # A leaf cuts nothing off.
    splits.kept[parents], splits.users[parents], splits.cuts[parents] = given
    multipliers = tree.node_points, tree.node_shifts, tree.node_prices, tree.node_weights
    return largest_bound(node_bounds(model, splits, multipliers, 0, n_nodes), parents)


def largest_bound(bounds: Array, parents: Array) -> float:
    """A leaf answers for its whole box, and a parent for what its children leave out."""
    own = bounds[:, 0].copy()
    own[parents] = bounds[parents, 1]
    return float(own.max())


def node_bounds(
    model: BoxModel, splits: Splits, multipliers: tuple[Array, ...], first: int, end: int
) -> Array:
    """The bounds (nodes, 2) on some nodes' whole boxes, and on what their splits leave out.

    ``multipliers`` holds all nodes' points, shifts, prices and weights.
    """
    n_users = len(model.channels)
    step = max(1, _CHUNK_ENTRIES // (n_users * (n_users**2 + 4 * N_PIECES)))
    chunks = (np.arange(start, min(start + step, end)) for start in range(first, end, step))
    with np.errstate(all="ignore"):
        return np.concatenate([_bounds(model, splits, multipliers, nodes) for nodes in chunks])


def _bounds(model: BoxModel, splits: Splits, multipliers: tuple[Array, ...], nodes: Array) -> Array:
    points, shifts, prices, chosen = (array[nodes].astype(float) for array in multipliers)
    weights, offsets = _tangents(model, chosen)
    lows, highs = _boxes(splits, nodes).swapaxes(0, 1)
    boxes = Boxes(lows, highs, weights, points, shifts, prices)
    try:
        totals = np.array(box_bounds(model.channels, boxes, splits.kept[nodes])) + offsets
    except np.linalg.LinAlgError:  # The SNR is beyond double precision.
        return np.full((len(nodes), 2), math.inf)
    # A ratio of two lines in the total power is largest at one end.
    bounds = np.maximum(totals, (totals + prices) / (1 + model.drain)).T
    return np.where(np.isnan(bounds), math.inf, bounds)


def _boxes(splits: Splits, nodes: Array) -> Array:
    """The root has all powers. Any other node has what its parent keeps on one side of the cut."""
    boxes = np.zeros((len(nodes), *splits.kept.shape[1:]))
    boxes[:, 1] = 1
    children = np.flatnonzero(nodes)
    branches, sides = np.divmod(nodes[children] - 1, 2)
    above = splits.parents[branches]
    boxes[children] = splits.kept[above]
    boxes[children, 1 - sides, splits.users[above]] = splits.cuts[above]
    return boxes


def _tangents(model: BoxModel, chosen: Array) -> tuple[Array, Array | float]:
    """Weights on the rates in nats, and an offset, whose sum the utility's numerator is below."""
    if not model.is_logarithmic:
        return np.tile(model.weights / math.log(2), (len(chosen), 1)), 0.0
    counted = model.weights > 0
    weights = model.weights[counted]
    terms = weights * (np.log(weights / (chosen[:, counted] * math.log(2))) - 1)
    return chosen, (terms + 4 * len(weights) * EPSILON * (abs(terms) + weights)).sum(axis=1)


def _is_well_formed(model: BoxModel, tree: BoxTree) -> bool:
    n_users, n_branches = len(model.channels), tree.branch_nodes.size
    n_nodes = 2 * n_branches + 1
    singles = (
        (tree.branch_boxes, (n_branches, 2, n_users), 0),
        (tree.branch_cuts, (n_branches,), 0),
        (tree.node_points, (n_nodes, n_users), 0),
        (tree.node_shifts, (n_nodes, n_users), -1),
        (tree.node_weights, (n_nodes, n_users * model.is_logarithmic), 0),
    )
    return bool(
        is_array_of(tree.branch_nodes, (n_branches,), "i", 0, n_nodes)
        and is_array_of(tree.branch_users, (n_branches,), "i", 0, n_users)
        and is_array_of(tree.node_prices, (n_nodes,), "f", 0, np.inf)
        and all(
            array.dtype.kind == "f" and is_array_of(array.astype(float), shape, "f", low, np.inf)
            for array, shape, low in singles
        )
        # Each node is split at most once, and before its children exist.
        and len(np.unique(tree.branch_nodes)) == n_branches
        and (tree.branch_nodes <= 2 * np.arange(n_branches)).all()
    )
