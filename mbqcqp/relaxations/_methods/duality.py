"""Unicast in one slot, by uplink-downlink duality. The relaxation is then exact."""

import math

import attrs
import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.unicast import Unicast, is_unicast, solve_unicast
from mbqcqp.relaxations._methods.task import Method, Task
from mbqcqp.relaxations.solution import ScaledSolution, is_one_schedule, one_slot_solution


@attrs.frozen
class Duality(Method):
    """Newton's method on the uplink powers; `_kernels.relaxation.duality` has the formulas.

    It ignores the caps, and gives way to the next method if its beams break one.
    """

    # The last change of the uplink powers. Their error is about its square.
    tolerance: float = 3e-5
    # The multipliers end on the edge of validity, and are drawn inside by this share.
    shrinkage: float = 1e-8

    def applies(self, task: Task) -> bool:
        return self.suits(task.scaled)

    def suits(self, scaled: Scaled) -> bool:
        return is_one_schedule(scaled) and scaled.n_streams > 1 and is_unicast(scaled)

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        everyone = np.arange(len(task.scaled.needs))
        found = solve_unicast(task.scaled, everyone, tolerance=self.tolerance)
        if 0 < found.margin < 1:  # No sane power suffices, so the multipliers may be a ray.
            return self._solution(task.scaled, found, converged=False)
        return self._within_caps(task.scaled, found)

    def balance(self, scaled: Scaled, budget: float) -> tuple[float, ScaledSolution] | None:
        """The largest margin within a scaled budget, and the solution there."""
        everyone = np.arange(len(scaled.needs))
        found = solve_unicast(
            scaled, everyone, margin=math.inf, budget=budget, tolerance=self.tolerance
        )
        solution = self._within_caps(scaled, found)
        return None if solution is None else (found.margin, solution)

    def _within_caps(self, scaled: Scaled, found: Unicast) -> ScaledSolution | None:
        caps = scaled.caps
        if not found.converged or (
            len(caps) and caps.excesses(scaled.along_caps(found.beams[None]))[0]
        ):
            return None
        return self._solution(scaled, found, converged=True)

    def _solution(self, scaled: Scaled, found: Unicast, *, converged: bool) -> ScaledSolution:
        prices = found.multipliers[:, None] * scaled.needs * (1 - self.shrinkage)
        factors = found.beams[None, ..., None]
        return one_slot_solution(scaled, factors, prices, np.zeros(len(scaled.caps)), converged)
