"""Anneal a batch of starts, and pick the best of them."""

import functools

import attrs
import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.scaled import PEAK_WEIGHT
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.rounders._annealing.batches import anneal_in_time
from mbqcqp.rounders._annealing.cooling import Batch, Run
from mbqcqp.rounders._annealing.landscape import Landscape, padded
from mbqcqp.rounders._annealing.plan import Plan
from mbqcqp.rounders._annealing.selection import Selection
from mbqcqp.rounders._annealing.starts import first_sharpness
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.subspaces import View


@attrs.frozen
class AnnealerSettings:
    # Dropping starts costs more than it saves in an annealing of fewer microseconds.
    least_culled: float = 2000
    # The penalty on power limits starts at this share of its last value, so that the search can
    # first explore beams that break them. It starts lower if some beam meets them at any power.
    gentle: float = 0.06
    gentler: float = 0.02
    # The last penalty is the first number plus the second times the limits' share of the bound, up
    # to the third. It must outweigh their multipliers, of which the relaxation's are a low guess.
    penalty: tuple[float, float, float] = (2.0, 3.0, 30.0)


SETTINGS = AnnealerSettings()


def _first_penalty(scaled: Scaled) -> float:
    if not len(scaled.caps) or scaled.formulation.caps.is_signed:
        return 1.0
    has_null = scaled.frames.cap_directions.shape[1] < scaled.dimension
    return SETTINGS.gentler if has_null and not scaled.formulation.phase_only else SETTINGS.gentle


class Annealer:
    """It takes and returns the beams of the whole problem, and anneals them within a view."""

    def __init__(self, view: View, guide: Guide, plan: Plan, control: Control) -> None:
        self.view = view
        self.scaled = view.scaled
        self.guide = guide
        self.plan = plan
        self.control = control
        self.first_penalty = _first_penalty(self.scaled)
        # The multipliers of a peak are those of a power that weighs so much more.
        self.weight = 1.0 if self.scaled.caps.peak is None else PEAK_WEIGHT

    @functools.cached_property
    def _landscape(self) -> Landscape:
        guide, (least, slope, most) = self.guide, SETTINGS.penalty
        decisions, n_admitted, penalty = self.scaled.decisions, 0, least
        if decisions.n_optional:
            admitted = guide.fractions[decisions.priorities == 0].sum(axis=1)
            n_admitted = round(np.minimum(admitted, 1).sum())
        if len(self.scaled.caps):
            share = float(np.abs(guide.cap_multipliers).sum()) / max(guide.bound, 1e-3)
            penalty = min(least + slope * share, most)
        return Landscape(self.scaled, n_admitted, penalty, guide.multipliers / self.weight)

    def anneal(
        self, beams: Array, schedules: Array | None, n_steps: int, cooled: float, count: int
    ) -> tuple[Array, Array, Array]:
        """Cool starts (S, Q, G, n) from a share of the way, each on its schedule if they are given.

        It returns up to ``count`` starts, the best first: their places in the
        batch, their beams and their estimated log powers.
        """
        scaled, plan = self.scaled, self.plan
        if schedules is not None and scaled.n_streams > 1 and not scaled.formulation.caps.is_signed:
            beams = beams * scaled.beams_in_use(schedules)[..., None]
        batch = Batch(self.view.enter(beams), first_sharpness(scaled, len(beams)), schedules)
        is_culled = len(beams) * n_steps * plan.step_cost > SETTINGS.least_culled
        n_kept = count if is_culled else len(beams)
        selection = Selection(scaled, padded(self._landscape.width)) if plan.selects else None
        run = Run(max(n_steps, 2), cooled, n_kept, 0, self.first_penalty, selection)
        power = max(self.guide.bound / self.weight, 1.0)
        places, beams, scores = anneal_in_time(
            self._landscape, batch, run, plan, power, self.control
        )
        best = scores.argsort(kind="stable")[:count]
        return places[best], self.view.leave(beams.take(best, 0)), scores[best]
