"""Slots whose users are given, and that no cap ties together, are relaxed one after the other.

Each is then a problem of one slot with its own users and streams alone, which the quickest methods
take. That is the case under a given schedule, and on sub-bands that serve everybody.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate._multipliers import multipliers_of, shapes
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._constraints import Constraints, tied_slots
from mbqcqp.relaxations._rays import find_ray
from mbqcqp.relaxations.solution import RelaxedSolution


class _Slot(NamedTuple):
    """A slot's own problem, and the places of its parts in the whole."""

    number: int
    formulation: Formulation
    demands: Array
    streams: Array
    caps: Array


def has_separate_slots(formulation: Formulation) -> bool:
    """Equal slots are left alone, since they fold into one."""
    decisions, caps, n_slots = formulation.decisions, formulation.caps, formulation.n_slots
    return (
        formulation.n_streams > 1
        and (len(formulation.demands) > 1 or not decisions.forced.all())
        and not (decisions.has_choice or len(formulation.rules) or caps.is_signed)
        and bool(decisions.forced.any())
        and len(tied_slots(caps.weights, n_slots)) == n_slots
    )


def slot_problem(formulation: Formulation, number: int, served: Array) -> _Slot:
    layout, caps, masks = formulation.stream_layout, formulation.caps, formulation.stream_antennas
    streams, labels = np.unique(layout.of_demands[served], return_inverse=True)
    rows, own_caps = np.zeros(0, int), None
    if len(caps):
        weights = caps.weights[:, number * len(caps.vectors) : (number + 1) * len(caps.vectors)]
        rows = np.flatnonzero(np.diff(weights.indptr))
        shares = None if caps.stream_weights is None else caps.stream_weights[rows][:, streams]
        own_caps = Constraints(caps.vectors, weights[rows], caps.limits[rows], shares)
    leaks = layout.leaks[served]
    own = Formulation(
        demands=formulation.demands[number % len(formulation.demands), served][None],
        costs=formulation.costs[[number]],
        caps=own_caps,
        streams=labels,
        interference=leaks[:, 0] if layout.interfere_alike else leaks[:, streams],
        stream_antennas=None if masks is None else masks[number % len(masks), streams],
        phase_only=formulation.phase_only,
        phase_bits=formulation.phase_bits,
    )
    return _Slot(number, own, served, streams, rows)


def relax_slot_by_slot(
    relax: Callable[[Formulation, Control], RelaxedSolution],
    formulation: Formulation,
    control: Control,
) -> RelaxedSolution:
    served = formulation.decisions.by_demand(formulation.decisions.forced)
    numbers, parts = np.flatnonzero(served.any(axis=0)).tolist(), []
    for done, number in enumerate(numbers):
        slot = slot_problem(formulation, number, np.flatnonzero(served[:, number]))
        found = relax(slot.formulation, control.for_part(1 / (len(numbers) - done)))
        control.report()
        is_suspect = not (found.converged or control.ledger.hurried)
        if is_suspect and find_ray(slot.formulation, multipliers_of(found)) is not None:
            return joined(formulation, [(slot, found)])  # The others' would spoil the ray.
        parts.append((slot, found))
    return joined(formulation, parts)


def joined(formulation: Formulation, parts: list[tuple[_Slot, RelaxedSolution]]) -> RelaxedSolution:
    rank = max(found.factors.shape[-1] for _, found in parts)
    factors = np.zeros((*formulation.beam_shape, rank), formulation.demands.dtype)
    y, z, _, phases = map(np.zeros, shapes(formulation))
    for slot, found in parts:
        factors[slot.number, slot.streams, :, : found.factors.shape[-1]] = found.factors[0]
        y[slot.demands, slot.number], z[slot.caps] = found.multipliers[:, 0], found.cap_multipliers
        if found.phase_multipliers.size:
            phases[slot.number, slot.streams] = found.phase_multipliers[0]
    return RelaxedSolution(
        factors=factors,
        fractions=formulation.reachable.astype(float),
        multipliers=y,
        cap_multipliers=z,
        phase_multipliers=phases,
        converged=all(found.converged for _, found in parts),
    )
