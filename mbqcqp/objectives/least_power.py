"""The least power: relax, prove the bound, round, check."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from mbqcqp._support.linalg import EPSILON
from mbqcqp._support.validation import Array
from mbqcqp.certificate import Certificate, worst_case_probability, worst_case_ratio
from mbqcqp.certificate._dimensions import least_fixed_cost
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.errors import NoSolutionFoundError, SolverError, blaming_old_stages
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import samples_of
from mbqcqp.objectives._failure import remedy
from mbqcqp.objectives.objective import Objective, Stages
from mbqcqp.relaxations import RelaxedSolution
from mbqcqp.relaxations.relaxation import raise_if_too_few_antennas, relax_and_prove
from mbqcqp.result import Result
from mbqcqp.rounders import Candidate
from mbqcqp.rounders._robust import rounded_by

# Under a time limit the relaxation may take this share, so that rounding always gets its turn.
_RELAXATION_SHARE = 0.45
# The rounding ends at this share, which leaves time for the final checks.
_ROUNDING_SHARE = 0.95


class _Relaxed(NamedTuple):
    """What the first stage leaves."""

    formulation: Formulation
    solution: RelaxedSolution
    seconds: float


@attrs.frozen
class LeastPower(Objective):
    """Meet every scheduled user's target at the least power. It is the default objective.

    Its results are of the class :class:`Result`.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> round(mb.solve(mb.MultiSlotProblem([[1, 1j]]), objective=mb.LeastPower()).value, 6)
    0.5
    """

    def value(self, formulation: Formulation, beamformers: Array, assignment: Array) -> float:
        """The total power, weighted if slots have costs, plus any fixed costs."""
        return formulation.cost(beamformers)

    def _search(self, formulation: Formulation, stages: Stages, control: Control) -> Result:
        ledger, rounder = control.ledger, stages.rounder
        ledger.begin("relaxation", share=_RELAXATION_SHARE)
        relaxed = relax_and_prove(stages.relaxation, formulation, control)
        raise_if_too_few_antennas(formulation)
        bound = with_fixed_costs(relaxed.lower_bound, least_fixed_cost(formulation))
        stage = _Relaxed(formulation, relaxed, control.elapsed())

        ledger.on_interrupt = lambda: (
            (kept := ledger.salvage()) and _result(stage, kept, control, Status.INTERRUPTED)
        )
        ledger.begin("rounding", share=_ROUNDING_SHARE, lower_bound=bound)
        control.report()
        with blaming_old_stages(rounder.round, formulation):
            candidate = rounded_by(rounder, formulation, relaxed, control)
            return _checked(candidate, type(rounder).__name__, stage, control)


def _checked(candidate: Any, name: str, stage: _Relaxed, control: Control) -> Result:
    formulation, relaxed, _ = stage
    if candidate is None:
        certificate = certificate_for(formulation, relaxed, math.inf, 0)
        usual = "Loosen the limits, or search with more effort or another seed."
        if formulation.n_streams > 1:
            usual = (
                "Lower the SINR targets, add slots, loosen any limits, or search with more effort."
            )
        raise NoSolutionFoundError(
            f"{name} found no feasible beams, though the problem was not proved infeasible. "
            f"Any would cost at least {certificate.lower_bound:.7g}. "
            + remedy(formulation, control, usual),
            certificate,
        )
    if not isinstance(candidate, Candidate):
        raise SolverError(
            f"{name}.round() returned {type(candidate).__name__}. It must return a Candidate, "
            "or None if it found nothing feasible."
        )
    control.out_of_time()  # An outside rounder may have overrun without asking.
    try:  # A result checks its own beams.
        result = _result(stage, candidate, control, control.ledger.status)
    except (ValueError, TypeError):
        if faults := formulation.violations(candidate.beamformers, candidate.assignment):
            raise SolverError(
                f"{name} returned infeasible beams: {'; '.join(faults)}. Pass them through "
                "mbqcqp.polish, or return None."
            ) from None
        raise
    control.ledger.salvage = lambda: candidate
    control.report(power=result.certificate.power)
    object.__setattr__(result, "history", tuple(control.ledger.history))
    return result


def _result(stage: _Relaxed, candidate: Candidate, control: Control, status: Status) -> Result:
    formulation, relaxed, relaxation_time = stage
    with np.errstate(all="ignore"):
        power = formulation.cost(candidate.beamformers)
    certificate = certificate_for(formulation, relaxed, power, candidate.n_paper_trials)
    return Result(
        beamformers=candidate.beamformers,
        assignment=candidate.assignment,
        certificate=certificate,
        formulation=formulation,
        status=Status.OPTIMAL if certificate.ratio <= 1 + OPTIMALITY_GAP else status,
        timings={"relaxation": relaxation_time, "rounding": control.elapsed() - relaxation_time},
        history=tuple(control.ledger.history),
    )


def with_fixed_costs(bound: float, fixed_costs: float) -> float:
    """The sum of the two bounds, rounded down."""
    return (bound + fixed_costs) * (1 - 2 * EPSILON) if fixed_costs else bound


def certificate_for(
    formulation: Formulation, relaxed: RelaxedSolution, power: float, n_paper_trials: int
) -> Certificate:
    ratio, fixed_costs = worst_case_ratio(formulation), least_fixed_cost(formulation)
    guaranteed = ratio is not None and n_paper_trials > 0 and relaxed.converged
    return Certificate(
        # Beams that use the feasibility tolerance may cost a hair less than the bound.
        lower_bound=min(with_fixed_costs(relaxed.lower_bound, fixed_costs), power),
        fixed_cost_bound=fixed_costs,
        power=power,
        **multipliers_of(relaxed).as_fields(),
        **samples_of(relaxed).as_fields(),
        accuracy=relaxed.accuracy,
        converged=relaxed.converged,
        worst_case_ratio=ratio,
        worst_case_probability=worst_case_probability(n_paper_trials) if guaranteed else None,
    )
