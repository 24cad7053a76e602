"""One solve for an objective on the rates: a first answer, the search, and the bound."""

import contextlib
import math
from typing import cast

import attrs
import numpy as np

from mbqcqp._support.linalg import abs2, stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.receivers import physical_rows
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError, SolverError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._combining import separated
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.formulation._rates import (
    count_groups,
    demand_rates,
    demand_targets,
    without_common_stream,
)
from mbqcqp.formulation._streams import MULTI_STREAM, RATE_SPLITTING
from mbqcqp.objectives import LeastPower
from mbqcqp.objectives._budget import most_power
from mbqcqp.objectives._failure import refute_limits, without_proof
from mbqcqp.objectives._run import solve_within
from mbqcqp.objectives.objective import Stages
from mbqcqp.rates._best import Best, Found, rate_faults
from mbqcqp.rates._dual import dual_beams, has_dual
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._searching import RateSearch
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.rounders import AnnealingRounder

# The share of a time limit at which the search must end. The rest is for the bound.
SEARCH_SHARE = 0.75
# The lengths of the search, as multiples of the normal.
_EFFORTS = {"low": 0.25, "normal": 1.0, "high": 5.0}
# So many schedules are proposed at normal effort.
_N_SCHEDULES = 6
# In the starts for rate splitting, the common stream gets these shares of the power.
_COMMON_SHARES = (0.1, 0.5, 0.9)
# A stream that nobody hears at this SNR is one that the descent was turning off.
_FAINT = 1e-7


def check_model(formulation: Formulation, name: str) -> None:
    """Refuse what the descent on the beams cannot reach."""
    unreached = {
        "channel errors (error_radius)": formulation.error_radii is not None,
        "switches (max_active_antennas or cell_costs)": formulation.switches is not None,
        "phase-only beams (phase_only or phase_bits)": formulation.phase_only,
    }
    for model, is_present in unreached.items():
        if is_present:
            raise ValueError(
                f"{name} does not take {model}. Leave that option out, or use MaxMargin, which "
                "raises the least SINR."
            )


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
        check_model(formulation, goal._title)
        self.budget, self.effort = budget, effort_of(stages, goal._title)
        self.best = Best(formulation, goal, budget, control)
        self.schedules = Schedules(formulation, goal.keep_targets, control)
        self._starts: list[tuple[Array, Array]] = []
        self._failure: NoSolutionFoundError | None = None

    def run(self) -> Found:
        formulation, goal, control = self.formulation, self.goal, self.control
        control.ledger.begin("search", share=SEARCH_SHARE)
        power = min(self.budget, most_power(formulation))
        if formulation.decoding == RATE_SPLITTING:
            self._start_without_common_stream()
        elif goal.keep_targets and formulation.decoding is None:
            self._start_at_least_power()
        if goal._prices_power:
            power = self._frugal_power(power)
        wishes = None
        if has_dual(formulation) and formulation.decoding != RATE_SPLITTING:
            beams = dual_beams(formulation, self._weights(), power, self.effort, control)
            if self._is_solved_by_dual() and self.best.offer(beams, formulation.reachable):
                return self.finished()
            wishes = formulation.decisions.by_decision(demand_rates(formulation, beams), np.minimum)
        schedules = self.schedules.first(math.ceil(_N_SCHEDULES * self.effort), wishes)
        schedules += [schedule for _, schedule in self._starts[:1] if not self.schedules.is_settled]
        if schedules:
            if wishes is not None and goal._is_linear and not goal.keep_targets:
                self._starts.append((beams, schedules[0]))
            if control.warm_start is not None:
                self._starts.insert(
                    0, (stacked_beams(formulation, control.warm_start), schedules[0])
                )
            RateSearch(self.best, self.schedules, power, self.stages, self.effort).run(
                schedules, self._starts
            )
        if self.best.found is None:
            raise self._failure or self._nothing_found(bool(schedules))
        return self.finished()

    def finished(self) -> Found:
        """The best beams, without users that they need not name, and with streams told apart."""
        formulation, decisions, found = (
            self.formulation,
            self.formulation.decisions,
            self.best.found,
        )
        assert found is not None
        if formulation.decoding == MULTI_STREAM:
            found = self._if_as_good(found, separated(formulation, found.beams))
        snrs = stream_powers(physical_rows(formulation), found.beams).max(axis=0)
        if (is_faint := (snrs > 0) & (snrs < _FAINT * min(snrs.max(), 1))).any():
            found = self._if_as_good(found, found.beams * ~is_faint[..., None])
        if decisions.has_choice and not (self.goal.keep_targets or found.judged.shares.any()):
            rates = decisions.by_decision(demand_rates(formulation, found.beams), np.maximum)
            schedule = self.schedules.without_idle(found.assignment[decisions.leaders], rates == 0)
            found = found._replace(assignment=schedule[decisions.of_users])
        return found

    def _if_as_good(self, found: Found, beams: Array) -> Found:
        formulation, goal, value = self.formulation, self.goal, found.judged.value
        shaped = beams.reshape(formulation.beam_shape)
        if rate_faults(formulation, shaped, found.assignment, self.budget, goal.keep_targets):
            return found
        judged = goal._judged(formulation, beams, found.assignment)
        is_as_good = judged.value >= value - 10 * _FAINT * abs(value)
        return found._replace(beams=beams, judged=judged) if is_as_good else found

    def _weights(self) -> Array:
        return (
            self.goal._urgency(np.ones(count_groups(self.formulation)))
            if self.goal._is_linear
            else np.ones(count_groups(self.formulation))
        )

    def _is_solved_by_dual(self) -> bool:
        formulation, goal, layout = self.formulation, self.goal, self.formulation.stream_layout
        is_physical = layout.count == 1 or (
            layout.interfere_alike and (layout.leaks[:, 0] == demand_targets(formulation)).all()
        )
        return bool(
            goal._is_linear
            and not (goal._prices_power or goal.keep_targets or len(formulation.caps))
            and self.schedules.is_settled
            and formulation.costs.ndim == formulation.demands.shape[3] == 1
            and is_physical
        )

    def _add_start(self, beams: Array, assignment: Array) -> None:
        self.best.offer(beams, assignment)
        self._starts.append((beams, assignment[self.formulation.decisions.leaders]))

    def _start_at_least_power(self) -> None:
        formulation, budget = self.formulation, self.budget
        try:
            least = solve_within(self.control, 0.5, formulation, self.stages, LeastPower())
        except NoSolutionFoundError as error:
            self._failure = error
            return
        if least.lower_bound > budget:
            raise NoSolutionFoundError(
                f"keep_targets cannot be met: the targets alone need a power of at least "
                f"{least.lower_bound:.7g}, which is more than power_budget = {budget:.7g}. Raise "
                "the budget, lower the targets, or leave keep_targets out.",
                attrs.evolve(least.certificate, power=math.inf),
            )
        self._add_start(stacked_beams(formulation, least.beamformers), least.assignment)
        if self.best.found is not None:  # It has been scaled up to the limits.
            self._starts[-1] = self.best.found.beams, self._starts[-1][1]

    def _start_without_common_stream(self) -> None:
        """The best beams without it are an answer, so rate splitting never ends below those."""
        formulation, control = self.formulation, self.control
        private, part = without_common_stream(formulation), control.for_part(0.4)
        part.warm_start = None
        with contextlib.suppress(InfeasibleError, NoSolutionFoundError):
            if self.budget < math.inf:
                beams, assignment, *_ = Finder(
                    private, self.goal, self.budget, self.stages, part
                ).run()
            else:
                least = solve_within(part, 1.0, private, self.stages, LeastPower())
                beams, assignment = stacked_beams(private, least.beamformers), least.assignment
            beams = np.pad(beams, ((0, 0), (0, 1), (0, 0)))
            self.best.offer(beams, assignment)
            powers = abs2(beams).sum(axis=(1, 2), keepdims=True)
            common = (
                beams / np.sqrt(np.maximum(abs2(beams).sum(axis=2, keepdims=True), 1e-300))
            ).sum(axis=1, keepdims=True)
            common *= np.sqrt(powers / np.maximum(abs2(common).sum(axis=2, keepdims=True), 1e-300))
            for share in _COMMON_SHARES:
                split = np.hstack([beams[:, :-1] * math.sqrt(1 - share), common * math.sqrt(share)])
                self._starts.append((split, assignment[formulation.decisions.leaders]))

    def _frugal_power(self, most: float) -> float:
        """About the cost of good beams, for an objective that gains by sending less."""
        formulation = self.formulation
        if self.best.found is not None and not self.goal._values_rates:
            return formulation.cost(self.best.found.beams) or 1.0
        return min(most, self.goal._likely_power(formulation))

    def _nothing_found(self, has_schedule: bool) -> SolverError:
        if (error := refute_limits(self.formulation, self.control)) is not None:
            return error
        remedy = "Raise the budget, loosen the limits, or search with more effort."
        if self.goal.keep_targets:
            remedy = "Lower the targets, raise any budget, or loosen the limits."
        if not has_schedule:
            remedy = "No schedule was found that meets the rules. Loosen them."
        elif self.control.ledger.hurried:
            remedy = "The time limit ended the search; give it longer."
        wanted = (
            "meet the targets" if self.goal.keep_targets else "give the objective a finite value"
        )
        return NoSolutionFoundError(
            f"No beams were found that {wanted} within the limits, though that was not proved "
            f"impossible. {remedy}",
            without_proof(self.formulation),
        )
