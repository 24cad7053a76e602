"""Beams that reach a margin, with the proof of a limit on any margin."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import attrs

from mbqcqp._support.validation import Array, frozen_copy
from mbqcqp.certificate._margin import proves_floor_margin, proves_margin
from mbqcqp.certificate._margin_tree import MarginTree, tree_limit
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.control import Control, Progress, Status
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.formulation._margins import at_margin, floors_of, with_floors_at
from mbqcqp.formulation._measures import demand_gains
from mbqcqp.formulation._samples import samples_of
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.result._as_chosen import Choices, bound_as_chosen
from mbqcqp.result._readings import Readings, user_numbers
from mbqcqp.result._summary import LEAST_SAVING, Row, budgeted_rows, max_min_row, two_places
from mbqcqp.result.outcome import Outcome
from mbqcqp.rounders import Candidate

# For each thing that can be raised: the problem at a margin, and the check of an upper bound.
RAISED = {"targets": at_margin, "floors": with_floors_at}
_PROVES = {"targets": proves_margin, "floors": proves_floor_margin}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class MarginResult(Outcome):
    """Beams within a budget, the margin that they reach, and a proved limit on any margin.

    Construction checks the beams against the formulation, so an infeasible result cannot exist.

    Attributes
    ----------
    margin : float
        Every scheduled user gets this many times its SNR or SINR target. Below 1 the targets are
        missed. With ``of="floors"``, every floor is met this many times instead.
    upper_bound : float
        No beams within the budget, caps and rules reach more.
    beamformers : array of shape (Q, N)
        One row a slot. With groups the shape is (Q, G, N).
    assignment : array of shape (M, Q), bool
        Who is served in which slot.
    power_budget : float
        The limit on the problem's objective.
    multipliers : array of shape (M, Q)
        With ``cap_multipliers``, ``rule_multipliers`` and ``phase_multipliers``, the proof of the
        upper bound. Under channel errors it has the samples of a :class:`Certificate` too.
    formulation : Formulation
        What was solved, at its own targets.
    status : Status
        Why the search stopped.
    of : {"targets", "floors"}
        What was raised.
    tree : object or None
        The exact solver's proof of the upper bound, where it proves more than the multipliers.
    timings, history, skipped_users
        As in :class:`Result`.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.TwoSlotProblem([[1, 1j]])
    >>> fair = mb.maximize_margin(problem, power_budget=5.0, seed=0)
    >>> fair, fair.verify(problem)
    (MarginResult(margin=10.00 dB, upper_bound=10.00 dB), True)
    """

    margin: float
    upper_bound: float
    beamformers: Array = attrs.field(converter=frozen_copy)
    assignment: Array = attrs.field(converter=frozen_copy)
    power_budget: float
    multipliers: Array = attrs.field(converter=frozen_copy)
    cap_multipliers: Array = attrs.field(converter=frozen_copy)
    rule_multipliers: Array = attrs.field(converter=frozen_copy)
    phase_multipliers: Array = attrs.field(default=(), converter=frozen_copy)
    # A result that was made by hand may have none.
    formulation: Formulation = None  # type: ignore[assignment]
    status: Status = Status.FINISHED
    skipped_users: Array = attrs.field(default=(), converter=user_numbers)
    of: Literal["targets", "floors"] = attrs.field(
        default="targets", validator=attrs.validators.in_(RAISED)
    )
    sample_demands: Array = attrs.field(default=(), converter=frozen_copy)
    sample_errors: Array = attrs.field(default=(), converter=frozen_copy)
    timings: Mapping[str, float] = attrs.field(factory=dict)
    history: tuple[Progress, ...] = ()
    tree: MarginTree | None = None

    def __attrs_post_init__(self) -> None:
        if self.formulation is None:
            return
        if faults := self._faults(self.formulation):
            raise ValueError(f"The beams are infeasible: {'; '.join(faults)}.")
        self._readings.check_numbers()

    @property
    def value(self) -> float:
        """The margin."""
        return self.margin

    @property
    def bound(self) -> float:
        """The upper bound."""
        return self.upper_bound

    @property
    def _readings(self) -> Readings:
        if self.formulation is None:
            raise ValueError("result has no formulation. Pass what maximize_margin returns.")
        served = self.assignment != 0
        return Readings(self.formulation, self.beamformers, served, self.skipped_users)

    def _faults(self, formulation: Formulation) -> list[str]:
        return margin_faults(
            formulation, self.beamformers, self.assignment, self.margin, self.power_budget, self.of
        )

    def verify(self, problem: Problem | Formulation | None = None) -> bool:
        """Whether the beams reach the margin within all limits, and the upper bound holds."""
        formulation = formulation_of(self.formulation if problem is None else problem)
        if self._faults(formulation):
            return False
        if self.tree is not None:
            limit = tree_limit(formulation, self.of, self.power_budget, self.tree)
            return limit is not None and limit <= self.upper_bound
        return _PROVES[self.of](
            formulation, multipliers_of(self), samples_of(self), self.power_budget, self.upper_bound
        )

    def __repr__(self) -> str:
        margin, bound = (10 * math.log10(value) for value in (self.margin, self.upper_bound))
        return f"MarginResult(margin={margin:.2f} dB, upper_bound={bound:.2f} dB)"

    def _rows(self) -> list[Row]:
        headline = [max_min_row(self.margin, self.upper_bound, self.of)]
        if self.formulation is None:
            return headline
        is_open = 1 - 1 / self.ratio >= LEAST_SAVING
        chosen = bound_as_chosen(self._readings, self._largest_margin) if is_open else None
        if chosen is not None and chosen[1] < self.upper_bound:
            level = two_places(10 * math.log10(max(chosen[1], self.margin)))
            headline.append(("As chosen", f"for {chosen[0]} only, it is at most {level} dB"))
        return budgeted_rows(self._readings, headline, self.power_budget, self.status)

    def _largest_margin(self, choices: Choices, control: Control) -> float | None:
        # The search makes results of this class, so it cannot be imported any earlier.
        from mbqcqp.fairness._raising import raise_margin

        found = Candidate(beamformers=self.beamformers, assignment=self.assignment)
        budget = self.power_budget - choices.fixed_costs
        result = raise_margin(choices.formulation, budget, self.of, None, control, found)
        return result.upper_bound if result.verify() else None

    @property
    def _quantity(self) -> str:
        return "Common margin" if self.of == "targets" else "Common margin on the floors"

    def _figures(self) -> dict[str, Any]:
        return {
            "common_margin_db": 10 * math.log10(self.margin),
            "common_margin_bound_db": 10 * math.log10(self.upper_bound),
            "power_budget": self.power_budget,
        }


def margin_faults(
    formulation: Formulation,
    beams: Array,
    assignment: Array,
    margin: float,
    budget: float,
    of: str = "targets",
) -> list[str]:
    if not 0 < margin < math.inf:
        return [f"the margin is {margin}"]
    faults = RAISED[of](formulation, margin).violations(beams, assignment)
    if not faults and not formulation.cost(beams) <= budget * (1 + FEASIBILITY_TOLERANCE):
        return ["they exceed the power budget"]
    return faults


def margin_of(formulation: Formulation, beams: Array, assignment: Array, of: str) -> float:
    """The margin that beams (Q, G, N) reach, which is 0 if there is nothing to raise."""
    if of == "floors":
        shares = 1 - formulation.caps.excesses(beams)[floors_of(formulation)]
    else:
        shares = demand_gains(formulation, beams)[assignment[formulation.decisions.owners]]
    return float(shares.min()) if shares.size else 0.0
