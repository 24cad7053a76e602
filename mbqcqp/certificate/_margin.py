"""What multipliers prove about the margin that a budget allows.

Beams reach margin t when every scheduled user gets t times its target. Multipliers that are valid
for the least-power problem prove  t f - z . c <= budget,  where f - z . c is the bound that they
give there. Interference weighs more as t grows, so multipliers that are valid with the weights of
one margin stay valid for every higher one.

A margin on the floors changes only the limits c. So the bound of any valid multipliers rises along
a line in t, and no t is possible beyond the one at which it reaches the budget.
"""

import math

from mbqcqp.certificate._bound import covered_problem, proves_bound
from mbqcqp.certificate._multipliers import (
    Multipliers,
    cap_value,
    in_double_precision,
    rule_leeway,
    schedule_value,
)
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import floors_of, with_floors_at, with_interference_at
from mbqcqp.formulation._samples import Samples


def margin_limit(formulation: Formulation, proof: Multipliers, budget: float) -> float:
    """The margin at which the multipliers' bound on the power reaches the budget."""
    proof = in_double_precision(proof)
    slope = schedule_value(formulation, proof) - rule_leeway(formulation, proof)
    return (budget + cap_value(formulation, proof)) / slope if slope > 0 else math.inf


def proves_margin(
    formulation: Formulation, proof: Multipliers, samples: Samples, budget: float, bound: float
) -> bool:
    problem = covered_problem(formulation, samples)
    if problem is None or not bound > 0:
        return False
    weighted = with_interference_at(problem, min(bound, 1e100))
    return (
        proves_bound(weighted, proof, -math.inf) and margin_limit(problem, proof, budget) <= bound
    )


def proves_floor_margin(
    formulation: Formulation, proof: Multipliers, samples: Samples, budget: float, bound: float
) -> bool:
    if not 0 < bound < 1e200:
        return bound == math.inf
    raised = with_floors_at(formulation, bound)
    return proves_bound(raised, proof, budget, samples) and bool(
        proof.caps[floors_of(formulation)].any()
    )
