"""Unicast beams for a weighted sum rate under one budget, from the powers of the dual uplink."""

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.control import Control

# A turn tries so many of the most promising moves.
_PATIENCE = 4
# The shares of the sum rate to which the powers are found while searching, and in the end.
_ROUGH, _FINE = 1e-5, 1e-10
# A user with a lower SNR than this is off.
_FAINT = 1e-10


def _loaded_inverses(roots: Array, grams: Array) -> Array:
    """(I + D G D)^-1, whose diagonal is one over 1 + SINR."""
    loaded = roots[..., None] * grams * roots[..., None, :]
    diagonals = np.einsum("...kk->...k", loaded)
    diagonals += 1 + 1e-15 * diagonals
    return np.linalg.inv(loaded)


class Uplink:
    """``rows`` (Q, M, n) are the channels h^H, and a unit of power is the whole budget."""

    def __init__(self, rows: Array, weights: Array, control: Control) -> None:
        self.rows, self.weights, self.control = rows, weights / (weights.max() or 1), control
        self.grams = (rows @ adjoint(rows)).astype(complex, copy=False)
        self.strengths = np.einsum("qkk->qk", self.grams).real
        self._work = _kernels.uplink.workspace(*rows.shape[:2])

    def descend(self, powers: Array, tolerance: float = _ROUGH) -> tuple[float, float]:
        """Improve the powers (Q, M) in place. It returns their value and the price of power."""
        return _kernels.uplink.descend(self.grams, self.weights, powers, 1.0, tolerance, self._work)

    def search(self, powers: Array) -> float:
        """The same, with users dropped, added and swapped until none of that gains."""
        slots, improve = list(range(len(powers))), _kernels.uplink.improve
        while True:
            value, level = self.descend(powers)
            slots = [
                q
                for q in slots
                if not self.control.out_of_time()
                and improve(
                    self.grams[q : q + 1],
                    self.weights,
                    powers[q : q + 1],
                    level,
                    _PATIENCE,
                    self._work,
                )
            ]
            if not slots:
                return value

    def starts(self, count: int) -> Array:
        """The first serves the users that are best alone, and the others random choices."""
        (n_slots, n_users, n), rng = self.rows.shape, self.control.rng
        most = min(n, n_users)
        draws = rng.random((count, n_slots, n_users + 1))
        sizes = most // 2 + 1 + draws[..., :1] * (most - most // 2)
        draws[0], sizes[0] = 1, 2 * n + 1
        merits = self.weights * np.log1p(self.strengths / (n_slots * most)) * draws[..., 1:]
        ranks = (-merits).argsort(axis=2).argsort(axis=2)
        powers = ((ranks + 1 < sizes) & (merits > 0)) * self.weights
        return powers / (powers.sum(axis=(1, 2), keepdims=True) + 1e-300)

    def best_powers(self, n_starts: int) -> Array:
        """Each slot's best powers from some starts, with the budget then shared out anew."""
        found, values = self.starts(n_starts), []
        for powers in found:
            values.append(self.search(powers))
            if self.control.out_of_time():
                break
        best = found[np.argmax(values)]
        if len(best) > 1:  # At one price of power, the slots can be judged one by one.
            found, level = found[: len(values)], self.descend(best)[1]
            errors = [_loaded_inverses(np.sqrt(one), self.grams).diagonal(0, 1, 2) for one in found]
            gains = -np.log(np.abs(errors)) @ self.weights - level * found.sum(axis=2)
            best = found[gains.argmax(axis=0), np.arange(len(best))]
            best /= best.sum() or 1
        self.descend(best, _FINE)
        return best

    def beams(self, powers: Array) -> Array:
        """The downlink's beams, (Q, M, n), with the same SINRs and the same total power."""
        beams = np.zeros(self.rows.shape, self.rows.dtype)
        for slot, (served,) in enumerate(map(np.nonzero, powers * self.strengths > _FAINT)):
            rows, own = self.rows[slot, served], powers[slot, served]
            roots = np.sqrt(own)
            directions = (_loaded_inverses(roots, rows @ adjoint(rows)) * roots @ rows).conj()
            directions /= np.sqrt(abs2(directions).sum(axis=1, keepdims=True))
            gains = abs2(rows @ directions.T)
            np.fill_diagonal(gains, 0)
            # Each row asks for the uplink's SINR, with the signal divided out.
            coupling = np.diag((1 + own @ gains) / own) - gains
            sent = np.linalg.solve(coupling, np.ones(len(own)))
            beams[slot, served] = directions * np.sqrt(np.abs(sent))[:, None]
        return beams
