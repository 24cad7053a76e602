"""From scaled beams to candidates that are feasible in the problem's own units."""

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import rounding_error
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.formulation._phases import on_phase_grid
from mbqcqp.rounders._polish.power_control import solve_programs
from mbqcqp.rounders.rounder import Candidate

# A beam that serves nobody and has less than this share of the power is what a descent left of it.
_NEGLIGIBLE = 1e-14


def unscaled_beams(scaled: Scaled, beams: Array, choices: Array) -> Array:
    """Beams (Q, G, n) in the problem's units and shape, for a schedule or a point's choices."""
    formulation, n_decisions = scaled.formulation, len(scaled.decisions)
    beams, usable = scaled.expand(beams[..., None])[..., 0], formulation.stream_antennas
    if formulation.switches is not None and len(choices) > n_decisions:
        switched_on = formulation.switches.usable(choices[n_decisions:].T)
        usable = switched_on if usable is None else usable & switched_on
        beams = beams * usable
    if scaled.n_streams > 1 or len(scaled.caps):
        is_idle, powers = ~scaled.beams_in_use(choices[:n_decisions]), abs2(beams).sum(axis=2)
        if formulation.caps.is_signed:
            is_idle &= powers < _NEGLIGIBLE * powers.sum()
        beams = beams * ~is_idle[..., None]
    if formulation.phase_only:
        beams = on_phase_grid(beams, formulation.phase_bits, usable)
    return beams.reshape(formulation.beam_shape)


def _clear_of_rounding(formulation: Formulation, beams: Array, assignment: Array) -> Array:
    """Raise the streams until their SINRs hold even with their rounding errors against them.

    A strong user may hear a weak user's beam 100 dB above the noise, and those errors then matter.
    Each rise disturbs the other streams, so the least rises are a problem of power control.
    """
    stacked, layout = stacked_beams(formulation, beams), formulation.stream_layout
    received = stream_powers(formulation.demands.swapaxes(2, 3), stacked.conj())
    signals, leaks = layout.split(received)
    lacks = 1 + leaks - signals + 2 * rounding_error(formulation, stacked, signals + leaks)
    rises, powers = np.zeros(stacked.shape[:2]), abs2(stacked).sum(axis=2)
    for slot, served in enumerate(assignment[formulation.decisions.owners].T):
        gains = (received[:, slot] * layout.signs())[served]
        rises[slot] = solve_programs(gains[None], lacks[served, slot], powers[slot, None])[0]
    return (stacked * np.sqrt(1 + np.nan_to_num(rises))[..., None]).reshape(beams.shape)


def candidate_from(
    scaled: Scaled, beams: Array, choices: Array, n_trials: int = 0
) -> Candidate | None:
    """None if the beams turn out infeasible."""
    formulation, assignment = scaled.formulation, choices.take(scaled.decisions.of_users, 0)
    beams = unscaled_beams(scaled, beams, choices)
    is_separable = formulation.streams is None and not formulation.caps.is_signed
    if is_separable:  # Each beam is made to just serve its users.
        worst = np.where(assignment, formulation.gains(beams), np.inf).min(axis=0)
        if not worst.min() > 1e-200:
            return None
        beams = beams * ((1 + 1e-14) / np.sqrt(worst))[:, None]
    is_sure = is_separable and not len(formulation.caps) and formulation.switches is None
    if not is_sure and formulation.violations(beams, assignment):
        beams = _clear_of_rounding(formulation, beams, assignment)
        if formulation.violations(beams, assignment):
            return None
    return Candidate(beamformers=beams, assignment=assignment, n_paper_trials=n_trials)


def report_power(scaled: Scaled, control: Control, power: float) -> None:
    """Tell of a feasible power, rounded up. A run that maximises does not pass it on."""
    control.report(power=power * scaled.unit * (1 + 1e-10))
