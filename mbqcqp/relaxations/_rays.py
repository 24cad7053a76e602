"""The search for a proof of infeasibility among multipliers that have diverged.

It only proposes. A ray counts once the certificate's own check has passed it.
"""

from collections.abc import Iterator

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp.certificate._bound import REPAIR_MARGIN, divided, proves_infeasible
from mbqcqp.certificate._loads import beam_terms, largest_load, outside_span, ray_metric
from mbqcqp.certificate._multipliers import Multipliers, cleaned, value
from mbqcqp.formulation import Formulation

# Beside multipliers that diverge, those below these shares are taken to be no part of the ray.
_RAY_THRESHOLDS = (1e-6, 1e-3)
# With more antennas, the multipliers of equal amplitudes would make the check too slow.
_MOST_ELEMENTS = 1024


def may_be_infeasible(formulation: Formulation) -> bool:
    """Whether the relaxation can have no solution."""
    interferes = formulation.n_streams > 1 and formulation.decisions.forced.any()
    return bool(len(formulation.caps) or len(formulation.rules) or interferes)


def _within_reach(formulation: Formulation, ray: Multipliers) -> Multipliers:
    """Without the demands that power could serve at no cost to any other constraint."""
    y = ray.demands.copy()
    for slots, terms in beam_terms(formulation, ray):
        factors = formulation.demands[terms.slot % len(formulation.demands)]
        factors = factors[:, terms.antennas]
        y[np.ix_(terms.own & outside_span(factors, ray_metric(terms)[1]), np.array(slots))] = 0
    return ray._replace(demands=y)


def _candidate_rays(formulation: Formulation, multipliers: Multipliers) -> Iterator[Multipliers]:
    y, z, on_rules, phases = multipliers
    caps, upper = formulation.caps, formulation.caps.upper()
    phases = phases if formulation.n_antennas <= _MOST_ELEMENTS else np.zeros(0)
    yield Multipliers(0 * y, z * (np.diff(caps.weights.indptr) == 0), on_rules)
    if z[upper].any():  # a little of every cap keeps their span whole
        z = z.copy()
        z[upper] += 1e-8 * (z @ np.abs(caps.limits)) / (len(caps) * caps.limits[upper])
    reachable = _within_reach(formulation, Multipliers(y, z, on_rules, phases))
    load = largest_load(formulation, reachable, ray=True, margin=REPAIR_MARGIN)
    yield divided(formulation, reachable, load)
    if formulation.n_streams == 1 and upper.all() and not phases.any():
        return
    yield reachable
    spare, spent = value(formulation, reachable), z[upper] @ caps.limits[upper]
    if spare > 0 and spent > 0:  # half of the value buys a margin in the semidefinite condition
        yield reachable._replace(caps=z * (1 + upper * spare / (2 * spent)))
    on_demands = y * abs2(formulation.demands).sum(axis=(2, 3)).T
    on_caps = z * caps.reaches() if len(caps) else z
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
            if value(formulation, ray, REPAIR_MARGIN) > 0 and proves_infeasible(formulation, ray):
                return ray
    return None
