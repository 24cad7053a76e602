"""One run of the default rounder's search, in scaled coordinates."""

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealer import REHEAT_FROM, Annealer
from mbqcqp.rounders._elite import Elite
from mbqcqp.rounders._hints import Hints
from mbqcqp.rounders._moves import improve
from mbqcqp.rounders._plan import Plan
from mbqcqp.rounders._polisher import ROUGH
from mbqcqp.rounders._regrouping import Regrouper
from mbqcqp.rounders._schedule import Scheduler
from mbqcqp.rounders._starts import fresh_beams, jittered, noisy_draws

# A reheat starts from the best beams with this much noise.
_REHEAT_NOISE = 0.25
# A warm start gets this share of a batch, so that it can still leave a basin that has gone bad.
_WARM_SHARE = 0.1
# Further batches to try while nothing is feasible.
_RETRIES = 3
# A problem with so few entries in its beams gets so many raw draws for each unit of patience.
_TINY, _SCATTERED = 32, 6
# The steps of a scout, and within what factor of the bound it must end to be polished.
_SCOUT_STEPS, _PROMISING = 80, 1.1


class Search:
    def __init__(self, scheduler: Scheduler, hints: Hints, plan: Plan) -> None:
        self.scaled, self.control, self.rng = (
            scheduler.scaled,
            scheduler.control,
            scheduler.control.rng,
        )
        self.scheduler, self.hints, self.plan = scheduler, hints, plan
        self.elite = Elite(scheduler, hints, plan)
        self.annealer = Annealer(self.elite, plan)
        self.regrouper = Regrouper(self.annealer)

    def run(self, schedule: Array, warm_beams: Array | None = None) -> None:
        """``schedule`` is any legal one. The best points found end up in ``elite.points``."""
        level = self.plan.level
        self._try_relaxed(schedule)
        if self.elite.is_long and warm_beams is None and not self.elite.done():
            self._scout()
        steps = [self.explore] * level.rounds + [self.reheat] * level.reheats
        if warm_beams is not None and not self.elite.done():
            self.elite.offer(self.elite.polisher.polish(warm_beams, ROUGH))
            if self.elite.feasible():
                steps = [lambda: self.reheat(_WARM_SHARE)] + [self.reheat] * level.reheats
        for step in (*steps, self.scatter, self.regrouper.regroup, self.move_users):
            if not self.elite.done():
                step()
        for step in (
            self.explore,
            self.scatter,
            self.regrouper.regroup,
            self.move_users,
        ) * _RETRIES:
            if not self.elite.feasible() and not self.control.out_of_time():
                step()
        self.elite.finish()

    def _try_relaxed(self, schedule: Array) -> None:
        """Where the relaxation is tight, its leading eigenvectors are the answer."""
        factors = self.hints.factors[..., : -1 if self.scaled.has_peak else None, :]
        grams = factors @ adjoint(factors)
        if abs2(grams).sum(axis=(2, 3)).sum() >= 0.98 * (abs2(factors).sum(axis=(2, 3)) ** 2).sum():
            values, vectors = np.linalg.eigh(grams)
            beams = np.zeros((self.scaled.n_slots, *self.hints.factors.shape[1:3]), factors.dtype)
            beams[..., : factors.shape[2]] = vectors[..., -1] * np.sqrt(np.abs(values[..., -1:]))
            self.elite.offer(self.elite.polisher.polish(beams, ROUGH, schedule))

    def _scout(self) -> None:
        """Two hasty starts. On an easy problem they come so near the bound that the search ends."""
        if self.annealer.has_choice and self.scaled.n_streams == 1 and not len(self.scaled.rules):
            beams = fresh_beams(self.scaled, self.hints.factors, 2, self.rng)
            _, beams, scores = self.annealer.anneal(beams, None, _SCOUT_STEPS, 0.0, 1)
            if scores.min() < np.log(self.hints.bound * _PROMISING + 1e-300):
                self.elite.offer(self.elite.polisher.polish(beams[scores.argmin()], ROUGH))
                self.elite.finish()

    def explore(self) -> None:
        beams = fresh_beams(self.scaled, self.hints.factors, self.plan.n_starts, self.rng)
        self.annealer.anneal_and_polish(beams, self.plan.n_steps, 0.0, self.plan.level.polished)
        if self.annealer.first_penalty < 1 and not self.elite.feasible():
            self.annealer.first_penalty = 1.0  # the limits are too tight to be met late
            if not self.control.out_of_time():
                self.explore()

    def reheat(self, share: float = 1.0) -> None:
        """Restart from the best points so far, with this share of a batch and of its polish."""
        if self.elite.points:
            parents = np.stack([point.beams for point in self.elite.points])
            which = np.arange(max(2, round(share * self.plan.n_starts))) % len(parents)
            self.annealer.anneal_and_polish(
                jittered(self.annealer.heard(parents[which]), _REHEAT_NOISE, self.rng),
                round(self.plan.n_steps * share**0.5 / 2),
                REHEAT_FROM,
                max(1, round(share * self.plan.level.polished)),
            )

    def move_users(self) -> None:
        patience = self.plan.level.patience * (2 if len(self.scaled.rules) else 1)
        # With complex beams and demands alone, the annealing leaves them nothing to gain.
        is_useful = self.annealer.has_choice and (
            self.annealer.is_awkward or self.plan.level.reheats
        )
        if (
            self.elite.polisher.grid is not None or self.scaled.has_peak
        ) and not self.regrouper.is_few:
            return  # each move would take a walk, or a descent in all slots at once
        if self.elite.points and patience and (is_useful or not self.scaled.is_complex):
            goal = self.hints.bound * (1 + self.elite.close_enough)
            self.elite.offer(
                improve(self.elite.polisher, self.elite.points[0], patience, 4 * patience, goal)
            )

    def scatter(self) -> None:
        """Polish raw draws on random schedules.

        Signs, grids and signed constraints cut a tiny problem into many small basins, most of which
        the annealing passes over, and there a polish costs next to nothing.
        """
        scaled, formulation = self.scaled, self.scaled.formulation
        is_rugged = formulation.caps.is_signed or formulation.phase_only or not scaled.is_complex
        is_tiny = (
            self.regrouper.is_few and scaled.n_slots * scaled.n_streams * scaled.dimension <= _TINY
        )
        if is_tiny and (is_rugged or not self.elite.feasible()):
            count = min(_SCATTERED * self.plan.level.patience, 200)
            beams = jittered(
                noisy_draws(scaled, self.hints.factors, count, self.rng), 1.0, self.rng
            )
            for turn, start in enumerate(beams):
                costs = 1 + self.rng.random(scaled.decisions.reachable.shape)
                best = self.elite.points[0].schedule if self.elite.points else None
                schedule = self.scheduler.cheapest(costs) if turn % 2 else best
                if self.elite.done():
                    return
                self.elite.offer(self.elite.polisher.polish(start, ROUGH, schedule))
