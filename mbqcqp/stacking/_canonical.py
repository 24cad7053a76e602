"""One choice among the beams and schedules that differ only in phases and in the slots' order."""

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.result._readings import Readings
from mbqcqp.stacking._symmetry import interchangeable_slots

# The phase of an entry below this share of its beam's largest is too uncertain to go by.
_LEAST_SHARE = 1e-2
# Amplitudes are first compared to this many digits, so that a solver's last ones seldom count.
_DIGITS = 3


def canonical(readings: Readings) -> tuple[Array, Array]:
    """The beams (Q, G, N) and the schedule (M, Q) in canonical form."""
    beams, assignment = _turned(readings), readings.assignment
    order = _slot_order(readings.formulation, beams, assignment)
    return beams[order], assignment[:, order]


def _turned(readings: Readings) -> Array:
    """Each beam times the unit number that makes its reference amplitude real and positive."""
    formulation, beams = readings.formulation, readings.beams
    sizes = np.abs(beams)
    first = (sizes >= _LEAST_SHARE * sizes.max(axis=2, keepdims=True)).argmax(axis=2)
    references = np.take_along_axis(beams, first[..., None], axis=2)[..., 0]
    # A received amplitude would turn phases off their grid, and a user of higher rank has several.
    if not formulation.phase_only and formulation.demands.shape[3] == 1:
        # A served user's amplitude is never near zero, so its phase follows the channels smoothly.
        served = readings.assignment[formulation.decisions.owners]
        decodes = served[:, :, None] & formulation.stream_layout.own[:, None]
        slots = np.arange(len(beams))[:, None] % len(formulation.demands)
        channels = formulation.demands[slots, decodes.argmax(axis=0), :, 0]
        received = (channels.conj() * beams).sum(axis=2)
        references = np.where(decodes.any(axis=0), received, references)
    references = np.where(references == 0, 1, references)
    return beams * (references.conj() / np.abs(references))[..., None]


def _slot_order(formulation: Formulation, beams: Array, assignment: Array) -> Array:
    order = np.arange(len(beams))
    if len(beams) == 1:
        return order
    entries = (beams / (np.abs(beams).max() or 1)).reshape(len(beams), -1)
    parts = np.hstack([entries.real, entries.imag])
    # The later keys settle the order of slots that serve the same users.
    keys = np.hstack([assignment.T, parts.round(_DIGITS), parts.round(4 * _DIGITS)]).tolist()
    for slots in interchangeable_slots(formulation):
        order[slots] = sorted(slots, key=keys.__getitem__, reverse=True)
    return order
