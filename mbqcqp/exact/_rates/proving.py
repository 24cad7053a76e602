"""The best rates, proved: the default's answer, then trees of boxes on the dual uplink."""

import contextlib
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate._rate_tree import RateTree, box_model
from mbqcqp.control import Control, Progress, Status
from mbqcqp.errors import NoSolutionFoundError
from mbqcqp.exact._loop import SEARCH_SHARE, Limits, branch_and_bound
from mbqcqp.exact._rates.search import BoxSearch
from mbqcqp.exact._rates.views import (
    Seen,
    ViewSearch,
    beams_of,
    first_view,
    local_search,
    seen_from,
)
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.objectives.objective import Stages
from mbqcqp.rates import RateResult, RateUtility
from mbqcqp.rates._best import Best, Found
from mbqcqp.rates._solving import Finder

# A tree may prove more than its uplink's best by this share of the gap that is asked for, or of
# the gap that the view leaves, whichever is larger.
_ASKED_SHARE, _LEFT_SHARE = 0.25, 0.02
# Each tree that finds a better optimum of the uplink leads to another view, up to so many.
_MAX_TREES = 6
# The search for a view, and the one for beams near a tree's, may each take this share of the time.
_LOCAL_SHARE = 0.25
# The share of the value to which the powers that a tree has found are polished.
_TOLERANCE = 1e-10


def prove_rates(
    formulation: Formulation,
    objective: RateUtility,
    stages: Stages,
    limits: Limits,
    control: Control,
) -> RateResult:
    start, began = objective._search(formulation, stages, control), control.elapsed()
    search = _RateProver(start, stages, limits, control)
    try:
        status = Status.OPTIMAL if search.is_closed else search.run()
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except np.linalg.LinAlgError:  # The limits or the SNRs are beyond double precision.
        status = Status.FINISHED
    last = Progress.rising("search", control.elapsed(), search.best.value, search.upper_bound)
    return attrs.evolve(
        start,
        **search.beams(),
        **search.proof[1],
        upper_bound=search.upper_bound,
        status=Status.OPTIMAL if search.is_closed else status,
        timings={**start.timings, "tree": last.elapsed - began},
        history=(*control.ledger.history, last),
    )


class _RateProver:
    def __init__(self, start: RateResult, stages: Stages, limits: Limits, control: Control) -> None:
        self._start, self._stages, self._limits, self._control = start, stages, limits, control
        self._formulation, self._goal = start.formulation, start.objective
        self.best = Best(start.formulation, start.objective, start.power_budget, control)
        beams = stacked_beams(start.formulation, start.beamformers)
        self.best.found = self._first = Found(beams, start.assignment, start._judged)
        self._has_rounding_gap = False
        self._last_offered: Array | None = None
        # The bound and the fields that prove it change together, so that Ctrl-C cannot part them.
        self.proof: tuple[float, dict[str, Any]] = start.upper_bound, {}

    @property
    def upper_bound(self) -> float:
        return max(self.proof[0], self.best.value)

    @property
    def is_closed(self) -> bool:
        n_groups = len(self._start.rates)
        return (
            self._goal._ratio(self.best.value, self.upper_bound, n_groups) <= 1 + self._limits.gap
        )

    @property
    def _allowance(self) -> float:
        """How far above the best value a bound may lie."""
        return self._goal._allowance(self.best.value, self._limits.gap, len(self._start.rates))

    def beams(self) -> dict[str, Any]:
        """The fields of the result that better beams change."""
        if self.best.found is self._first:
            return {}
        finder = self._finder(self._control)
        finder.best = self.best
        beams, assignment, *_ = finder.finished()
        return {
            "beamformers": beams.reshape(self._formulation.beam_shape),
            "assignment": assignment,
        }

    def run(self) -> Status:
        if (seen := first_view(self._start)) is None:
            return Status.NO_TREE
        goal, control = self._goal, self._control
        control.ledger.begin("search", share=SEARCH_SHARE)
        if goal._prices_power or (goal._is_linear and not self._formulation.caps.upper().any()):
            status = self._grow_tree(seen, self.best.value)[0]
        else:
            status, seen = self._grow_trees(seen)
        if status is Status.FINISHED and not self.is_closed and goal._is_logarithmic:
            _, multipliers, listeners = seen.view
            seen = seen_from(self._start, multipliers, listeners, np.ones(len(seen.point)))
            status = self._grow_tree(seen._replace(intercept=0.0), self.best.value, True)[0]
        # Only the powers for a weighted sum have been polished already.
        is_rough = self.best.found is not self._first and (
            goal._prices_power or not goal._is_linear
        )
        if status is Status.FINISHED and (is_rough or not self.is_closed):
            self._search_near_the_uplink()
        if status is Status.FINISHED and not self._has_rounding_gap:
            return Status.RELAXATION_GAP
        return status

    def _grow_trees(self, seen: Seen) -> tuple[Status, Seen]:
        """Take turns between a view that suits the known optima, and a tree that finds others."""
        views = ViewSearch(self._start, self._offer)
        for _ in range(_MAX_TREES):
            seen, estimate = views.run(
                seen,
                lambda: self.best.value + (1 - _ASKED_SHARE) * self._allowance,
                self._control.for_part(_LOCAL_SHARE),
            )
            status, powers = self._grow_tree(seen, estimate)
            if self.is_closed or status is not Status.FINISHED or powers is None:
                break
            views.optima.append(powers)
        return status, seen

    def _grow_tree(
        self, seen: Seen, estimate: float, is_logarithmic: bool = False
    ) -> tuple[Status, Array | None]:
        """Why the tree stopped, and any powers that are clearly worth more than the estimate."""
        formulation, budget, best = self._formulation, self._start.power_budget, self.best
        model = box_model(
            formulation, budget, seen.view, seen.uplink, self._goal._circuit_power, is_logarithmic
        )
        if model is None:
            return Status.FINISHED, None
        left = max(estimate - best.value, 0.0)
        allowance = max(self._allowance - left, _ASKED_SHARE * self._allowance, _LEFT_SHARE * left)
        search = BoxSearch(model, first := best.value + left - seen.intercept, allowance)
        offered = first

        def report() -> bool:
            nonlocal offered
            if search.value > offered:
                powers, offered = search.powers, search.value
                if not (is_logarithmic or model.drain):
                    local_search(seen, self._control).descend(powers[None], _TOLERANCE)
                self._offer(beams_of(formulation, seen, powers, self._control))
                search.value = offered = max(offered, best.value - seen.intercept)
            bound = min(seen.intercept + search.upper_bound, self.proof[0])
            self._control.report_value(best.value, max(bound, best.value))
            return self.is_closed

        status = branch_and_bound(search, report, self._limits, self._control)
        self._has_rounding_gap = search.upper_bound > search.value + allowance
        if (bound := seen.intercept + search.upper_bound) < self.proof[0]:
            fields = {"tree": RateTree(seen.view, search.tree()), "tangent_point": seen.point}
            self.proof = bound, fields
        return status, search.powers if search.value > first + allowance else None

    def _offer(self, beams: Array) -> None:
        """The uplink knows no schedule, so try the one that serves all, and then the best one."""
        assert self.best.found is not None
        self._last_offered = beams
        if not self.best.offer(beams, self._formulation.reachable):
            self.best.offer(beams, self.best.found.assignment)

    def _finder(self, control: Control) -> Finder:
        return Finder(
            self._formulation, self._goal, self._start.power_budget, self._stages, control
        )

    def _search_near_the_uplink(self) -> None:
        """The uplink's best beams may break a limit, and yet lie near better ones that do not."""
        if self._last_offered is None or self._control.out_of_time():
            return
        part = self._control.for_part(_LOCAL_SHARE)
        part.warm_start = self._last_offered.reshape(self._formulation.beam_shape)
        with contextlib.suppress(NoSolutionFoundError):
            beams, assignment, *_ = self._finder(part).run()
            self.best.offer(beams, assignment)
