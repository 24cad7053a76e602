"""Gaussian randomisation: the paper's Tables 1 and 2, with power control for several streams."""

import functools

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_count
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._annealing.starts import fresh_beams
from mbqcqp.rounders._candidates import candidate_from
from mbqcqp.rounders._draws import best_draw
from mbqcqp.rounders._efforts import EFFORTS
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.point import ROUGH, rank
from mbqcqp.rounders._polish.polisher import Polisher
from mbqcqp.rounders._robust import round_robustly
from mbqcqp.rounders._sets.local_search import mended
from mbqcqp.rounders.rounder import Candidate, Rounder

# How many draws to repair when none is feasible as it is.
_REPAIRS = 16
# If none of those is either: on how many to try moving users, and how many moves on each.
_REPAIRS_BY_MOVES, _MOVES = 4, 60


def _sample_count(value: int) -> int:
    return as_count("n_samples", value)


@open_to_subclasses
@attrs.frozen(kw_only=True)
class GaussianRounder(Rounder):
    """The paper's rounding: fix the schedule, draw beams, scale them and keep the best.

    Each user gets its :math:`P_i` slots of largest relaxed fraction, ties going to the lowest slot.
    A trial draws each beam from :math:`N(0, X_q)` and scales it until its users are served. With
    several streams the scales solve the power-control linear program of Karipidis, Sidiropoulos and
    Luo (2008), and tied groups take the slots in turn. Phase-only beams keep only the phases of a
    draw. Under rules, the schedule is a legal one near the fractions. If no trial is feasible, some
    draws are repaired as by :func:`polish`, which also turns switches off until their limits hold.
    Under channel errors the trials serve samples of the channels, and the best is polished until it
    serves them all.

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
        if formulation.error_radii is not None:
            return round_robustly(
                functools.partial(GaussianRounder.round, self), formulation, relaxed, control, 1
            )
        scaled = control.ledger.scaled(formulation)
        guide = Guide.of(scaled, relaxed)
        polisher = Polisher(scaled, control, guide)
        schedule = polisher.scheduler.near(guide.fractions, EFFORTS["normal"].attempts)
        if schedule is None:
            return None
        drawn = best_draw(scaled, guide, schedule, self.n_samples, control)
        found = drawn and candidate_from(scaled, drawn.beams, drawn.choices, drawn.n_trials)
        return found or _repaired(polisher, guide, schedule)


def _repaired(polisher: Polisher, guide: Guide, schedule: Array) -> Candidate | None:
    scaled, control, points = polisher.scaled, polisher.control, []
    for attempt, start in enumerate(fresh_beams(scaled, guide.factors, _REPAIRS, control.rng)):
        # Tied fractions crowd the first slots, which may be what breaks the caps.
        points.append(polisher.polish(start, ROUGH, None if attempt else schedule))
        if control.out_of_time():
            break
    for point in sorted(filter(None, points), key=rank)[:_REPAIRS_BY_MOVES]:
        moved = mended(polisher, point, _MOVES)
        if not moved.excess and (found := candidate_from(scaled, moved.beams, moved.choices)):
            return found
    return None
