"""The largest margin on the floors, with the users' targets and the budget held.

The relaxation's least power is convex in that margin, and its multipliers give a tangent. So
Newton's method falls from any upper bound to the relaxation's own. Whole solves then find beams, on
a secant's way from that bound to the margin at which they just use the budget.
"""

import contextlib
import math

import numpy as np

from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bracket import FloorsBracket
from mbqcqp.fairness._whole_solves import MAX_SOLVES, solve_at
from mbqcqp.formulation._margins import with_floors_at
from mbqcqp.objectives.least_power import certificate_for
from mbqcqp.relaxations import Relaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.solver import Solver

_TOLERANCE, _MAX_RELAXATIONS = 2e-4, 40
# At this share of their highest level, the floors are as good as gone.
_NEGLIGIBLE = 1e-9
# The shares of a time limit at which the bound and the search must end.
_SHARES = (0.45, 0.93)


def _highest(bracket: FloorsBracket) -> float:
    """The margin that the weakest floor would reach with the whole budget to itself."""
    caps, costs = bracket.formulation.caps, bracket.formulation.costs
    cheapest = costs.min() if costs.ndim == 1 else np.linalg.eigvalsh(costs).min()
    return float(
        (caps.reaches() / abs(caps.limits + (caps.limits == 0)))[bracket.floors].min()
        * bracket.budget
        / cheapest
    )


def _check_targets(
    bracket: FloorsBracket, relaxation: Relaxation, margin: float, control: Control
) -> None:
    """Raise an error if the targets cannot be met even under negligible floors."""
    relaxed = relax_and_prove(
        relaxation, with_floors_at(bracket.formulation, min(margin, 1.0)), control
    )
    if relaxed.lower_bound > bracket.budget:
        raise NoSolutionFoundError(
            f"The targets alone need a power of at least {relaxed.lower_bound:.7g}, which is more "
            f"than power_budget = {bracket.budget:.7g}. Raise the budget or lower the targets.",
            certificate_for(bracket.formulation, relaxed, math.inf, 0),
        )


def bound_floors(bracket: FloorsBracket, relaxation: Relaxation, control: Control) -> None:
    margin = high = max(_highest(bracket), 1e-100)
    low, lowest = 0.0, _NEGLIGIBLE * high
    _check_targets(bracket, relaxation, lowest, control)
    for _ in range(_MAX_RELAXATIONS):
        try:
            relaxed = relax_and_prove(
                relaxation, with_floors_at(bracket.formulation, margin), control
            )
            limit, is_met = bracket.offer_proof_of(margin, relaxed), relaxed.converged
            is_within = is_met and relaxed.lower_bound <= bracket.budget
        except InfeasibleError as error:
            limit, is_met, is_within = bracket.offer_proof_of(margin, error.proof), False, False
        low, high = (margin, high) if is_within else (low, margin)
        high = min(high, bracket.upper_bound)
        is_settled = (is_met and abs(limit - margin) < 1e-3 * _TOLERANCE * margin) or high <= max(
            low, lowest
        ) * (1 + _TOLERANCE / 10)
        if is_settled or (control.out_of_time() and bracket.proof is not None):
            return
        # A cap may end the margin before the budget does. Tangents then say little, and it bisects.
        margin = (
            high
            if is_met and not is_within and high < margin
            else (low + high) / 2
            if low
            else high / 2
        )


def raise_floors(
    bracket: FloorsBracket, solver: Solver, relaxation: Relaxation, control: Control
) -> None:
    control.ledger.begin("relaxation", share=_SHARES[0])
    bound_floors(bracket, relaxation, control)
    control.ledger.begin("rounding", share=_SHARES[1])
    high, tried = min(bracket.upper_bound, _highest(bracket)), []
    margin = high * (1 - _TOLERANCE / 10)
    for _ in range(MAX_SOLVES):
        with contextlib.suppress(InfeasibleError, NoSolutionFoundError):
            tried.append(
                (
                    margin,
                    solve_at(margin, bracket.formulation, bracket, solver, control, 0.3)[0].power,
                )
            )
        high = high if bracket.margin >= margin * (1 - 1e-6) else margin
        if high <= bracket.margin * (1 + 2 * _TOLERANCE) or (
            bracket.margin and control.out_of_time()
        ):
            return
        guess = _next_margin(tried, bracket.budget) if tried and tried[-1][0] == margin else 0.0
        middle = (
            (bracket.margin + high) / 2
            if bracket.margin
            else high * (0.99 if margin > 0.995 * bracket.upper_bound else 0.4)
        )
        margin = guess if bracket.margin < guess < high else middle


def _next_margin(tried: list[tuple[float, float]], budget: float) -> float:
    """Where the line through the last two powers meets the budget, a little on the safe side."""
    (last, power), (before, earlier) = tried[-1], tried[-2] if len(tried) > 1 else (0.0, 0.0)
    if (power - earlier) * (last - before) <= 0:
        return 0.0
    return (last + (budget - power) * (last - before) / (power - earlier)) * (1 - _TOLERANCE / 2)
