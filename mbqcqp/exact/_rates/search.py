"""Best-first branch-and-bound on boxes of powers. A kernel grows the tree, and NumPy checks it."""

import math
from typing import Any

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support import clock
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.certificate._trees.box_bound import N_PIECES, rounding_share
from mbqcqp.certificate._trees.box_replay import BoxModel, Splits, largest_bound, node_bounds
from mbqcqp.certificate._trees.trees import BoxTree

# A step makes this many nodes, over the cube of the users plus an overhead. It takes about 50 ms.
_STEP_WORK, _NODE_OVERHEAD = 2**22, 2**11
# The first step is this share of that, which is enough for small trees and measures the pace.
_FIRST_SHARE = 1 / 16
# Boxes close short of the allowance by these shares of it, at least and at most, because the check
# adds a margin for rounding. That is about so many times the relative error of the data.
_SPARE_SHARES, _MARGIN_FACTOR = (0.01, 0.5), 30


class BoxSearch:
    """The `TreeSearch` on one uplink. ``value`` is the best utility so far, or a given one."""

    has_rank_gap = False  # Small boxes have no gap.

    def __init__(self, model: BoxModel, value: float, allowance: float) -> None:
        """A box closes once its bound is within the allowance of the best value."""
        kernel, (channels, weights, is_logarithmic, drain) = _kernels.growing, model
        self._model, n_users = model, len(channels)
        self._gram = np.asarray(channels.conj() @ channels.T, complex)
        rounding = float(rounding_share(channels, np.full(n_users, 1 / n_users)))
        margin = _MARGIN_FACTOR * rounding * max(abs(value), weights.sum())
        spare = min(max(margin, _SPARE_SHARES[0] * allowance), _SPARE_SHARES[1] * allowance)
        self._goal = kernel.Goal(np.array(weights), is_logarithmic, drain, float(allowance - spare))
        self._best = kernel.Best(np.array([value], float), np.zeros(n_users))
        self._work = kernel.workspace(n_users, N_PIECES)
        self._batch = max(2, _STEP_WORK // (n_users**3 + _NODE_OVERHEAD))
        self._nodes = self._new_nodes(max(3, int(_FIRST_SHARE * self._batch)))
        # What NumPy has proved of each node's whole box, and of what its split leaves out.
        self._proved = np.zeros((0, 2))
        self._pace = 1e-9  # seconds a node in the last step

    @property
    def value(self) -> float:
        """The kernel's word on the utility of ``powers``. Setting it can only raise it."""
        return float(self._best.value[0])

    @value.setter
    def value(self, value: float) -> None:
        self._best.value[0] = max(self.value, value)

    @property
    def powers(self) -> Array:
        """The best uplink powers that the search has found itself, and zeros before any."""
        return self._best.powers.copy()

    @property
    def upper_bound(self) -> float:
        if not (n_nodes := len(self._proved)):
            return math.inf
        return largest_bound(self._proved, self._nodes.parents[: n_nodes // 2])

    @property
    def is_finished(self) -> bool:
        return not len(self._open_bounds())

    @property
    def nbytes(self) -> int:
        """The arrays double when they are full, and the tree is a further copy."""
        return 4 * len(self._proved) * sum(array[:1].nbytes for array in self._nodes)

    def start(self) -> None:
        nodes, (channels, weights, *_) = self._nodes, self._model
        nodes.kept[0, 1], nodes.starts[0] = 1, 1 / (3 * len(channels))
        gains = abs2(channels).sum(axis=1)
        nodes.prices[0] = weights @ (gains / (len(channels) + gains))
        self._grow(len(nodes.bounds), -math.inf)

    def step(self, seconds: float) -> None:
        count = int(max(2, min(self._batch, seconds / (3 * self._pace))))
        bounds, threshold = self._open_bounds(), -math.inf
        # With few nodes open, their descendants fill the step.
        if len(bounds) > (n_chosen := count // 2):
            threshold = np.partition(bounds, -n_chosen)[-n_chosen]
        self._grow(len(self._proved) + count, threshold)

    def tree(self) -> BoxTree:
        """The tree so far, in which open nodes are leaves. It proves ``upper_bound``."""
        nodes, n_nodes = self._nodes, len(self._proved)
        parents = nodes.parents[: n_nodes // 2]
        return BoxTree(
            branch_nodes=parents,
            branch_boxes=nodes.kept[parents],
            branch_users=nodes.users[parents],
            branch_cuts=nodes.cuts[parents],
            node_points=nodes.points[:n_nodes],
            node_shifts=nodes.shifts[:n_nodes],
            node_prices=nodes.prices[:n_nodes],
            node_weights=nodes.weights[:n_nodes],
        )

    def _open_bounds(self) -> Array:
        bounds = self._nodes.bounds[: len(self._proved)]
        return bounds[bounds > self.value + self._goal.allowance]

    def _new_nodes(self, count: int) -> Any:
        n_users = len(self._gram)
        return _kernels.growing.Nodes(
            parents=np.zeros(count, np.int32),
            points=np.zeros((count, n_users), np.float32),
            shifts=np.zeros((count, n_users), np.float32),
            prices=np.zeros(count),
            weights=np.zeros((count, n_users * self._model.is_logarithmic), np.float32),
            bounds=np.zeros(count),
            kept=np.zeros((count, 2, n_users), np.float32),
            users=np.zeros(count, np.int32),
            cuts=np.zeros(count, np.float32),
            starts=np.zeros((count, n_users), np.float32),
        )

    def _grow(self, limit: int, threshold: float) -> None:
        started, first = clock.now(), len(self._proved)
        if limit > len(self._nodes.bounds):
            larger = self._new_nodes(2 * limit)
            for new, old in zip(larger, self._nodes):
                new[:first] = old[:first]
            self._nodes = larger
        nodes = self._nodes
        state = self._gram, self._goal, nodes, self._best, self._work
        end = _kernels.growing.grow(*state, first, limit, float(threshold))
        multipliers = nodes.points, nodes.shifts, nodes.prices, nodes.weights
        splits = Splits(nodes.parents, nodes.kept, nodes.users, nodes.cuts)
        proved = node_bounds(self._model, splits, multipliers, first, end)
        # The tree changes in this one statement, which an interrupt cannot cut in two.
        self._proved = np.concatenate([self._proved, proved])
        self._pace = (clock.now() - started) / (end - first) + 1e-9
