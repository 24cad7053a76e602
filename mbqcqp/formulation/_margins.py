"""A formulation with its targets, or its floors, raised by a common factor."""

import copy
import math
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array, read_only
from mbqcqp.formulation.formulation import Formulation

# Margins within this factor of 1 cannot take valid data out of the range of double precision.
_ORDINARY = 1e30


def _with_fields(formulation: Formulation, margin: float, fields: dict[str, Any]) -> Formulation:
    if not 1 / _ORDINARY < margin < _ORDINARY:
        return attrs.evolve(formulation, **fields)
    # Checking the data anew would take longer than most uses of the problem.
    raised, layout = copy.copy(formulation), formulation.stream_layout
    for name, value in fields.items():
        object.__setattr__(raised, name, read_only(value))
    if "interference" in fields:
        object.__setattr__(
            raised, "_stream_layout", attrs.evolve(layout, leaks=layout.leaks * margin)
        )
    return raised


def with_interference_at(formulation: Formulation, margin: float) -> Formulation:
    """The problem with the weights of all interference multiplied by the margin."""
    if formulation.interference is None:
        return formulation
    return _with_fields(formulation, margin, {"interference": formulation.interference * margin})


def at_margin(formulation: Formulation, margin: float) -> Formulation:
    """The problem with every target multiplied by the margin."""
    if margin == 1:
        return formulation
    root, source = math.sqrt(margin), formulation.source
    fields = {"demands": formulation.demands / root}
    if formulation.error_radii is not None:
        fields["error_radii"] = formulation.error_radii / root
    if formulation.interference is not None:
        fields["interference"] = formulation.interference * margin
    raised = _with_fields(formulation, margin, fields)
    if source is not None:
        object.__setattr__(raised, "_source", source._replace(scales=source.scales / root))
    return raised


def floors_of(formulation: Formulation) -> Array:
    """Which constraints ask for a least power, and are not half of an equality."""
    caps = formulation.caps
    if not len(caps):
        return np.zeros(0, dtype=bool)
    weights = caps.by_beam(formulation.n_slots, formulation.n_streams).sorted_indices()

    def key(row: Any, sign: int) -> tuple[bytes, bytes, float]:
        terms = slice(*weights.indptr[row : row + 2])
        return (
            weights.indices[terms].tobytes(),
            (sign * weights.data[terms]).tobytes(),
            sign * caps.limits[row],
        )

    floors = (caps.limits < 0) & (caps.weights.maximum(0).sum(axis=1) == 0)
    opposites = {key(row, -1) for row in np.flatnonzero(np.isin(-caps.limits, caps.limits[floors]))}
    floors[floors] = [key(row, 1) not in opposites for row in np.flatnonzero(floors)]
    return floors


def with_floors_at(formulation: Formulation, margin: float) -> Formulation:
    """The problem with every floor multiplied by the margin."""
    limits = formulation.caps.limits * np.where(floors_of(formulation), margin, 1)
    return attrs.evolve(formulation, caps=attrs.evolve(formulation.caps, limits=limits))
