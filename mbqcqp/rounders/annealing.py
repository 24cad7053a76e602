"""The default rounder."""

from typing import Literal

import attrs
import numpy as np

from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._scaled import scale
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._anneal import Annealer, Cooling
from mbqcqp.rounders._moves import improve
from mbqcqp.rounders.gaussian import best_draw, round_fractions
from mbqcqp.rounders.polishing import ROUGH, Point, Polisher, cheapest
from mbqcqp.rounders.rounder import Candidate, Rounder


@attrs.frozen(kw_only=True)
class AnnealingRounder(Rounder):
    """Anneal many starts at once, polish the best, and move users between slots."""

    effort: Literal["low", "normal", "high"] = "normal"

    def round(
        self, formulation: Formulation, relaxed: RelaxedSolution, control: Control
    ) -> Candidate | None:
        """See :meth:`Rounder.round`."""
        schedule = round_fractions(formulation, relaxed.fractions, control.time_left())
        if schedule is None:
            return None
        paper = best_draw(formulation, relaxed, schedule, 256, control)
        scaled = scale(formulation)
        polisher = Polisher(scaled, control, relaxed.cap_multipliers)
        starts = scaled.reduce(relaxed.sample(64, control.rng).transpose(1, 2, 0)).transpose(
            2, 0, 1
        )
        optional = round(relaxed.fractions[formulation.priorities == 0].sum())
        cooling = Cooling(120, (1.2, 8), (1, 100), (0.05, 0.002))
        beams, scores = Annealer(scaled, optional, 4.0).run(starts, cooling, control.out_of_time)
        points = [polisher.polish(beams[k], ROUGH) for k in np.argsort(scores)[:4]]
        point = min(filter(None, points), key=Point.rank, default=None)
        point = point and polisher.finish(improve(polisher, point, 6, 20, 0))
        best = cheapest(formulation, polisher.candidate(point), paper)
        return best and attrs.evolve(best, n_paper_trials=paper.n_paper_trials if paper else 0)
