"""The best beams as a result should show them, at the same value."""

import numpy as np

from mbqcqp._support.linalg import stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.receivers import physical_rows
from mbqcqp.formulation._combining import separated
from mbqcqp.formulation._rates import demand_rates
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.rates._best import Best, Found, rate_faults
from mbqcqp.rates._schedules import Schedules

# A stream that nobody hears at this SNR is one that the descent was turning off.
_FAINT = 1e-6


def tidied(best: Best, schedules: Schedules) -> Found:
    """With a user's streams told apart, faint streams off, and idle users left out."""
    formulation, decisions, found = best.formulation, best.formulation.decisions, best.found
    assert found is not None
    if formulation.decoding == MULTI_STREAM:
        found = _if_as_good(best, found, separated(formulation, found.beams))
    snrs = stream_powers(physical_rows(formulation), found.beams).max(axis=0)
    if (is_faint := (snrs > 0) & (snrs < _FAINT * min(snrs.max(), 1))).any():
        found = _if_as_good(best, found, found.beams * ~is_faint[..., None])
    if decisions.has_choice and not (best.goal.keep_targets or found.judged.shares.any()):
        rates = decisions.by_decision(demand_rates(formulation, found.beams), np.maximum)
        schedule = schedules.without_idle(found.assignment[decisions.leaders], rates == 0)
        found = found._replace(assignment=schedule[decisions.of_users])
        found = _if_as_good(best, found, found.beams)
    return found


def _if_as_good(best: Best, found: Found, beams: Array) -> Found:
    formulation, goal, value = best.formulation, best.goal, found.judged.value
    shaped = beams.reshape(formulation.beam_shape)
    if rate_faults(formulation, shaped, found.assignment, best.budget, goal.keep_targets):
        return found
    judged = goal._judged(formulation, beams, found.assignment)
    is_as_good = judged.value >= value - 1e-9 * abs(value)
    return found._replace(beams=beams, judged=judged) if is_as_good else found
