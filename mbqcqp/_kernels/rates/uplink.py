"""The weighted sum rate of unicast users under one budget, as a search for the uplink's powers q.

For the users that have power, let D = diag(sqrt(q)) and E = (I + D G D)^-1, with the channels' Gram
matrix G. Then E_kk = 1 / (1 + SINR_k), so the sum rate is -sum_k w_k log E_kk. A step holds each
user's SINR per unit of power, charges its power for the rate that it takes from the others, and
water-fills. Local optima differ in who is served, so users are then dropped, added and swapped.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.rates.filling import squared, water_fill
from mbqcqp._support.validation import Array

_MAX_STEPS, _MAX_HALVINGS = 200, 12
# A move is first judged by a descent to this share of the sum rate.
_ROUGH = 2e-5
# A user with a lower SINR than this is as good as off, and its floor would be lost in rounding.
_FAINT = 1e-11
# The rows of `Work.by_pair`.
_FLOORS, _CHARGES, _WEIGHTS, _AIM, _LAST, _TRIAL = range(6)


class Work(NamedTuple):
    by_pair: Array  # (6, Q, M)
    served: Array  # (M,), the users that have power
    buffers: Array  # (3, M M), for a factor, for E, and for X = E D G
    moves: Array  # (4, 2 M): the estimated gain, who leaves, who enters, and its power


def workspace(n_slots: int, n_users: int) -> Work:
    return Work(
        np.empty((6, n_slots, n_users)),
        np.empty(n_users, np.int64),
        np.empty((3, n_users**2), complex),
        np.empty((4, 2 * n_users)),
    )


@part
def _invert(gram: Array, powers: Array, work: Work) -> int:
    """List the users that have power, and set their E. It returns their number, or -1."""
    served, count = work.served, 0
    for k in range(len(powers)):
        if powers[k] * gram[k, k].real > _FAINT:
            served[count], count = k, count + 1
    factor = work.buffers[0][: count * count].reshape((count, count))
    inverse = work.buffers[1][: count * count].reshape((count, count))
    for i in range(count):
        for j in range(count):
            root = math.sqrt(powers[served[i]] * powers[served[j]]) if j <= i else 0.0
            factor[i, j] = root * gram[served[i], served[j]]
        factor[i, i] = factor[i, i].real * (1 + 1e-15) + 1
    if count:
        if not blas.cholesky(factor, count):
            return -1
        blas.invert_lower(factor)
        blas.adjoint_times(inverse, factor, factor, 1.0, 0.0)
    return count


@part
def _assess(grams: Array, weights: Array, powers: Array, work: Work) -> float:
    """The sum rate. It sets the floors and the charges."""
    value, served = 0.0, work.served
    for slot in range(len(grams)):
        floors, charges, own = (
            work.by_pair[_FLOORS, slot],
            work.by_pair[_CHARGES, slot],
            powers[slot],
        )
        count = _invert(grams[slot], own, work)
        if count < 0:
            return -math.inf
        inverse = work.buffers[1][: count * count].reshape((count, count))
        for k in range(len(own)):
            floors[k], charges[k] = math.inf, 0.0
        for i in range(count):
            k, error = served[i], min(inverse[i, i].real, 1 - 1e-15)
            value -= weights[k] * math.log(error)
            floors[k] = own[k] * error / (1 - error)
            for j in range(count):
                if j != i:
                    charges[served[j]] += (
                        weights[k] / error * squared(inverse[i, j]) / own[served[j]]
                    )
    return value


@part
def _descend(
    grams: Array,
    weights: Array,
    powers: Array,
    budget: float,
    tolerance: float,
    work: Work,
) -> tuple[float, float]:
    by_pair, size, flat = work.by_pair, powers.size, powers.reshape(powers.size)
    rows = by_pair.reshape((len(by_pair), by_pair[0].size))
    aim, last = rows[_AIM][:size], rows[_LAST][:size]
    for k in range(size):
        rows[_WEIGHTS, k] = weights[k % len(weights)]
    value, level, step = _assess(grams, weights, powers, work), 0.0, 1.0
    for _ in range(_MAX_STEPS if value > -math.inf else 0):
        level = water_fill(aim, rows[_WEIGHTS], rows[_FLOORS], rows[_CHARGES], budget, 0.0)
        blas.set_scaled(last, 1.0, flat)
        for _ in range(_MAX_HALVINGS):
            for k in range(size):
                flat[k] = (1 - step) * last[k] + step * aim[k]
            reached = _assess(grams, weights, powers, work)
            if reached >= value * (1 - 1e-14):
                break
            step /= 2
        if not reached >= value:
            blas.set_scaled(flat, 1.0, last)
            break
        gain, value = reached - value, reached
        if gain <= tolerance * step * abs(value):
            break
        step = min(2 * step, 1.0)
    return value, level


@kernel
def descend(
    grams: Array,
    weights: Array,
    powers: Array,
    budget: float,
    tolerance: float,
    work: Work,
) -> tuple[float, float]:
    """Move powers (Q, M) to the nearest local optimum. A user without power stays without.

    It returns the sum rate in nats, and what more power would add.
    """
    return _descend(grams, weights, powers, budget, tolerance, work)


@part
def _entry(
    weights: Array, user: int, strength: float, leaver: int, level: float, count: int, work: Work
) -> tuple[float, float]:
    """The gain and the power of a user who enters, once the one at the place ``leaver`` has left.

    ``strength`` is its SINR per unit of power while that one is still there. A place of -1 is none.
    """
    inverse = work.buffers[1][: count * count].reshape((count, count))
    overlaps = work.buffers[2][: count * len(weights)].reshape((count, len(weights)))
    pull, own_error = 0j, 1.0
    if leaver >= 0:
        own_error = inverse[leaver, leaver].real
        pull = overlaps[leaver, user] / own_error
        strength += squared(pull) * own_error
    # At too low a power the descent would not leave a basin in which the user is off.
    power = max(weights[user] / level - 1 / strength, 0.3 * weights[user] / level)
    gain = weights[user] * math.log1p(power * strength) - level * power
    for i in range(count):
        if i != leaver:
            error, overlap = inverse[i, i].real, overlaps[i, user]
            if leaver >= 0:
                error -= squared(inverse[i, leaver]) / own_error
                overlap -= inverse[i, leaver] * pull
            harm = power * squared(overlap) / (1 + power * strength)
            gain -= weights[work.served[i]] * math.log1p(harm / max(error, 1e-300))
    return gain, power


@part
def _list_moves(gram: Array, weights: Array, powers: Array, level: float, work: Work) -> int:
    """List each drop, each entry, and each outsider's best swap, with the others' powers held."""
    served, moves, n_users = work.served, work.moves, len(powers)
    count = max(_invert(gram, powers, work), 0)
    inverse = work.buffers[1][: count * count].reshape((count, count))
    scaled = work.buffers[0][: count * n_users].reshape((count, n_users))
    overlaps = work.buffers[2][: count * n_users].reshape((count, n_users))
    for i in range(count):
        k, own_error = served[i], inverse[i, i].real
        blas.set_scaled(blas.flat(scaled[i]), math.sqrt(powers[k]), blas.flat(gram[k]))
        gain = weights[k] * math.log(own_error) + level * powers[k]
        for j in range(count):
            if j != i:
                freed = squared(inverse[j, i]) / (own_error * inverse[j, j].real)
                gain -= weights[served[j]] * math.log1p(-min(freed, 1 - 1e-15))
        moves[0, i], moves[1, i], moves[2, i] = gain, k, -1
    if count:
        blas.multiply(overlaps, inverse, scaled, 1.0, 0.0)
    n_moves = count
    for user in range(n_users):
        strength = gram[user, user].real
        if powers[user] * strength > _FAINT or not weights[user] * strength > 0:
            continue
        for i in range(count):
            strength -= (scaled[i, user].conjugate() * overlaps[i, user]).real
        strength = max(strength, 1e-15 * gram[user, user].real)
        leaver, most = -1, -math.inf
        for i in range(count):
            freed = strength + squared(overlaps[i, user]) / inverse[i, i].real
            promise = moves[0, i] + weights[user] * math.log1p(weights[user] / level * freed)
            if promise > most:
                leaver, most = i, promise
        for turn in range(1 + (leaver >= 0)):
            place = leaver if turn else -1
            gain, power = _entry(weights, user, strength, place, level, count, work)
            moves[0, n_moves] = gain + moves[0, place] if turn else gain
            moves[1, n_moves] = served[place] if turn else -1
            moves[2, n_moves], moves[3, n_moves], n_moves = user, power, n_moves + 1
    return n_moves


@kernel
def improve(
    grams: Array,
    weights: Array,
    powers: Array,
    level: float,
    patience: int,
    work: Work,
) -> bool:
    """Make the first move that gains, of so many that promise most, and tell whether there was one.

    The arrays have one slot, whose total power stays as it is.
    """
    moves, trial, spent = work.moves, work.by_pair[_TRIAL][:1], 0.0
    for k in range(len(weights)):
        spent += powers[0, k]
    value = _assess(grams, weights, powers, work)
    n_moves = _list_moves(grams[0], weights, powers[0], level, work)
    for _ in range(min(patience, n_moves) if spent else 0):
        best = 0
        for move in range(n_moves):
            if moves[0, move] > moves[0, best]:
                best = move
        moves[0, best], leaver, entrant = -math.inf, int(moves[1, best]), int(moves[2, best])
        blas.set_scaled(trial[0], 1.0, powers[0])
        total = spent
        if leaver >= 0:
            total, trial[0, leaver] = total - trial[0, leaver], 0.0
        if entrant >= 0:
            total, trial[0, entrant] = total + moves[3, best], moves[3, best]
        if total > 1e-12 * spent:
            blas.set_scaled(trial[0], spent / total, trial[0])
            reached = _descend(grams, weights, trial, spent, _ROUGH, work)[0]
            if reached > value + _ROUGH * abs(value):
                blas.set_scaled(powers[0], 1.0, trial[0])
                return True
    return False
