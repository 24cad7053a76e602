"""The step that searches over sets of users and antennas."""

import attrs

from mbqcqp.rounders._annealing.plan import has_only_demands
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
    # The local search gets about this many solves for each entry of the choices.
    solves_an_entry: float = 3.3
    # It gets this many times as many where a slot's solve finds only a local optimum.
    local_factor: float = 4.0
    # The solves are cut to fit about this many microseconds.
    budget: float = 6e5
    least_thorough_solves: int = 24
    # Where one complex beam serves each slot, the annealing has already chosen well among more than
    # a few decisions.
    one_beam_solves: int = 12
    few_decisions: int = 12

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
        n_entries = search.points[0].choices.size
        factor = 1 if search.polisher.is_exact else self.local_factor
        return self.solves_an_entry * factor * n_entries * (n_entries / 16) ** 0.3

    def run(self, search: Search) -> None:
        polisher, start, effort = search.polisher, search.points[0], search.settings.moves
        local = LocalSearch(polisher, search.offer, search.is_done)
        is_thorough = self._is_thorough(search)
        affordable = self.budget / polisher.solvers[0].microseconds()
        affordable = max(affordable, self.least_thorough_solves * is_thorough)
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
