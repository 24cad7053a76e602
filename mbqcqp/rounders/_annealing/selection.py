"""Limits on the switches, as the annealing keeps them: after each step the weakest are turned off.

The entries that are off keep their momentum, so that a switch comes back once its slope has lasted.
This is iterative hard thresholding, as in Blumensath and Davies (2009).
"""

import numpy as np
from scipy import sparse

from mbqcqp._scaled import Scaled
from mbqcqp._support.validation import Array


def selects_while_annealing(scaled: Scaled) -> bool:
    """It needs limits, and coordinates that are antennas whose amplitudes may differ."""
    formulation, switches = scaled.formulation, scaled.formulation.switches
    has_limits = switches is not None and len(switches.limits) > 0
    return has_limits and not (scaled.frames.has_cost_matrix or formulation.phase_only)


class Selection:
    def __init__(self, scaled: Scaled, length: int) -> None:
        """``length`` is that of a beam in the kernel, where it is real and padded."""
        assert scaled.formulation.switches is not None
        self.switches, (n_slots, n_streams, n) = scaled.formulation.switches, scaled.beam_shape
        numbers = (
            np.arange(n)
            if scaled.antenna_numbers is None
            else scaled.antenna_numbers[scaled.beam_kinds]
        )
        numbers = np.broadcast_to(numbers, (n_slots * n_streams, n)).repeat(
            1 + scaled.is_complex, axis=1
        )
        streams = np.broadcast_to(self.switches.streams, (len(self.switches), n_streams))
        covered = self.switches.antennas[:, numbers] & np.tile(streams, n_slots)[..., None]
        switch, beam, entry = covered.nonzero()
        places = beam // n_streams * len(self.switches) + switch, beam * length + entry
        shape = n_slots * len(self.switches), n_slots * n_streams * length
        #: Which entries of the beams each switch of each slot covers.
        self.covers = sparse.csr_array((np.ones(len(beam), np.float32), places), shape)
        self.covered_by = sparse.csr_array(self.covers.T)

    def apply(self, beams: Array) -> None:
        """Turn off, in beams (Q * G, S, d), the weakest switches that exceed a limit."""
        (n_beams, n_starts, _), weights = beams.shape, self.switches.weights
        squares = np.square(beams).swapaxes(1, 2).reshape(-1, n_starts)
        powers = (self.covers @ squares).T.reshape(-1, len(self.switches))
        order = (-powers / (weights.sum(axis=0) + 1e-30)).argsort(axis=1)
        is_over = weights[:, order].cumsum(axis=2) > self.switches.limits[:, None, None] * (
            1 + 1e-9
        )
        off = np.empty_like(powers)
        np.put_along_axis(off, order, (is_over & (weights > 0)[:, order]).any(axis=0), axis=1)
        is_kept = self.covered_by @ off.reshape(n_starts, -1).T == 0
        beams *= is_kept.reshape(n_beams, -1, n_starts).swapaxes(1, 2)
