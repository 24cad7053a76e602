"""The usual global method for a weighted sum rate: branch-reduce-and-bound on boxes of rates.

See Björnson and Jorswieck, "Optimal resource allocation in coordinated multi-cell systems" (2013).
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The search along a box's diagonal ends at this length, in bit/s/Hz. Finer ones take more tests.
_LINE_ACCURACY = 2.0
_MAX_STEPS = 200

Test = Callable[[np.ndarray, np.ndarray, float], bool]


class Outcome(NamedTuple):
    value: float
    bound: float
    n_tests: int


def can_reach(channels: np.ndarray, targets: np.ndarray, budget: float) -> bool:
    """Whether the SINRs are feasible, by balancing the dual uplink until all lie on one side."""
    gram, powers = channels.conj() @ channels.T, budget * targets / targets.sum()
    for step in range(_MAX_STEPS):
        errors = np.linalg.inv(np.eye(len(gram)) + powers[:, None] * gram).diagonal().real
        shares = (1 / errors - 1) / targets
        if shares.min() >= 1 or shares.max() < 1:
            break
        powers = powers / (np.sqrt(shares) if step % 4 == 3 else shares)  # Whole steps can swing.
        powers *= budget / powers.sum()
    return bool(shares.max() >= 1)


def branch_reduce_and_bound(
    channels: np.ndarray,
    budget: float,
    weights: np.ndarray,
    gap: float,
    start: float,
    max_tests: int,
    test: Test = can_reach,
) -> Outcome:
    """``start`` is a sum rate that is known to be feasible."""
    best, n_tests, order = start, 0, itertools.count()

    def is_feasible(rates: np.ndarray) -> bool:
        nonlocal n_tests
        n_tests, served = n_tests + 1, rates > 1e-6
        return not served.any() or test(channels[served], 2 ** rates[served] - 1, budget)

    tops = np.log2(1 + budget * (abs(channels) ** 2).sum(axis=1))
    boxes = [(-weights @ tops, next(order), 0 * tops, tops)]
    while boxes and -boxes[0][0] > best * (1 + gap) and n_tests < max_tests:
        negated, _, lows, highs = heapq.heappop(boxes)
        user = (weights * (highs - lows)).argmax()
        halves = np.where(np.arange(len(tops)) == user, (highs - lows) / 2, 0)
        for low, high in ((lows, highs - halves), (lows + halves, highs)):
            bound = min(-negated, weights @ high)
            if bound <= best * (1 + gap):
                continue
            low = np.maximum(low, high - (weights @ high - best) / weights)
            high = np.minimum(high, low + (bound - weights @ low) / weights)
            if (high < low).any() or not is_feasible(low):
                continue
            inside, outside = low, high
            while np.linalg.norm(outside - inside) > _LINE_ACCURACY:
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if is_feasible(middle) else (inside, middle)
            best = max(best, weights @ inside)
            # No feasible point has more than the infeasible one in every rate.
            bound = min(bound, weights @ high - (weights * (high - outside)).min())
            heapq.heappush(boxes, (-bound, next(order), low, high))
    return Outcome(best, max(best * (1 + gap), -boxes[0][0] if boxes else 0), n_tests)
