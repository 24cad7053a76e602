"""The bound on one box, and multipliers that make it low.

``certificate/_trees/box_bound.py`` states the bound, in the same letters, and checks it.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._kernels.compiling import inlined, part
from mbqcqp._support.validation import Array

# Rounds of coordinate ascent on the multipliers. More save hardly any nodes.
_ROUNDS = 8
# The penalty on the budget in those rounds, over its price, for ranges that add up to the budget.
_PENALTY = 0.5
# So many steps find an eigenvalue to a few per cent, from above.
_BISECTIONS = 7
_TINY = 1e-100


class Work(NamedTuple):
    """One box. Loads are measured from the centres wherever they are called shifts."""

    correlations: Array  # (M, M), O
    vectors: Array  # (M, M), with user k's z as its row k
    products: Array  # (M, M), the quadratic form
    lows: Array
    gains: Array
    errors: Array
    tops: Array
    centres: Array
    secants: Array
    tangents: Array
    taken: Array
    weights: Array
    slopes: Array
    curvatures: Array
    norms: Array
    scaled: Array  # (M, M), the form in the upper triangle and a factor in the lower
    # Each user mixes the edges of its pieces. These are the mixes' means.
    shifts: Array
    raises: Array  # of the power, above the low end
    worths: Array
    edges: Array  # (M, pieces + 1), in v = 1 / (1 - x)
    at_edges: Array  # (3, M, pieces + 1): the shift, the raise and the worth
    peaks: Array  # (M, pieces), how far the user's term stays below its maximum on each piece


def workspace(n_users: int, n_pieces: int) -> Work:
    square, edges = (n_users, n_users), (n_users, n_pieces + 1)
    arrays = {name: np.zeros(n_users) for name in Work._fields} | {
        "correlations": np.zeros(square, complex),
        "vectors": np.zeros(square, complex),
        "products": np.zeros(square),
        "scaled": np.zeros(square),
        "edges": np.zeros(edges),
        "at_edges": np.zeros((3, *edges)),
        "peaks": np.zeros((n_users, n_pieces)),
    }
    return Work(**arrays)


@part
def load(out: Array, gram: Array, powers: Array, errors: Array) -> None:
    """out = (I + gram Q)^-1 gram, and errors = 1 - powers diag(out) without any subtraction."""
    m = len(powers)
    for i in range(m):
        errors[i] = 1.0
        for j in range(m):
            out[i, j] = gram[i, j]
    for k in range(m):
        if powers[k] > 0:
            error, pivot = 1 / (1 + powers[k] * out[k, k].real), out[k]
            for i in range(m):
                if i != k:
                    row, entry = out[i], out[i, k]
                    factor = entry * (powers[k] * error)
                    for j in range(m):
                        row[j] -= factor * pivot[j]
                    row[k] = entry * error
                    if i < k:
                        errors[i] += powers[i] * (factor * entry.conjugate()).real
            for j in range(m):
                pivot[j] *= error
            errors[k] = error


@part
def set_corner(gram: Array, work: Work) -> None:
    """The gains, errors and correlations at ``work.lows``."""
    correlations, m = work.correlations, len(gram)
    load(correlations, gram, work.lows, work.errors)
    for j in range(m):
        work.gains[j] = correlations[j, j].real
        work.slopes[j] = 1 / math.sqrt(work.gains[j])
    for i in range(m):
        for j in range(m):
            correlations[i, j] *= work.slopes[i] * work.slopes[j] * (i != j)


@part
def set_vectors(work: Work) -> None:
    """The secants up to the tops, and the tangents and vectors at the centres."""
    vectors, tangents = work.vectors, work.tangents
    load(vectors, work.correlations, work.tops, tangents)
    for k in range(len(vectors)):
        most = min(max(-vectors[k, k].real / tangents[k], _TINY), 1.0)
        work.secants[k] = math.log1p(work.gains[k] * work.lows[k] / work.errors[k] * most) / most
    load(vectors, work.correlations, work.centres, tangents)
    for k in range(len(vectors)):
        work.taken[k] = -vectors[k, k].real / tangents[k]
        for j in range(len(vectors)):
            vectors[k, j] = vectors[k, j].conjugate() * ((j != k) / tangents[k])


@inlined
def _square(number: complex) -> float:
    return number.real**2 + number.imag**2


@part
def set_model(work: Work) -> float:
    """The slopes, the curvatures and a concave quadratic form. It returns the constant."""
    weights, tangents, tops, vectors = work.weights, work.tangents, work.tops, work.vectors
    constant, m = 0.0, len(tops)
    for j in range(m):
        work.slopes[j], work.curvatures[j] = -weights[j] * tangents[j] * work.taken[j], 0.0
    swings, middles = work.shifts, work.raises
    for k in range(m):
        charge = weights[k] * (work.secants[k] + tangents[k] * work.centres[k])
        constant += weights[k] * (tangents[k] - 1 - math.log(tangents[k] * work.errors[k]))
        constant -= charge * work.taken[k]
        swings[k] = weights[k] * tangents[k] * tops[k] / 2
        middles[k] = weights[k] * work.secants[k] + swings[k]
        for j in range(m):
            work.slopes[j] -= charge * _square(vectors[k, j])
    for i in range(m):
        for j in range(i):
            entry, doubt = 0.0, 0.0
            for k in range(m):
                form = (vectors[k, i].conjugate() * work.correlations[i, j] * vectors[k, j]).real
                entry, doubt = entry + form * middles[k], doubt + abs(form) * swings[k]
            entry -= weights[i] * tangents[i] * _square(vectors[i, j]) / 2
            entry -= weights[j] * tangents[j] * _square(vectors[j, i]) / 2
            work.products[i, j], work.products[j, i] = entry, entry
            ratio = (tops[j] + _TINY) / (tops[i] + _TINY)
            work.curvatures[i] += doubt * ratio
            work.curvatures[j] += doubt / ratio
    _make_concave(work)
    return constant


@part
def _make_concave(work: Work) -> None:
    """Move the least multiple of the rows' norms that does it from the form to the curvatures."""
    scaled, norms, m = work.scaled, work.norms, len(work.norms)
    for i in range(m):
        total, work.products[i, i] = 0.0, 0.0
        for j in range(m):
            scaled[i, j] = work.products[i, j] * (work.tops[i] + _TINY) * (work.tops[j] + _TINY)
            total += scaled[i, j] ** 2
        norms[i] = math.sqrt(total) + _TINY
    low, high = 0.0, math.sqrt(m)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if _lies_above(middle, work) else (middle, high)
    for i in range(m):
        work.products[i, i] = -high * norms[i] / (work.tops[i] + _TINY) ** 2
        work.curvatures[i] -= work.products[i, i]


@part
def _lies_above(multiple: float, work: Work) -> bool:
    """Whether that multiple of the norms, less the scaled form, has a Cholesky factor."""
    factor = work.scaled
    for i in range(len(factor)):
        pivot = multiple * work.norms[i]
        for j in range(i):
            entry = -factor[j, i]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry * factor[j, j]
            pivot -= factor[i, j] ** 2
        if not pivot > 0:
            return False
        factor[i, i] = 1 / math.sqrt(pivot)
    return True


@part
def set_edges(work: Work) -> None:
    """Cut each range into pieces of equal length in log(v)."""
    n_pieces = work.peaks.shape[1]
    for j in range(len(work.tops)):
        step = -math.log1p(-work.tops[j]) / n_pieces
        edge, growth = 1.0, math.exp(step)
        for i in range(n_pieces + 1):
            shift = 1 - 1 / edge - work.centres[j]
            polynomial = (work.slopes[j] + work.curvatures[j] * shift) * shift
            work.edges[j, i] = edge
            work.at_edges[0, j, i] = shift
            work.at_edges[1, j, i] = (edge - 1) / work.gains[j]
            work.at_edges[2, j, i] = work.weights[j] * step * i + polynomial
            edge *= growth


@part
def _pull(work: Work, user: int) -> float:
    total = 0.0
    for i in range(len(work.shifts)):
        total += work.products[user, i] * work.shifts[i]
    return 2 * total


@part
def find_multipliers(work: Work, spare: float, price: float, least_price: float) -> float:
    """Set the shifts and return the budget's price, from a start.

    Each user in turn moves its mix towards its best edge, as in the method of Frank and Wolfe, and
    an augmented Lagrangian keeps the budget.
    """
    shifts, raises, worths = work.shifts, work.raises, work.worths
    excess, room = -spare, _TINY
    for j in range(len(shifts)):
        shifts[j], raises[j] = 0.0, work.centres[j] / (1 - work.centres[j]) / work.gains[j]
        worths[j] = -work.weights[j] * math.log1p(-work.centres[j])
        excess, room = excess + raises[j], room + work.at_edges[1, j, -1]
    penalty = _PENALTY * price / room
    for _ in range(_ROUNDS):
        for j in range(len(shifts)):
            pull, cost = _pull(work, j), max(price + penalty * excess, least_price)
            edges, best, most = work.at_edges[:, j], 0, -math.inf
            for i in range(edges.shape[1]):
                worth = edges[2, i] + pull * edges[0, i] - cost * edges[1, i]
                if worth > most:
                    best, most = i, worth
            gain = most - (worths[j] + pull * shifts[j] - cost * raises[j])
            shift, rise = edges[0, best] - shifts[j], edges[1, best] - raises[j]
            if gain > 0:
                step = gain / max(penalty * rise**2 - 2 * work.products[j, j] * shift**2, gain)
                shifts[j] += step * shift
                raises[j] += step * rise
                worths[j] += step * (edges[2, best] - worths[j])
                excess += step * rise
        price = max(price + penalty * excess, least_price, price / 2)
    return price


@part
def set_peaks(work: Work, price: float) -> float:
    """Bound each user's term on each piece. It returns the sum of the terms' maxima."""
    total = 0.0
    for j in range(len(work.tops)):
        weight, curvature, cost = work.weights[j], work.curvatures[j], price / work.gains[j]
        pull, edges, most = _pull(work, j), work.at_edges[:, j], -math.inf
        for i in range(work.peaks.shape[1]):
            left, right = edges[0, i], edges[0, i + 1]
            peak = max(
                edges[2, i] + pull * left - price * edges[1, i],
                edges[2, i + 1] + pull * right - price * edges[1, i + 1],
            )
            slope = work.slopes[j] + pull + curvature * (left + right)
            root = (weight + math.sqrt(max(weight**2 + 4 * cost * slope, 0.0))) / (2 * cost)
            if work.edges[j, i] < root < work.edges[j, i + 1]:
                line = slope * (1 - 1 / root - work.centres[j]) - curvature * left * right
                peak = max(peak, weight * math.log(root) - cost * (root - 1) + line)
            work.peaks[j, i], most = peak, max(most, peak)
        for i in range(work.peaks.shape[1]):
            work.peaks[j, i] -= most
        total += most - pull * work.shifts[j] / 2
    return total
