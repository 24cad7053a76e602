"""Rounding under channel errors: any rounder rounds on samples, and its beams are hardened."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mbqcqp.control import Control
from mbqcqp.errors import MISFITS, is_built_in
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import Samples, sampled, samples_of
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._efforts import EFFORTS
from mbqcqp.rounders._hardening import hardened, scaled_up
from mbqcqp.rounders.rounder import Candidate, Rounder

Rounding = Callable[[Formulation, RelaxedSolution, Control], Candidate | None]

# Beams within this share of the bound are not worth another search.
_NEAR_BOUND = 2e-3
# A search on so few samples is quick, and is repeated for as long as anything looks cheaper.
_FEW_SAMPLES = 64


def relaxed_beams(formulation: Formulation, relaxed: RelaxedSolution) -> Candidate | None:
    """The relaxation's leading beams, if they serve the balls at about the bound."""
    if formulation.decisions.has_choice:
        return None
    vectors, lengths, _ = np.linalg.svd(relaxed.factors, full_matrices=False)
    assignment = formulation.decisions.forced[formulation.decisions.of_users]
    found = scaled_up(formulation, vectors[..., 0] * lengths[..., :1], assignment)
    enough = relaxed.lower_bound * (1 + _NEAR_BOUND)
    return found if found and formulation.cost(found.beamformers) <= enough else None


def _restated(relaxed: RelaxedSolution, samples: Samples) -> RelaxedSolution:
    """The relaxed solution, with each demand's multipliers shared among other samples."""
    totals = np.zeros((samples.demands.max() + 1, relaxed.multipliers.shape[1]))
    counts = np.bincount(samples.demands)
    np.add.at(
        totals,
        relaxed.sample_demands if relaxed.sample_demands.size else np.arange(len(totals)),
        relaxed.multipliers,
    )
    return attrs.evolve(relaxed, multipliers=(totals / counts[:, None])[samples.demands])


def _joined(first: Samples, second: Samples) -> Samples:
    return Samples(*map(np.concatenate, zip(first, second)))


def round_robustly(
    rounding: Rounding,
    formulation: Formulation,
    relaxed: RelaxedSolution,
    control: Control,
    n_searches: int,
) -> Candidate | None:
    """``rounding`` is a rounder's method for problems without errors.

    The first search has the relaxation's samples, which favour its X, and the second has the
    weakest channels, which favour nothing. If there is a schedule or a switch to choose, later ones
    have all the channels that have bound any beams, so that what has been tried no longer looks
    cheaper than it is. Otherwise they are fresh starts. They end once one gains nothing.
    """
    weakest, best, least = Samples.weakest(formulation), None, math.inf
    shown, gathered = samples_of(relaxed) if relaxed.sample_demands.size else weakest, weakest
    has_choice = formulation.decisions.has_choice or formulation.switches is not None
    control.ledger.salvage = lambda: best
    for turn in range(n_searches):
        enough = least * (1 - _NEAR_BOUND)
        found = rounding(
            sampled(formulation, shown), _restated(relaxed, shown), control.for_part(0.5)
        )
        is_promising = found is not None and formulation.cost(found.beamformers) < enough
        if found is not None and is_promising:
            found, binding = hardened(formulation, shown, found, control)
            gathered = _joined(gathered, binding) if has_choice else weakest
            if found is not None and (power := formulation.cost(found.beamformers)) < least:
                best, least = found, power
                control.report(power=least)
        is_near = least <= relaxed.lower_bound * (1 + _NEAR_BOUND)
        is_cheap = has_choice and len(gathered.demands) <= _FEW_SAMPLES
        goes_on = least < enough or (is_promising and (is_cheap or best is None))
        has_stalled = turn >= (2 if has_choice else 1) and not goes_on
        if is_near or has_stalled or control.out_of_time():
            break
        shown = gathered if turn else weakest
    return best


def rounded_by(
    rounder: Rounder, formulation: Formulation, relaxed: RelaxedSolution, control: Control
) -> Any:
    """What any rounder makes of any problem. The caller must check it.

    A rounder gets the whole problem first, since it may handle channel errors itself. If it does
    not serve the balls, it gets samples in their place.
    """
    if formulation.error_radii is None or is_built_in(rounder.round):
        return rounder.round(formulation, relaxed, control)

    def is_sound(found: Any, problem: Formulation) -> bool:
        is_candidate = isinstance(found, Candidate)
        return is_candidate and not problem.violations(found.beamformers, found.assignment)

    def on_samples(problem: Formulation, start: RelaxedSolution, part: Control) -> Candidate | None:
        with contextlib.suppress(*MISFITS):
            if is_sound(found := rounder.round(problem, start, part), problem):
                return found
        return None

    search = functools.partial(
        round_robustly, on_samples, formulation, relaxed, control, EFFORTS["normal"].on_samples
    )
    try:
        first = rounder.round(formulation, relaxed, control)
    except MISFITS:  # The multipliers have a row for each sample, which it may not expect.
        if (second := search()) is None:
            raise
        return second
    return first if is_sound(first, formulation) else search() or first
