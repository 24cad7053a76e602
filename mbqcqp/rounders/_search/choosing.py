"""The step that searches over sets of users and antennas."""

import logging

import attrs

from mbqcqp.rounders._annealing.plan import has_only_demands
from mbqcqp.rounders._annealing.starts import noisy_draws
from mbqcqp.rounders._polish.point import Point, beats
from mbqcqp.rounders._polish.subspaces import switched
from mbqcqp.rounders._search.annealing import anneal_on_schedules
from mbqcqp.rounders._search.search import Search, Step
from mbqcqp.rounders._sets.enumeration import all_choices
from mbqcqp.rounders._sets.local_search import LocalSearch

_log = logging.getLogger("mbqcqp.methods")


@attrs.frozen
class ChooseSets(Step):
    """Try every choice if there are few, and otherwise run the local search of `_sets`.

    The annealing seldom moves a whole group, feels rules and caps only roughly, and knows nothing
    of switches.
    """

    # Up to so many choices are all tried.
    most_enumerated: int = 128
    # The local search may solve so many slots for each pair of a choice and a slot, and this many
    # times more where a solve is only local. It gets about so many microseconds at most.
    solves_a_pair: float = 3.3
    local_factor: float = 4.0
    budget: float = 6e5
    # Where one complex beam serves each slot, the annealing has already chosen well among more than
    # a few decisions.
    one_beam_solves: int = 12
    few_decisions: int = 12
    # Where a slot's solve is local, the best sets are annealed afresh from so many starts.
    n_starts: int = 12

    def applies(self, search: Search) -> bool:
        scaled = search.scaled
        if not search.points or not (scaled.decisions.has_choice or search.polisher.n_switches):
            return False
        return not (scaled.is_complex and has_only_demands(scaled)) or search.settings.moves > 1

    def _is_thorough(self, search: Search) -> bool:
        """Whether to go on past a local optimum. With one complex beam a slot that seldom gains."""
        scaled = search.scaled
        has_one_beam = (
            scaled.n_streams == 1 and scaled.is_complex and not search.polisher.n_switches
        )
        return not (
            has_one_beam and search.is_feasible and len(scaled.decisions) > self.few_decisions
        )

    def _wanted_solves(self, search: Search, is_thorough: bool) -> float:
        if not is_thorough:
            return self.one_beam_solves * (1 + bool(len(search.scaled.rules)))
        n_pairs = search.points[0].choices.size
        factor = 1 if search.polisher.is_exact else self.local_factor
        return self.solves_a_pair * factor * n_pairs * (n_pairs / 16) ** 0.3

    def run(self, search: Search) -> None:
        polisher, start, effort = search.polisher, search.points[0], search.settings.moves
        local = LocalSearch(polisher, search.offer, search.is_done)
        is_thorough = self._is_thorough(search)
        _log.debug("Its moves are %s", ", ".join(type(move).__name__ for move in local.moves))
        affordable = max(self.budget / polisher.solvers[0].microseconds(), 2 * self.one_beam_solves)
        n_solves = round(effort * min(self._wanted_solves(search, is_thorough), affordable))
        every = (
            all_choices(polisher, effort * min(self.most_enumerated, affordable))
            if is_thorough
            else None
        )
        if every is None:
            local.run(local.within_limits(start), n_solves, is_thorough=is_thorough)
        else:
            local.try_each(start, every)
        if is_thorough and not polisher.is_exact:
            for point in list(search.points):
                if not search.is_done():
                    self._anneal_afresh(search, point)
            if local.best and beats(search.points[0], local.best, 1e-3) and not search.is_done():
                local.run(search.points[0], n_solves // 3, is_thorough=True)

    def _anneal_afresh(self, search: Search, point: Point) -> None:
        scaled, annealer = search.scaled, search.annealer
        if search.polisher.n_switches:
            annealer = search.annealer_in(switched(scaled, point.choices[len(point.schedule) :]))
        beams = noisy_draws(scaled, search.guide.factors, self.n_starts, search.rng)
        choices = point.choices[None].repeat(len(beams), axis=0)
        anneal_on_schedules(search, annealer, beams, choices, annealer.plan.n_steps, 0.0, 2)
