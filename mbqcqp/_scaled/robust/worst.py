"""The worst case of one slot's users, smoothed by tying each error to an earlier one.

Signal less interference is a form A in the channel. Its least value in a ball has a kink wherever
several channels are equally bad, which under interference is the rule at the optimum. So the error
is taken to be random, with a mean e and a covariance S S^H, and E = [e, S] solves

    minimise  (h + e)^H A (h + e) + tr(S^H A S) + c |E - anchor|^2   subject to   |E| = radius

That is smooth in A. Where E is its own anchor, it is the true worst case. Such an error can be
drawn from a few points on the ball's surface, which are the samples that a bound is proved on.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import adjoint, fixed_noise
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import Samples

# The columns of S. Users share their worst directions, so few are enough for each.
_N_SPREADS = 2
# The first length of S, as a share of the radius.
_FIRST_SPREAD = 0.5
# A radius counts as at least this share of its channel's norm, since zero would divide.
_LEAST_RADIUS = 1e-9
# A column of S with less than this share of the error's mean square gives no samples.
_LEAST_VARIANCE = 1e-5


class Users(NamedTuple):
    """The D demands that a slot serves. Each gives all the other streams one weight."""

    numbers: Array
    channels: Array  # (D, R + spreads, N), with zeros for the columns of S
    radii: Array
    streams: Array
    leaks: Array
    signs: Array  # (G, D), the weight of each stream's power

    @classmethod
    def of(cls, formulation: Formulation, slot: int, numbers: Array) -> "Users":
        assert formulation.error_radii is not None
        layout, demands = formulation.stream_layout, formulation.demands
        channels = demands[slot % len(demands), numbers].swapaxes(1, 2)
        channels = np.pad(channels, ((0, 0), (0, _N_SPREADS), (0, 0)))
        radii = np.maximum(
            formulation.error_radii[numbers], _LEAST_RADIUS * _squares(channels) ** 0.5
        )
        parts = layout.of_demands[numbers], layout.leaks[numbers, 0], layout.signs()[numbers].T
        return cls(numbers, channels, radii, *parts)


class Forms:
    """The users' A for factors (G, r, N), in the factors' span. Vectors are rows here."""

    def __init__(self, users: Users, factors: Array) -> None:
        self.users, self.factors = users, factors
        left, roots, self.span = np.linalg.svd(factors.reshape(-1, factors.shape[2]), False)
        self.sizes, leaks = roots**2, users.leaks[:, None, None]
        self.own = (left * roots).reshape(*factors.shape[:2], -1)[users.streams]
        along = times(users.channels[:, :-_N_SPREADS], adjoint(self.span))
        self.pulls = (1 + leaks) * (
            along @ adjoint(self.own) @ self.own
        ) - leaks * self.sizes * along
        self.nominal = _inner(along, self.pulls)
        #: No eigenvalue of A lies below minus this.
        self.depths = users.leaks * self.sizes[0]

    def worst(self, anchors: Array, ties: Array, multipliers: Array) -> tuple[Array, Array]:
        """The least values and their E, for the weights c in ``ties``.

        ``multipliers`` holds guesses, and gets those of the S-lemma plus c.
        """
        radii, inside = self.users.radii, times(anchors, adjoint(self.span))
        anchored, pulls = _squares(anchors), -ties[:, None, None] * inside
        pulls[:, :-_N_SPREADS] += self.pulls
        outside = ties**2 * np.maximum(anchored - _squares(inside), 0)
        solved, kernel = np.empty_like(pulls), _kernels.errors
        ceilings = 1.01 * (self.depths + np.sqrt(_squares(pulls) + outside) / radii) + 1e-100
        given = self.sizes, self.own, self.users.leaks, pulls, outside, radii, ceilings
        kernel.solve_each(*given, multipliers, solved, kernel.workspace(self.own))
        values = self.nominal - _inner(pulls, solved) - outside / multipliers
        values += ties * anchored - (multipliers - ties) * radii**2
        # Outside the span A is zero, and the anchors only shrink.
        kept = (ties / multipliers)[:, None, None]
        return values, kept * anchors - times(solved + kept * inside, self.span)

    def gradient(self, errors: Array, y: Array) -> Array:
        """Half the gradient in the factors of ``y`` times the least values."""
        rows = (self.users.channels + errors).reshape(-1, errors.shape[2])
        weights = (self.users.signs * y).repeat(errors.shape[1], axis=1)
        return times(times(self.factors, adjoint(rows)) * weights[:, None], rows)

    def first_errors(self) -> Array:
        """No mean, and a spread without a pattern. A spread of zero would stay so."""
        shape = (*self.users.channels.shape[:2], len(self.span))
        noise = fixed_noise(shape, self.span.dtype.kind == "c").copy()
        noise[:, :-_N_SPREADS] = 0
        sizes = _FIRST_SPREAD * self.users.radii / np.sqrt(_squares(noise))
        return times(noise * sizes[:, None, None], self.span)


def as_samples(users: Users, errors: Array) -> tuple[Samples, Array]:
    """Errors on the balls' surfaces, and their chances, with the mean and covariance of E.

    Each column of S gives the two points at which a line along it through the mean meets the
    surface. The samples count the users from 0.
    """
    means, spreads = np.split(errors, [-_N_SPREADS], axis=1)
    _, roots, axes = np.linalg.svd(spreads, full_matrices=False)
    variances = roots**2 * (roots**2 > _LEAST_VARIANCE * users.radii[:, None] ** 2)
    (spread, kept), totals = variances.nonzero(), variances.sum(axis=1)
    lines = np.zeros_like(means[spread])
    lines[:, 0] = axes[spread, kept]
    middles = -_inner(lines, means[spread])
    halves = np.sqrt(middles**2 + totals[spread])
    owners = [np.flatnonzero(totals == 0), spread, spread]
    points, chances = [means[owners[0]]], [np.ones(len(owners[0]))]
    for side in (1, -1):
        points.append(means[spread] + (middles + side * halves)[:, None, None] * lines)
        chances.append(variances[spread, kept] / totals[spread] * (1 - side * middles / halves) / 2)
    found = Samples(np.concatenate(owners), np.concatenate(points).swapaxes(1, 2))
    return found, np.concatenate(chances)


def times(stack: Array, matrix: Array) -> Array:
    """``stack @ matrix`` as one product, which is much faster than one for each page."""
    rows = stack.reshape(math.prod(stack.shape[:-1]), len(matrix))
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("drn,drn->d", first.view(float), second.view(float))


def _squares(stack: Array) -> Array:
    return _inner(stack, stack)
