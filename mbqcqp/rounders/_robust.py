"""Rounding under channel errors: round on samples of the channels, and then harden the beams.

To harden them, each user's worst channel for the beams joins the samples and the beams are
polished, until no channel in the balls falls short by more than a little, which scaling up then
mends.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from mbqcqp._scaled import scale
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams, worst_cases
from mbqcqp.formulation._samples import Samples, renewed, sampled, samples_of
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._candidates import unscaled_beams
from mbqcqp.rounders._polish.point import Effort, Point
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders.rounder import Candidate

Rounding = Callable[[Formulation, RelaxedSolution, Control], Candidate | None]

# The samples must be served with this much to spare, so that the balls are served a little sooner.
_SPARE = 5e-4
_MAX_ROUNDS, _EFFORT = 40, Effort(1e-5, 25, 0.5)
# Beams within this share of the bound are not worth another search.
_NEAR_BOUND = 2e-3


def worst_channels(
    formulation: Formulation, beams: Array, assignment: Array
) -> tuple[Samples, Array]:
    """The worst channel of each scheduled pair, and its signal less its interference."""
    served, signs = assignment[formulation.decisions.owners], formulation.stream_layout.signs()
    stacked, parts = stacked_beams(formulation, beams), []
    for slot in range(formulation.n_slots):
        demands = np.flatnonzero(served[:, slot])
        found = worst_cases(formulation, slot, stacked[slot, ..., None], signs, demands)
        parts.append((demands, found.errors, found.values))
    demands, errors, values = map(np.concatenate, zip(*parts))
    return Samples(demands, errors), values


def polished_on(
    formulation: Formulation,
    samples: Samples,
    beams: Array,
    assignment: Array,
    control: Control,
    effort: Effort,
    spare: float,
) -> tuple[Array, Point, Polisher]:
    """Beams that serve the samples with a share to spare, and their point and polisher."""
    scaled = scale(sampled(formulation, samples))
    polisher = Polisher(
        attrs.evolve(scaled, needs=scaled.needs * (1 + spare)), control, shares_solvers=False
    )
    start = scaled.reduce(stacked_beams(formulation, beams)[..., None])[..., 0]
    choices = polisher.choices_for(start, assignment[scaled.decisions.leaders])
    point = polisher.descend(start, choices, effort)
    return unscaled_beams(scaled, point.beams, point.choices), point, polisher


def hardened(
    formulation: Formulation, samples: Samples, start: Candidate, control: Control
) -> tuple[Candidate | None, Samples]:
    """Beams that serve the whole balls, from some that serve the samples; and the last samples."""
    beams, assignment, best, least = start.beamformers, start.assignment, None, math.inf
    prices = np.ones(len(samples.demands))
    for _ in range(_MAX_ROUNDS):
        worst, values = worst_channels(formulation, beams, assignment)
        lowest, power = values.min(initial=1 + _SPARE), formulation.cost(beams)
        for trial in (beams * math.sqrt((1 + 1e-12) / lowest), beams) if lowest > 0 else ():
            if formulation.cost(trial) < least and not formulation.violations(trial, assignment):
                best, least = trial, formulation.cost(trial)
        is_late = (
            control.out_of_time()
            if best is not None
            else control.ledger.would_overrun(is_vital=True)
        )
        if least <= power * (1 + _SPARE) or is_late:
            break
        samples = renewed(samples, prices, Samples(*(part[values < 1] for part in worst)))
        beams, point, polisher = polished_on(
            formulation, samples, beams, assignment, control, _EFFORT, _SPARE
        )
        if point.excess:
            break
        # A sample stays for some rounds after its last force, or the same ones would come and go.
        forces = polisher.demand_forces(point).sum(axis=1)
        prices = np.where(forces > 0, 1.0, 0.0) + 1e-3 * (
            len(samples.demands) < 8 * len(worst.demands)
        )
    return None if best is None else Candidate(beamformers=best, assignment=assignment), samples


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
    weakest channels, which favour nothing. Later ones have all the samples that have hardened any
    beams, so that what has been tried no longer looks cheaper than it is. They end once nothing
    does.
    """
    weakest, best, least = Samples.weakest(formulation), None, math.inf
    shown = samples_of(relaxed) if relaxed.sample_demands.size else weakest
    gathered = weakest
    control.ledger.salvage = lambda: best
    for turn in range(n_searches):
        found = rounding(
            sampled(formulation, shown), _restated(relaxed, shown), control.for_part(0.5)
        )
        if found is not None and formulation.cost(found.beamformers) < least * (1 - _NEAR_BOUND):
            found, last = hardened(formulation, shown, found, control)
            gathered = _joined(gathered, last)
            if found is not None and (power := formulation.cost(found.beamformers)) < least:
                best, least = found, power
                control.report(power=least)
        elif turn > 1:
            break
        if least <= relaxed.lower_bound * (1 + _NEAR_BOUND) or control.out_of_time():
            break
        shown = gathered if turn else weakest
    return best
