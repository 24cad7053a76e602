"""The largest margin on the floors, with the users' targets and the budget held.

The relaxation's least power is convex in that margin, and its multipliers give a tangent, which
reaches the budget at an upper bound. Where the relaxation is tight, it gives the beams too.
Otherwise whole solves find them.
"""

import math

import numpy as np

from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bounding import RELAXATION_SHARE, begin
from mbqcqp.fairness._bracket import FloorsBracket
from mbqcqp.fairness._searching import offer_relaxed_beams
from mbqcqp.fairness._secant import seek_margin
from mbqcqp.fairness._whole_solves import seek_by_solves
from mbqcqp.formulation._margins import with_floors_at
from mbqcqp.objectives.least_power import certificate_for
from mbqcqp.relaxations import Relaxation, RelaxedSolution
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.solver import Solver

# The bound and the beams are sought to within these shares of the margin.
_BOUND_TOLERANCE, _TOLERANCE, _MAX_RELAXATIONS = 2e-5, 4e-4, 40
# At this share of their highest level, the floors are as good as gone.
_NEGLIGIBLE = 1e-9
# The share of the time left that the whole solves may take.
_SEARCH_SHARE = 0.88


def _highest(bracket: FloorsBracket) -> float:
    """The margin that the weakest floor would reach with the whole budget to itself."""
    caps, costs = bracket.formulation.caps, bracket.formulation.costs
    cheapest = costs.min() if costs.ndim == 1 else np.linalg.eigvalsh(costs).min()
    return float(
        (caps.reaches() / abs(caps.limits + (caps.limits == 0)))[bracket.floors].min()
        * bracket.budget
        / cheapest
    )


def _without_floors(
    bracket: FloorsBracket, relaxation: Relaxation, margin: float, control: Control
) -> RelaxedSolution:
    """The relaxation under negligible floors. It raises an error if even that breaks the budget."""
    relaxed = relax_and_prove(
        relaxation, with_floors_at(bracket.formulation, min(margin, 1.0)), control
    )
    if relaxed.lower_bound > bracket.budget:
        raise NoSolutionFoundError(
            f"The targets alone need a power of at least {relaxed.lower_bound:.7g}, which is more "
            f"than power_budget = {bracket.budget:.7g}. Raise the budget or lower the targets.",
            certificate_for(bracket.formulation, relaxed, math.inf, 0),
        )
    return relaxed


def bound_floors(
    bracket: FloorsBracket, relaxation: Relaxation, control: Control, *, with_beams: bool = False
) -> float:
    """Prove the bound, and return the least power of the targets alone."""
    highest = max(_highest(bracket), 1e-100)
    alone = _without_floors(bracket, relaxation, _NEGLIGIBLE * highest, control)
    bracket.offer_proof_of(min(_NEGLIGIBLE * highest, 1.0), alone)
    if with_beams:
        offer_relaxed_beams(bracket, alone)

    def attempt(margin: float) -> float | None:
        raised = with_floors_at(bracket.formulation, margin)
        try:
            relaxed = relax_and_prove(relaxation, raised, control)
        except InfeasibleError as error:
            bracket.offer_proof_of(margin, error.proof)
            return 0.0
        limit = bracket.offer_proof_of(margin, relaxed)
        if with_beams:
            offer_relaxed_beams(bracket, relaxed)
        if control.out_of_time() and bracket.proof is not None:
            return None
        if relaxed.converged and relaxed.lower_bound <= bracket.budget:
            return float(np.clip(limit / margin, 1, 1 / _NEGLIGIBLE))
        return limit / margin if 0 < limit < margin else 0.0

    if bracket.proof is None or not control.out_of_time():
        first = min(highest, bracket.upper_bound)
        seek_margin(attempt, first, bracket, _BOUND_TOLERANCE, _MAX_RELAXATIONS, highest)
    return alone.lower_bound


def raise_floors(
    bracket: FloorsBracket, solver: Solver, relaxation: Relaxation, *, is_default: bool
) -> None:
    """Only the default stages may be spared their solves by a tight relaxation."""
    control = bracket.control
    begin(control, "relaxation", RELAXATION_SHARE)
    base_power = bound_floors(bracket, relaxation, control, with_beams=is_default)
    begin(control, "rounding", _SEARCH_SHARE)
    if not (bracket.margin and control.out_of_time()):
        seek_by_solves(bracket, solver, _TOLERANCE, _highest(bracket), base_power)
