"""What given beams cost, and what each demand receives of them, in the problem's own units."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mbqcqp._support.linalg import abs2, stream_powers
from mbqcqp._support.validation import Array, as_array
from mbqcqp.formulation._ball import WorstCase, worst_case
from mbqcqp.formulation._combining import joint_sinrs
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.link import snr_targets

if TYPE_CHECKING:
    from mbqcqp.formulation.formulation import Formulation

# Dinkelbach's method converges superlinearly, and needs about four steps.
_MAX_STEPS, _TOLERANCE = 30, 1e-12
# The entries of the largest temporary array of a worst case.
_BATCH_ENTRIES = 2**22


def stacked_beams(formulation: "Formulation", beamformers: Any) -> Array:
    """Beams as (Q, G, N). Axes of length one may be missing, but none may be out of order."""
    beams = as_array("beamformers", beamformers)
    shape = (formulation.n_slots, formulation.n_streams, formulation.n_antennas)
    if beams.shape not in (shape, formulation.beam_shape):
        given, *allowed = (
            [length for length in one if length != 1]
            for one in (beams.shape, shape, (shape[0] * shape[1], shape[2]), [np.prod(shape)])
        )
        if given not in allowed:
            raise ValueError(misfit(formulation, beams.shape))
    return beams.reshape(shape)


def misfit(formulation: "Formulation", shape: tuple[int, ...]) -> str:
    """The message for beams of the wrong shape."""
    wanted = formulation.beam_shape
    axes = (
        "slots, antennas" if formulation.streams is None else "slots, groups or streams, antennas"
    )
    message = f"beamformers has shape {shape}, not ({axes}) = {wanted}."
    given, needed = ([length for length in one if length != 1] for one in (shape, wanted))
    if given != needed and sorted(given) == sorted(needed):
        message += " They look transposed: the antennas belong on the last axis, as in beams.T."
    return message


def beam_cost(formulation: "Formulation", beams: Array) -> float:
    """The weighted power of beams (Q, G, N)."""
    costs = formulation.costs
    if costs.ndim > 1:
        return float(np.vdot(beams, beams @ costs.conj()).real)
    beams, weights = beams.astype(np.promote_types(beams.dtype, float), copy=False), costs.tolist()
    if len(set(weights)) == 1:
        return weights[0] * float(np.vdot(beams, beams).real)
    return float(np.vdot(beams, beams * costs[:, None, None]).real)


def fixed_cost(formulation: "Formulation", beams: Array) -> float:
    """What the switches that are on cost."""
    switches = formulation.switches
    return 0.0 if switches is None else float(switches.on(beams).sum(axis=0) @ switches.costs)


def demand_powers(formulation: "Formulation", beams: Array) -> tuple[Array, Array | float]:
    """Each demand's signal and weighted interference, (D, Q), without channel errors."""
    powers = stream_powers(formulation.demands.swapaxes(2, 3), beams.conj())
    return formulation.stream_layout.split(powers)


def worst_cases(
    formulation: "Formulation", slot: int, factors: Array, signs: Array, chosen: Array
) -> WorstCase:
    """The worst channels of the chosen demands in a slot, for factors (G, N, r) of its beams."""
    assert formulation.error_radii is not None
    channels = formulation.demands[slot % len(formulation.demands)]
    order = min(formulation.n_antennas, len(factors) * factors.shape[2])
    parts = [
        worst_case(channels[part], formulation.error_radii[part], factors, signs[part])
        for part in np.array_split(chosen, 1 + len(chosen) * order**2 // _BATCH_ENTRIES)
    ]
    return parts[0] if len(parts) == 1 else WorstCase(*map(np.concatenate, zip(*parts)))


def _worst_gains(formulation: "Formulation", slot: int, beams: Array, gains: Array) -> Array:
    """Each demand's least gain over its ball, from its gain without errors.

    The gain is at least t exactly where signal - t * interference is at least t throughout the
    ball. So the worst channel for the last t gives a lower one, which is Dinkelbach's method.
    """
    layout, active = formulation.stream_layout, np.flatnonzero(gains > 0)
    for _ in range(_MAX_STEPS):
        if not len(active):
            break
        powers = np.zeros((len(gains), layout.count))
        found = worst_cases(formulation, slot, beams[..., None], layout.signs(gains), active)
        powers[active] = found.powers
        signals, leaks = layout.split(powers)
        last, lower = gains[active], (signals / (1 + leaks))[active]
        gains[active] = np.minimum(last, lower)
        active = active[(lower < last * (1 - _TOLERANCE)) & (lower > 1e-20 * last)]
    return gains


def demand_gains(formulation: "Formulation", beams: Array) -> Array:
    """Each demand's SINR over its target, (D, Q), in the worst case, for beams (Q, G, N)."""
    if formulation.decoding == MULTI_STREAM:
        targets = snr_targets(formulation.link, formulation.n_users)
        return joint_sinrs(formulation, beams) / targets[:, None]
    signals, leaks = demand_powers(formulation, beams)
    gains = signals if formulation.n_streams == 1 else signals / (1 + leaks)
    if formulation.error_radii is None:
        return gains
    if formulation.n_streams == 1:
        reach = formulation.error_radii[:, None] * np.sqrt(abs2(beams).sum(axis=(1, 2)))
        return np.maximum(np.sqrt(gains) - reach, 0) ** 2
    by_slot = [_worst_gains(formulation, q, beams[q], gains[:, q]) for q in range(len(beams))]
    return np.column_stack(by_slot)
