"""Steps that polish starts which are at hand: the relaxation's, an earlier result's, or random."""

import attrs
import numpy as np

from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.plan import has_only_demands
from mbqcqp.rounders._annealing.starts import jittered, noisy_draws
from mbqcqp.rounders._polish.point import ROUGH
from mbqcqp.rounders._search.search import Search, Step


def leading_beams(factors: Array, purity: float) -> Array | None:
    """The leading eigenvectors, (1 or Q, G, n), if the X have nearly rank one.

    They have if the sum of their squared eigenvalues is this share of that of their squared traces.
    """
    if factors.shape[3] == 1:
        return factors[..., 0]
    grams = adjoint(factors) @ factors
    traces = grams.trace(axis1=2, axis2=3)
    if np.vdot(grams, grams).real < purity * np.vdot(traces, traces).real:
        return None
    return (factors @ np.linalg.eigh(grams)[1][..., -1:])[..., 0]


@attrs.frozen
class PolishRelaxed(Step):
    """Where the relaxation is tight, its leading eigenvectors are the answer.

    Where each slot's solve is exact, any start will do, and this is the only one. For phase-only
    groups, whose draws are seldom feasible, they give a first answer.
    """

    purity: float = 0.98

    def _beams(self, search: Search) -> Array | None:
        scaled = search.scaled
        is_first_answer = scaled.formulation.phase_only and scaled.n_streams > 1
        is_wanted = search.polisher.is_exact or (is_first_answer and search.warm_beams is None)
        return leading_beams(search.guide.factors, 0.0 if is_wanted else self.purity)

    def applies(self, search: Search) -> bool:
        return self._beams(search) is not None

    def run(self, search: Search) -> None:
        beams = np.broadcast_to(np.asarray(self._beams(search)), search.scaled.beam_shape)
        search.offer(search.polisher.polish(beams, ROUGH, search.first_schedule))


class PolishWarmStart(Step):
    """The beams of an earlier result, on the schedule that suits them now."""

    def applies(self, search: Search) -> bool:
        return search.warm_beams is not None

    def run(self, search: Search) -> None:
        assert search.warm_beams is not None
        beams, polisher = search.warm_beams, search.polisher
        if (schedule := search.scheduler.for_beams(beams)) is not None:
            search.offer(polisher.polish(beams, ROUGH, polisher.choices_for(beams, schedule)))


@attrs.frozen
class PolishRandomStarts(Step):
    """Polish raw draws, by turns on the choices of the best points and on random schedules.

    Signs, grids and constraints cut a tiny problem into many small basins, most of which the
    annealing passes over, and there a polish costs next to nothing.
    """

    # A problem is tiny up to so many decisions, and so many entries in its beams.
    most_decisions: int = 12
    most_entries: int = 32
    n_starts: int = 36

    def applies(self, search: Search) -> bool:
        scaled, formulation = search.scaled, search.scaled.formulation
        if (
            len(scaled.decisions) > self.most_decisions
            or np.prod(scaled.beam_shape) > self.most_entries
        ):
            return False
        is_rugged = (
            len(scaled.caps) > 0
            or formulation.phase_only
            or not (scaled.is_complex or has_only_demands(scaled))
        )
        return not search.polisher.is_exact and (is_rugged or not search.is_feasible)

    def run(self, search: Search) -> None:
        scaled, rng, count = search.scaled, search.rng, round(self.n_starts * search.settings.moves)
        starts = jittered(noisy_draws(scaled, search.guide.factors, count, rng), 1.0, rng)
        for turn, start in enumerate(starts):
            if search.is_done():
                return
            if turn % 2 or not (points := search.points):
                costs = 1 + rng.random(scaled.decisions.reachable.shape)
                choices = search.scheduler.cheapest(costs)
            else:
                choices = points[turn // 2 % len(points)].choices
            search.offer(search.polisher.polish(start, ROUGH, choices))
