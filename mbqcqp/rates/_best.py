"""The best beams so far. Each offer is scaled to the limits, and judged in the user's units."""

import math
from typing import NamedTuple

from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE, find_faults
from mbqcqp.formulation._measures import beam_cost, fixed_cost
from mbqcqp.rates._goal import Judged, RateGoal


class Found(NamedTuple):
    beams: Array  # (Q, G, N)
    assignment: Array
    judged: Judged
    # What the search knows of the prices of a bit of each group's rate, and of the budget and caps.
    slopes: Array | None = None
    prices: Array | None = None


def rate_faults(
    formulation: Formulation, beams: Array, assignment: Array, budget: float, keep_targets: bool
) -> list[str]:
    """Why beams of the problem's shape are not feasible under a budget."""
    faults = find_faults(formulation, beams, assignment, with_targets=keep_targets)
    if not faults and not formulation.cost(beams) <= budget * (1 + FEASIBILITY_TOLERANCE):
        return ["they exceed the power budget"]
    return faults


def load_of(formulation: Formulation, beams: Array, budget: float) -> float:
    """The largest share that beams use of a limit, or of the budget less their fixed costs."""
    if (left := budget - fixed_cost(formulation, beams)) <= 0:
        return math.inf
    caps, load = formulation.caps, beam_cost(formulation, beams) / left
    return float((1 + caps.excesses(beams)[caps.upper()]).max(initial=load)) if len(caps) else load


class Best:
    def __init__(
        self, formulation: Formulation, goal: RateGoal, budget: float, control: Control
    ) -> None:
        self.formulation, self.goal, self.budget, self.control = formulation, goal, budget, control
        self.found: Found | None = None

    @property
    def value(self) -> float:
        return -math.inf if self.found is None else self.found.judged.value

    def offer(
        self,
        beams: Array,
        assignment: Array,
        slopes: Array | None = None,
        prices: Array | None = None,
    ) -> bool:
        """Keep the beams if they are the best. It tells whether they could be made feasible."""
        formulation, goal = self.formulation, self.goal
        if not (load := load_of(formulation, beams, self.budget)) < math.inf:
            return False
        # More power of all beams raises every SINR, but may break a signed constraint.
        factors = [1 / load if load > (1 if goal._prices_power else 1e-200) else 1.0, 1.0]
        for factor in dict.fromkeys(factors):
            scaled = beams * math.sqrt(factor)
            shaped = scaled.reshape(formulation.beam_shape)
            if not rate_faults(formulation, shaped, assignment, self.budget, goal.keep_targets):
                judged = goal._judged(formulation, scaled, assignment)
                if judged.value > self.value:
                    self.found = Found(scaled, assignment, judged, slopes, prices)
                    goal._report(self.control, judged.value)
                return True
        return False
