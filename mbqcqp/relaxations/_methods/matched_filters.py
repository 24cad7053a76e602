"""What stands in for the relaxation of groups in one slot if there is only time for the proof."""

import numpy as np

from mbqcqp._support.linalg import adjoint
from mbqcqp.relaxations._methods.task import Method, Task
from mbqcqp.relaxations.solution import ScaledSolution, is_one_schedule, one_slot_solution

# The multipliers lie on the edge of validity, and are drawn inside by this share.
_SHRINKAGE = 1e-6


class MatchedFilters(Method):
    """Each beam is the sum of its group's channels, and the bound leaves all interference out.

    A group's equal multipliers are valid up to one over the top eigenvalue of its Gram matrix.
    """

    def applies(self, task: Task) -> bool:
        scaled = task.scaled
        has_groups = scaled.n_streams > 1 and scaled.directions.shape[2] == 1
        if not (has_groups and is_one_schedule(scaled)) or task.is_exact:
            return False
        return task.control.ledger.would_overrun(task.control.ledger.reserved)

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        scaled, directions = task.scaled, task.scaled.own_directions(0)[:, 0]
        factors = np.zeros((*scaled.beam_shape, 1), directions.dtype)
        prices = scaled.needs * (1 - _SHRINKAGE)
        for stream in np.unique(scaled.streams.of_demands):
            own = scaled.streams.own[:, stream]
            rows = directions[own]
            factors[0, stream] = adjoint(rows) @ np.sqrt(scaled.needs[own])
            prices[own] /= np.linalg.norm(rows, 2) ** 2
        return one_slot_solution(scaled, factors, prices, np.zeros(len(scaled.caps)), False)

    def is_last(self, task: Task) -> bool:
        return True
