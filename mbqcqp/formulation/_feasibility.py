"""The test that every result passes: whether beams and a schedule are feasible, and if not, why."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mbqcqp._support.linalg import EPSILON, abs2, all_finite
from mbqcqp._support.validation import Array, as_array, list_some, name_users
from mbqcqp.formulation._constraints import CANCELLING_TOLERANCE
from mbqcqp.formulation._measures import beam_cost, demand_powers, misfit, worst_cases
from mbqcqp.formulation._origins import name_broken
from mbqcqp.formulation._phases import on_phase_grid
from mbqcqp.formulation._rates import short_of_rate

if TYPE_CHECKING:
    from mbqcqp.formulation.formulation import Formulation

# Every demand and cap holds to this share of its own size.
FEASIBILITY_TOLERANCE = 1e-9


def find_faults(
    formulation: "Formulation", beamformers: Any, assignment: Any, *, with_targets: bool = True
) -> list[str]:
    """One clause for each kind of constraint that is broken."""
    beams, schedule = as_array("beamformers", beamformers), as_array("assignment", assignment)
    if fault := _malformed(formulation, beams, schedule):
        return [fault]
    schedule = schedule if schedule.dtype.kind == "b" else schedule != 0
    beams = beams.astype(np.promote_types(beams.dtype, float), copy=False)
    beams = beams.reshape(formulation.n_slots, -1, formulation.n_antennas)
    with np.errstate(over="ignore", invalid="ignore"):
        if not math.isfinite(beam_cost(formulation, beams)):
            return ["the power of the beamformers overflows"]
        unmet = _unmet_pairs(formulation, beams, schedule) if with_targets else np.zeros(0)
        faults = list(_beam_faults(formulation, beams))
    if np.count_nonzero(unmet):
        users = name_users(unmet.sum(axis=1))
        faults.insert(0, f"the demand of {users} is not met in a scheduled slot")
    elif (stray := out_of_reach(formulation, schedule)).any():
        faults.append(f"no beam can reach {name_users(stray)} in a scheduled slot")
    return [*faults, *_schedule_faults(formulation, schedule)]


def out_of_reach(formulation: "Formulation", schedule: Array) -> Array:
    """The users, (M,), with a slot in which their channel is zero, or that of their bundle.

    No target can be met there. Where targets are ignored, such a slot is no way to meet a priority.
    """
    if formulation.assignment is not None or formulation.decisions.reachable.all():
        return np.zeros(len(schedule), bool)
    return np.asarray((schedule & ~formulation.reachable).any(axis=1))


def _malformed(formulation: "Formulation", beams: Array, schedule: Array) -> str:
    for name, array, shape in (
        ("beamformers", beams, formulation.beam_shape),
        ("assignment", schedule, (formulation.n_users, formulation.n_slots)),
    ):
        if array.shape != shape and array is beams:
            return misfit(formulation, beams.shape).removesuffix(".")
        if array.shape != shape:
            return f"{name} has shape {array.shape}, not {shape}"
        if array.dtype.kind not in "biu" and not (array.dtype.kind in "fc" and all_finite(array)):
            return f"{name} holds entries that are not finite numbers"
    if schedule.dtype != bool and not ((schedule == 0) | (schedule == 1)).all():
        return "assignment holds values other than 0 and 1"
    if beams.dtype.kind == "c" and not formulation.is_complex and beams.imag.any():
        return "beamformers are complex, but the problem is real"
    return ""


def _unmet_pairs(formulation: "Formulation", beams: Array, schedule: Array) -> Array:
    """The scheduled pairs, (M, Q), in which beams (Q, G, N) miss one of the user's demands."""
    if formulation.decoding is not None:
        return short_of_rate(formulation, beams, schedule, FEASIBILITY_TOLERANCE)
    layout, owners = formulation.stream_layout, formulation.decisions.owners
    signals, leaks = demand_powers(formulation, beams)
    surplus = signals - leaks
    if formulation.error_radii is not None:
        for slot in np.flatnonzero(schedule.any(axis=0)).tolist():
            served = np.flatnonzero(schedule[owners, slot])
            worst = worst_cases(formulation, slot, beams[slot, ..., None], layout.signs(), served)
            surplus[served, slot] = worst.values
    # Under huge interference, neither the tolerance nor rounding may swallow the noise.
    met = surplus >= 1 - np.minimum(FEASIBILITY_TOLERANCE * (1 + leaks), CANCELLING_TOLERANCE)
    error = rounding_error(formulation, beams, signals + leaks)
    met &= surplus - error >= 1 - 2 * CANCELLING_TOLERANCE
    return schedule & ~formulation.decisions.worst_by_user(met)


def rounding_error(formulation: "Formulation", beams: Array, received: Array) -> Array | float:
    """The error of signal minus interference: twice each amplitude times its own error."""
    layout, demands = formulation.stream_layout, formulation.demands
    share = 4 * EPSILON
    largest = np.vdot(demands, demands).real * np.vdot(beams, beams).real
    if share * largest * max(layout.leaks.max(), 1) < FEASIBILITY_TOLERANCE:
        return 0.0
    sent = np.abs(layout.signs()) @ abs2(beams).sum(axis=2).T
    return share * np.sqrt(abs2(demands).sum(axis=(2, 3)).T * sent) * np.sqrt(received)


def usable_entries(formulation: "Formulation", beams: Array) -> Array | None:
    """The entries of beams (Q, G, N) that their stream may use and that are on, if not all."""
    usable, switches = formulation.stream_antennas, formulation.switches
    if switches is None:
        return usable
    switched_on = switches.usable(switches.on(beams))
    return switched_on if usable is None else usable & switched_on


def _beam_faults(formulation: "Formulation", beams: Array) -> Iterator[str]:
    caps, switches, bits = formulation.caps, formulation.switches, formulation.phase_bits
    nearest, broken = beams, caps.broken(beams, FEASIBILITY_TOLERANCE)
    if formulation.phase_only:
        nearest = on_phase_grid(beams, bits, usable_entries(formulation, beams))
        if caps.is_signed:  # The amplitudes' tolerance must not help to meet a floor either.
            broken |= caps.broken(nearest, 2 * FEASIBILITY_TOLERANCE)
        if (abs(beams - nearest) > FEASIBILITY_TOLERANCE / 2 * abs(nearest)).any():
            grid = f" and {bits}-bit phases" if bits else ""
            yield f"the entries of a beam do not have one amplitude{grid}"
    if broken.size and broken.any():
        verb = "broken" if caps.is_signed else "exceeded"
        yield from name_broken(caps.origins, broken, caps.excesses(beams), "cap", verb)
    if formulation.stream_antennas is not None:
        strays = np.flatnonzero(((beams != 0) & ~formulation.stream_antennas).any(axis=(0, 2)))
        if len(strays):
            yield f"the beam of group {list_some(strays)} is not zero outside its own antennas"
    if switches is not None:
        for limit, over in enumerate(switches.excesses(switches.on(beams)).T > 0):
            if over.any():
                slots = list_some(np.flatnonzero(over))
                yield f"{switches.option_of(limit)} is exceeded in slot {slots}"


def _schedule_faults(formulation: "Formulation", schedule: Array) -> Iterator[str]:
    rules, bundles = formulation.rules, formulation.bundles
    if np.count_nonzero(short := schedule.sum(axis=1) < formulation.priorities):
        yield f"too few slots are given to {name_users(short)}"
    given = formulation.assignment
    if given is not None and (moved := (schedule != given).any(axis=1)).any():
        yield f"the slots of {name_users(moved)} differ from the problem's assignment"
    if len(rules) and (broken := rules.broken(schedule)).any():
        yield from name_broken(rules.origins, broken, np.zeros(len(rules)), "rule", "broken")
    if bundles is not None:
        leaders = schedule[formulation.decisions.leaders[bundles]]
        if (apart := (schedule != leaders).any(axis=1)).any():
            yield f"the slots of {name_users(apart)} differ from their bundle's"
