"""Steps that anneal a batch of starts and polish the best."""

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.starts import fresh_beams, jittered, noisy_draws
from mbqcqp.rounders._polish.point import FINE, ROUGH
from mbqcqp.rounders._search.search import Search, Step

# A second annealing of beams that have had one starts this far along the cooling.
_REHEAT_FROM = 0.25
# Under rules: how many schedules to try for each start that gets polished.
_SCHEDULES_A_POLISH = 4
# The relaxed X has all antennas on, so starts that select some get this much noise.
_SELECTING_NOISE = 2.0


def _polish(search: Search, starts: list[tuple[Array, Array]]) -> None:
    # A rough polish serves to rank the starts, which a single one does not need.
    effort = FINE if len(starts) == 1 and search.has_cheap_solves else ROUGH
    for beams, choices in starts:
        if search.is_done():
            return
        if search.plan.selects:
            choices = search.polisher.choices_for(beams, choices)
        search.offer(search.polisher.polish(beams, effort, choices))


def _anneal_on_schedules(
    search: Search, beams: Array, schedules: Array, n_steps: int, cooled: float, count: int
) -> None:
    """Anneal each start under its own schedule, (S, B, Q), and polish the best."""
    places, beams, _ = search.annealer.anneal(beams, schedules, n_steps, cooled, count)
    _polish(search, list(zip(beams, schedules[places])))


def _anneal_freely(search: Search, beams: Array, n_steps: int, cooled: float, count: int) -> None:
    """Anneal starts whose users may change slots, and polish the best."""
    scaled, annealer, rng = search.scaled, search.annealer, search.rng
    if not scaled.decisions.has_choice:
        schedules = scaled.decisions.forced[None].repeat(len(beams), axis=0)
        return _anneal_on_schedules(search, beams, schedules, n_steps, cooled, count)
    n_wanted, found = count * (_SCHEDULES_A_POLISH if len(scaled.rules) else 1), []
    for start in annealer.anneal(beams, None, n_steps, cooled, n_wanted)[1]:
        if (schedule := search.scheduler.for_beams(start)) is not None:
            found.append((start, schedule))
        if search.control.out_of_time():
            break
    if not (len(scaled.rules) and found) or search.control.out_of_time():
        return _polish(search, found)
    # The annealing feels the rules only roughly, so it runs again on schedules that meet them.
    beams, schedules = (np.stack(part) for part in zip(*found))
    which = np.arange(max(len(beams), search.plan.n_starts)) % len(beams)
    # Repeats of a schedule get more noise, to try its users' phases afresh.
    noisy = jittered(beams[which], 1.0, rng)
    noisy[: len(beams)] = jittered(beams, 0.05, rng)
    _anneal_on_schedules(search, noisy, schedules[which], n_steps // 2, _REHEAT_FROM, count)


@attrs.frozen
class Scout(Step):
    """Two hasty starts. On an easy problem they come so near the bound that a long search ends."""

    n_steps: int = 80
    # They are polished if they end within this factor of the bound.
    promising: float = 1.1

    def applies(self, search: Search) -> bool:
        scaled = search.scaled
        is_free = scaled.decisions.has_choice and scaled.n_streams == 1 and not len(scaled.rules)
        return is_free and search.warm_beams is None and search.is_long

    def run(self, search: Search) -> None:
        beams = fresh_beams(search.scaled, search.guide.factors, 2, search.rng)
        _, beams, scores = search.annealer.anneal(beams, None, self.n_steps, 0.0, 1)
        if scores[0] < np.log(search.guide.bound * self.promising + 1e-300):
            search.offer(search.polisher.polish(beams[0], ROUGH))
            search.finish()


class Anneal(Step):
    """Batches of draws from the relaxed X. It is the main step, unless a warm start stands in."""

    def applies(self, search: Search) -> bool:
        is_warm = search.warm_beams is not None and search.is_feasible
        return not (search.polisher.is_exact or is_warm)

    def run(self, search: Search) -> None:
        plan, annealer, n_rounds = search.plan, search.annealer, search.settings.rounds
        while n_rounds and not search.is_done():
            beams = fresh_beams(search.scaled, search.guide.factors, plan.n_starts, search.rng)
            beams = jittered(beams, _SELECTING_NOISE, search.rng) if plan.selects else beams
            _anneal_freely(search, beams, plan.n_steps, 0.0, plan.n_polished)
            if (
                annealer.first_penalty < 1
                and not search.is_feasible
                and not search.control.out_of_time()
            ):
                annealer.first_penalty = 1.0  # The limits are too tight to be met late.
            else:
                n_rounds -= 1


@attrs.frozen
class AnnealSchedule(Step):
    """Anneal fresh starts on the best schedule, for groups that interfere.

    The search over sets carries beams from set to set, and can leave them some per cent above the
    best for their set. Each slot keeps the best that any start gives it.
    """

    n_starts: int = 24
    # The relaxed X has not seen this interference, so the draws get this much noise.
    noise: float = 1.0
    n_polished: int = 6

    def applies(self, search: Search) -> bool:
        scaled = search.scaled
        has_groups = scaled.n_streams > 1 and not search.polisher.is_exact
        return has_groups and scaled.decisions.has_choice and bool(search.points)

    def run(self, search: Search) -> None:
        beams = noisy_draws(search.scaled, search.guide.factors, self.n_starts, search.rng)
        beams, n_steps = jittered(beams, self.noise, search.rng), search.plan.n_steps
        schedules = search.points[0].schedule[None].repeat(len(beams), axis=0)
        _anneal_on_schedules(search, beams, schedules, n_steps, 0.0, self.n_polished)


@attrs.frozen
class Reheat(Step):
    """Anneal again from the best points, with some noise."""

    noise: float = 0.25
    # A warm start gets this share of a batch, so that it can still leave a basin that has gone bad.
    warm_share: float = 0.1

    def _shares(self, search: Search) -> list[float]:
        return [self.warm_share] * (search.warm_beams is not None) + [1.0] * search.settings.reheats

    def applies(self, search: Search) -> bool:
        return bool(search.points and self._shares(search)) and not search.polisher.is_exact

    def run(self, search: Search) -> None:
        plan = search.plan
        for share in self._shares(search):
            if not search.is_done():
                parents = np.stack([point.beams for point in search.points])
                which = np.arange(max(2, round(share * plan.n_starts))) % len(parents)
                beams = jittered(parents[which], self.noise, search.rng)
                n_steps = round(plan.n_steps * share**0.5 / 2)
                _anneal_freely(
                    search, beams, n_steps, _REHEAT_FROM, max(1, round(share * plan.n_polished))
                )
