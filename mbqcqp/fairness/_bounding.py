"""The upper bound on the margin of the targets, from the relaxation.

Groups in one slot get it from one solve, with the margin as an unknown. Any other problem is
relaxed under the peak objective. Interference and floors make that differ from margin to margin, so
it is then repeated on a secant's way to the margin that just uses the budget.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp._scaled import Scaled, scale
from mbqcqp._scaled.peak import with_budget, with_peak
from mbqcqp._support.linalg import abs2
from mbqcqp.certificate._multipliers import Multipliers, multipliers_of
from mbqcqp.control import Control
from mbqcqp.fairness._bracket import TargetsBracket
from mbqcqp.fairness._secant import seek_margin
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import at_margin
from mbqcqp.formulation._measures import demand_gains, stacked_beams
from mbqcqp.formulation._samples import with_all_on
from mbqcqp.objectives._failure import relax_bare
from mbqcqp.relaxations import RelaxedSolution, StructuredRelaxation
from mbqcqp.relaxations._methods.duality import Duality
from mbqcqp.relaxations._methods.shared_matrix import SharedMatrix
from mbqcqp.relaxations._methods.task import Task
from mbqcqp.relaxations._slot_by_slot import has_separate_slots, joined, slot_problem
from mbqcqp.relaxations.structured import solve_task

# The secants end when they have the margin within this share, or after so many tries.
TOLERANCE, MAX_TRIES = 2e-4, 25
# The shares of the time left that the first bound and a relaxation may take.
_FIRST_SHARE, RELAXATION_SHARE = 0.15, 0.45
# The share of the relaxation's time that the first of several margins may take.
_FIRST_TRY = 0.4
# Interference may leave the first bound far above anything that can be reached.
_HIGHEST_FIRST_SINR = 1e5


class Relaxed(NamedTuple):
    """The relaxation at one margin. Under a peak, its last cap multiplier is the budget's."""

    margin: float
    solution: RelaxedSolution
    has_peak: bool


def begin(control: Control, stage: str, share: float) -> None:
    """Enter a stage that may take this share of the time that is left."""
    ledger = control.ledger
    spent = min(control.elapsed() / max(ledger.time_limit - ledger.reserved, 1e-300), 1.0)
    ledger.begin(stage, share=spent + share * (1 - spent))


def is_homogeneous(formulation: Formulation) -> bool:
    """Whether the problem is the same at every margin, up to scale."""
    return formulation.n_streams == 1 and not formulation.caps.is_signed


def scaled_at(formulation: Formulation, margin: float, budget: float) -> Scaled:
    """The problem to search at a margin: that of the least peak if there are limits."""
    scaled = scale(at_margin(formulation, margin))
    return with_peak(scaled, budget) if formulation.caps.upper().any() else scaled


def _over_cost(multipliers: Multipliers, weight: float, n_caps: int) -> Multipliers:
    """From multipliers for a cost of this weight to those for the problem's own cost."""
    y, z, on_rules, phases = multipliers
    return Multipliers(*(part / weight for part in (y, z[:n_caps], on_rules, phases)))


def bound_in_one_solve(
    bracket: TargetsBracket, relaxation: StructuredRelaxation, control: Control
) -> Relaxed | None:
    """None unless a method with the margin as an unknown suits the problem, and converges."""
    formulation = bracket.formulation
    if (
        formulation.n_slots > 1
        or formulation.error_radii is not None
        or formulation.switches is not None
    ):
        return None
    begin(control, "relaxation", RELAXATION_SHARE)
    scaled, found, weight = scale(formulation), None, 1.0
    if Duality().suits(scaled):
        found = Duality().balance(scaled, bracket.budget / scaled.unit)
    if found is None and SharedMatrix().suits(scaled):
        scaled = with_budget(scaled, bracket.budget)
        task = Task(scaled, control, relaxation.tolerance, relaxation.max_iterations)
        found = SharedMatrix().balance(task)
    if (
        found is None
        or not (found[1].converged or control.out_of_time())
        or not 1e-30 < found[0] < 1e30
    ):
        return None
    margin, solution, n_caps = found[0], found[1].unscaled(scaled), len(formulation.caps)
    weight = solution.cap_multipliers[-1] if len(solution.cap_multipliers) > n_caps else 1.0
    multipliers = _over_cost(multipliers_of(solution), weight, n_caps)
    # Where the noise is negligible, only a higher margin can make up for rounding.
    bracket.offer_proof(margin * (1 + 1e-8), multipliers)
    if not (bracket.upper_bound <= margin * (1 + TOLERANCE) or control.out_of_time()):
        return None
    return Relaxed(margin, attrs.evolve(solution, **multipliers.as_fields()), False)


def bound_by_worst_slot(
    bracket: TargetsBracket, relaxation: StructuredRelaxation, control: Control
) -> bool:
    """Where the schedule is given and the budget is slack, the worst slot alone sets the margin.

    It tells whether that was so.
    """
    formulation, beams = bracket.formulation, bracket.beams
    is_plain = formulation.error_radii is None and formulation.switches is None
    if not (is_plain and bracket.margin and has_separate_slots(formulation)):
        return False
    if bracket.headroom(beams, within_limits=False) < 1 + TOLERANCE:
        return False
    served = formulation.decisions.by_demand(formulation.decisions.forced)
    gains = np.where(served, demand_gains(formulation, stacked_beams(formulation, beams)), np.inf)
    number, part = int(gains.min(axis=0).argmin()), control.for_part(1.0)
    slot = slot_problem(formulation, number, np.flatnonzero(served[:, number]))
    alone = TargetsBracket(slot.formulation, bracket.budget, part)
    if (found := bound_in_one_solve(alone, relaxation, part)) is not None:
        whole = joined(formulation, [(slot, found.solution)])
        bracket.offer_proof_of(found.margin * (1 + 1e-8), whole)
    return found is not None


def bound_without_limits(
    bracket: TargetsBracket, relaxation: StructuredRelaxation, control: Control
) -> None:
    """A first bound, which comes fast and sets the scale: one free stream, and no caps."""
    begin(control, "relaxation", _FIRST_SHARE)
    formulation, no_caps = bracket.formulation, np.zeros(len(bracket.formulation.caps))
    relaxed = relax_bare(relaxation, formulation, control)
    y, _, on_rules, _ = multipliers_of(relaxed)
    if not y.any():  # It had no time, and beams without any proof would be no result.
        y = np.ones(y.shape) / (abs2(formulation.demands).sum(axis=(0, 2, 3))[:, None] + 1e-300)
    margin = bracket.budget / (relaxed.lower_bound or 1.0)
    margin = 1.0 if formulation.n_streams == 1 else min(margin, 1e30)
    bracket.offer_proof(margin, Multipliers(y * margin, no_caps, on_rules * margin))


def bound_by_secant(
    bracket: TargetsBracket, relaxation: StructuredRelaxation, control: Control
) -> Relaxed | None:
    """It leaves out switches and channel errors. It returns the relaxation to search from."""
    formulation, ledger = with_all_on(bracket.formulation), control.ledger
    best: Relaxed | None = None
    # Without pairs that every schedule has, the relaxation holds no interference.
    only_scales = not (formulation.decisions.forced.any() or formulation.caps.is_signed)

    def attempt(margin: float) -> float | None:
        nonlocal best
        share = ledger.share
        is_one = is_homogeneous(formulation) or only_scales
        if not (best or is_one or bracket.margin) and ledger.time_limit < math.inf:
            # The first margin may be far too high, and a proof holds only from its own on.
            ledger.share -= (1 - _FIRST_TRY) * ledger.time_left() / ledger.time_limit
        if has_separate_slots(formulation) and (bracket.margin or not len(formulation.caps)):
            # Near a margin that was reached the limits can stay constraints, which tie no slots.
            solution, has_peak = relaxation.relax(at_margin(formulation, margin), control), False
        else:
            scaled = scaled_at(formulation, margin, bracket.budget)
            task = Task(scaled, control, relaxation.tolerance, relaxation.max_iterations)
            solution, has_peak = solve_task(task).unscaled(scaled), scaled.caps.peak is not None
        ledger.share = share
        # The budget's multiplier weighs the cost, beside the weight of 1 that it has anyway.
        weight = 1 + solution.cap_multipliers[-1] if has_peak else 1.0
        multipliers = _over_cost(multipliers_of(solution), weight, len(formulation.caps))
        headroom = bracket.offer_proof(margin, multipliers) / margin
        if best is None or solution.converged or (ledger.hurried and not best.solution.converged):
            best = Relaxed(margin, solution, has_peak)
        if only_scales and 0 < headroom < 1:  # The same multipliers then hold at their own limit.
            y, z, on_rules, phases = multipliers
            lower = Multipliers(y * headroom, z, on_rules * headroom, phases)
            bracket.offer_proof(margin * headroom, lower)
        if (is_one and solution.converged) or is_homogeneous(formulation) or control.out_of_time():
            return None
        # A margin that is too high for double precision does not converge.
        return max(headroom, 0.0) if solution.converged or headroom < 1 else 0.0

    first = bracket.upper_bound
    if bracket.margin and not formulation.decisions.has_choice:
        first = min(first, bracket.margin * (1 + TOLERANCE / 4))
    elif (largest := formulation.stream_layout.leaks.max()) > 0:
        first = min(first, _HIGHEST_FIRST_SINR / largest)
    if first < math.inf:
        seek_margin(attempt, first, bracket, TOLERANCE, MAX_TRIES)
    return best
