"""The best weighted sum rate under one budget, for users that have several antennas and streams.

The search runs in the dual uplink, where a stream's precoder is its combiner in the downlink. For
given precoders each stream is a user with one antenna. The local optima differ in how many streams
each user has, so the search moves streams between the users and keeps what gains.
"""

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.rates._precoders import ascend, in_span
from mbqcqp.rates._uplink import Uplink

# The shares of the sum rate to which the precoders are found while searching, and in the end.
_ROUGH, _FINE = 1e-5, 1e-7
# Each kind of move goes on while it gains this share, for at most so many turns.
_LEAST_GAIN, _MAX_TURNS = 1e-4, 8
# A turn has so many random moves, and more for each stream that is off and so could come on.
_MOVES, _MOVES_A_FREE_STREAM = 24, 14
# Among many streams a move is dear and gains little, so a turn is cut to about so many products.
_PRODUCTS = 4e6


class Multiplexer:
    """``rows`` (Q, M, R, N) are the channel matrices, and a unit of power is the whole budget."""

    def __init__(self, rows: Array, weights: Array, n_each: int, control: Control) -> None:
        self.rows, self.n_each, self.control = rows, n_each, control
        self.weights = np.tile(weights / (weights.max() or 1), (len(rows), 1))
        self.short_rows = in_span(rows)

    def beams(self, effort: float) -> Array:
        """The downlink's beams, (Q, M d, N), for d up to R."""
        directions = self._strongest(self.short_rows @ adjoint(self.short_rows))
        precoders = _joined(directions, self._uplink(directions).best_powers(1))
        self._settle(precoders)
        if sum(self._reassign(slot, own, effort) for slot, own in enumerate(precoders)):
            self._settle(precoders)
        if not self.control.out_of_time():
            ascend(self.short_rows, self.weights, precoders, _FINE, self.control)
        directions, powers = _split(precoders)
        self._uplink(directions).descend(powers, _FINE)
        directions = directions if np.iscomplexobj(self.rows) else directions.real
        return self._uplink(directions, self.rows).beams(powers)

    def _uplink(self, directions: Array, rows: Array | None = None) -> Uplink:
        """The streams as users with one antenna."""
        streams = directions @ (self.short_rows if rows is None else rows)
        by_stream = self.weights[0].repeat(self.n_each)
        return Uplink(streams.reshape(len(streams), len(by_stream), -1), by_stream, self.control)

    def _strongest(self, grams: Array) -> Array:
        """Each user's first d eigenvectors, as rows (Q, M, d, R), real for real beams."""
        vectors = np.linalg.eigh(grams if np.iscomplexobj(self.rows) else grams.real)[1]
        return adjoint(vectors[..., : -self.n_each - 1 : -1]).astype(complex, order="C")

    def _free_directions(self, precoders: Array) -> Array:
        """Where the streams that are on leave most of each user's channels."""
        rows = self.short_rows
        sent = (precoders @ rows).reshape(len(rows), -1, rows.shape[3])
        covariances = adjoint(sent) @ sent
        diagonals = np.einsum("qnn->qn", covariances)
        diagonals += 1 + 1e-14 * diagonals
        return self._strongest(rows @ np.linalg.inv(covariances)[:, None] @ adjoint(rows))

    def _settle(self, precoders: Array) -> None:
        """Ascend, and make the moves that gain while all streams keep their directions."""
        for _ in range(_MAX_TURNS):
            if self.control.out_of_time():
                return
            value = ascend(self.short_rows, self.weights, precoders, _ROUGH, self.control)
            (directions, powers), is_off = _split(precoders), ~precoders.any(axis=3)
            if is_off.any():
                slots, users, _ = np.nonzero(is_off)
                ranks = is_off.cumsum(axis=2)[is_off] - 1
                directions[is_off] = self._free_directions(precoders)[slots, users, ranks]
            reached = self._uplink(directions).search(powers)
            precoders[:] = _joined(directions, powers)
            if reached <= value * (1 + _LEAST_GAIN):
                return

    def _reassign(self, slot: int, precoders: Array, effort: float) -> bool:
        """Make random moves in one slot, to which all its streams adapt, and tell if any gained."""
        (n_users, rank, n), kernel = self.short_rows[slot].shape, _kernels.reassigning
        n_on, amplitude = np.count_nonzero(precoders.any(axis=2)), np.linalg.norm(precoders)
        if not n_on or n_users == 1:
            return False
        wanted = _MOVES + _MOVES_A_FREE_STREAM * (n_users * self.n_each - n_on)
        afforded = _PRODUCTS / (n_on * n * (2 * n_on + n_users * rank / 8))
        n_moves, has_gained = round(effort * min(wanted, afforded)), False
        rows, best = amplitude * self.short_rows[slot], precoders.reshape(-1, rank) / amplitude
        work = kernel.workspace(n_users, self.n_each, rank, n)
        for _ in range(_MAX_TURNS if n_moves else 0):
            if self.control.out_of_time():
                break
            draws = self.control.rng.random((n_moves, kernel.N_DRAWS))
            if not kernel.improve(rows, self.weights[0], best, draws, work) > _LEAST_GAIN:
                break
            precoders[:], has_gained = amplitude * best.reshape(precoders.shape), True
        return has_gained


def _split(precoders: Array) -> tuple[Array, Array]:
    """Directions of norm 1 or 0, and powers (Q, M d)."""
    powers = abs2(precoders).sum(axis=3, keepdims=True)
    return precoders / np.sqrt(np.where(powers > 0, powers, 1)), powers.reshape(len(powers), -1)


def _joined(directions: Array, powers: Array) -> Array:
    return directions * np.sqrt(powers).reshape(*directions.shape[:3], 1)
