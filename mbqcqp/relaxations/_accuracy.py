"""How far a proved bound can lie below the value of the relaxation."""

import numpy as np

from mbqcqp._support.linalg import abs2, stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation

# A demand that is missed by less than this share is met, but for rounding.
_ROUNDING = 1e-12


def _gains(formulation: Formulation, factors: Array) -> Array:
    """The fraction, (D, 1 or Q), up to which each demand is met."""
    (n_slots, n_streams, n, rank), decisions = factors.shape, formulation.decisions
    columns = factors.swapaxes(2, 3).reshape(n_slots, -1, n).conj()
    if n_slots < len(formulation.demands):
        columns = columns.repeat(formulation.n_slots, axis=0)
    powers = stream_powers(formulation.demands.swapaxes(2, 3), columns)
    if n_streams == 1:
        return powers.sum(axis=2)
    by_stream = powers.reshape(*powers.shape[:2], n_streams, rank).sum(axis=3)
    signals, leaks = formulation.stream_layout.split(by_stream)
    return signals / (1 + leaks * decisions.by_demand(decisions.forced))


def accuracy_of(formulation: Formulation, factors: Array, fractions: Array, bound: float) -> float:
    """The relative gap between the relaxed point and the bound, plus the point's infeasibility."""
    caps, rules, decisions = formulation.caps, formulation.rules, formulation.decisions
    priorities = formulation.priorities
    if not (decisions.top_priority or (rules.bounds > 0).any() or (caps.limits < 0).any()):
        return 0.0  # Nothing is asked for, so zero is the exact value.
    factors = factors if factors.ndim == 4 else factors[:, None]
    distinct = factors[:1] if factors.strides[0] == 0 else factors
    weights = formulation.costs
    if weights.ndim == 1:
        powers = [np.vdot(one, one).real for one in distinct]
        cost = float(weights.dot(powers * (len(factors) // len(distinct))))
    else:
        cost = np.vdot(factors, weights[:, None] @ factors).real
        weights = np.abs(weights).sum(axis=2).max(axis=1)
    met = np.minimum(np.maximum(fractions, 0.0), 1.0).take(decisions.owners, 0)
    missing = met - _gains(formulation, distinct)
    if not missing.max() <= _ROUNDING:
        # A beam along each short user's own channel would mend the point, at about this cost.
        missing, strengths = np.maximum(missing, 0), abs2(formulation.demands).sum(axis=(2, 3)).T
        cheap = missing * weights < 1e-6 * cost * strengths
        cost += (missing * weights / np.where(cheap, strengths, np.inf)).sum()
        met = met - missing * ~cheap
    served = decisions.worst_by_user(met)
    shortfalls = [(priorities - served.sum(axis=1)) / np.maximum(priorities, 1)]
    if len(caps):
        received = caps.received(distinct.swapaxes(2, 3)).sum(axis=2)
        left, right = caps.sides(np.broadcast_to(received, (len(factors), *received.shape[1:])))
        # A constraint whose two sides both vanish is measured against the whole power instead.
        floor = (caps.limits == 0) * caps.reaches() * 1e-3 * cost / weights.max()
        shortfalls.append((left - right) / (right + floor + 1e-300))
    if len(rules):
        size = np.maximum(rules.sizes(), np.abs(rules.bounds))
        shortfalls.append((rules.bounds - rules.matrix @ served.ravel()) / size)
    if formulation.phase_only:
        by_antenna = abs2(distinct).sum(axis=3)
        used = True if formulation.stream_antennas is None else formulation.stream_antennas
        shortfalls.append(
            ((by_antenna.max(axis=2, keepdims=True) - by_antenna) * used).ravel()
            / (by_antenna.max() + 1e-300)
        )
    gap = 1 - bound / cost if cost > bound else 0.0
    return float(gap + np.concatenate(shortfalls).max(initial=0))
