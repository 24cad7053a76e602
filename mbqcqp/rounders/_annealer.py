"""Anneal a batch of starts, and polish the best of them that differ."""

import functools

import numpy as np

from mbqcqp._support.linalg import stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.formulation._peak import DOMINANCE
from mbqcqp.formulation._scaled import Scaled
from mbqcqp.rounders._batches import anneal_in_time
from mbqcqp.rounders._cooling import Batch, Run
from mbqcqp.rounders._elite import Elite
from mbqcqp.rounders._landscape import Landscape
from mbqcqp.rounders._plan import Plan, is_awkward
from mbqcqp.rounders._polisher import FINE, ROUGH
from mbqcqp.rounders._starts import first_sharpness, jittered

# A reheat starts this far along the cooling.
REHEAT_FROM = 0.25
# Starts whose users' amplitudes differ by less than this share lie in one basin.
_SAME_BASIN = 0.04
# Under rules: how many schedules to try for each start that gets polished.
_SCHEDULES_A_POLISH = 4
# Dropping starts costs more than it saves in an annealing of fewer microseconds.
_LEAST_CULLED = 2000
# Limits that bind from the start lead to worse basins, so their penalty begins at a share of its
# last value. It may be smaller if some beam meets the limits at any power.
_GENTLE, _GENTLER = 0.12, 0.02


def beams_in_use(scaled: Scaled, schedules: Array) -> Array:
    """Which beams, (S, Q, G), serve anyone."""
    own = scaled.streams[:, None] == np.arange(scaled.n_streams)
    return schedules[:, scaled.decisions.of_demands].swapaxes(1, 2) @ own


def _first_penalty(scaled: Scaled) -> float:
    if not len(scaled.caps) or scaled.formulation.caps.is_signed:
        return 1.0
    has_null = scaled.caps.directions.shape[1] < scaled.dimension and not scaled.antennas.size
    return _GENTLER if has_null else _GENTLE


class Annealer:
    def __init__(self, elite: Elite, plan: Plan) -> None:
        self.elite, self.plan, self.hints = elite, plan, elite.hints
        self.scaled, self.control, self.rng = elite.scaled, elite.control, elite.control.rng
        self.scheduler, decisions = elite.polisher.scheduler, self.scaled.decisions
        self.is_awkward, self.first_penalty = is_awkward(self.scaled), _first_penalty(self.scaled)
        self.has_choice = bool((decisions.forced != decisions.reachable).any())

    def heard(self, beams: Array) -> Array:
        """Without the peak's coordinate, which the annealing does not use."""
        if self.scaled.has_peak:
            beams[..., -1] = 0
        return beams

    def anneal_and_polish(self, beams: Array, n_steps: int, cooled: float, count: int) -> None:
        if not self.has_choice:
            schedules = np.broadcast_to(
                self.scaled.decisions.forced,
                (len(beams), len(self.scaled.decisions), self.scaled.n_slots),
            )
            return self.hold_and_polish(beams, schedules, n_steps, cooled, count)
        # The annealing knows no rules, so fit legal schedules to its beams and anneal on those.
        n_wanted = count * (_SCHEDULES_A_POLISH if len(self.scaled.rules) else 1)
        _, beams, scores = self.anneal(beams, None, n_steps, cooled, n_wanted)
        starts, found = beams[self._distinct(beams, scores, n_wanted)], []
        for start in starts:
            schedule = self.scheduler.for_beams(start)
            if schedule is not None:
                found.append((start, schedule))
            if self.control.out_of_time():
                break
        if not len(self.scaled.rules) or self.control.out_of_time():
            return self._polish(found)
        if found:
            beams, schedules = (np.stack(part) for part in zip(*found))
            which = np.arange(max(len(beams), self.plan.n_starts)) % len(beams)
            # Repeats of a schedule get more noise, to try its users' phases afresh.
            noisy = jittered(beams[which], 1.0, self.rng)
            noisy[: len(beams)] = jittered(beams, 0.05, self.rng)
            self.hold_and_polish(noisy, schedules[which], n_steps // 2, REHEAT_FROM, count)

    def hold_and_polish(
        self, beams: Array, schedules: Array, n_steps: int, cooled: float, count: int
    ) -> None:
        if self.scaled.n_streams > 1 and not self.scaled.formulation.caps.is_signed:
            beams = beams * beams_in_use(self.scaled, schedules)[..., None]
        alive, beams, scores = self.anneal(beams, schedules, n_steps, cooled, count)
        self._polish(
            [(beams[k], schedules[alive[k]]) for k in self._distinct(beams, scores, count)]
        )

    def _polish(self, starts: list[tuple[Array, Array]]) -> None:
        for beams, schedule in starts:
            if self.elite.done():
                return
            if len(starts) <= 2 and not (
                self.elite.points or self.is_awkward or self.elite.is_long
            ):
                self.elite.finished = self.elite.polisher.polish(
                    beams, FINE, schedule
                )  # it mostly wins
                self.elite.offer(self.elite.finished)
            else:
                self.elite.offer(self.elite.polisher.polish(beams, ROUGH, schedule))

    def _distinct(self, beams: Array, scores: Array, count: int) -> list[int]:
        """The best starts that lie in different basins."""
        order = scores.argsort(kind="stable")[: 8 * count]
        if not self.is_awkward:
            order = order[~(scores[order] > scores[order[0]] + self.plan.level.contending)]
        if count == 1 or len(order) == 1:
            return order[:1].tolist()
        by_slot = (
            beams[order].swapaxes(0, 1).reshape(self.scaled.n_slots, -1, self.scaled.dimension)
        )
        powers = stream_powers(self.scaled.directions, by_slot).reshape(
            *self.scaled.needs.shape, len(order), -1
        )
        profiles = np.sqrt(np.sort(powers.sum(axis=3), axis=1)).reshape(-1, len(order))
        overlaps = profiles.T @ profiles
        sizes = overlaps.diagonal()
        same = (sizes + sizes[:, None] - 2 * overlaps <= _SAME_BASIN**2 * sizes).tolist()
        chosen: list[int] = []
        for k, row in enumerate(same):
            if len(chosen) < count and not any(row[other] for other in chosen):
                chosen.append(k)
        return order[chosen].tolist()

    @functools.cached_property
    def _landscape(self) -> Landscape:
        hints, priorities = self.hints, self.scaled.decisions.priorities
        admitted = np.minimum(hints.fractions[priorities == 0].sum(axis=1), 1).sum()
        # An exact penalty must outweigh the caps' multipliers; the relaxation's are a low guess.
        elasticity = np.abs(hints.cap_multipliers).sum() / max(hints.bound, 1e-3)
        penalty = min(2 + 3 * float(elasticity), 30.0)
        return Landscape(
            self.scaled,
            round(admitted),
            penalty,
            hints.prices / (DOMINANCE if self.scaled.has_peak else 1),
        )

    def anneal(
        self, beams: Array, schedules: Array | None, n_steps: int, cooled: float, count: int
    ) -> tuple[Array, Array, Array]:
        batch = Batch(self.heard(beams), first_sharpness(self.scaled, len(beams)), schedules)
        power = max(self.hints.bound / (DOMINANCE if self.scaled.has_peak else 1), 1.0)
        is_worth_culling = len(beams) * n_steps * self.plan.step_cost > _LEAST_CULLED
        run = Run(
            max(n_steps, 2),
            cooled,
            count if is_worth_culling else len(beams),
            0,
            self.first_penalty,
        )
        return anneal_in_time(self._landscape, batch, run, self.plan, power, self.control)
