"""The default rounder."""

from typing import Any, Literal

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp.certificate import worst_case_ratio
from mbqcqp.control import OPTIMALITY_GAP, Control
from mbqcqp.formulation import Formulation
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._candidates import candidate_from, report_power
from mbqcqp.rounders._hints import Hints
from mbqcqp.rounders._plan import LEVELS, plan
from mbqcqp.rounders._polisher import Point
from mbqcqp.rounders._schedule import Scheduler
from mbqcqp.rounders._search import Search
from mbqcqp.rounders.gaussian import Draw, best_draw, round_fractions
from mbqcqp.rounders.rounder import Candidate, Rounder

# This many of the paper's trials all miss its ratio with a chance below 2e-9. Where its theorems
# do not apply, a few serve as a first answer.
_PAPER_TRIALS, _OTHER_TRIALS = 256, 4
_SHORT_SEARCH = 10_000  # microseconds
# Once time is up, a draw within this factor of the bound is not worth the start of a search.
_DECENT = 3.0
# Nor is one within this factor, if that start alone would overrun, at so many bytes a second.
_TOLERABLE, _SET_UP_SPEED = 10.0, 2e8


def _check_effort(_: Any, __: Any, value: Any) -> None:
    if not isinstance(value, str) or value not in LEVELS:
        raise ValueError(f"effort must be 'low', 'normal' or 'high', got {value!r}.")


@open_to_subclasses
@attrs.frozen(kw_only=True)
class AnnealingRounder(Rounder):
    """Anneal many starts at once, polish the best, and move users between slots.

    It falls back on the paper's draws, so the worst-case ratio holds for it too. It stops as soon
    as the power meets the bound.

    Parameters
    ----------
    effort : {"low", "normal", "high"}
        How long to search. ``"high"`` takes about ten times as long as ``"normal"``.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> solver = mb.Solver(rounder=mb.AnnealingRounder(effort="high"))
    >>> round(solver.solve(mb.TwoSlotProblem([[1, 0], [0, 1], [1, 1]]), seed=0).power, 6)
    2.0
    """

    effort: Literal["low", "normal", "high"] = attrs.field(
        default="normal", validator=_check_effort
    )

    def round(
        self, formulation: Formulation, relaxed: RelaxedSolution, control: Control
    ) -> Candidate | None:
        """See :meth:`Rounder.round`."""
        scaled = control.ledger.scaled(formulation)
        scheduler, hints = Scheduler(scaled, control), Hints.of(scaled, relaxed)
        schedule = round_fractions(scheduler, hints.fractions, LEVELS[self.effort].attempts)
        if schedule is None:
            return None
        search_plan, ratio = plan(scaled, self.effort), worst_case_ratio(formulation)
        # The draws are a first answer and a safety net. A short search needs only the net.
        warm = control.warm_start
        is_short = ratio is not None and (search_plan.length < _SHORT_SEARCH or warm is not None)
        n_trials = _OTHER_TRIALS if ratio is None else _PAPER_TRIALS
        drawn = None if is_short else best_draw(scheduler, hints, schedule, n_trials)
        points: list[Point] = []

        def best_so_far() -> Candidate | None:
            feasible: list[Point | Draw] = [point for point in points if not point.excess]
            # No number of trials could promise more than a power within the ratio.
            promised = hints.bound * (ratio or 0.0)
            net = drawn
            if is_short and not any(point.power <= promised for point in feasible):
                net = best_draw(scheduler, hints, schedule, n_trials)
            feasible += [net] if net else []
            for found in sorted(feasible, key=lambda one: one.power):
                trials = net.n_trials if net and found.power <= net.power else 0
                trials = n_trials if found.power <= promised else trials
                if candidate := candidate_from(scaled, found.beams, found.schedule, trials):
                    return candidate
            return None

        control.ledger.salvage = best_so_far
        if drawn is not None:
            report_power(scaled, control, drawn.power)
            enough = _DECENT if control.out_of_time() else 1 + OPTIMALITY_GAP
            if control.ledger.would_overrun(scaled.directions.nbytes / _SET_UP_SPEED):
                enough = _TOLERABLE
            if drawn.power <= hints.bound * enough and (best := best_so_far()):
                return best
        search = Search(scheduler, hints, search_plan)
        points = search.elite.points
        search.run(schedule, None if warm is None else scaled.reduce(warm[..., None])[..., 0])
        return best_so_far()
