"""The step that searches over sets of users and antennas."""

import attrs

from mbqcqp._support.validation import Array
from mbqcqp.rounders._annealing.plan import has_only_demands
from mbqcqp.rounders._polish.point import rank
from mbqcqp.rounders._scheduling.proposals import has_conflicts
from mbqcqp.rounders._search.frames import ScheduleFrames
from mbqcqp.rounders._search.search import Search, Step
from mbqcqp.rounders._sets.enumeration import all_choices
from mbqcqp.rounders._sets.judge import PolishJudge
from mbqcqp.rounders._sets.local_search import LocalSearch


def _try_each(search: Search, judge: PolishJudge, every: Array) -> None:
    """Solve all that `all_choices` lists. Under each schedule, a slot keeps its best part."""
    start = search.points[0]
    for states in every:
        if not search.scheduler.allows(states[0, : len(start.schedule)]):
            continue
        tried = [judge.solve(choices, start).parts for choices in states if not search.is_done()]
        if tried:
            point = search.polisher.joined([min(own, key=rank) for own in zip(*tried)])
            search.offer(judge.settle(point) if rank(point) < rank(search.points[0]) else point)


@attrs.frozen
class ChooseSets(Step):
    """Try every choice if there are few, and otherwise run the local search of `_sets`.

    The annealing seldom parts groups well, feels rules and caps only roughly, and knows nothing of
    switches.
    """

    # Up to so many choices are all tried.
    most_enumerated: int = 128
    # The local search gets about this many solves for each entry of the choices.
    solves_an_entry: float = 3.3
    # It gets this many times as many where a slot's solve finds only a local optimum.
    local_factor: float = 4.0
    # The solves are cut to fit about this many microseconds.
    budget: float = 6e5
    # Where groups interfere, estimating the next moves adds so many to each solve.
    estimating: float = 450
    least_thorough_solves: int = 24
    # Where one beam serves each slot, the annealing has already chosen well among many decisions,
    # and this many solves follow it.
    one_beam_solves: int = 12
    # Decisions are many beyond the first number, or the second for real beams under constraints.
    many_decisions: tuple[int, int] = (12, 36)
    # With demands alone the step is left out, except for up to this many real decisions.
    few_real_decisions: int = 7

    def applies(self, search: Search) -> bool:
        scaled = search.scaled
        if not search.points or not (scaled.decisions.has_choice or search.polisher.n_switches):
            return False
        if not search.is_feasible and ScheduleFrames().applies(search):
            return False  # That step measures the way to feasibility better, and far faster.
        if search.has_dear_solves and not (len(scaled.rules) or self._is_thorough(search)):
            return False
        has_few_signs = not scaled.is_complex and len(scaled.decisions) <= self.few_real_decisions
        return not has_only_demands(scaled) or has_few_signs or search.settings.moves > 1

    def _is_thorough(self, search: Search) -> bool:
        """Whether to go on past a local optimum. With one beam a slot that seldom gains."""
        scaled = search.scaled
        if scaled.n_streams > 1 or search.polisher.n_switches or not search.is_feasible:
            return True
        is_rough = not (scaled.is_complex or has_only_demands(scaled))
        return len(scaled.decisions) <= self.many_decisions[is_rough]

    def _wanted_solves(self, search: Search, is_thorough: bool) -> float:
        if not is_thorough:
            return self.one_beam_solves * (1 + bool(len(search.scaled.rules)))
        n_entries = search.points[0].choices.size
        factor = 1 if search.polisher.is_exact else self.local_factor
        return self.solves_an_entry * factor * n_entries * (n_entries / 16) ** 0.3

    def run(self, search: Search) -> None:
        polisher, start, effort = search.polisher, search.points[0], search.settings.moves
        judge = PolishJudge(polisher)
        local = LocalSearch(judge, search.offer, search.is_done)
        is_thorough = self._is_thorough(search)
        microseconds, switches = (
            polisher.solvers[0].microseconds,
            search.scaled.formulation.switches,
        )
        if switches is not None and switches.costs.any():
            start = local.without_spare_switches(start)
            on = start.parts[0].choices[len(start.schedule) :]
            microseconds = polisher.solvers[0].microseconds_on(on)
        affordable = self.budget / (microseconds + self.estimating * has_conflicts(search.scaled))
        affordable = max(affordable, self.least_thorough_solves * is_thorough)
        n_solves = round(effort * min(self._wanted_solves(search, is_thorough), affordable))
        every = (
            all_choices(polisher, effort * min(self.most_enumerated, affordable))
            if is_thorough
            else None
        )
        if every is None:
            start = local.within_limits(start)
            local.run(start, n_solves, is_thorough=is_thorough)
        else:
            _try_each(search, judge, every)
