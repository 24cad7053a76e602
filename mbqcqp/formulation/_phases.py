"""Beams whose entries have one amplitude."""

import numpy as np

from mbqcqp._support.validation import Array


def on_phase_grid(beams: Array, bits: int | None, used: Array | None = None) -> Array:
    """The nearest beams with one amplitude each, and phases of so many bits if they are given.

    With a mask ``used``, only those entries share the amplitude, and the others are zero.
    """
    amplitudes = np.abs(beams)
    where = True if used is None else used
    highest = amplitudes.max(axis=-1, keepdims=True, initial=0, where=where)
    lowest = amplitudes.min(axis=-1, keepdims=True, initial=np.inf, where=where)
    level = (highest + np.minimum(lowest, highest)) / 2 * where
    if not np.iscomplexobj(beams):
        return np.where(beams < 0, -level, level)
    phases = np.angle(beams)
    if bits is not None:
        spacing = 2 * np.pi / 2**bits
        phases = spacing * np.round(phases / spacing)
    return level * np.exp(1j * phases)
