"""The worst rates over balls of channel errors, as smooth functions of the beams.

A receiver hears the amplitude u of its own beam w, and the weighted amplitudes p of the others,
whose covariance is C. An error e moves them all. By the S-lemma, any multiplier l above the largest
eigenvalue of C shows that every error within the radius r leaves an SINR of at least

    |u + q D w|^2 / (1 + |p|^2 + l r^2 + q D q^H) - w^H D w,        D = (l I - C)^-1,

where q is the gradient of the interference in e. The best l is where the worst error has the length
r. The best beams leave several errors equally bad, which is a kink. So a barrier keeps l away from
the eigenvalue, and spends a little of the radius on all directions of the interference at once.
"""

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.rates._hearing import OneStreamEach

# The secant method on the multiplier takes at most so many steps, and ends at this share of r.
_MAX_STEPS, _TOLERANCE = 12, 2e-3
# Its steps are between these multiples of the miss, and at most this long, all in logarithms.
_GAINS, _LONGEST_STEP = (0.5, 20.0), 4.0
# From this rank on, all receivers share one C with their own beam in it. That is a little cautious.
_SHARED_RANK = 20
# A radius is at least this share of its channel, since 0 would need an infinite multiplier.
_LEAST_RADIUS = 1e-6
_TINY = 1e-150


class Balls:
    """The radii (E,) of receivers with rows (1 or Q, E, R, n), and the kinds of C that they see."""

    def __init__(self, radii: Array, rows: Array, own: Array, leaks: Array) -> None:
        self.own, self.leaks, self.rank = own, leaks, min(len(leaks), rows.shape[3])
        self.radii = np.maximum(radii, _LEAST_RADIUS * np.linalg.norm(rows, axis=(2, 3))) + _TINY
        self.is_own = own[:, None] == np.arange(len(leaks))
        #: (E, G), the weight of each stream in each receiver's C.
        self.counted = np.where(self.is_own, self.rank >= _SHARED_RANK, leaks.T)
        self.kinds, kind_of = np.unique(self.counted, axis=0, return_inverse=True)
        self.is_of_kind = 1.0 * (np.arange(len(self.kinds))[:, None] == kind_of.ravel())
        self.kind_of = kind_of.ravel() if len(self.kinds) > 1 else slice(None)

    def microseconds(self) -> float:
        """About how long the worst errors of one slot take."""
        per_receiver = self.rank * (0.3 + 0.01 * len(self.leaks))
        return len(self.kinds) * (3 + 0.3 * self.rank**2) + len(self.own) * per_receiver


class WorstOfBalls(OneStreamEach):
    """The barrier takes about the share ``softness`` (B,) of each radius.

    Vectors are kept in the eigenbasis of each receiver's C, with the axes (B, Q, E, R or 1, rank).
    """

    def __init__(self, amplitudes: Array, beams: Array, balls: Balls, softness: Array) -> None:
        self.balls, self.shape, self.leaks = balls, amplitudes.shape, balls.leaks
        self.own = balls.own, np.arange(len(balls.own))
        self.span, columns = np.linalg.qr(beams.swapaxes(2, 3))
        columns = columns[:, :, None]
        levels, self.bases = np.linalg.eigh(columns * balls.kinds[:, None] @ adjoint(columns))
        self.levels = levels[:, :, balls.kind_of, None].clip(0)
        self.beams_by_kind = adjoint(self.bases) @ columns
        self.beams = self.beams_by_kind[:, :, balls.kind_of]
        by_receiver = amplitudes.reshape(*beams.shape[:3], len(balls.own), -1)
        self.heard = by_receiver.transpose(0, 1, 3, 4, 2)
        self.radii = balls.radii[..., None, None]
        self.barrier = (softness.reshape(-1, 1, 1, 1, 1) * self.radii) ** 2 / balls.rank
        self._find_worst()

    def _find_worst(self) -> None:
        is_own, leaks = self.balls.is_own[:, None], self.leaks.T[:, None]
        signal = (self.heard * is_own).sum(axis=4, keepdims=True)
        own = is_own.astype(self.beams.dtype) @ self.beams.swapaxes(3, 4)
        slopes = self.heard * leaks @ adjoint(self.beams)
        noise = 1 + _total(abs2(self.heard) * leaks)
        spread = _total(abs2(slopes), 3) + self.barrier * self.levels**2
        top, reach = self.levels[..., -1:], self.radii**2 * _total(abs2(own))
        is_heard = _total(abs2(signal)) > reach
        gaps = np.sqrt(reach / (_total(abs2(signal)) + _TINY)) * noise / self.radii**2
        gaps = gaps + np.sqrt(_total(spread)) / self.radii + _TINY
        last_miss = step = np.zeros(gaps.shape)
        for _ in range(_MAX_STEPS):
            inverse, multiplier = 1 / (gaps + (top - self.levels)), gaps + top
            left = signal + (slopes * inverse * own).sum(axis=4, keepdims=True)
            added = multiplier * self.radii**2 + _total(spread * inverse)
            total = noise + added + self.barrier * _total(self.levels)
            strength = _total(abs2(left)) + _TINY
            errors = (slopes - left * total / strength * own.conj()) * inverse
            length = _total(abs2(errors)) + self.barrier * _total((self.levels * inverse) ** 2)
            miss = np.where(is_heard, np.log(length / self.radii**2 + _TINY) / 2, 0)
            if not (np.abs(miss) > _TOLERANCE).any():
                break
            gain = np.clip(np.abs(step / (last_miss - miss + _TINY)), *_GAINS)
            step = np.clip(np.where(step == 0, 1, gain) * miss, -_LONGEST_STEP, _LONGEST_STEP)
            gaps, last_miss = gaps * np.exp(step), miss
        sinrs = strength / total - _total(abs2(own) * inverse)
        is_heard &= sinrs > 0
        self.rates = np.log1p(sinrs * is_heard)[..., 0, 0]
        per_sinr = is_heard / (1 + sinrs * is_heard)
        self.errors, self.per_own = errors * is_heard, per_sinr * left / total
        self.per_signal = (per_sinr / total)[..., 0, 0]
        self.per_leak = (per_sinr * strength / total**2)[..., 0, 0]
        self.per_barrier = (self.barrier * (multiplier * inverse) ** 2)[..., 0, :]

    def _at_worst(self, pulls: Array, weights: Array) -> Array:
        """The slopes in the worst amplitudes, for these weights (E, G) of what errors add."""
        added = self.errors @ self.beams
        disturbing = self.heard * self.leaks.T[:, None] + added * weights[:, None]
        wanted = self.per_own * self.balls.is_own[:, None]
        return pulls[..., None, None] * (wanted - self.per_leak[..., None, None] * disturbing)

    def slopes(self, pulls: Array) -> Array:
        return self._at_worst(pulls, self.leaks.T).transpose(0, 1, 4, 2, 3).reshape(self.shape)

    def slopes_in_beams(self, pulls: Array) -> Array:
        """The worst errors stand still, since they are optimal (Danskin's theorem)."""
        balls, flat = self.balls, (*pulls.shape[:2], -1)
        errors = (self.errors @ adjoint(self.bases[:, :, balls.kind_of])).reshape(*flat, balls.rank)
        on_errors = self._at_worst(pulls, balls.counted).reshape(*flat, len(self.leaks))
        loads = balls.is_of_kind @ ((pulls * self.per_leak)[..., None] * self.per_barrier)
        on_barrier = self.bases @ (loads[..., None] * self.beams_by_kind) * balls.kinds[:, None]
        return (self.span @ (adjoint(errors) @ on_errors - on_barrier.sum(axis=2))).swapaxes(2, 3)

    def price_of_power(self, pulls: Array) -> Array:
        loads = pulls * self.per_leak * self.leaks.max(axis=0) * self.balls.radii**2
        return loads.sum(axis=2) / self.balls.rank


def _total(values: Array, axes: int | tuple[int, int] = (3, 4)) -> Array:
    return values.sum(axis=axes, keepdims=True)
