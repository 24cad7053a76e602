"""What E receivers make of a batch of beams: their rates in nats, and how those change.

Amplitudes have the shape (B, Q, G, E R). A pull (B, Q, E) is what a nat more is worth to each.
"""

from abc import ABC, abstractmethod

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array


class Heard(ABC):
    rates: Array  # (B, Q, E)

    @abstractmethod
    def slopes(self, pulls: Array) -> Array:
        """Half the gradient of ``sum(pulls * rates)`` in the amplitudes."""

    @abstractmethod
    def resistance(self, pulls: Array, rows: Array, *, by_stream: bool) -> Array:
        """Rows (1 or Q, 1 or G, E, R, n), each times the curvature with which it meets a beam.

        Unless it is asked for ``by_stream``, every beam counts as interference.
        """

    def slopes_in_beams(self, pulls: Array) -> Array | float:
        """Half the gradient that does not pass through the amplitudes, as under channel errors."""
        return 0.0

    def price_of_power(self, pulls: Array) -> Array | float:
        """What a unit of power in any direction takes from the rates of each slot, (B, Q)."""
        return 0.0


class OneStreamEach(Heard):
    """Receiver e decodes stream ``own[e]``, and hears stream g with the weight ``leaks[g, e]``."""

    def __init__(self, amplitudes: Array, own: Array, leaks: Array) -> None:
        self.amplitudes, self.own, self.leaks = amplitudes, (own, np.arange(len(own))), leaks
        self.rank, powers = amplitudes.shape[3] // len(own), abs2(amplitudes)
        if self.rank > 1:
            powers = powers.reshape(*powers.shape[:3], len(own), -1).sum(axis=4)
        signals = powers[:, :, own, self.own[1]]
        noises = 1 + np.einsum("bqge,ge->bqe", powers, leaks)
        sinrs = signals / noises
        self.rates, self.per_signal = np.log1p(sinrs), 1 / (noises + signals)
        self.per_leak = sinrs * self.per_signal

    def _by_stream(self, pulls: Array, sign: float) -> Array:
        factors = (sign * pulls * self.per_leak)[:, :, None] * self.leaks
        factors[:, :, self.own[0], self.own[1]] = pulls * self.per_signal
        return factors

    def slopes(self, pulls: Array) -> Array:
        factors = self._by_stream(pulls, -1.0)
        return self.amplitudes * (factors if self.rank == 1 else factors.repeat(self.rank, axis=3))

    def resistance(self, pulls: Array, rows: Array, *, by_stream: bool) -> Array:
        if by_stream:
            return self._by_stream(pulls, 1.0)[..., None, None] * rows
        return (pulls * self.per_leak * self.leaks.max(axis=0))[:, :, None, :, None, None] * rows


class SeveralStreamsEach(Heard):
    """Receiver e decodes the streams that are true in ``own[:, e]``, at the log-determinant rate.

    With the covariances T of all that it hears and C of the rest, that is log det T - log det C.
    """

    def __init__(self, amplitudes: Array, own: Array) -> None:
        self.shape, self.own = amplitudes.shape, own
        # The axes are the batch, the slots, the receivers, their antennas and the streams.
        self.heard = amplitudes.reshape(*self.shape[:3], own.shape[1], -1).transpose(0, 1, 3, 4, 2)
        self.others = self.heard * ~own.T[:, None]
        both = np.stack([self.heard, self.others])
        covariances = both @ adjoint(both)
        diagonals = np.einsum("...rr->...r", covariances)
        diagonals += 1 + 1e-14 * diagonals
        logs = np.linalg.slogdet(covariances)[1]
        self.rates, self.inverses = np.maximum(logs[0] - logs[1], 0), np.linalg.inv(covariances)

    def slopes(self, pulls: Array) -> Array:
        of_all, of_others = self.inverses * pulls[..., None, None]
        slopes = of_all @ self.heard - of_others @ self.others
        return slopes.transpose(0, 1, 4, 2, 3).reshape(self.shape)

    def resistance(self, pulls: Array, rows: Array, *, by_stream: bool) -> Array:
        of_all, of_others = (self.inverses * pulls[..., None, None])[:, :, :, None]
        if by_stream:
            return np.where(self.own[..., None, None], of_all, of_others - of_all) @ rows
        return (of_others - of_all) @ rows
