"""The annealing's view of the demands and the schedule, for one start.

Decision i's margin is the largest t with  sum_q min(1, (g_iq / t)^p) >= P_i,  where g is SINR over
target. At p = 1 that is the relaxation's constraint, and as p grows it becomes the P_i-th largest
gain. A soft minimum joins the demands of a decision, and then the decisions. All are logarithms.
"""

import math
from typing import Any, NamedTuple

from mbqcqp._kernels.compiling import inlined
from mbqcqp._kernels.primitives import lanes
from mbqcqp._kernels.primitives.lanes import WIDTH, load, store
from mbqcqp._support.validation import Array

TINY_GAIN = 1e-14
# A log margin that never binds.
FAR = 1e3
# A weight whose logarithm is below this is lost in single precision.
_FLOOR = -25.0
# Terms that stay short gain weight, as multipliers would: the rate, the gain and the most credit.
_MEMORY_RATE, _MEMORY_GAIN, _MEMORY_CLIP = 0.035, 1.35, 5.5
# A rule that the shares cannot meet must not drown the gains.
_HIGHEST_PRICE = 20.0


class Demands(NamedTuple):
    """Demands are sorted by decision. The axes of both are padded to whole lanes."""

    offsets: Array  # (Q, D), -log(need)
    n_streams: int  # G. With one stream, the next three arrays are empty.
    leaks: Array  # (Q, D), the largest weight of any interference, over the need
    own: Array  # (G, D), 1 for the demand's stream
    others: Array  # (G, D), each other stream's weight as a share of the largest
    n_components: int  # the real amplitudes of a demand
    runs: Array  # (B + 1,), where each decision's demands begin; empty if each has one
    # Of the decisions with priority 0, the `n_admitted` easiest are served. The padding is -1.
    priorities: Array  # (B,)
    top_priority: int
    n_admitted: int
    # Rules on the slots' shares, rules @ shares >= levels[0], whose prices move at levels[1].
    rules: Array  # (R, Q * B)
    levels: Array  # (2, R)


@inlined
def measure(demands: Demands, received: Array, start: int, log_noise: float, pairs: Array) -> None:
    """``pairs`` gets the log gains, and their slopes in the signal and in the interference."""
    (n_slots, n_demands), n_streams = demands.offsets.shape, demands.n_streams
    _, n_starts, width = received.shape
    noise, size = math.exp(log_noise) if n_streams > 1 else 0.0, pairs.shape[1]
    for slot in range(n_slots):
        for i in range(0, n_demands, WIDTH):
            signal, others, at = lanes.fill(TINY_GAIN), lanes.fill(0.0), slot * n_demands + i
            for stream in range(n_streams):
                first = ((slot * n_streams + stream) * n_starts + start) * width + i
                power = lanes.fill(0.0)
                for component in range(demands.n_components):
                    amplitude = load(received, first + component * n_demands)
                    power += amplitude * amplitude
                if n_streams > 1:
                    others += load(demands.others, stream * n_demands + i) * power
                    power *= load(demands.own, stream * n_demands + i)
                signal += power
            logs = lanes.log(signal) + load(demands.offsets, at)
            store(pairs, size + at, 1.0 / signal)
            if n_streams == 1:
                store(pairs, at, logs - log_noise)
            else:
                leaks = load(demands.leaks, at)
                disturbance = leaks * others + noise
                store(pairs, at, logs - lanes.log(disturbance))
                store(pairs, 2 * size + at, leaks / disturbance)
                store(pairs, 3 * size + at, noise / disturbance)


@inlined
def weigh(
    demands: Demands, received: Array, start: int, pairs: Array, weights: Array, factor: float
) -> None:
    """Turn the amplitudes into half the slopes of ``factor * sum(weights * log gains)``."""
    (n_slots, n_demands), n_streams = demands.offsets.shape, demands.n_streams
    (_, n_starts, width), size = received.shape, pairs.shape[1]
    for slot in range(n_slots):
        for stream in range(n_streams):
            first = ((slot * n_streams + stream) * n_starts + start) * width
            for i in range(0, n_demands, WIDTH):
                at = slot * n_demands + i
                slope = load(pairs, size + at)
                if n_streams > 1:
                    slope *= load(demands.own, stream * n_demands + i)
                    slope -= load(demands.others, stream * n_demands + i) * load(
                        pairs, 2 * size + at
                    )
                slope *= load(weights, at) * factor
                for component in range(demands.n_components):
                    place = first + component * n_demands + i
                    store(received, place, load(received, place) * slope)


@inlined
def soft_minimum(
    values: Array, memory: Array, sharpness: float, weights: Array
) -> tuple[float, float]:
    """Set the weights, and return the weighted mean and the least of ``len(memory)`` values."""
    lowest, worst = lanes.fill(1e30), lanes.fill(1e30)
    for i in range(0, len(memory), WIDTH):
        lowest = lanes.minimum(lowest, load(values, i) + load(memory, i))
        worst = lanes.minimum(worst, load(values, i))
    level, total, weighted = lanes.least(lowest), lanes.fill(0.0), lanes.fill(0.0)
    for i in range(0, len(memory), WIDTH):
        weight = lanes.exp(
            lanes.maximum((level - load(values, i) - load(memory, i)) * sharpness, _FLOOR)
        )
        store(weights, i, weight)
        total += weight
        weighted += weight * load(values, i)
    share = 1 / lanes.total(total)
    mean = lanes.total(weighted) * share
    for i in range(0, len(memory), WIDTH):
        store(weights, i, load(weights, i) * share)
        credit = lanes.minimum(load(values, i) - mean, _MEMORY_CLIP / sharpness)
        store(
            memory, i, load(memory, i) * (1 - _MEMORY_RATE) + credit * (_MEMORY_RATE * _MEMORY_GAIN)
        )
    return mean, lanes.least(worst)


@inlined
def pool(
    demands: Demands, logs: Array, memory: Array, sharpness: float, pooled: Array, weights: Array
) -> None:
    """In each slot, the soft minimum over each decision's demands, and their weights in it."""
    (n_slots, n_demands), runs = demands.offsets.shape, demands.runs
    for slot in range(n_slots):
        base = slot * n_demands
        for decision in range(len(runs) - 1):
            lowest = 1e30
            for i in range(base + runs[decision], base + runs[decision + 1]):
                lowest = min(lowest, logs[i] + memory[i])
            for i in range(base + runs[decision], base + runs[decision + 1]):
                weights[i] = lowest - logs[i] - memory[i]
        for i in range(base, base + n_demands, WIDTH):
            store(weights, i, lanes.exp(lanes.maximum(load(weights, i) * sharpness, _FLOOR / 2)))
        for i in range(base + runs[len(runs) - 1], base + n_demands):
            weights[i] = 0
        for decision in range(len(runs) - 1):
            total, weighted = 0.0, 0.0
            for i in range(base + runs[decision], base + runs[decision + 1]):
                total += weights[i]
                weighted += weights[i] * logs[i]
            share = 1 / total
            mean = pooled[slot * len(demands.priorities) + decision] = weighted * share
            for i in range(base + runs[decision], base + runs[decision + 1]):
                weights[i] *= share
                credit = min(logs[i] - mean, _MEMORY_CLIP / sharpness)
                memory[i] += _MEMORY_RATE * (_MEMORY_GAIN * credit - memory[i])


@inlined
def over_slots(
    demands: Demands, logs: Array, exponent: float, margins: Array, shares: Array
) -> None:
    """Each decision's margin, and each slot's share in it."""
    n_slots, n = len(demands.offsets), len(demands.priorities)
    floor = 2 * _FLOOR if demands.top_priority > 1 else _FLOOR
    for i in range(0, n, WIDTH):
        top, total, asked = load(logs, i), lanes.fill(0.0), load(demands.priorities, i)
        for slot in range(1, n_slots):
            top = lanes.maximum(top, load(logs, slot * n + i))
        for slot in range(n_slots):
            share = lanes.exp(lanes.maximum((load(logs, slot * n + i) - top) * exponent, floor))
            store(shares, slot * n + i, share)
            total += share
        level, limit = total, lanes.fill(2.0)
        if demands.top_priority > 1:
            # Water-filling: a slot above the level counts once, and the rest share what is left.
            level = total / lanes.maximum(asked, 1.0)
            for _ in range(demands.top_priority - 1):
                limit, total, left = level * 1.00001, lanes.fill(0.0), lanes.maximum(asked, 1.0)
                for slot in range(n_slots):
                    below = lanes.at_most(load(shares, slot * n + i), limit)
                    total += below * load(shares, slot * n + i)
                    left += below - 1.0
                level = total / lanes.maximum(left, 1.0)
        is_exempt = lanes.at_most(asked, -1.0 if demands.n_admitted else 0.0)
        store(margins, i, top + lanes.log(level) * (1 / exponent) + is_exempt * FAR)
        scale = 1.0 / total
        for slot in range(n_slots):
            share = load(shares, slot * n + i)
            store(shares, slot * n + i, share * lanes.at_most(share, limit) * scale)


@inlined
def add_prices(demands: Demands, prices: Array, logs: Array, bias: Array, out: Array) -> None:
    """Make the slots that the rules lean towards look better than they are."""
    size = demands.rules.shape[1]
    for i in range(0, size, WIDTH):
        total = lanes.fill(0.0)
        for rule in range(len(prices)):
            total += load(demands.rules, rule * size + i) * prices[rule]
        store(bias, i, total)
        store(out, i, load(logs, i) + total)


@inlined
def settle_prices(
    demands: Demands, prices: Array, bias: Array, shares: Array, margins: Array
) -> float:
    """Take the bias out of the margins again, and raise the price of each rule that is broken.

    Returns how far the rules are broken, as a share of the decisions.
    """
    lacking = 0.0
    size, n = demands.rules.shape[1], len(demands.priorities)
    for i in range(0, size, WIDTH):
        store(margins, i % n, load(margins, i % n) - load(bias, i) * load(shares, i))
    for rule in range(len(prices)):
        total = lanes.fill(0.0)
        for i in range(0, size, WIDTH):
            total += load(demands.rules, rule * size + i) * load(shares, i)
        lack = demands.levels[0, rule] - lanes.total(total)
        prices[rule] = min(max(prices[rule] + demands.levels[1, rule] * lack, 0.0), _HIGHEST_PRICE)
        lacking += max(lack, 0.0) / n
    return lacking


@inlined
def _optional(demands: Demands, first: int) -> Any:
    """1 in the lanes of the decisions whose priority is 0."""
    priorities = load(demands.priorities, first)
    return lanes.at_most(priorities * priorities, 0.0)


@inlined
def drop_hardest(demands: Demands, margins: Array, sharpness: float) -> None:
    """Raise the margins of the optional decisions that need not be served out of the way.

    Those just under the cut keep some weight, or the choice of whom to serve would freeze early.
    """
    cut, reach = 0.0, 32.0
    for _ in range(18):
        count = lanes.fill(0.0)
        for i in range(0, len(demands.priorities), WIDTH):
            count += _optional(demands, i) * lanes.at_most(cut, load(margins, i))
        cut += reach if lanes.total(count) >= demands.n_admitted else -reach
        reach /= 2
    for i in range(0, len(demands.priorities), WIDTH):
        lack = lanes.maximum(cut - load(margins, i), 0.0) * _optional(demands, i)
        store(margins, i, load(margins, i) + lack * (1.4 + 1 / sharpness))


@inlined
def spread(demands: Demands, on_decisions: Array, shares: Array, weights: Array) -> None:
    """Each pair's weight: its decision's, times its slot's share, times its own in a bundle."""
    (n_slots, n_demands), n, runs = demands.offsets.shape, len(demands.priorities), demands.runs
    for slot in range(n_slots):
        for decision in range(len(runs) - 1):
            weight = on_decisions[decision] * shares[slot * n + decision]
            for i in range(runs[decision], runs[decision + 1]):
                weights[slot * n_demands + i] *= weight
        for i in range(0, 0 if len(runs) else n, WIDTH):
            store(weights, slot * n + i, load(on_decisions, i) * load(shares, slot * n + i))
