"""Beams that reach a margin, and the proof of a limit on any margin.

Beams reach margin t when every scheduled user gets t times its target. Multipliers that are valid
for the least-power problem prove  t f - z . c <= budget,  where f - z . c is the bound that they
give there. Interference weighs more as t grows, so multipliers that are valid with the weights of
one margin stay valid for every higher one.
"""

import copy
import math

import attrs

from mbqcqp._support.validation import Array, frozen_copy, read_only
from mbqcqp.certificate._duality import proves_bound
from mbqcqp.certificate._multipliers import (
    Multipliers,
    cap_value,
    in_double_precision,
    multipliers_of,
    rule_leeway,
    schedule_value,
)
from mbqcqp.control import Status
from mbqcqp.formulation import Formulation
from mbqcqp.formulation.formulation import FEASIBILITY_TOLERANCE
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.result._readings import Readings, user_numbers
from mbqcqp.result._summary import Row, as_html, as_text, margin_rows, max_min_row

# Margins within this factor of 1 cannot take valid demands out of the range of double precision.
_ORDINARY = 1e30


@attrs.frozen(kw_only=True, eq=False, repr=False)
class MarginResult:
    """Beams within a budget, the margin that they reach, and a proved limit on any margin.

    Construction checks the beams against the formulation, so an infeasible result cannot exist.

    Attributes
    ----------
    margin : float
        Every scheduled user gets this many times its SNR or SINR target. Below 1 the targets are
        missed.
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
        upper bound.
    formulation : Formulation
        What was solved, at its own targets.
    status : Status
        Why the search stopped.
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

    def _faults(self, formulation: Formulation) -> list[str]:
        return margin_faults(
            formulation, self.beamformers, self.assignment, self.margin, self.power_budget
        )

    def verify(self, problem: Problem | Formulation | None = None) -> bool:
        """Whether the beams reach the margin within all limits, and the upper bound holds."""
        formulation = formulation_of(self.formulation if problem is None else problem)  # type: ignore[arg-type]
        return not self._faults(formulation) and proves_margin(
            formulation, multipliers_of(self), self.power_budget, self.upper_bound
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
            return [max_min_row(self.margin, self.upper_bound)]
        readings = margin_readings(self)
        return margin_rows(readings, self.margin, self.upper_bound, self.power_budget, self.status)


def margin_readings(result: MarginResult) -> Readings:
    if result.formulation is None:
        raise ValueError("result has no formulation. Pass what maximize_margin returns.")
    served = result.assignment != 0
    return Readings(result.formulation, result.beamformers, served, result.skipped_users)


def _with_interference_at(formulation: Formulation, margin: float) -> Formulation:
    if formulation.interference is None:
        return formulation
    return attrs.evolve(formulation, interference=formulation.interference * margin)


def at_margin(formulation: Formulation, margin: float) -> Formulation:
    """The problem with every target multiplied by the margin."""
    if margin == 1:
        return formulation
    weighted, demands = (
        _with_interference_at(formulation, margin),
        formulation.demands / math.sqrt(margin),
    )
    if not 1 / _ORDINARY < margin < _ORDINARY:
        return attrs.evolve(weighted, demands=demands)
    # Checking the demands anew would take longer than most uses of the problem.
    raised = copy.copy(weighted)
    object.__setattr__(raised, "demands", read_only(demands))
    return raised


def margin_faults(
    formulation: Formulation, beams: Array, assignment: Array, margin: float, budget: float
) -> list[str]:
    if not 0 < margin < math.inf:
        return [f"the margin is {margin}"]
    faults = at_margin(formulation, margin).violations(beams, assignment)
    if not faults and not formulation.cost(beams) <= budget * (1 + FEASIBILITY_TOLERANCE):
        return ["they exceed the power budget"]
    return faults


def margin_limit(formulation: Formulation, proof: Multipliers, budget: float) -> float:
    """The margin at which the multipliers' bound on the power reaches the budget."""
    proof = in_double_precision(proof)
    slope = schedule_value(formulation, proof) - rule_leeway(formulation, proof)
    return (budget + cap_value(formulation, proof)) / slope if slope > 0 else math.inf


def proves_margin(
    formulation: Formulation, proof: Multipliers, budget: float, bound: float
) -> bool:
    if not bound > 0:
        return False
    weighted = _with_interference_at(formulation, min(bound, 1e100))
    return (
        proves_bound(weighted, proof, -math.inf)
        and margin_limit(formulation, proof, budget) <= bound
    )
