"""An upper bound on the weighted sum rate in a box of the dual uplink's powers.

The noise and the budget are 1, and rates are in nats. At the box's lower corner l, let
T = H^H (I + H L H^H)^-1 H, let e = 1 - l diag(T) be the users' mean squared errors and s = 1/e - 1
their SINRs, and let O be the correlations of T, with a zero diagonal. Measure each power by its
load x = 1 - 1 / (1 + T_jj (q_j - l_j)). Then user k's rate is exactly

    -log(e_k) - log(1 - x_k) + log(1 - x_k y_k) - log(1 + s_k y_k),

where y_k is the share of T_kk that the other users' loads take away. For any vector z with z_k = 0,

    y_k >= sum_j x_j (2 Re(conj(z_j) O_jk) - |z_j|^2) - sum_ij x_i x_j Re(conj(z_i) O_ij z_j).

The z that is exact at the node's point is taken. Then:

1. The rate's third term is concave in x_k y_k, and lies below its tangent at the point. The fourth
   is convex, and lies below its secant from 0 to the y_k of the upper corner. Both fall with y_k,
   which leaves a cubic in the loads' distances d from the point.
2. In a term of third order, x_k is the middle of its range, give or take half the range. The
   quadratic form in d is concave once a diagonal is taken off, whose size an eigenvalue gives. It
   then lies below its tangent at the node's shifts. That leaves squares d_j^2 alone.
3. The node's price of the budget uncouples the users. On each of eight pieces of a user's range,
   its square lies below a secant, and the maximum has a closed form.
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON, abs2
from mbqcqp._support.validation import Array

# Each power's range is cut into so many pieces, on each of which the bound has a closed form.
N_PIECES = 8
_PIECES = np.linspace(0, 1, N_PIECES + 1)[:, None, None]
# This stands in for zero in a denominator.
_TINY = 1e-100


class Boxes(NamedTuple):
    """B boxes, and their multipliers. Any multipliers that are not negative give a true bound."""

    lows: Array  # (B, M)
    highs: Array  # (B, M)
    weights: Array  # (B, M)
    points: Array  # (B, M) the powers at which the tangents touch
    shifts: Array  # (B, M) from there, in loads, to where the bound on the products touches
    prices: Array  # (B,) of the budget


class _Corner(NamedTuple):
    gains: Array  # (B, M), T_jj
    errors: Array  # (B, M), e
    correlations: Array  # (B, M, M), O


class _Model(NamedTuple):
    """A bound on the weighted sum, with d = x - centres:

    constant + sum_j (-w_j log(1 - x_j) + slopes_j d_j + curvatures_j d_j^2)
    """

    constant: Array
    centres: Array
    slopes: Array
    curvatures: Array


def rounding_share(channels: Array, powers: Array) -> Array:
    """The relative error of T at these powers, from the condition number of I + H Q H^H."""
    return 4 * sum(channels.shape) * EPSILON * (1 + powers @ abs2(channels).sum(axis=1))


def box_bounds(channels: Array, boxes: Boxes, kept: Array) -> tuple[Array, Array]:
    """The most that ``weights @ rates - prices * sum(q)`` can be, for powers within the budget.

    It is returned for each whole box, and for what lies outside its part ``kept`` (B, 2, M). Rows
    of ``channels`` are users, and none is zero. Where the numbers overflow, a bound is NaN.
    """
    lows, prices = boxes.lows, boxes.prices
    spare = 1 + lows.shape[1] * EPSILON - lows.sum(axis=1)
    widths = np.maximum(np.minimum(boxes.highs - lows, spare[:, None]), 0)
    corner = _corner(channels, lows)
    rounding = rounding_share(channels, np.array([lows, lows + widths]))[..., None]
    model = _model(corner, boxes, widths, *rounding)

    # In terms of v = 1 / (1 - x), each range runs from 1 to its top.
    tops = 1 + corner.gains * widths
    edges = np.exp(np.log(tops) * _PIECES)
    costs = prices[:, None] / (corner.gains * (1 + rounding[0]))
    terms = np.array([boxes.weights, costs, *model[1:]])
    peaks = _peaks(terms, edges)
    whole = np.where(spare < 0, -np.inf, model.constant - prices * lows.sum(1) + peaks.sum(1))

    # Outside the kept part, some user is at an end of its range that was cut off.
    kept = kept - lows[:, None]
    is_upper, nodes, users = np.nonzero([kept[:, 0] > 0, kept[:, 1] < widths])
    border = 1 + corner.gains[nodes, users] * kept[nodes, is_upper, users]
    border = np.minimum(np.maximum(border, 1), tops[nodes, users])
    edges = edges[:, nodes, users]
    edges = np.where(is_upper, np.maximum(edges, border), np.minimum(edges, border))
    losses = _peaks(terms[:, nodes, users], edges) - peaks[nodes, users]
    outside = np.full(len(lows), -np.inf)
    np.maximum.at(outside, nodes, whole[nodes] + losses)
    return whole, outside


def _corner(channels: Array, lows: Array) -> _Corner:
    covariances = (channels.T * lows[:, None]) @ channels.conj() + np.eye(channels.shape[1])
    gram = channels.conj() @ np.linalg.solve(covariances, channels.T[None])
    gains = gram.diagonal(axis1=1, axis2=2).real
    roots = np.sqrt(gains)
    correlations = gram * (1 - np.eye(len(channels))) / (roots[:, :, None] * roots[:, None])
    return _Corner(gains, 1 - lows * gains, correlations)


def _best_vectors(correlations: Array, loads: Array) -> tuple[Array, Array]:
    """The z that is exact at these loads, as column k for user k, and that y."""
    identity = np.eye(loads.shape[-1])
    solved = np.linalg.solve(identity + correlations * loads[..., None, :], correlations[None])
    solved /= (1 - loads * solved.diagonal(axis1=-2, axis2=-1).real)[..., None, :]
    return solved * (1 - identity), -solved.diagonal(axis1=-2, axis2=-1).real


def _model(
    corner: _Corner, boxes: Boxes, widths: Array, rounding: Array, rounding_at_top: Array
) -> _Model:
    gains, errors, correlations = corner
    weights = boxes.weights
    raised = gains * np.stack([np.clip(boxes.points - boxes.lows, 0, widths), widths])
    centres, tops = loads = raised / (1 + raised)
    (vectors, _), (_, most_taken) = _best_vectors(correlations, loads)

    # The lower bound on y_k is taken[k] + d @ gradients[:, k], less a quadratic form in d.
    coupled = (vectors.conj() * (correlations @ (centres[..., None] * vectors))).real
    gradients = 2 * ((vectors.conj() * correlations).real - coupled) - abs2(vectors)
    taken = _times(centres, gradients + coupled)

    # The rate falls by at least (secants + tangents * x_k) * y_k.
    most_taken = np.clip(most_taken * (1 + rounding_at_top), _TINY, 1)
    secants = np.log1p(gains * boxes.lows / errors * most_taken) / most_taken
    tangents = 1 / (1 - centres * np.clip(taken, 0, 1))
    charges = weights * (secants + tangents * centres)
    terms = weights * (tangents - 1 - np.log(tangents * errors)) - charges * taken
    slopes = -weights * tangents * taken - _times(charges, gradients.swapaxes(1, 2))

    # Where x_k multiplies the quadratic form, it is its middle, give or take half its range.
    swings = weights * tangents * tops / 2
    forms = (vectors.conj()[:, :, None] * correlations[..., None] * vectors[:, None]).real
    products = np.einsum("bijk,bk->bij", forms, weights * secants + swings)
    products -= gradients * (weights * tangents)[:, None]
    products = (products + products.swapaxes(1, 2)) / 2
    doubts = np.einsum("bijk,bk->bij", abs(forms), swings)

    # Less this diagonal the form is concave, and lies below its tangent.
    scales = tops + _TINY
    diagonal = _diagonal_above(products * scales[:, None] * scales[..., None]) / scales**2
    shifts = np.clip(boxes.shifts, -centres, tops - centres)
    pulls = _times(shifts, products) - diagonal * shifts
    curvatures = diagonal + _times(scales, doubts) / scales

    # An error of T moves each y_k by at most `rounding` times the square of this reach.
    reach = np.sqrt(errors) + _times(tops, np.sqrt(abs2(vectors)))
    margin = rounding * (weights * (1 + tangents + (secants + tangents) * reach**2) + abs(terms))
    sizes = weights * np.log1p(raised[1]) + tops * (abs(slopes) + 4 * tops * curvatures)
    margin += 16 * len(gains.T) * EPSILON * (sizes + boxes.prices[:, None] * boxes.lows)
    constant = (terms - pulls * shifts + margin).sum(axis=1)
    return _Model(constant, centres, slopes + 2 * pulls, curvatures)


def _diagonal_above(matrices: Array) -> Array:
    """The least multiple of each symmetric matrix's row norms that lies above it as a diagonal."""
    norms, order = np.sqrt((matrices**2).sum(axis=2)) + _TINY, matrices.shape[1]
    roots = np.sqrt(norms)
    largest = np.linalg.eigvalsh(matrices / roots[:, None] / roots[..., None])[:, -1:]
    return norms * (largest + 16 * order**2 * EPSILON)


def _times(rows: Array, matrices: Array) -> Array:
    return (rows[:, None] @ matrices)[:, 0]


def _peaks(terms: Array, edges: Array) -> Array:
    """The most that each user's term can be between the first and the last of these edges in v.

    On a piece, the square lies below its secant. What is left, w log(v) - cost v - slope / v, has
    at most one local maximum, at the larger root of a quadratic.
    """
    weights, costs, centres, own_slopes, curvatures = terms
    distances = (1 - centres) - 1 / edges
    left, right = distances[:-1], distances[1:]
    slopes = own_slopes + curvatures * (left + right)
    roots = (weights + np.sqrt(np.maximum(weights**2 + 4 * costs * slopes, 0))) / (2 * costs)
    best = np.minimum(np.maximum(roots, edges[:-1]), edges[1:])
    values = [
        weights * np.log(v) - costs * (v - 1) + slopes * ((1 - centres) - 1 / v)
        for v in (edges[:-1], best)
    ]
    return (np.maximum(*values) - curvatures * left * right).max(axis=0)
