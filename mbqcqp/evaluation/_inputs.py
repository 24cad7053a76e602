"""The beams and the schedule that a user hands in, checked and in the problem's shapes."""

from typing import Any

import numpy as np

from mbqcqp._support.named_axes import in_named_order
from mbqcqp._support.validation import Array, as_finite, as_positive_number, read_only
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.formulation._rates import streams_each
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.problems._outline import n_cells

# The powers of larger beams could overflow on the strongest channels that a problem may have.
_LARGEST_ENTRY = 1e80


def as_tolerance(value: Any) -> float:
    tolerance = as_positive_number("tolerance", value)
    if tolerance >= 1:
        raise ValueError(
            f"tolerance must be below 1, got {tolerance:g}. It is a share, such as 1e-4, not dB."
        )
    return tolerance


def _user_after_user(formulation: Formulation, beams: Array) -> Array:
    """Beams (Q, M, up to d, N) as (Q, M d, N). Those of any other shape stay as they are."""
    n_slots, n_users, n_each = formulation.n_slots, formulation.n_users, streams_each(formulation)
    shaped = beams[None] if beams.ndim == 3 and n_slots == 1 else beams
    if shaped.ndim != 4 or shaped.shape[:2] != (n_slots, n_users):
        return beams
    n_given, n_antennas = shaped.shape[2:]
    if n_antennas != formulation.n_antennas or n_given > n_each:
        raise ValueError(
            f"beams has shape {beams.shape}, but each user has up to n_streams = {n_each} rows of "
            f"{formulation.n_antennas} antennas. If the streams are columns, pass "
            "beams.swapaxes(-1, -2)."
        )
    padded = np.pad(shaped, ((0, 0), (0, 0), (0, n_each - n_given), (0, 0)))
    return padded.reshape(n_slots, -1, n_antennas)


def as_beams(formulation: Formulation, value: Any, tolerance: float) -> Array:
    """Beams of the formulation's shape and field."""
    beams = as_finite("beams", in_named_order("beams", value, ("groups", "antennas")))
    cells = n_cells(formulation)
    if cells > 1 and beams.shape[-2:] == (cells, formulation.n_antennas // cells):
        beams = beams.reshape(*beams.shape[:-2], -1)
    if formulation.decoding == MULTI_STREAM:
        beams = _user_after_user(formulation, beams)
    beams = stacked_beams(formulation, beams)
    sizes = np.abs(beams).max(axis=2, keepdims=True)
    if sizes.max() > _LARGEST_ENTRY:
        raise ValueError(f"beams has entries above {_LARGEST_ENTRY:g} in size. Check their units.")
    if not formulation.is_complex:
        if (np.abs(beams.imag) > tolerance * sizes).any():
            raise ValueError(
                "beams is complex, but the problem is real. Give the problem field='complex', or "
                "pass real beams."
            )
        beams = beams.real
    return read_only(beams.astype(formulation.demands.dtype).reshape(formulation.beam_shape))
