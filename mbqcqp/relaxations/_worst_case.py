"""The relaxation under channel errors for streams on a given schedule, by one descent.

Under interference, cutting planes take dozens of rounds on ever more samples. Here thin factors of
the X hold the worst case directly, and the errors at which they end are the samples of the proof.
"""

import functools
import math

import attrs
import numpy as np

from mbqcqp._scaled.robust.descent import RobustDescent, can_descend
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import Samples
from mbqcqp.relaxations._sampling import relaxed_on
from mbqcqp.relaxations.relaxation import Relaxation, proved, relax_and_prove
from mbqcqp.relaxations.solution import RelaxedSolution

# The default tolerance, and the least that the rounds reach.
_TOLERANCE, _FINEST, _MAX_ROUNDS = 2e-4, 1e-6, 60
# Errors raise the rank of an X, so each column starts with at least this share of the first.
_LEAST_COLUMN = 0.1


def suits_descent(formulation: Formulation) -> bool:
    decisions = formulation.decisions
    has_schedule = not (decisions.has_choice or len(formulation.rules))
    has_streams = formulation.n_streams > 1 and bool(decisions.forced.any(axis=1).all())
    return has_schedule and has_streams and can_descend(formulation)


def _first_factors(formulation: Formulation, factors: Array) -> Array:
    """The leading columns: one more than the root of the largest group's size, or all of them."""
    largest = np.bincount(formulation.stream_layout.of_demands).max() * formulation.demands.shape[3]
    rank = min(largest, 1 + math.ceil(largest**0.5))
    vectors, lengths, _ = np.linalg.svd(factors, full_matrices=False)
    lengths = np.maximum(lengths, _LEAST_COLUMN * lengths[..., :1])
    return (vectors * lengths[..., None, :])[..., :rank]


def relax_by_descent(
    relaxation: Relaxation, formulation: Formulation, control: Control, tolerance: float | None
) -> RelaxedSolution:
    """It starts from the given relaxation's solution for the weakest channels."""
    relax = functools.partial(relax_and_prove, relaxation, control=control)
    start = attrs.evolve(
        relaxed_on(relax, formulation, Samples.weakest(formulation)), converged=False
    )
    if control.out_of_time():
        return start
    served = formulation.decisions.by_demand(formulation.decisions.forced)
    factors = _first_factors(formulation, start.factors)
    descent = RobustDescent(formulation, served, factors, max(tolerance or _TOLERANCE, _FINEST))
    descent.guess_multipliers(start.multipliers, start.cap_multipliers)

    def checked() -> RelaxedSolution:
        samples, multipliers, on_caps = descent.dual()
        found = RelaxedSolution(
            factors=descent.all_factors(),
            fractions=start.fractions,
            multipliers=multipliers,
            cap_multipliers=on_caps,
            converged=descent.has_converged,
        )
        return relaxed_on(lambda problem: proved(problem, found, control), formulation, samples)

    for _ in range(_MAX_ROUNDS):
        descent.round(control.time_left())
        control.report()
        if descent.has_converged or control.out_of_time():
            break
        if descent.is_hopeless:
            checked()  # It raises InfeasibleError once the multipliers are a ray.
    found = checked()
    return found if found.converged or found.lower_bound > start.lower_bound else start
