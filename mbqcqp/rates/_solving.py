"""Which methods find the beams for an objective on the rates."""

import contextlib
import math
from typing import cast

import numpy as np

from mbqcqp._support.validation import Array, list_some
from mbqcqp.control import Control, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError, SolverError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.formulation._rates import (
    count_groups,
    demand_groups,
    demand_targets,
    without_common_stream,
)
from mbqcqp.formulation._streams import MULTI_STREAM, RATE_SPLITTING
from mbqcqp.objectives._budget import most_power
from mbqcqp.objectives._failure import refute_limits, relax_bare, remedy, without_proof
from mbqcqp.objectives.objective import Stages
from mbqcqp.rates._best import Best, Found
from mbqcqp.rates._dual import dual_beams, has_dual
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._hardware import has_hardware
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._searching import RateSearch
from mbqcqp.rates._starts import meeting_targets, on_common_stream, with_common_stream
from mbqcqp.rates._tidying import tidied
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.result.outcome import Outcome
from mbqcqp.rounders import AnnealingRounder

# The share of a time limit at which the search must end. The rest is for the bound.
SEARCH_SHARE = 0.75
# Under rate splitting, the search without the common stream may take this share of that.
_PRIVATE_SHARE = 0.4
# Where the dual uplink only gives a start, it may take this share of the time left.
_DUAL_SHARE = 0.2
# The lengths of the search, as multiples of the normal.
_EFFORTS = {"low": 0.25, "normal": 1.0, "high": 5.0}
# So many schedules are proposed at normal effort.
_N_SCHEDULES = 6


def effort_of(stages: Stages, name: str) -> float:
    """The stages find the least power, so only the default ones' effort has a meaning here."""
    for stage, default in (
        (stages.relaxation, StructuredRelaxation),
        (stages.rounder, AnnealingRounder),
    ):
        if type(stage) is not default:
            raise ValueError(
                f"{type(stage).__name__} cannot serve {name}, which has a search and a bound of "
                "its own. Leave it out of the Solver, or judge its beams with evaluate."
            )
    return _EFFORTS[cast(AnnealingRounder, stages.rounder).effort]


def solved(formulation: Formulation, goal: RateGoal, stages: Stages, control: Control) -> Outcome:
    """The search, and then the bound. Ctrl-C leaves the best beams so far with a quick one."""
    finder = Finder(formulation, goal, goal._budget(formulation), stages, control)

    def so_far() -> Outcome | None:
        if finder.best.found is None:
            return None
        return goal._proved(
            formulation, finder.finished(), control.for_moment(), Status.INTERRUPTED
        )

    control.ledger.on_interrupt = so_far
    return goal._proved(formulation, finder.run(), control)


class Finder:
    """It leaves the best beams in ``best``."""

    def __init__(
        self,
        formulation: Formulation,
        goal: RateGoal,
        budget: float,
        stages: Stages,
        control: Control,
    ) -> None:
        self.formulation, self.goal, self.stages, self.control = formulation, goal, stages, control
        self.budget, self.effort = budget, effort_of(stages, goal._title)
        self.best = Best(formulation, goal, budget, control)
        self.schedules = Schedules(formulation, goal.keep_targets, control)
        self._starts: list[tuple[Array, Array]] = []
        self._failure: NoSolutionFoundError | None = None

    def run(self) -> Found:
        formulation, goal, control = self.formulation, self.goal, self.control
        control.ledger.begin("search", share=SEARCH_SHARE)
        self._check_reach()
        if formulation.decoding == RATE_SPLITTING:
            self._start_without_common_stream()
        elif goal.keep_targets and formulation.decoding is None:
            self._start_at_least_power()
        power, dual = self._likely_cost(), None
        if has_dual(formulation) and formulation.decoding != RATE_SPLITTING:
            ones = np.ones(count_groups(formulation))
            weights = goal.gradient(ones) if goal._is_linear else ones
            is_final = self._is_solved_by_dual()
            part = control if is_final else control.for_part(_DUAL_SHARE)
            dual = dual_beams(formulation, weights, power, self.effort, part)
            if is_final and self.best.offer(dual, formulation.reachable):
                return self.finished()
        if schedules := self._first_schedules(dual):
            if dual is not None and goal._is_linear and not goal.keep_targets:
                self._starts.append((dual, schedules[0]))
            if goal.keep_targets and formulation.decoding == RATE_SPLITTING:
                self._start_on_common_stream(schedules[0])
            if control.warm_start is not None:
                warm = stacked_beams(formulation, control.warm_start)
                self._starts.insert(0, (warm, (self.schedules.suiting(warm) or schedules)[0]))
            search = RateSearch(self.best, self.schedules, power, self.stages, self.effort)
            search.run(schedules, self._starts)
        if self.best.found is None:
            raise self._failure or self._nothing_found()
        return self.finished()

    def finished(self) -> Found:
        return tidied(self.best, self.schedules)

    def _check_reach(self) -> None:
        formulation, decisions = self.formulation, self.formulation.decisions
        if not self.goal._needs_everyone or decisions.reachable.all():
            return
        is_lost = self.goal._counted(n_groups := count_groups(formulation))
        reached = demand_groups(formulation)[decisions.by_demand(decisions.reachable).any(axis=1)]
        if (is_lost := is_lost & ~np.isin(np.arange(n_groups), reached)).any():
            raise NoSolutionFoundError(
                f"No beam can reach group {list_some(np.flatnonzero(is_lost))} in a slot that it "
                f"may have, so all beams are worthless under {self.goal._title}. Give it a weight "
                "of 0, or leave its users out.",
                without_proof(formulation),
            )

    def _likely_cost(self) -> float:
        formulation, found = self.formulation, self.best.found
        if found is not None and not self.goal._values_rates:
            return formulation.cost(found.beams) or 1.0
        return min(self.budget, most_power(formulation), self.goal._likely_power(formulation))

    def _first_schedules(self, dual: Array | None) -> list[Array]:
        """The dual uplink knows no rules, but tells which users are best served where."""
        known = [schedule for _, schedule in self._starts[:1] if not self.schedules.is_settled]
        known += [] if dual is None else self.schedules.suiting(dual)
        return known + self.schedules.first(math.ceil(_N_SCHEDULES * self.effort))

    def _is_solved_by_dual(self) -> bool:
        formulation, goal, layout = self.formulation, self.goal, self.formulation.stream_layout
        is_physical = layout.count == 1 or (
            layout.interfere_alike and (layout.leaks[:, 0] == demand_targets(formulation)).all()
        )
        return bool(
            goal._is_linear
            and not (goal._prices_power or goal.keep_targets or len(formulation.caps))
            and not (has_hardware(formulation) or formulation.error_radii is not None)
            and self.schedules.is_settled
            and formulation.costs.ndim == 1
            and (formulation.demands.shape[3] == 1 or formulation.decoding == MULTI_STREAM)
            and is_physical
        )

    def _start_at_least_power(self) -> None:
        formulation = self.formulation
        try:
            beams, assignment = meeting_targets(formulation, self.budget, self.stages, self.control)
        except NoSolutionFoundError as error:
            if error.lower_bound > self.budget:
                raise
            self._failure = error
            return
        self.best.offer(beams, assignment)  # This raises their power to the limits.
        raised = beams if self.best.found is None else self.best.found.beams
        self._starts.append((raised, assignment[formulation.decisions.leaders]))

    def _start_without_common_stream(self) -> None:
        """The best beams without it are an answer, so rate splitting never ends below those."""
        private, part = (
            without_common_stream(self.formulation),
            self.control.for_part(_PRIVATE_SHARE),
        )
        part.warm_start = None
        try:
            if self.goal._values_rates:
                beams, assignment, *_ = Finder(
                    private, self.goal, self.budget, self.stages, part
                ).run()
            else:
                beams, assignment = meeting_targets(private, self.budget, self.stages, part)
        except (InfeasibleError, NoSolutionFoundError):
            return
        self.best.offer(np.pad(beams, ((0, 0), (0, 1), (0, 0))), assignment)
        schedule = assignment[private.decisions.leaders]
        self._starts += [(split, schedule) for split in with_common_stream(beams)]

    def _start_on_common_stream(self, schedule: Array) -> None:
        assignment = schedule[self.formulation.decisions.of_users]
        with contextlib.suppress(SolverError):
            beams = on_common_stream(self.formulation, assignment, self.stages, self.control)
            self.best.offer(beams, assignment)
            self._starts.append((beams, schedule))

    def _nothing_found(self) -> SolverError:
        formulation, control = self.formulation, self.control
        if control.ledger.lacks_schedule:  # This raises if it can prove that there is none.
            relax_bare(StructuredRelaxation(), formulation, control)
        if (error := refute_limits(formulation, control)) is not None:
            return error
        wanted, usual = (
            "give the objective a finite value",
            "Raise the budget, loosen the limits, or search with more effort.",
        )
        if self.goal.keep_targets:
            wanted, usual = (
                "meet the targets",
                "Lower the targets, raise any budget, or loosen the limits.",
            )
        return NoSolutionFoundError(
            f"No beams were found that {wanted} within the limits, though that was not proved "
            f"impossible. {remedy(formulation, control, usual)}",
            without_proof(formulation),
        )
