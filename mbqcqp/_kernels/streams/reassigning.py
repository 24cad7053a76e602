"""Random moves of streams between the users of one slot, under a budget of 1.

A move turns weak streams off and others on, and is judged once all precoders have adapted to it.
The precoders have the shape (M d, R), user by user, with zeros for the streams that are off.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.streams import precoding
from mbqcqp._kernels.streams.precoding import Streams, dot, inner, set_to
from mbqcqp._support.validation import Array

# How many streams a move turns off and on. Each entry is as likely.
_KINDS = ((1, 0), (0, 1), (0, 1), (0, 2), (1, 1), (1, 1), (1, 1), (1, 2), (1, 2), (2, 1), (2, 2))
# A move takes a uniform draw for its kind, and one for each stream that it turns off or on.
N_DRAWS = 5
# A move is judged to this share of the sum rate, in at most so many steps.
_ROUGH, _MAX_STEPS = 2e-5, 60
# A stream with this share of the mean power is one that the ascent was turning off.
_FAINT = 0.01


class Work(NamedTuple):
    ascent: precoding.Work
    points: Array  # (2, M d, R): a trial, and a list of the precoders that are on
    senders: Array  # (M d,)
    ends: Array  # (1,)
    weights: Array  # (M d,)
    odds: Array  # (M max(d, R),)
    overlaps: Array  # (M R M d,)


def workspace(n_users: int, n_each: int, rank: int, n: int) -> Work:
    n_streams = n_users * n_each
    return Work(
        precoding.workspace(n_streams, n_streams, rank, n),
        np.empty((2, n_streams, rank), complex),
        np.empty(n_streams, np.int64),
        np.empty(1, np.int64),
        np.empty(n_streams),
        np.empty(n_users * max(n_each, rank)),
        np.empty(n_users * rank * n_streams, complex),
    )


@part
def _drawn(odds: Array, draw: float) -> int:
    """The place that a uniform draw picks, or -1 if all the odds are 0."""
    total, chosen = 0.0, -1
    for k in range(len(odds)):
        total += odds[k]
    left = draw * total
    for k in range(len(odds)):
        if odds[k] > 0 and left >= 0:
            chosen, left = k, left - odds[k]
    return chosen


@part
def _is_on(precoder: Array) -> bool:
    return dot(precoder, precoder) > 0


@part
def _free_place(precoders: Array, user: int, n_each: int) -> int:
    for place in range(user * n_each, (user + 1) * n_each):
        if not _is_on(precoders[place]):
            return place
    return -1


@part
def _gather(precoders: Array, weights: Array, work: Work) -> int:
    """List the streams that are on, and return their number."""
    listed, n_each, count = work.points[1], len(precoders) // len(weights), 0
    for i in range(len(precoders)):
        if _is_on(precoders[i]):
            set_to(listed[count], 1.0, precoders[i])
            work.senders[count], work.weights[count] = i // n_each, weights[i // n_each]
            count += 1
    work.ends[0] = count
    return count


@part
def _adapt(rows: Array, weights: Array, precoders: Array, wanted: float, work: Work) -> float:
    """Ascend on the streams that are on, and return the sum rate."""
    listed, count = work.points[1][: _gather(precoders, weights, work)], 0
    if not len(listed):
        return -math.inf
    streams = Streams(rows, work.senders, work.weights, work.ends, False, 0.0)
    value = precoding.ascend_towards(streams, listed, wanted, _ROUGH, _MAX_STEPS, work.ascent)
    for i in range(len(precoders)):
        if _is_on(precoders[i]):
            set_to(precoders[i], 1.0, listed[count])
            count += 1
    return value


@part
def _turn_off(precoders: Array, power: float, draw: float, work: Work) -> int:
    """Turn a stream off, a weak one more likely, and return its place or -1."""
    odds = work.odds[: len(precoders)]
    for i in range(len(precoders)):
        own = dot(precoders[i], precoders[i])
        odds[i] = 1 / own if own > _FAINT * power else 0.0
        if not odds[i]:
            blas.clear(blas.flat(precoders[i]))
    leaver = _drawn(odds, draw)
    if leaver >= 0:
        blas.clear(blas.flat(precoders[leaver]))
    return leaver


@part
def _turn_on(
    rows: Array,
    weights: Array,
    precoders: Array,
    power: float,
    leaver: int,
    draw: float,
    work: Work,
) -> None:
    """Add a stream, more likely for a user of whose channels the other streams leave much.

    What they leave is H (I + S^H S)^-1 H^H, and one of its rows is the new direction. The user of
    the stream at the place ``leaver`` gets none.
    """
    (n_users, rank, n), count = rows.shape, _gather(precoders, weights, work)
    listed, odds, buffers = work.points[1], work.odds[: n_users * rank], work.ascent.buffers
    sent = buffers[0][: count * n].reshape((count, n))
    factor = buffers[1][: count * count].reshape((count, count))
    overlaps = work.overlaps[: len(odds) * count].reshape((len(odds), count))
    antennas, n_each = rows.reshape((len(odds), n)), len(precoders) // n_users
    for i in range(count):
        precoding.arrive(sent[i], listed[i], 1.0, rows[work.senders[i]])
    if count:
        if not precoding.invert_factor(factor, sent):
            return
        blas.lower_times(factor, sent, blas.PLAIN)
        blas.times_adjoint(overlaps, antennas, sent)
    for k in range(len(odds)):
        user, left = k // rank, dot(antennas[k], antennas[k]) - dot(overlaps[k], overlaps[k])
        is_free = (
            user != leaver // n_each and _free_place(precoders, user, n_each) >= 0 and left > 0
        )
        odds[k] = (weights[user] * math.log1p(power * left)) ** 2 if is_free else 0.0
    chosen = _drawn(odds, draw)
    if chosen >= 0:
        user = chosen // rank
        new = precoders[_free_place(precoders, user, n_each)]
        for r in range(rank):
            k = user * rank + r
            new[r] = inner(antennas[chosen], antennas[k]) - inner(overlaps[chosen], overlaps[k])
        set_to(new, math.sqrt(power / dot(new, new)), new)


@kernel
def improve(rows: Array, weights: Array, best: Array, draws: Array, work: Work) -> float:
    """Try a move for each row of the draws, and return the share by which ``best`` has gained."""
    first = most = _adapt(rows, weights, best, -math.inf, work)
    trial, mean_power = work.points[0], 1 / max(work.ends[0], 1)
    for own in draws:
        n_off, n_on = _KINDS[int(own[0] * len(_KINDS))]
        set_to(trial, 1.0, best)
        leaver = -1
        for turn in range(n_off):
            leaver = _turn_off(trial, mean_power, own[1 + turn], work)
        for turn in range(n_on):
            _turn_on(rows, weights, trial, mean_power, leaver, own[-1 - turn], work)
        value = _adapt(rows, weights, trial, most, work)
        if value > most:
            set_to(best, 1.0, trial)
            most = value
    return most / first - 1
