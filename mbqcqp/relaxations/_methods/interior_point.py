"""The general method: a primal-dual interior-point method on the whole conic program."""

import attrs
import numpy as np
from scipy.linalg import lapack

from mbqcqp import _kernels
from mbqcqp._support import clock
from mbqcqp._support.linalg import clipped_factor
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._methods.task import Method, Task, has_room_for
from mbqcqp.relaxations._program.layout import Layout
from mbqcqp.relaxations._program.program import Program
from mbqcqp.relaxations._program.toeplitz import on_steering_vectors
from mbqcqp.relaxations.solution import ScaledSolution

# Floating-point operations between looks at the clock.
_WORK_A_CALL = 4e7


@attrs.frozen
class InteriorPoint(Method):
    """The primal-dual method of `_kernels.relaxation.interior`, which solves any program.

    A step costs about L^2 n + 100 n^3 operations for each block with L vectors of n entries, and
    the cube of a slot's rows for each slot. Ten to twenty steps reach seven digits.
    """

    # Each time that the bound has grown by this factor, the multipliers are tested for a ray.
    divergence: float = 10.0
    # Where rounding ends the method this near the optimum, it still counts as converged.
    good_enough: float = 1e-6

    def applies(self, task: Task) -> bool:
        return has_room_for(cheapest_layout(task).n_bytes)

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        return self.run(cheapest_layout(task), task, task.tolerance)

    def run(self, layout: Layout, task: Task, tolerance: float) -> ScaledSolution:
        kernel, program = _kernels.interior, layout.program
        rows, linear, to_scaled = layout.kernel_data()
        state, newton = kernel.workspace(rows, program.n_blocks, len(linear.upper))
        summary, level = state.summary, _first_level(program)

        def solution(converged: bool) -> ScaledSolution:
            alpha = state.vectors[kernel.BEST_PRIMAL, len(linear.rhs) :][: len(linear.upper)]
            y = state.vectors[kernel.BEST_DUAL, layout.places]
            factors = _factors(state.matrices[kernel.BEST_X])
            factors = factors if to_scaled is None else to_scaled @ factors
            return program.solution(factors, alpha, y, converged)

        # The first call of a large program only begins, in case that leaves no time for a step.
        a_call = int(_WORK_A_CALL / layout.work)
        n_steps = min(a_call, task.max_iterations) if a_call and not task.is_over() else 0
        ceiling = self.divergence * level * len(state.spare[0]) * program.n_blocks
        while True:
            started = clock.now()
            outcome = kernel.advance(
                rows, linear, state, newton, level, tolerance, ceiling, n_steps
            )
            took = (clock.now() - started) if n_steps else layout.seconds_a_step / 2
            if summary[kernel.BOUND] > ceiling:
                ceiling = self.divergence * summary[kernel.BOUND]
                if summary[kernel.BOUND] > summary[kernel.COST] and task.is_ray(
                    ray := solution(False)
                ):
                    return ray
            if outcome in (kernel.CONVERGED, kernel.STALLED):
                return solution(summary[kernel.LEAST_ERROR] <= max(tolerance, self.good_enough))
            n_steps = min(a_call + 1, task.max_iterations - int(summary[kernel.N_STEPS]))
            if n_steps <= 0 or task.is_over(took):
                return solution(False)


def cheapest_layout(task: Task) -> Layout:
    return task.once(Layout, lambda: min(_layouts(task.program), key=lambda one: one.work))


def _layouts(program: Program) -> list[Layout]:
    layouts = [Layout(form) for form in (program, on_steering_vectors(program)) if form is not None]
    if program.n_antennas and program.scaled.n_streams > 1:
        layouts.append(Layout(program, by_beam=True))
    return layouts


def _first_level(program: Program) -> float:
    """X starts as this multiple of the identity. Too small a start costs the most steps."""
    if program.linear is not None or np.count_nonzero(program.weights < 0):
        return 4.0
    strengths = np.bincount(program.rows, program.weights, len(program.rhs))
    return 2 * min(float((program.rhs / (strengths + 1e-100)).max(initial=1e-3)), 4.0)


def _factors(matrices: Array) -> Array:
    """With the kernel's own LAPACK, which is still in the cache. It sees the transposes."""
    potrf = lapack.zpotrf if matrices.dtype.kind == "c" else lapack.dpotrf
    factors, failures = zip(*[potrf(matrix.T) for matrix in matrices])
    return clipped_factor(matrices) if any(failures) else np.array([upper.T for upper in factors])
