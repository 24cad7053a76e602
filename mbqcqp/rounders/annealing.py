"""The default rounder: a short loop over the steps of a search."""

import functools
import logging
from typing import Any, Literal

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.rounders._efforts import EFFORTS
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._robust import relaxed_beams, round_robustly
from mbqcqp.rounders._search.annealing import Anneal, AnnealSchedule, Reheat, Scout
from mbqcqp.rounders._search.answers import Answers, tight_answer
from mbqcqp.rounders._search.choosing import ChooseSets
from mbqcqp.rounders._search.frames import PolishProposals, ScheduleFrames
from mbqcqp.rounders._search.search import Search
from mbqcqp.rounders._search.starting import PolishRandomStarts, PolishRelaxed, PolishWarmStart
from mbqcqp.rounders.rounder import Candidate, Rounder

_log = logging.getLogger("mbqcqp.methods")

# Each says when it applies. They run in this order, until the best point is good enough.
STEPS = (
    PolishRelaxed(),  # the relaxed beams, where the relaxation is tight
    PolishWarmStart(),  # an earlier result's beams
    ScheduleFrames(),  # schedules with few conflicts, and moves from the best
    PolishProposals(),  # the same schedules for the general polish
    Scout(),  # two hasty starts ahead of a long search
    Anneal(),  # many starts at once, which is the main work
    Reheat(),  # the same from the best points
    PolishRandomStarts(),  # for tiny problems with many basins
    ChooseSets(),  # moves of users and switches
    AnnealSchedule(),  # fresh beams for the groups that now share each slot
    PolishRandomStarts(n_starts=24),  # the same for tiny problems
)
# While nothing is feasible, these run again so many times.
RETRIES, N_RETRIES = (ScheduleFrames(), Anneal(), PolishRandomStarts(), ChooseSets()), 3


def run_steps(search: Search) -> None:
    """Leave the best points in ``search.points``. The DEBUG log tells which steps ran."""
    _log.debug("The polish uses %s", type(search.polisher.solvers[0].method).__name__)
    for number, step in enumerate(STEPS + RETRIES * N_RETRIES):
        if number >= len(STEPS) and (search.is_feasible or search.control.out_of_time()):
            break
        if step.applies(search):
            _log.debug("The step %s applies", type(step).__name__)
            step.run(search)
            if search.is_done() or search.is_settled:
                break
    search.finish()


def _check_effort(_: Any, __: Any, value: Any) -> None:
    if not isinstance(value, str) or value not in EFFORTS:
        raise ValueError(f"effort must be 'low', 'normal' or 'high', got {value!r}.")


@open_to_subclasses
@attrs.frozen(kw_only=True)
class AnnealingRounder(Rounder):
    """Anneal many starts at once, polish the best, and move users and switches.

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
        rounding = functools.partial(_round, effort=self.effort)
        if formulation.error_radii is not None:
            return relaxed_beams(formulation, relaxed) or round_robustly(
                rounding, formulation, relaxed, control, EFFORTS[self.effort].on_samples
            )
        return rounding(formulation, relaxed, control)


def _round(
    formulation: Formulation, relaxed: RelaxedSolution, control: Control, effort: str
) -> Candidate | None:
    if (tight := tight_answer(formulation, relaxed)) is not None:
        _log.debug("The relaxed beams are feasible and meet the bound")
        return tight
    scaled, warm = control.ledger.scaled(formulation), control.warm_start
    warm_beams = None if warm is None else scaled.reduce(warm[..., None])[..., 0]
    search = Search(scaled, Guide.of(scaled, relaxed), EFFORTS[effort], control, warm_beams)
    if len(scaled.rules) and search.first_schedule is None:
        return None
    answers = Answers(search)
    control.ledger.salvage = answers.best
    if not answers.first_is_enough():
        run_steps(search)
    return answers.best()
