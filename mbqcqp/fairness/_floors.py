"""The largest margin on the floors, with the users' targets and the budget held.

The beams for the targets alone are a first answer, which the default stages polish up to the
budget. The relaxation's least power is convex in the margin, and its multipliers give a tangent,
which reaches the budget at an upper bound. Whole solves then try the margins that are still open.
"""

import contextlib
import math

import attrs
import numpy as np

from mbqcqp.certificate._multipliers import Multipliers, shapes
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.fairness._bounding import RELAXATION_SHARE, begin
from mbqcqp.fairness._bracket import FloorsBracket
from mbqcqp.fairness._searching import follow_beams, offer_relaxed_beams
from mbqcqp.fairness._secant import seek_margin
from mbqcqp.fairness._whole_solves import SHARE, seek_by_solves, solve_at
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._constraints import Constraints
from mbqcqp.formulation._margins import with_floors_at
from mbqcqp.objectives.least_power import certificate_for
from mbqcqp.relaxations import Relaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.solver import Solver

# The bound and the beams are sought to within these shares of the margin.
_BOUND_TOLERANCE, _TOLERANCE, _MAX_RELAXATIONS = 2e-5, 4e-4, 40
# At this share of their highest level, the floors are as good as gone.
_NEGLIGIBLE = 1e-9
# The shares of the time left that the first beams and the whole solves may take.
_POLISH_SHARE, _SEARCH_SHARE = 0.7, 0.88


def _highest(bracket: FloorsBracket) -> float:
    """The margin that the weakest floor would reach with the whole budget to itself.

    A multiplier on that floor alone proves it, and goes to the bracket.
    """
    formulation = bracket.formulation
    caps, costs = formulation.caps, formulation.costs
    cheapest = costs.min() if costs.ndim == 1 else np.linalg.eigvalsh(costs).min()
    gains = caps.reaches() / cheapest
    margins = np.where(bracket.floors, gains / abs(caps.limits + (caps.limits == 0)), np.inf)
    weakest, proof = margins.argmin(), Multipliers(*map(np.zeros, shapes(formulation)))
    highest = max(float(margins[weakest]) * bracket.budget, 1e-100)
    if formulation.error_radii is None:
        proof.caps[weakest] = 1 / max(gains[weakest], 1e-100)
        bracket.offer_proof(highest, proof)
    return highest


def _without_floors(bracket: FloorsBracket) -> Formulation:
    caps, (kept,) = bracket.formulation.caps, (~bracket.floors).nonzero()
    shares = None if caps.stream_weights is None else caps.stream_weights[kept]
    others = Constraints(caps.vectors, caps.weights[kept], caps.limits[kept], shares)
    return attrs.evolve(bracket.formulation, caps=others if len(kept) else None)


def _check_targets(bracket: FloorsBracket, relaxation: Relaxation, margin: float) -> None:
    """Raise an error if the targets cannot be met even under floors at this negligible margin."""
    raised = with_floors_at(bracket.formulation, min(margin, 1.0))
    relaxed = relax_and_prove(relaxation, raised, bracket.control)
    if relaxed.lower_bound > bracket.budget:
        raise NoSolutionFoundError(
            f"The targets alone need a power of at least {relaxed.lower_bound:.7g}, which is more "
            f"than power_budget = {bracket.budget:.7g}. Raise the budget or lower the targets.",
            certificate_for(bracket.formulation, relaxed, math.inf, 0),
        )


def bound_floors(
    bracket: FloorsBracket, relaxation: Relaxation, control: Control, *, with_beams: bool = False
) -> None:
    """``with_beams``, a tight relaxation's own beams go to the bracket too."""
    highest = _highest(bracket)
    if not bracket.margin:
        _check_targets(bracket, relaxation, _NEGLIGIBLE * highest)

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
        first = bracket.margin * (1 + _BOUND_TOLERANCE / 4) or highest
        seek_margin(attempt, first, bracket, _BOUND_TOLERANCE, _MAX_RELAXATIONS, highest)


def raise_floors(
    bracket: FloorsBracket, solver: Solver, relaxation: Relaxation, *, is_default: bool
) -> None:
    """Only the default stages may be spared their solves by the polish and the relaxation."""
    control, highest = bracket.control, _highest(bracket)
    begin(control, "rounding", _POLISH_SHARE)
    with contextlib.suppress(InfeasibleError, NoSolutionFoundError):
        alone = solve_at(1.0, _without_floors(bracket), bracket, solver, control, 2 * SHARE)
        if alone.power < bracket.budget:
            bracket.base_power = alone.power
            if is_default and not (bracket.margin and control.out_of_time()):
                first = math.sqrt(max(bracket.margin, 1e-2 * highest) * highest)
                follow_beams(bracket, alone.beamformers, alone.assignment, first)
    begin(control, "relaxation", _POLISH_SHARE if bracket.margin else RELAXATION_SHARE)
    bound_floors(bracket, relaxation, control, with_beams=is_default)
    begin(control, "rounding", _SEARCH_SHARE)
    if not (bracket.margin and control.out_of_time()):
        seek_by_solves(bracket, solver, _TOLERANCE, highest)
