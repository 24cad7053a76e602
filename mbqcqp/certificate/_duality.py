"""What multipliers prove about a formulation.

Where they meet the condition of `_loads`,

    optimum >= min over schedules that meet the priorities of (y - G^T l) . beta + l . d - z . c

If they meet it without the cost, a positive right-hand side proves that nothing is feasible.
"""

from collections.abc import Iterator

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp.certificate._loads import beam_terms, largest_load, outside_span, ray_metric
from mbqcqp.certificate._multipliers import (
    Multipliers,
    cleaned,
    in_double_precision,
    rule_leeway,
    shapes,
    value,
    well_formed,
)
from mbqcqp.formulation import Formulation

# A repair leaves more margin than a check asks for, so that the check passes on any machine.
_REPAIR_MARGIN = 3
# Stored certificates may leave out the rules' tolerance. They pass if it is this small a share.
_NEGLIGIBLE_LEEWAY = 1e-7
# Beside multipliers that diverge, those below these shares are taken to be no part of the ray.
_RAY_THRESHOLDS = (1e-6, 1e-3)


def proves_bound(formulation: Formulation, multipliers: Multipliers, bound: float) -> bool:
    if not well_formed(formulation, multipliers):
        return False
    multipliers = in_double_precision(multipliers)
    if not largest_load(formulation, multipliers) <= 1:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        waived = min(rule_leeway(formulation, multipliers), _NEGLIGIBLE_LEEWAY * max(bound, 0))
        return bool(bound <= value(formulation, multipliers) + waived < np.inf)


def proves_infeasible(formulation: Formulation, multipliers: Multipliers) -> bool:
    if not well_formed(formulation, multipliers):
        return False
    multipliers = in_double_precision(multipliers)
    with np.errstate(over="ignore", invalid="ignore"):
        positive = 0 < value(formulation, multipliers) < np.inf
    return positive and largest_load(formulation, multipliers, ray=True) <= 1


def _rescaled(formulation: Formulation, multipliers: Multipliers, ray: bool) -> Multipliers:
    """Everything but the limits on a power is scaled together, until the load is 1."""
    load = largest_load(formulation, multipliers, ray=ray, margin=_REPAIR_MARGIN)
    if not load > 1e-300:
        return multipliers
    y, z, on_rules, phases = multipliers
    z = np.where(formulation.caps.upper(), z, z / load) if len(z) else z
    return Multipliers(y / load, z, on_rules / load, phases / load)


def made_valid(formulation: Formulation, multipliers: Multipliers) -> Multipliers:
    with np.errstate(over="ignore", invalid="ignore"):
        return _rescaled(formulation, cleaned(formulation, multipliers), ray=False)


def repair(formulation: Formulation, multipliers: Multipliers) -> tuple[Multipliers, float]:
    """Valid multipliers from any, with the bound that they prove."""
    repaired = made_valid(formulation, multipliers)
    with np.errstate(over="ignore", invalid="ignore"):
        bound = value(formulation, repaired, _REPAIR_MARGIN)
    if 0 < bound < np.inf:
        return repaired, bound
    return Multipliers(*(np.zeros(shape) for shape in shapes(formulation))), 0.0


def may_be_infeasible(formulation: Formulation) -> bool:
    """Whether the relaxation can have no solution."""
    interferes = formulation.n_streams > 1 and formulation.decisions.forced.any()
    return bool(len(formulation.caps) or len(formulation.rules) or interferes)


def _within_reach(formulation: Formulation, ray: Multipliers) -> Multipliers:
    """Without the demands that power could serve at no cost to any other constraint."""
    y = ray.demands.copy()
    for slots, terms in beam_terms(formulation, ray):
        factors = formulation.demands[terms.slot % len(formulation.demands)]
        y[np.ix_(terms.own & outside_span(factors, ray_metric(terms)[1]), slots)] = 0
    return ray._replace(demands=y)


def _candidate_rays(formulation: Formulation, multipliers: Multipliers) -> Iterator[Multipliers]:
    y, z, on_rules, phases = multipliers
    caps, upper = formulation.caps, formulation.caps.upper()
    yield Multipliers(0 * y, z * (np.diff(caps.weights.indptr) == 0), on_rules)
    if z[upper].any():  # a little of every cap keeps their span whole
        z = z.copy()
        z[upper] += 1e-8 * (z @ np.abs(caps.limits)) / (len(caps) * caps.limits[upper])
    reachable = _within_reach(formulation, Multipliers(y, z, on_rules, phases))
    yield _rescaled(formulation, reachable, ray=True)
    if formulation.n_streams == 1 and upper.all() and not phases.any():
        return
    yield reachable
    spare, spent = value(formulation, reachable), z[upper] @ caps.limits[upper]
    if spare > 0 and spent > 0:  # half of the value buys a margin in the semidefinite condition
        yield reachable._replace(caps=z * (1 + upper * spare / (2 * spent)))
    on_demands = y * abs2(formulation.demands).sum(axis=(2, 3)).T
    strengths = np.tile(abs2(caps.vectors).sum(axis=1), formulation.n_slots)
    on_caps = z * (abs(caps.weights) @ strengths) if len(caps) else z
    largest = max(on_demands.max(), on_caps.max(initial=0))
    for share in _RAY_THRESHOLDS:
        kept = (y * (on_demands > share * largest), z * (on_caps > share * largest))
        yield Multipliers(*kept, on_rules, phases)
        yield Multipliers(*kept, 0 * on_rules)


def find_ray(formulation: Formulation, multipliers: Multipliers) -> Multipliers | None:
    """A proof of infeasibility from multipliers that have diverged, if they hold one."""
    if not may_be_infeasible(formulation):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        for ray in _candidate_rays(formulation, cleaned(formulation, multipliers)):
            if value(formulation, ray, _REPAIR_MARGIN) > 0 and proves_infeasible(formulation, ray):
                return ray
    return None
