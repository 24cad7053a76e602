"""Grow a tree of boxes: bound a box, cut off the ends that cannot win, and split what is left."""

import math
from typing import NamedTuple

from mbqcqp._kernels.boxes import bounding
from mbqcqp._kernels.boxes.bounding import Work
from mbqcqp._kernels.boxes.bounding import workspace as workspace
from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._support.validation import Array

# A child's tangents touch at its parent's point, moved by these shares towards the parent's best
# loads and towards the middle of its own box. Whole moves overshoot, and take ten times the nodes.
_TOWARDS_BEST, _TOWARDS_MIDDLE = 0.3, 0.3
# Kept boxes are rounded outwards by this share, which covers single precision.
_OUTWARDS = 2e-7
# A user's own rate counts with this share in the choice of a split, which settles ties.
_OWN_SHARE = 1e-3
_LN2 = math.log(2)


class Goal(NamedTuple):
    """As in ``certificate/_trees/box_replay.py``, with how near is near enough."""

    weights: Array
    is_logarithmic: bool
    drain: float
    allowance: float  # A box closes once its bound is within this of the best value.


class Nodes(NamedTuple):
    """Branch j splits the node ``parents[j]`` into the nodes 2 j + 1 and 2 j + 2."""

    parents: Array
    points: Array
    shifts: Array
    prices: Array
    weights: Array  # which has no columns unless the goal is logarithmic
    bounds: Array  # minus infinity once a node is split, or if it cannot be
    # How an open node is to be split, and where its children's tangents start.
    kept: Array
    users: Array
    cuts: Array
    starts: Array


class Best(NamedTuple):
    value: Array  # (1,)
    powers: Array


@part
def _offer(gram: Array, goal: Goal, best: Best, work: Work) -> None:
    """Try the powers at which the bound is reached, scaled to the budget."""
    powers, errors, total, value = work.worths, work.taken, 0.0, 0.0
    for j in range(len(powers)):
        powers[j] = work.lows[j] + work.raises[j]
        total += powers[j]
    scale = 1 / max(total, 1.0 if goal.drain else 1e-300)
    for j in range(len(powers)):
        powers[j] *= scale
    bounding.load(work.vectors, gram, powers, errors)
    for j in range(len(powers)):
        rate = -math.log2(errors[j])
        value += goal.weights[j] * (math.log(max(rate, 0.0)) if goal.is_logarithmic else rate)
    value /= 1 + goal.drain * total * scale
    if value > best.value[0]:
        best.value[0] = value
        for j in range(len(powers)):
            best.powers[j] = powers[j]


@part
def _place(nodes: Nodes, node: int, start: Array, spare: float, work: Work) -> None:
    """Set the tops, and choose where the tangents touch."""
    for j in range(len(start)):
        gain, low = work.gains[j], work.lows[j]
        width = max(min(nodes.kept[node, 1, j] - low, spare), 0.0)
        work.tops[j] = gain * width / (1 + gain * width)
        centre = 1 - 1 / (1 + gain * min(max(start[j] - low, 0.0), width))
        centre += _TOWARDS_MIDDLE * (work.tops[j] / 2 - centre)
        nodes.points[node, j] = low + centre / (1 - centre) / gain
        raised = gain * min(max(nodes.points[node, j] - low, 0.0), width)
        work.centres[j] = raised / (1 + raised)


@part
def _weigh(goal: Goal, nodes: Nodes, node: int, work: Work) -> float:
    """Set the weights of the utility's tangent, and return its offset."""
    offset = 0.0
    for k in range(len(goal.weights)):
        work.weights[k] = goal.weights[k] / _LN2
        if goal.is_logarithmic and goal.weights[k]:
            # The bound is hopeful, so the tangent touches where half the interference is left out.
            load, taken, error = work.centres[k], work.taken[k] / 2, work.errors[k]
            rate = math.log((1 - load * taken) / (1 - load) / (error + (1 - error) * taken))
            nodes.weights[node, k] = goal.weights[k] / max(rate, 1e-20)
            work.weights[k] = nodes.weights[node, k]
            offset += goal.weights[k] * (math.log(goal.weights[k] / work.weights[k] / _LN2) - 1)
    return offset


@part
def _plan_split(nodes: Nodes, node: int, slack: float, work: Work) -> bool:
    """Keep the pieces that come within the slack of the bound, and choose the user to split.

    That user has the largest error at the middle of its range. Tell whether it can be split.
    """
    kept, most = nodes.kept[node], -1.0
    for j in range(len(work.tops)):
        first, last = 0, work.peaks.shape[1]
        while work.peaks[j, first] <= -slack:
            first += 1
        while work.peaks[j, last - 1] <= -slack:
            last -= 1
        low, gain = work.lows[j], work.gains[j]
        kept[0, j] = max(kept[0, j], (low + work.at_edges[1, j, first]) * (1 - _OUTWARDS))
        kept[1, j] = min(kept[1, j], (low + work.at_edges[1, j, last]) * (1 + _OUTWARDS))
        centre = work.centres[j] + _TOWARDS_BEST * work.shifts[j]
        nodes.starts[node, j] = low + centre / (1 - centre) / gain
        left, right = work.edges[j, first], work.edges[j, last]
        error = work.curvatures[j] * (1 / left - 1 / right) ** 2
        error += _OWN_SHARE * work.weights[j] * math.log(right / left) ** 2
        if error > most:
            # This middle lies between those in x and in log(v), which suit low and high SNR.
            middle = 4 / (1 / math.sqrt(left) + 1 / math.sqrt(right)) ** 2
            most, nodes.users[node], nodes.cuts[node] = error, j, low + (middle - 1) / gain
    return kept[0, nodes.users[node]] < nodes.cuts[node] < kept[1, nodes.users[node]]


@part
def _visit(
    gram: Array, goal: Goal, nodes: Nodes, node: int, parent: int, best: Best, work: Work
) -> None:
    """Bound the box in ``kept[node]``, and leave there what is worth splitting."""
    used = 0.0
    for j in range(len(gram)):
        work.lows[j] = nodes.kept[node, 0, j]
        used += work.lows[j]
    nodes.bounds[node], nodes.prices[node] = -math.inf, nodes.prices[parent]
    spare = max(1 - used, 0.0)
    bounding.set_corner(gram, work)
    _place(nodes, node, nodes.starts[parent], spare, work)
    bounding.set_vectors(work)
    total = _weigh(goal, nodes, node, work) + bounding.set_model(work)
    bounding.set_edges(work)
    cutoff = best.value[0] + goal.allowance
    least_price = goal.drain * max(cutoff, 0.0)
    price = bounding.find_multipliers(work, spare, nodes.prices[node], least_price)
    nodes.prices[node] = price
    for j in range(len(gram)):
        nodes.shifts[node, j] = work.shifts[j]
    total += bounding.set_peaks(work, price) - price * used

    # The utility is at most (total + price * p) / (1 + drain * p), for a power p from 0 to 1.
    slack = max(total - cutoff, total + price - cutoff * (1 + goal.drain))
    if used <= 1 + 1e-12 and slack > 0:
        if _plan_split(nodes, node, slack, work):
            nodes.bounds[node] = max(total, (total + price) / (1 + goal.drain))
        _offer(gram, goal, best, work)


@kernel
def grow(
    gram: Array,
    goal: Goal,
    nodes: Nodes,
    best: Best,
    work: Work,
    n_nodes: int,
    limit: int,
    threshold: float,
) -> int:
    """Split the open nodes whose bounds reach the threshold, new ones too, up to a limit of nodes.

    It returns how many nodes there are. With none at first, it starts from the root, whose box,
    start and price must be set.
    """
    if not n_nodes:
        _visit(gram, goal, nodes, 0, 0, best, work)
        n_nodes = 1
    parent = 0
    while parent < n_nodes and n_nodes + 2 <= limit:
        bound = nodes.bounds[parent]
        if bound >= threshold and bound > best.value[0] + goal.allowance:
            nodes.parents[n_nodes // 2], nodes.bounds[parent] = parent, -math.inf
            for side in range(2):
                box = nodes.kept[n_nodes]
                for j in range(len(gram)):
                    box[0, j], box[1, j] = nodes.kept[parent, 0, j], nodes.kept[parent, 1, j]
                box[1 - side, nodes.users[parent]] = nodes.cuts[parent]
                _visit(gram, goal, nodes, n_nodes, parent, best, work)
                n_nodes += 1
        parent += 1
    return n_nodes
