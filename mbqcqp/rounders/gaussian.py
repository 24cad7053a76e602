"""Gaussian randomisation: the paper's Tables 1 and 2, with power control for several streams."""

from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array, as_count
from mbqcqp.control import OPTIMALITY_GAP, Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._phases import on_phase_grid
from mbqcqp.formulation._scaled import Scaled
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._candidates import candidate_from
from mbqcqp.rounders._hints import Hints
from mbqcqp.rounders._moves import improve
from mbqcqp.rounders._plan import LEVELS
from mbqcqp.rounders._polisher import ROUGH, Point, Polisher
from mbqcqp.rounders._power_control import excesses, with_least_powers
from mbqcqp.rounders._schedule import Scheduler
from mbqcqp.rounders._starts import draws, fresh_beams
from mbqcqp.rounders.rounder import Candidate, Rounder

# Entries of the largest array that one batch of trials holds.
_BATCH_ENTRIES = 2**18
# How many draws to repair when none is feasible as it is.
_REPAIRS = 16
# If none of those is either: on how many to try moving users, and how many moves may fail.
_REPAIRS_BY_MOVES, _MOVES = 4, 20


def round_fractions(scheduler: Scheduler, fractions: Array, n_rounds: int) -> Array | None:
    """Each user's P_i largest fractions, ties to the lowest slot, or a legal schedule near that."""
    costs, scaled = 1.001 - fractions.clip(0, 1), scheduler.scaled
    if scaled.n_streams > 1:  # tied groups take turns, since all in one slot may be infeasible
        streams = scaled.decisions.joined(scaled.streams, np.minimum)
        costs = costs + 1e-6 * ((np.arange(scaled.n_slots) - streams[:, None]) % scaled.n_slots)
    schedule = scheduler.first(costs, n_rounds)
    if schedule is None:
        scheduler.control.ledger.lacks_schedule = True
    return schedule


class Draw(NamedTuple):
    """Scaled beams that were feasible in those coordinates."""

    beams: Array
    schedule: Array
    power: float
    n_trials: int

    def candidate(self, scaled: Scaled) -> Candidate | None:
        return candidate_from(scaled, self.beams, self.schedule, self.n_trials)


def best_draw(scheduler: Scheduler, hints: Hints, schedule: Array, n_samples: int) -> Draw | None:
    """The cheapest trial that is feasible."""
    scaled, control, formulation = scheduler.scaled, scheduler.control, scheduler.scaled.formulation
    n_vectors = max(scaled.dimension, scaled.caps.directions.shape[1])
    width = scaled.n_streams * max(scaled.directions[0, :, :, 0].size, scaled.n_slots * n_vectors)
    used = np.logical_or(schedule.any(axis=0), formulation.caps.is_signed)
    best, best_cost, done = None, np.inf, 0
    while done < n_samples:
        count = min(n_samples - done, max(1, _BATCH_ENTRIES // width))
        beams = draws(scaled, hints.factors, count, control.rng, used)
        if formulation.phase_only:
            beams = scaled.from_antennas(
                on_phase_grid(scaled.to_antennas(beams), formulation.phase_bits)
            )
        beams = with_least_powers(scaled, beams, schedule)
        costs = np.einsum("tqgn->t", abs2(beams))
        costs[(excesses(scaled, beams) != 0) if len(scaled.caps) else np.isnan(costs)] = np.inf
        if costs.min() < best_cost:
            best, best_cost = beams[costs.argmin()], costs.min()
        done += count
        if control.out_of_time() or best_cost <= hints.bound * (1 + OPTIMALITY_GAP):
            break
    # Having met the bound, it is as good as the trials that were left out.
    trials = done if control.out_of_time() else n_samples
    return None if best is None else Draw(best, schedule, float(best_cost), trials)


def _sample_count(value: int) -> int:
    return as_count("n_samples", value)


@open_to_subclasses
@attrs.frozen(kw_only=True)
class GaussianRounder(Rounder):
    """The paper's rounding: fix the schedule, draw beams, scale them and keep the best.

    Each user gets its P_i slots of largest relaxed fraction, ties going to the lowest slot. A trial
    draws each beam from N(0, X_q) and scales it until its users are served. With several streams
    the scales solve the power-control linear program of Karipidis, Sidiropoulos and Luo (2008), and
    tied groups take the slots in turn. Phase-only beams keep only the phases of a draw. Under
    rules, the schedule is a legal one near the fractions. If no trial is feasible, some draws are
    repaired as by :func:`polish`.

    Parameters
    ----------
    n_samples : int
        T, the number of trials.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> solver = mb.Solver(rounder=mb.GaussianRounder(n_samples=10))
    >>> result = solver.solve(mb.TwoSlotProblem([[1, 0], [1, 1]]), seed=0)
    >>> round(result.certificate.worst_case_probability, 3)
    0.546
    """

    n_samples: int = attrs.field(default=1000, converter=_sample_count)

    def round(
        self, formulation: Formulation, relaxed: RelaxedSolution, control: Control
    ) -> Candidate | None:
        """See :meth:`Rounder.round`."""
        scheduler = Scheduler(control.ledger.scaled(formulation), control)
        hints = Hints.of(scheduler.scaled, relaxed)
        schedule = round_fractions(scheduler, hints.fractions, LEVELS["normal"].attempts)
        if schedule is None:
            return None
        drawn = best_draw(scheduler, hints, schedule, self.n_samples)
        return (drawn and drawn.candidate(scheduler.scaled)) or _repaired(
            scheduler, hints, schedule
        )


def _repaired(scheduler: Scheduler, hints: Hints, schedule: Array) -> Candidate | None:
    scaled, control, points = scheduler.scaled, scheduler.control, []
    polisher = Polisher(scaled, scheduler, control)
    polisher.expect(hints)
    for attempt, start in enumerate(fresh_beams(scaled, hints.factors, _REPAIRS, control.rng)):
        # Tied fractions crowd the first slots, which may be what breaks the caps.
        points.append(polisher.polish(start, ROUGH, None if attempt else schedule))
        if control.out_of_time():
            break
    for point in sorted(filter(None, points), key=Point.rank)[:_REPAIRS_BY_MOVES]:
        # An infinite goal ends the moves as soon as the point fits.
        moved = improve(polisher, point, _MOVES, 2 * _MOVES, np.inf)
        moved = polisher.finish(moved) if moved.excess else moved
        if not moved.excess and (found := candidate_from(scaled, moved.beams, moved.schedule)):
            return found
    return None
