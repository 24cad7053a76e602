"""Newton's method on X = V V^H, for one block with nothing but demands.

The optimal X has a rank of about 0.6 sqrt(M). A few dozen cheap gradient steps on a thin V get
within some percent of it. With the unit demands as the rows of U, Y = U^H diag(y) U and G = U V, a
Newton step on the conditions (I - Y) V = 0 and |G_i|^2 >= b_i is a quadratic program in y >= 0 with
the M by M matrix

    2 Re[(G G^H) * conj(U ((1 + shift) I - Y)^-1 U^H)]

and four to seven steps finish. The factorisation is that of Burer and Monteiro, "A nonlinear
programming algorithm for solving semidefinite programs via low-rank factorization" (2003).
"""

from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._scaled.symmetry import slots_cost_alike
from mbqcqp._support.linalg import fixed_noise
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._methods.covering import feasible_factor
from mbqcqp.relaxations._methods.task import Method, Task
from mbqcqp.relaxations.solution import ScaledSolution

# Floating-point operations between looks at the clock.
_WORK_A_CALL = 4e7


class _ThinSolution(NamedTuple):
    factor: Array  # X = factor @ factor^H
    multipliers: Array
    converged: bool


@attrs.frozen
class ThinFactor(Method):
    """For demands of rank one. With many users it is faster than the interior-point method.

    Its steps stall where the multipliers are not unique, and the next method then takes over.
    """

    max_steps: int = 14
    # Steps mostly stall with more demands than this share of n^2, or twice that if complex.
    crowded: float = 0.35
    # With this many dimensions and entries in the channels, a try pays even then.
    least_dimension: int = 10
    least_entries: int = 1000

    def applies(self, task: Task) -> bool:
        n_demands, rank, n = task.scaled.directions.shape[1:]
        is_crowded = n_demands > self.crowded * n**2 * (1 + task.scaled.is_complex)
        is_small = n < self.least_dimension or n_demands * n < self.least_entries
        if rank > 1 or task.has_many_demands or (is_crowded and is_small):
            return False
        return _is_one_block(task.scaled)

    def solve(self, task: Task, earlier: ScaledSolution | None) -> ScaledSolution | None:
        scaled, decisions = task.scaled, task.scaled.decisions
        # Equal slots share one X, and each of them gives a user the same fraction.
        fractions = decisions.priorities[:, None] / scaled.n_slots
        needs = scaled.needs[:, :1]
        found = self.run(task, (decisions.by_demand(fractions) * needs).ravel())
        if found is None:
            return None
        return ScaledSolution(
            factors=found.factor[None, None],
            fractions=fractions,
            prices=found.multipliers[:, None] * needs,
            cap_multipliers=np.zeros(0),
            rule_multipliers=np.zeros(0),
            phase_multipliers=np.zeros((1, 1, 0)),
            converged=found.converged,
        )

    def run(self, task: Task, needs: Array) -> _ThinSolution | None:
        """``needs`` (M,) is b. It returns None if the steps stall."""
        kernel, directions = _kernels.thin, task.scaled.directions[0, :, 0]
        (m, n), factor = directions.shape, _first_factor(needs, task.scaled)
        real_rows, y = task.scaled.frames.real_directions[0], np.empty(m)
        early, work, inner = kernel.workspace(directions, real_rows, factor.shape[1])
        given = directions, needs, factor, y, early, work, inner, task.tolerance
        # Larger problems have dearer Newton steps to save, and so get more gradient steps.
        gradient_left, left = min(20 + m // 4, 100), min(task.max_iterations, self.max_steps)
        gradient_a_call = 1 + int(_WORK_A_CALL / (real_rows.size * factor.shape[1]))
        a_call = 1 + int(_WORK_A_CALL / (m + 2 * n) ** 3)
        while True:
            is_over, n_gradient = task.is_over(), min(gradient_left, gradient_a_call)
            gradient_left -= n_gradient
            n_steps = 0 if is_over or gradient_left else min(left, a_call)
            outcome = kernel.advance(*given, n_gradient, n_steps)
            left -= n_steps
            if outcome != kernel.RUNNING or is_over or not left:
                break
        is_spent = not left and task.max_iterations > self.max_steps
        if outcome == kernel.STALLED or (outcome == kernel.RUNNING and is_spent):
            return None
        scale = float(work.summary[kernel.SCALE])
        feasible = factor * scale**0.5 if scale else _patched(factor, directions, needs)
        return None if feasible is None else _ThinSolution(feasible, y, outcome == kernel.CONVERGED)


def _patched(factor: Array, directions: Array, needs: Array) -> Array | None:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return feasible_factor(factor, directions, needs)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def _is_one_block(scaled: Scaled) -> bool:
    """Whether equal slots have one free beam each, and every user asks for some of them."""
    has_more = len(scaled.caps) or len(scaled.rules) or scaled.formulation.phase_only
    return (
        scaled.n_streams == 1
        and not has_more
        and not scaled.decisions.n_optional
        and slots_cost_alike(scaled)
    )


def _first_factor(needs: Array, scaled: Scaled) -> Array:
    """A fixed start, which keeps the bound a function of the problem alone."""
    rank = min(scaled.dimension, 3 + int(len(needs) ** 0.5 * (0.65 if scaled.is_complex else 0.9)))
    noise = fixed_noise((rank, scaled.dimension), scaled.is_complex)
    return np.multiply(noise.T, (float(needs.sum()) / (len(needs) * rank)) ** 0.5, order="C")
