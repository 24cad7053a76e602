"""What multipliers prove about a formulation.

Where they meet the condition of `_loads`,

    optimum >= min over schedules that meet the priorities of (y - G^T l) . beta + l . d - z . c

If they meet it without the cost, a positive right-hand side proves that nothing is feasible.
"""

import numpy as np

from mbqcqp.certificate._loads import has_diagonal_form, largest_load
from mbqcqp.certificate._multipliers import (
    Multipliers,
    cleaned,
    in_double_precision,
    rule_leeway,
    shapes,
    value,
    well_formed,
)
from mbqcqp.certificate._shared import has_shared_form, shared_load
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import NO_SAMPLES, Samples, lie_in_balls, on_samples, with_all_on

# A repair leaves more margin than a check asks for, so that the check passes on any machine.
REPAIR_MARGIN = 3
# Stored certificates may leave out the rules' tolerance. They pass if it is this small a share.
_NEGLIGIBLE_LEEWAY = 1e-7
# The forms of the condition round differently. A load this near 1 in one may pass in another.
_INCONCLUSIVE = 1e-3
# In the shared form, valid multipliers with a load above the first value are kept as they are.
# Others are shrunk by their excess times each of these factors in turn.
_NEARLY_TIGHT, _SHRINKS = 0.9, (16, 128, 1024)


def covered_problem(formulation: Formulation, samples: Samples) -> Formulation | None:
    """The problem that multipliers speak of, or None if the samples are not allowed.

    Whatever is feasible for the formulation is feasible for it, at no higher cost: its switches are
    gone, and in place of each ball of errors it has some channels in that ball.
    """
    if formulation.decoding is not None:  # Its targets are rates, which `_rates` bounds.
        return None
    if samples.demands.size and not (
        formulation.error_radii is not None and lie_in_balls(formulation, samples)
    ):
        return None
    return with_all_on(on_samples(formulation, samples))


def is_semidefinite(formulation: Formulation, multipliers: Multipliers) -> bool:
    """Whether well-formed multipliers meet the semidefinite condition, in any of its forms."""
    load = np.inf
    if has_shared_form(formulation, multipliers):
        load = shared_load(formulation, multipliers)
    elif has_diagonal_form(formulation, multipliers):
        load = largest_load(formulation, multipliers, diagonal=True)
        if 1 + _INCONCLUSIVE < load < np.inf:
            return False  # The general form would take minutes to say the same.
    return bool(load <= 1 or largest_load(formulation, multipliers) <= 1)


def proves_bound(
    formulation: Formulation, multipliers: Multipliers, bound: float, samples: Samples = NO_SAMPLES
) -> bool:
    problem = covered_problem(formulation, samples)
    if problem is None or not well_formed(problem, multipliers):
        return False
    multipliers = in_double_precision(multipliers)
    if not is_semidefinite(problem, multipliers):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        waived = min(rule_leeway(problem, multipliers), _NEGLIGIBLE_LEEWAY * max(bound, 0))
        return bool(bound <= value(problem, multipliers) + waived < np.inf)


def proves_infeasible(
    formulation: Formulation, multipliers: Multipliers, samples: Samples = NO_SAMPLES
) -> bool:
    problem = covered_problem(formulation, samples)
    if problem is None or not well_formed(problem, multipliers):
        return False
    multipliers = in_double_precision(multipliers)
    with np.errstate(over="ignore", invalid="ignore"):
        positive = 0 < value(problem, multipliers) < np.inf
    return positive and largest_load(problem, multipliers, ray=True) <= 1


def divided(formulation: Formulation, multipliers: Multipliers, load: float) -> Multipliers:
    """All the multipliers over a load, but for those of limits on a power, which only help."""
    if not load > 1e-300:
        return multipliers
    y, z, on_rules, phases = multipliers
    z = np.where(formulation.caps.upper(), z, z / load) if len(z) else z
    return Multipliers(y / load, z, on_rules / load, phases / load)


def _valid_in_shared_form(formulation: Formulation, multipliers: Multipliers) -> Multipliers | None:
    """The multipliers, shrunk a little if need be. None if they are not nearly right."""
    load = shared_load(formulation, multipliers, REPAIR_MARGIN)
    if load <= 1:
        return multipliers if load > _NEARLY_TIGHT else None
    # The interference shrinks along with the signal, so the load falls more slowly than they do.
    for factor in _SHRINKS:
        if not factor * (load - 1) < _INCONCLUSIVE:
            break
        shrunk = divided(formulation, multipliers, 1 + factor * (load - 1))
        if shared_load(formulation, shrunk, REPAIR_MARGIN) <= 1:
            return shrunk
    return None


def made_valid(formulation: Formulation, multipliers: Multipliers) -> Multipliers:
    """Valid multipliers from any, for a problem without channel errors or switches."""
    with np.errstate(over="ignore", invalid="ignore"):
        multipliers = cleaned(formulation, multipliers)
        if has_shared_form(formulation, multipliers) and (
            valid := _valid_in_shared_form(formulation, multipliers)
        ):
            return valid
        diagonal = has_diagonal_form(formulation, multipliers)
        load = largest_load(formulation, multipliers, diagonal=diagonal, margin=REPAIR_MARGIN)
        valid = divided(formulation, multipliers, load)
        return valid._replace(phases=multipliers.phases) if diagonal else valid


def repair(formulation: Formulation, multipliers: Multipliers) -> tuple[Multipliers, float]:
    """As `made_valid`, with the bound that the multipliers then prove."""
    repaired = made_valid(formulation, multipliers)
    with np.errstate(over="ignore", invalid="ignore"):
        bound = value(formulation, repaired, REPAIR_MARGIN)
    if 0 < bound < np.inf:
        return repaired, bound
    return Multipliers(*(np.zeros(shape) for shape in shapes(formulation))), 0.0
