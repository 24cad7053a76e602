"""Starts for the descent: regularised zero-forcing for any choice of streams and users."""

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint, standard_normal
from mbqcqp._support.validation import Array
from mbqcqp.rates._metric import Metric
from mbqcqp.rates._network import Network, times

# Floors pull only on a beam that sends something their way, so starts get this much noise.
_NOISE = 0.1


class Steering:
    def __init__(self, network: Network, cost: float, rng: np.random.Generator) -> None:
        """``cost`` is what the beams of all slots together should cost."""
        self.network, self.rng, costs = network, rng, network.formulation.costs
        costs = costs if costs.ndim == 1 else np.einsum("qnn->qn", costs).real.mean(axis=1)
        self.slot_power = cost / costs.sum()
        self.loads = network.limits.loads(network.tightness(self.slot_power)[None])
        rows = network.rows.reshape(len(network.rows), len(network.groups), -1, network.shape[2])
        if rows.shape[2] > 1:  # A receiver's strongest directions come first.
            rows = adjoint(np.linalg.eigh(rows @ adjoint(rows))[1][..., ::-1]) @ rows
        places = np.arange(network.shape[1]) % network.n_each
        #: (1 or Q, d, E, n), the direction of each receiver's first, second, ... stream.
        self.modes = rows[:, :, np.minimum(places[: network.n_each], rows.shape[2] - 1)].swapaxes(
            1, 2
        )
        self.strengths = abs2(self.modes).sum(axis=3)

    def beams(self, served: Array, levels: Array, near: Array | None = None) -> Array:
        """Beams for the receivers (B, Q, E), with powers in proportion to the levels (B, Q, G).

        Members of a group get the phases that the beams ``near`` give them, or else random ones.
        """
        network, is_complex = self.network, self.network.formulation.is_complex
        aimed = levels[..., None] * network.own * served[:, :, None]
        ridges = np.maximum(levels.sum(axis=2), 1e-3) / self.slot_power
        listening = aimed.max(axis=2)

        def resistance(rows: Array, *, by_stream: bool) -> Array:
            weights = np.maximum(network.leaks, network.own) if by_stream else 1.0
            return (listening[:, :, None] * weights)[..., None, None] * rows

        metric = Metric(network, resistance, self.loads * ridges[..., None, None], ridges)
        phases = standard_normal(self.rng, aimed.shape, is_complex)
        if near is not None and network.n_each == 1:
            heard = times(near, self.modes[:, 0].swapaxes(1, 2))
            phases = np.where(heard != 0, heard, phases)
        wanted, n_each = aimed * phases / np.abs(phases), network.n_each
        directions = np.empty((*levels.shape, network.shape[2]), phases.dtype)
        for place in range(n_each):
            # At a low SNR a weak member needs more of the beam, and at a high one R sees to that.
            strengths = self.strengths[:, place]
            boosts = 1 + ridges[..., None] / np.where(strengths > 0, strengths, np.inf)
            mixes = wanted[:, :, place::n_each] * boosts[:, :, None]
            directions[:, :, place::n_each] = times(mixes, self.modes[:, place].conj())
        beams = _of_unit_length(metric(directions))
        if network.formulation.caps.is_signed:
            noise = standard_normal(self.rng, beams.shape, is_complex)
            noise = noise if network.masks is None else noise * network.masks
            beams = _of_unit_length(beams + _NOISE * _of_unit_length(noise))
        return beams * np.sqrt(levels / ridges[..., None])[..., None]


def _of_unit_length(beams: Array) -> Array:
    lengths = np.linalg.norm(beams, axis=3, keepdims=True)
    return beams / np.where(lengths > 0, lengths, 1)
