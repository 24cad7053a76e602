"""The interior-point method on the demands that bind, which among thousands are often few.

Leaving demands out only lowers the optimum, so the multipliers of any round give a bound. Once the
solution meets the demands left out, it is optimal for them all. This is constraint generation.
"""

import attrs
import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._methods.interior_point import InteriorPoint, cheapest_layout
from mbqcqp.relaxations._methods.task import FINE_TOLERANCE, Method, Task, has_room_for
from mbqcqp.relaxations._program.layout import Layout
from mbqcqp.relaxations._program.program import Program
from mbqcqp.relaxations.solution import ScaledSolution


def _coverage(program: Program, factors: Array) -> Array:
    """Each demand's row at these factors, (slots, G, n, r), over its right-hand side."""
    rows, blocks, columns, weights = program.vector_terms()
    by_block = zip(program.kinds, factors.reshape(-1, *factors.shape[2:]))
    powers = np.stack([abs2(program.vectors[kind] @ one).sum(axis=1) for kind, one in by_block])
    values = np.bincount(rows, weights * powers[blocks, columns], len(program.rhs))
    return (values / np.where(program.rhs > 0, program.rhs, 1))[: program.n_demand_rows]


@attrs.frozen
class WorkingSet(Method):
    """Solve for some of the demands, take in those that the answer misses, and repeat.

    It is for many demands and no variable fractions, and it reaches all seven digits.
    """

    # It applies only up to so many entries in all blocks, which is the most demands that can bind.
    most_entries: float = np.inf
    # Demands that get less than this multiple of their need are taken in, at least so many a round.
    near: float = 1.02
    least_added: int = 60
    max_rounds: int = 40

    def applies(self, task: Task) -> bool:
        if not task.has_many_demands or task.program.linear is not None:
            return False
        has_rows = task.program.n_demand_rows > 0
        return has_rows and task.program.n_blocks * task.scaled.dimension**2 <= self.most_entries

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        program, interior = cheapest_layout(task).program, InteriorPoint()
        n, n_demands = task.scaled.dimension, program.n_demand_rows
        tolerance = min(task.tolerance, task.given_tolerance or FINE_TOLERANCE) / 2
        working, found = np.arange(len(program.rhs)) >= n_demands, None
        if earlier is None:  # The weakest users come first.
            even = np.broadcast_to(np.eye(n), (program.n_slots, task.scaled.n_streams, n, n))
            coverage, short, count = _coverage(program, even), np.ones(n_demands, bool), 0
        else:
            coverage, count = _coverage(program, earlier.factors), n_demands
            short = coverage <= coverage.min() + (self.near - 1) * abs(coverage.min())
        for _ in range(self.max_rounds):
            outside = np.flatnonzero(short & ~working[:n_demands])
            count = max(count, self.least_added, int(working.sum()) // 2)
            working[outside[coverage[outside].argsort()[:count]]] = True
            layout = Layout(program.part(working))
            if not has_room_for(layout.n_bytes):
                break
            last, found = found, interior.run(layout, task, tolerance)
            if task.is_cut_short:
                return attrs.evolve(last or found, converged=False)
            coverage, count = _coverage(program, found.factors), 0
            if (
                not found.converged
                or coverage[~working[:n_demands]].min(initial=1) >= 1 - tolerance
            ):
                return found
            short = coverage < self.near
        return found and attrs.evolve(found, converged=False)
