"""Unicast beams for a weighted sum rate under one budget, from the powers of the dual uplink."""

import math

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.control import Control

# A turn tries so many of the most promising moves.
_PATIENCE = 4
# The shares of the sum rate to which the powers are found while searching, and in the end.
_ROUGH, _FINE = 1e-6, 1e-10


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
        grams, slots = self.grams, list(range(len(powers)))
        while True:
            value, level = self.descend(powers)
            slots = [
                q
                for q in slots
                if not self.control.out_of_time()
                and _kernels.uplink.improve(
                    grams[q : q + 1], self.weights, powers[q : q + 1], level, _PATIENCE, self._work
                )
            ]
            if not slots:
                return value

    def start(self, number: int) -> Array:
        """The first start serves the users that are best alone, and the others a random choice."""
        (n_slots, n_users, n), rng = self.rows.shape, self.control.rng
        alone = self.weights * np.log1p(self.strengths / (n_slots * min(n, n_users)))
        count = 2 * n
        if number:
            alone = alone * rng.random(alone.shape)
            count = rng.integers(min(n, n_users) // 2, min(n, n_users)) + 1
        is_on = (alone >= np.sort(alone)[:, -min(count, n_users), None]) & (alone > 0)
        powers = is_on * self.weights
        return powers / (powers.sum() or 1)

    def best_powers(self, n_starts: int) -> Array:
        """Each slot's best powers from some starts, with the budget then shared out anew."""
        best, most = self.start(0), np.full(len(self.rows), -math.inf)
        for number in range(n_starts):
            value = self.search(powers := self.start(number))
            values = np.array([value]) if len(powers) == 1 else self._slot_values(powers)
            best[values > most], most = powers[values > most], np.maximum(values, most)
            if self.control.out_of_time():
                break
        best /= best.sum() or 1
        self.descend(best, _FINE)
        return best

    def _slot_values(self, powers: Array) -> Array:
        """Each slot's sum rate less its power, at the price that power has in the first start."""
        self._level = getattr(self, "_level", None) or self.descend(powers)[1]
        errors = np.einsum("qkk->qk", self._inverses(np.sqrt(powers), self.grams)).real
        return -np.log(errors) @ self.weights - self._level * powers.sum(axis=1)

    @staticmethod
    def _inverses(roots: Array, grams: Array) -> Array:
        loaded = roots[..., None] * grams * roots[..., None, :]
        diagonals = np.einsum("...kk->...k", loaded)
        diagonals += 1 + 1e-15 * diagonals
        return np.linalg.inv(loaded)

    def beams(self, powers: Array) -> Array:
        """The downlink's beams, (Q, M, n), with the same SINRs and the same total power."""
        beams = np.zeros(self.rows.shape, self.rows.dtype)
        for slot, (served,) in enumerate(map(np.nonzero, powers * self.strengths > 1e-10)):
            rows, own = self.rows[slot, served], powers[slot, served]
            roots = np.sqrt(own)
            mixes = self._inverses(roots, rows @ adjoint(rows)) * roots
            directions = mixes.conj() @ rows.conj()
            directions /= np.sqrt(abs2(directions).sum(axis=1, keepdims=True))
            gains = abs2(rows @ directions.T)
            np.fill_diagonal(gains, 0)
            # Each row asks for the uplink's SINR, with the signal divided out.
            coupling = np.diag((1 + own @ gains) / own) - gains
            sent = np.linalg.solve(coupling, np.ones(len(own)))
            beams[slot, served] = directions * np.sqrt(np.abs(sent))[:, None]
        return beams
