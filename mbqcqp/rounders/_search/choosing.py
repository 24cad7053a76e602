"""The step that searches over sets of users and antennas."""

import attrs

from mbqcqp.rounders._annealing.plan import has_only_demands
from mbqcqp.rounders._annealing.starts import noisy_draws
from mbqcqp.rounders._polish.point import Point, beats
from mbqcqp.rounders._polish.subspaces import switched
from mbqcqp.rounders._search.annealing import anneal_on_schedules
from mbqcqp.rounders._search.search import Search, Step
from mbqcqp.rounders._sets.enumeration import all_choices
from mbqcqp.rounders._sets.local_search import LocalSearch


@attrs.frozen
class ChooseSets(Step):
    """Try every choice if there are few, and otherwise run the local search of `_sets`.

    The annealing seldom moves a whole group, feels rules and caps only roughly, and knows nothing
    of switches.
    """

    # Up to so many choices are all tried.
    most_enumerated: int = 128
    # The local search may solve so many slots for each pair of a choice and a slot, within about
    # so many microseconds.
    solves_a_pair: float = 20.0
    budget: float = 6e5
    # Where one complex beam serves each slot, the annealing has already chosen well.
    one_beam_solves: int = 12
    # Where a slot's solve is local, the best sets are annealed afresh from so many starts.
    n_starts: int = 12

    def applies(self, search: Search) -> bool:
        scaled = search.scaled
        if not search.points or not (scaled.decisions.has_choice or search.polisher.n_switches):
            return False
        return not (scaled.is_complex and has_only_demands(scaled)) or search.settings.moves > 1

    def _n_solves(self, search: Search) -> tuple[int, bool]:
        """How many solves the local search gets, and whether it goes on past a local optimum."""
        scaled, polisher = search.scaled, search.polisher
        is_thorough = (
            scaled.n_streams > 1
            or polisher.n_switches > 0
            or not scaled.is_complex
            or len(scaled.decisions) <= 12
        )
        if not is_thorough and search.is_feasible:
            return round(
                self.one_beam_solves * (1 + bool(len(scaled.rules))) * search.settings.moves
            ), False
        n_pairs = search.points[0].choices.size
        affordable = max(self.budget / polisher.solvers[0].microseconds(), self.one_beam_solves)
        return round(
            min(self.solves_a_pair * n_pairs * (n_pairs / 16) ** 0.3, affordable)
            * search.settings.moves
        ), True

    def run(self, search: Search) -> None:
        polisher, start = search.polisher, search.points[0]
        local = LocalSearch(polisher, search.offer, search.is_done)
        n_solves, is_thorough = self._n_solves(search)
        every = (
            all_choices(polisher, min(self.most_enumerated * search.settings.moves, n_solves))
            if is_thorough
            else None
        )
        if every is None:
            local.run(local.within_limits(start), n_solves, with_kicks=is_thorough)
        else:
            local.try_each(start, every)
        if is_thorough and not polisher.is_exact:
            for point in list(search.points):
                if not search.is_done():
                    self._anneal_afresh(search, point)
            if local.best and beats(search.points[0], local.best, 1e-3) and not search.is_done():
                local.run(search.points[0], n_solves // 3, with_kicks=True)

    def _anneal_afresh(self, search: Search, point: Point) -> None:
        scaled, annealer = search.scaled, search.annealer
        if search.polisher.n_switches:
            annealer = search.annealer_in(switched(scaled, point.choices[len(point.schedule) :]))
        beams = noisy_draws(scaled, search.guide.factors, self.n_starts, search.rng)
        choices = point.choices[None].repeat(len(beams), axis=0)
        anneal_on_schedules(search, annealer, beams, choices, annealer.plan.n_steps, 0.0, 2)
