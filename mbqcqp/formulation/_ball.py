"""The worst channel in a ball: a trust-region subproblem, solved exactly for many users at once.

For a Hermitian A with eigenvalues l_j, along whose eigenvectors the channel has powers a_j, the
S-lemma gives

    min over |e| <= r of (h + e)^H A (h + e)  =  max over m of  sum_j a_j l_j m / (l_j + m) - m r^2

for m >= max(0, -min l_j). So any such m gives a lower limit, and that is what a check uses. The
best m is found by Newton's method on 1 / |e(m)| = 1 / r, as in More and Sorensen, "Computing a
trust region step" (1983).
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import EPSILON, abs2, adjoint
from mbqcqp._support.validation import Array

_MAX_STEPS, _TOLERANCE = 50, 1e-11


class WorstCase(NamedTuple):
    values: Array  # (D,), rounded down
    errors: Array  # (D, N, R), in the ball
    powers: Array  # (D, G), what the worst channel receives of each stream


def _multipliers(values: Array, powers: Array, radii: Array) -> tuple[Array, Array]:
    """The best m, (D, 1), and the sums l_j + m without cancellation. The largest |l_j| is 1."""
    floor = np.maximum(-values[:, :1], 0)
    lifted, pulls = values + floor, values**2 * powers / radii[:, None] ** 2
    # No term alone may exceed the radius. From there Newton's method rises to the root.
    shift = np.maximum((np.sqrt(pulls) - lifted).max(axis=1, keepdims=True), 1e-15)
    for _ in range(_MAX_STEPS):
        terms = pulls / (lifted + shift) ** 2
        length = terms.sum(axis=1, keepdims=True)
        if not (length > 1 + _TOLERANCE).any():
            break
        slope = (terms / (lifted + shift)).sum(axis=1, keepdims=True) + 1e-300
        shift += np.maximum(np.sqrt(length) - 1, 0) * length / slope
    return floor + shift, lifted + shift


def worst_case(channels: Array, radii: Array, factors: Array, signs: Array) -> WorstCase:
    """The least of ``sum_g signs[d, g] |(channels[d] + e)^H factors[g]|^2`` over ``|e| <= radii``.

    ``channels`` is (D, N, R), ``factors`` (G, N, r) and ``signs`` (D, G). Norms are Frobenius'.
    """
    n_streams, n_antennas, rank = factors.shape
    span, columns = np.linalg.qr(factors.swapaxes(0, 1).reshape(n_antennas, -1))
    by_stream = columns.reshape(-1, n_streams, rank).swapaxes(0, 1)
    covariances = (by_stream @ adjoint(by_stream)).reshape(n_streams, -1)
    values, vectors = np.linalg.eigh((signs @ covariances).reshape(-1, len(columns), len(columns)))
    sizes = np.abs(values).max(axis=1) + 1e-300
    values /= sizes[:, None]
    along = adjoint(vectors) @ (adjoint(span) @ channels)
    powers, norms = abs2(along).sum(axis=2), np.sqrt(abs2(channels).sum(axis=(1, 2)))
    # A radius below rounding error changes nothing, and zero would divide.
    reach = np.maximum(radii, EPSILON**2 * norms + 1e-150)
    multipliers, sums = _multipliers(values, powers, reach)
    least = (powers * values * (multipliers / sums)).sum(axis=1) - multipliers[:, 0] * reach**2
    rounding = 4 * EPSILON * np.sqrt(n_antennas) * (norms + reach) ** 2

    errors = -(values / sums)[..., None] * along
    # If the channel has no part along the lowest eigenvector, the rest of the radius goes there.
    spare = reach**2 * (1 - 1e-6) - abs2(errors).sum(axis=(1, 2))
    errors[:, 0, 0] += np.sqrt(np.maximum(spare, 0)) * (values[:, 0] < 0) * (sums[:, 0] <= 2e-15)
    lengths = np.sqrt(abs2(errors).sum(axis=(1, 2)))
    errors *= (radii / np.maximum(lengths, reach))[:, None, None]
    received = abs2(adjoint(vectors @ (along + errors)) @ columns)
    return WorstCase(
        sizes * (least - rounding),
        span @ (vectors @ errors),
        received.reshape(len(channels), channels.shape[2], n_streams, rank).sum(axis=(1, 3)),
    )
