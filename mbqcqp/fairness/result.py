"""Beams that reach a margin, with the proof of a limit on any margin."""

import math
from typing import Literal

import attrs

from mbqcqp._support.validation import Array, frozen_copy
from mbqcqp.certificate._margin import proves_floor_margin, proves_margin
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.control import Status
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.formulation._margins import at_margin, with_floors_at
from mbqcqp.formulation._samples import samples_of
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.result._readings import Readings, user_numbers
from mbqcqp.result._summary import Row, as_html, as_text, margin_rows, max_min_row

# For each thing that can be raised: the problem at a margin, and the check of an upper bound.
RAISED = {"targets": at_margin, "floors": with_floors_at}
_PROVES = {"targets": proves_margin, "floors": proves_floor_margin}


@attrs.frozen(kw_only=True, eq=False, repr=False)
class MarginResult:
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
    skipped_users : array of int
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
    formulation: Formulation | None = None
    status: Status = Status.FINISHED
    skipped_users: Array = attrs.field(default=(), converter=user_numbers)
    of: Literal["targets", "floors"] = attrs.field(
        default="targets", validator=attrs.validators.in_(RAISED)
    )
    sample_demands: Array = attrs.field(default=(), converter=frozen_copy)
    sample_errors: Array = attrs.field(default=(), converter=frozen_copy)

    def __attrs_post_init__(self) -> None:
        if self.formulation is None:
            return
        if faults := self._faults(self.formulation):
            raise ValueError(f"The beams are infeasible: {'; '.join(faults)}.")
        margin_readings(self).check_numbers()

    @property
    def power(self) -> float:
        """What the beams use of the budget."""
        return margin_readings(self).formulation.cost(self.beamformers)

    @property
    def power_dbm(self) -> float | None:
        """The radiated power in dBm, or None unless the link has a noise power."""
        return margin_readings(self).power_dbm

    @property
    def snr_db(self) -> Array:
        """Each user's SNR or SINR in each slot, shape (M, Q), as in :class:`Result`."""
        return margin_readings(self).snr_db

    @property
    def active_antennas(self) -> Array:
        """Which antennas send anything in each slot, shape (Q, N), bool."""
        return margin_readings(self).active_antennas

    def _faults(self, formulation: Formulation) -> list[str]:
        return margin_faults(
            formulation, self.beamformers, self.assignment, self.margin, self.power_budget, self.of
        )

    def verify(self, problem: Problem | Formulation | None = None) -> bool:
        """Whether the beams reach the margin within all limits, and the upper bound holds."""
        formulation = formulation_of(self.formulation if problem is None else problem)  # type: ignore[arg-type]
        return not self._faults(formulation) and _PROVES[self.of](
            formulation, multipliers_of(self), samples_of(self), self.power_budget, self.upper_bound
        )

    def __repr__(self) -> str:
        margin, bound = (10 * math.log10(value) for value in (self.margin, self.upper_bound))
        return f"MarginResult(margin={margin:.2f} dB, upper_bound={bound:.2f} dB)"

    def __str__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())

    def _rows(self) -> list[Row]:
        if self.formulation is None:
            return [max_min_row(self.margin, self.upper_bound, self.of)]
        readings = margin_readings(self)
        return margin_rows(
            readings,
            max_min_row(self.margin, self.upper_bound, self.of),
            self.power_budget,
            self.status,
        )


def margin_readings(result: MarginResult) -> Readings:
    if result.formulation is None:
        raise ValueError("result has no formulation. Pass what maximize_margin returns.")
    served = result.assignment != 0
    return Readings(result.formulation, result.beamformers, served, result.skipped_users)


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
