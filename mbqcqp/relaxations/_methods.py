"""Which method solves a relaxation."""

import functools

import attrs
import numpy as np

from mbqcqp._support.limits import MAX_WORKSPACE_BYTES
from mbqcqp.certificate._duality import find_ray, may_be_infeasible, repair
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.formulation._scaled import Scaled
from mbqcqp.relaxations._first_order import FirstOrder
from mbqcqp.relaxations._full_rank import solve_full_rank
from mbqcqp.relaxations._interior import InteriorPoint
from mbqcqp.relaxations._low_rank import solve_low_rank
from mbqcqp.relaxations._pace import Pace
from mbqcqp.relaxations._program import Program
from mbqcqp.relaxations._symmetry import best_slot
from mbqcqp.relaxations._toeplitz import on_steering_vectors
from mbqcqp.relaxations._working_set import solve_on_working_set
from mbqcqp.relaxations.solution import ScaledSolution

_FINE_TOLERANCE, _COARSE_TOLERANCE = 1e-7, 1e-3
# Above this many demands the Newton matrix costs more than a first-order method.
_MANY_DEMANDS = 500
# Below this dimension, or this many entries in the channels, Newton's method on a thin factor pays
# only for demands of rank one. It then often stalls if there are more than this share of n^2,
# or twice that in the complex field.
_LEAST_DIMENSION, _LEAST_ENTRIES, _CROWDED = 10, 1000, 0.35
# From this rank on, demands are cheaper as matrices than as factors.
_HIGH_RANK = 4
# The interior-point method has a useful bound after about this many steps.
_USEFUL_STEPS = 8
# With so few entries in all blocks, sifting out the binding demands beats the first-order method.
_FEW_ENTRIES = 200
# With so few binding demands, all the digits cost little more than the first three.
_FEW_BINDING = 180


def solve_scaled(scaled: Scaled, tolerance: float | None, pace: Pace) -> ScaledSolution:
    if (slot := best_slot(scaled)) is not None:
        return _in_best_slot(scaled, slot, tolerance, pace)
    program, is_large = Program(scaled), len(scaled.needs) > _MANY_DEMANDS
    may_refine = tolerance is None and pace.control.time_left() == np.inf
    tolerance = tolerance or (_COARSE_TOLERANCE if is_large else _FINE_TOLERANCE)
    if not len(program.rhs):
        none = np.zeros((program.n_blocks, scaled.dimension, 1), scaled.directions.dtype)
        return program.solution(none, 0 * program.fractions.upper, np.zeros(0), True)
    # Toeplitz demands leave X of high rank.
    steered = on_steering_vectors(program)
    if not (is_large or steered) and (found := _by_low_rank(program, tolerance, pace)) is not None:
        return found

    forms = filter(None, (program, steered))
    interior, rough = min(map(InteriorPoint, forms), key=lambda method: method.work), None
    is_ray = None
    if not scaled.has_peak and may_be_infeasible(scaled.formulation):
        is_ray = functools.partial(_is_ray, scaled)
    fits, can_sift = interior.n_bytes <= MAX_WORKSPACE_BYTES, is_large and program.linear is None
    hurried = pace.control.time_left() < _USEFUL_STEPS * interior.seconds_a_step
    # No more demands bind than X has entries.
    is_narrow = can_sift and program.n_blocks * scaled.dimension**2 <= _FEW_ENTRIES
    is_coarse = tolerance >= _COARSE_TOLERANCE / 10
    if not is_narrow and (hurried or not fits or can_sift or (is_large and is_coarse)):
        rough = FirstOrder(program).solve(tolerance if is_coarse else _COARSE_TOLERANCE, pace)
        if rough.converged and is_coarse:
            if may_refine and can_sift and np.count_nonzero(rough.prices) <= _FEW_BINDING:
                finer = solve_on_working_set(interior.program, rough, _FINE_TOLERANCE, pace, is_ray)
                return finer if finer is not None and finer.converged else rough
            return rough
        rough = attrs.evolve(rough, converged=False)
        if pace.is_over(0 if can_sift else 2 * _USEFUL_STEPS * interior.seconds_a_step):
            return rough
    found = None
    if can_sift:
        fine = min(tolerance, _FINE_TOLERANCE) if is_narrow else tolerance
        found = solve_on_working_set(interior.program, rough, fine, pace, is_ray)
    elif fits:
        found = interior.solve(tolerance, pace, is_ray)
    if found is not None and (rough is None or found.converged or _is_ray(scaled, found)):
        return found
    return max(filter(None, (found, rough)), key=lambda one: _bound(scaled, one))


def _in_best_slot(scaled: Scaled, slot: int, tolerance: float | None, pace: Pace) -> ScaledSolution:
    """Solve as if all slots were as good, and then gather their power in that one."""
    n_slots = scaled.n_slots
    even = attrs.evolve(scaled, needs=scaled.needs[:, [slot] * n_slots])
    found, is_used = solve_scaled(even, tolerance, pace), np.arange(n_slots) == slot
    return attrs.evolve(
        found,
        factors=found.factors * (np.sqrt(n_slots) * is_used)[:, None, None, None],
        fractions=np.ones_like(found.fractions) * is_used,
        prices=found.prices.repeat(n_slots, axis=1),
        phase_multipliers=found.phase_multipliers.repeat(n_slots, axis=0),
    )


def _by_low_rank(program: Program, tolerance: float, pace: Pace) -> ScaledSolution | None:
    directions, solve = program.scaled.directions[0], solve_full_rank
    n_demands, rank, n = directions.shape
    is_small = n < _LEAST_DIMENSION or n_demands * n < _LEAST_ENTRIES
    is_crowded = n_demands > _CROWDED * n**2 * (1 + program.scaled.is_complex)
    if not program.is_covering or (is_small and (rank > 1 or is_crowded)):
        return None
    if rank == 1:
        directions, solve = directions[:, 0], solve_low_rank
    elif rank < max(_HIGH_RANK, n / 10) or 40 * n_demands * n**2 > MAX_WORKSPACE_BYTES:
        return None
    needs = program.rhs / program.weights
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            found = solve(directions, needs, tolerance, pace.max_iterations, pace.is_over)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None
    if found is None:
        return None
    y = found.multipliers / program.weights
    return program.solution(found.factor[None], np.zeros(0), y, found.converged)


def _is_ray(scaled: Scaled, found: ScaledSolution) -> bool:
    if scaled.has_peak:
        return False
    return find_ray(scaled.formulation, multipliers_of(found.unscaled(scaled))) is not None


def _bound(scaled: Scaled, found: ScaledSolution) -> float:
    if scaled.has_peak:
        return 0.0
    return repair(scaled.formulation, multipliers_of(found.unscaled(scaled)))[1]
