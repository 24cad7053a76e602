"""From beams that serve some samples of the channels to beams that serve the whole balls.

Free beams under plain caps descend on the worst case itself. Others are polished on samples, which
each user's worst channel joins, until none falls short by more than scaling up can mend.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import attrs
import numpy as np

from mbqcqp._scaled import scale
from mbqcqp._scaled.robust.descent import RobustDescent, can_descend
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import usable_entries
from mbqcqp.formulation._measures import stacked_beams, worst_cases
from mbqcqp.formulation._samples import Samples, renewed, sampled
from mbqcqp.rounders._candidates import unscaled_beams
from mbqcqp.rounders._polish.point import Effort
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders.rounder import Candidate

# The share of the power that hardening may leave above a local optimum, by default.
_TOLERANCE = 3e-4
_MAX_ROUNDS, _EFFORT = 40, Effort(1e-5, 25, 0.5)
# Samples without a force leave only beyond so many a demand, or the same ones would come and go.
_MOST_SAMPLES = 8
# Worst channels within this factor of the very worst join the samples, even if they are served.
_NEARLY_WORST = 1.001


class _Solved(Protocol):
    @property
    def beams(self) -> Array: ...

    @property
    def multipliers(self) -> Array: ...


_Answer = TypeVar("_Answer", bound=_Solved)


class _Polished(NamedTuple):
    beams: Array
    multipliers: Array  # (S, Q); only their being positive counts
    samples: Samples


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


def scaled_up(
    formulation: Formulation, beams: Array, assignment: Array, lowest: float | None = None
) -> Candidate | None:
    """The least multiple of the beams that serves the balls, or else they, if that is feasible."""
    if lowest is None:
        lowest = worst_channels(formulation, beams, assignment)[1].min(initial=math.inf)
    multiples = [beams * math.sqrt((1 + 1e-12) / lowest)] if 0 < lowest < math.inf else []
    for trial in multiples + [beams] * bool(lowest >= 1):
        if not formulation.violations(trial, assignment):
            return Candidate(beamformers=trial, assignment=assignment)
    return None


def worst_channel_rounds(
    solve: Callable[[Formulation, Array, Samples], _Answer | None],
    formulation: Formulation,
    samples: Samples,
    beams: Array,
    assignment: Array,
) -> Iterator[tuple[_Answer, float]]:
    """Add the beams' worst channels to the samples and solve again, until ``solve`` fails.

    It gets the problem on the samples, the last beams and the samples. With each of its answers
    comes the least signal less interference in any served ball.
    """
    prices = np.ones(len(samples.demands))
    worst, values = worst_channels(formulation, beams, assignment)
    while True:
        is_short = values < _NEARLY_WORST * max(values.min(initial=math.inf), 1)
        samples = renewed(samples, prices, Samples(*(part[is_short] for part in worst)))
        if (found := solve(sampled(formulation, samples), beams, samples)) is None:
            return
        beams, prices = found.beams, found.multipliers.sum(axis=1)
        worst, values = worst_channels(formulation, beams, assignment)
        yield found, values.min(initial=math.inf)


def _is_late(control: Control, has_answer: bool) -> bool:
    return control.out_of_time() if has_answer else control.ledger.would_overrun(is_vital=True)


def _by_polishes(
    formulation: Formulation, samples: Samples, start: Candidate, control: Control, spare: float
) -> tuple[Candidate | None, Samples]:
    def cost(found: Candidate | None) -> float:
        return math.inf if found is None else formulation.cost(found.beamformers)

    def polish(problem: Formulation, beams: Array, samples: Samples) -> _Polished | None:
        scaled = scale(problem)
        raised = attrs.evolve(scaled, needs=scaled.needs * (1 + spare))
        polisher = Polisher(raised, control, shares_solvers=False)
        reduced = scaled.reduce(stacked_beams(problem, beams)[..., None])[..., 0]
        choices = polisher.choices_for(reduced, assignment[scaled.decisions.leaders])
        if (point := polisher.descend(reduced, choices, _EFFORT)).excess:
            return None
        stays = polisher.demand_forces(point) > 0
        stays |= len(stays) < _MOST_SAMPLES * assignment[formulation.decisions.owners].sum()
        return _Polished(unscaled_beams(scaled, point.beams, point.choices), stays, samples)

    beams, assignment = start.beamformers, start.assignment
    best = scaled_up(formulation, beams, assignment)
    rounds = worst_channel_rounds(polish, formulation, samples, beams, assignment)
    for _ in range(_MAX_ROUNDS):
        is_settled = cost(best) <= formulation.cost(beams) * (1 + spare)
        if is_settled or _is_late(control, best is not None) or not (last := next(rounds, None)):
            break
        beams, samples, lowest = last[0].beams, last[0].samples, last[1]
        best = min(best, scaled_up(formulation, beams, assignment, lowest), key=cost)
    return best, samples


def _by_descent(
    formulation: Formulation, start: Candidate, control: Control, tolerance: float
) -> tuple[Candidate | None, Samples] | None:
    """None if it finds nothing feasible, as when a ball reaches into a null and gives no slope."""
    beams, assignment = stacked_beams(formulation, start.beamformers), start.assignment
    served, usable = assignment[formulation.decisions.owners], usable_entries(formulation, beams)
    descent = RobustDescent(formulation, served, beams[..., None], tolerance, usable)
    least = math.inf
    for _ in range(_MAX_ROUNDS):
        descent.round(control.time_left())
        if descent.feasible_power < least:
            beams, least = descent.all_factors(), descent.feasible_power
        has_ended = descent.has_converged or descent.is_hopeless or descent.is_stuck
        if has_ended or _is_late(control, least < math.inf):
            break
    if least == math.inf and not (descent.is_hopeless or control.out_of_time()):
        return None
    found = scaled_up(formulation, beams.reshape(formulation.beam_shape), assignment)
    return found, descent.dual()[0]


def hardened(
    formulation: Formulation,
    samples: Samples,
    start: Candidate,
    control: Control,
    tolerance: float = _TOLERANCE,
) -> tuple[Candidate | None, Samples]:
    """Beams that serve the balls, from some that serve the samples; and the channels that bind."""
    if can_descend(formulation) and start.assignment.any():
        with contextlib.suppress(np.linalg.LinAlgError):  # The loads have drowned the cost.
            if (found := _by_descent(formulation, start, control, tolerance)) is not None:
                return found
    return _by_polishes(formulation, samples, start, control, tolerance)
