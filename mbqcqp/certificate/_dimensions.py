"""Counting dimensions: how many antennas the streams that interfere with each other need.

Take one scheduled demand for each of some streams, and let t_g be the least weight that demand g
gives any other of those streams. Their beams are the columns of a matrix W, whose rank is at most
the number n of antennas that are on. Whatever a receive antenna hears of them lies in the row space
of W. So if P projects on that space, demand g gets at most the share P_gg of its received power
from its own stream. It needs more than t_g / (1 + t_g), and the P_gg add up to the rank:

    sum_g t_g / (1 + t_g) < n

The weights are the formulation's own and not the targets, so a stream that a receiver cancels
counts for nothing. A demand of higher rank, such as a covariance, is a sum over such antennas. The
sum is taken in fractions, since it is often a whole number and the inequality is strict.

A slot counts the demands that every schedule has in it. All slots together count each demand as
often as its priority says. Streams that share neither antennas nor switches are counted apart.
Nothing is claimed where the targets are rates that several streams share, as under rate splitting.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation


class Count(NamedTuple):
    """What some streams need in one slot, or in all slots together."""

    load: Fraction  # the sum of t / (1 + t)
    n_antennas: int  # the fewest that must be on, summed over those slots
    n_slots: int


class Cluster(NamedTuple):
    """Streams that share antennas or switches with each other, and with no other stream."""

    antennas: Array  # (N,), those that they may use
    by_slot: list[Count]
    overall: Count


class Shortage(NamedTuple):
    """A count that the antennas cannot meet."""

    need: Count
    limit: int | None  # the switches' limit that is in the way, or None if it is the array


def _load(formulation: Formulation, streams: Array, turns: Array) -> Fraction:
    """The sum over a mask of streams, (G,), if each demand is served in ``turns`` slots, (D,)."""
    layout = formulation.stream_layout
    weights = layout.leaks[:, 0]
    if not layout.interfere_alike and streams.sum() > 1:
        weights = np.where(streams & ~layout.own, layout.leaks, np.inf).min(axis=1)
    (rising,) = (streams[layout.of_demands] & (turns > 0)).nonzero()
    rising = rising[(turns * (weights / (1 + weights)))[rising].argsort()]
    hardest = dict(zip(layout.of_demands[rising].tolist(), rising.tolist())).values()
    shares = (int(turns[d]) * (1 - 1 / (1 + Fraction(float(weights[d])))) for d in hardest)
    return sum(shares, Fraction(0))


def _count(formulation: Formulation, streams: Array, turns: Array, n_slots: int) -> Count:
    """The count for those of the streams that give the largest load."""
    layout = formulation.stream_layout
    streams = streams & np.isin(np.arange(layout.count), layout.of_demands[turns > 0])
    load = _load(formulation, streams, turns)
    # Leaving out a stream that many demands cancel raises their weights.
    while not layout.interfere_alike and streams.sum() > 2:
        counted = streams[layout.of_demands] & (turns > 0)
        others, leaks = (streams & ~layout.own)[counted], layout.leaks[counted]
        is_faint = others & (leaks < (leaks * others).max(axis=1, keepdims=True))
        fewer = streams & (np.arange(layout.count) != (streams + is_faint.sum(axis=0)).argmax())
        if (other := _load(formulation, fewer, turns)) <= load:
            break
        streams, load = fewer, other
    most_turns = int(turns[streams[layout.of_demands]].max(initial=0))
    return Count(load, max(math.floor(load) + 1, most_turns) if most_turns else 0, n_slots)


def _clusters(formulation: Formulation) -> Iterator[Cluster]:
    decisions, switches = formulation.decisions, formulation.switches
    n_streams, n_slots = formulation.n_streams, formulation.n_slots
    usable = np.ones((n_streams, formulation.n_antennas), bool)
    linked = np.ones((1, n_streams), bool)
    if formulation.stream_antennas is not None:
        usable = touched = np.asarray(formulation.stream_antennas.any(axis=0))
        if switches is not None:
            touched = np.hstack([usable, _meet(usable, switches.antennas)])
        linked = _meet(touched, touched) | np.eye(n_streams, dtype=bool)
        for _ in range(n_streams.bit_length()):  # Each round doubles the chains that are followed.
            linked = _meet(linked, linked)
    forced, slots = np.unique(decisions.forced.T, axis=0, return_inverse=True)
    for streams in np.unique(linked, axis=0):
        counts = [_count(formulation, streams, decisions.by_demand(1 * on), 1) for on in forced]
        overall = _count(formulation, streams, decisions.by_demand(decisions.priorities), n_slots)
        antennas = np.asarray(usable[streams].any(axis=0))
        yield Cluster(antennas, [counts[k] for k in slots.ravel()], overall)


def _meet(first: Array, second: Array) -> Array:
    """Whether each row of one mask has an entry in common with each row of another."""
    return first.astype(np.float32) @ second.T.astype(np.float32) > 0


def _least_price(formulation: Formulation, prices: Array, antennas: Array, need: Count) -> float:
    """A bound on the sum of the prices, (K,), of switches that leave enough of these antennas on.

    An antenna needs every switch that covers it for all streams, and is charged to the first.
    """
    missing = need.n_antennas - need.n_slots * int(antennas.sum())
    if missing > 0:
        return math.inf
    if (switches := formulation.switches) is None:
        return 0.0
    (paid,) = ((prices > 0) & switches.streams.all(axis=1)).nonzero()
    covered = switches.antennas[paid] & antennas
    is_paid = np.asarray(covered.any(axis=0))
    if (missing := missing + need.n_slots * int(is_paid.sum())) <= 0:
        return 0.0
    owners, sizes = np.unique(covered[:, is_paid].argmax(axis=0), return_counts=True)
    n_on = np.searchsorted(np.sort(sizes)[::-1].repeat(need.n_slots).cumsum(), missing) + 1
    return math.fsum(np.sort(prices[paid[owners]]).repeat(need.n_slots)[:n_on].tolist())


def _least_prices(
    formulation: Formulation, prices: Array, clusters: list[Cluster]
) -> tuple[Array, float]:
    """What the switches that must be on add up to in each slot, and in all. It is rounded down."""
    by_slot, overall = np.zeros(formulation.n_slots), 0.0
    for antennas, counts, total in clusters:
        least = {
            need: _least_price(formulation, prices, antennas, need) for need in {*counts, total}
        }
        by_slot += (own := np.array([least[need] for need in counts]))
        overall += max(own.sum(), least[total])
    safe = 1 - EPSILON * (len(clusters) + formulation.n_slots + 4)
    return safe * by_slot, safe * overall


def least_fixed_cost(formulation: Formulation) -> float:
    """A bound on the fixed costs of any feasible beams, or 0 if there are too few antennas."""
    switches = formulation.switches
    if switches is None or not switches.costs.any() or formulation.decoding is not None:
        return 0.0
    cost = _least_prices(formulation, switches.costs, list(_clusters(formulation)))[1]
    return float(cost) if cost < math.inf else 0.0


def find_shortage(formulation: Formulation) -> Shortage | None:
    """Why the antennas cannot be enough, if counting proves that."""
    switches = formulation.switches
    if formulation.decoding is not None:
        return None
    is_limited = switches is not None and len(switches.limits) > 0
    is_confined = formulation.stream_antennas is not None
    if not (is_limited or is_confined or formulation.n_streams > formulation.n_antennas):
        return None
    clusters = list(_clusters(formulation))
    for antennas, counts, total in clusters:
        for need in (*counts, total):
            if need.n_antennas > need.n_slots * antennas.sum():
                return Shortage(need, None)
    for limit, weights in enumerate(() if switches is None else switches.weights):
        assert switches is not None
        by_slot, overall = _least_prices(formulation, weights, clusters)
        most = switches.allowed[limit]
        if by_slot.max() > most:
            return Shortage(_summed([one.by_slot[by_slot.argmax()] for one in clusters]), limit)
        if overall > most * formulation.n_slots:
            return Shortage(_summed([one.overall for one in clusters]), limit)
    return None


def _summed(counts: list[Count]) -> Count:
    loads, n_antennas, n_slots = zip(*counts)
    return Count(sum(loads, Fraction(0)), sum(n_antennas), n_slots[0])
