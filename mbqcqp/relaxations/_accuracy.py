"""How far a proved bound can lie below the value of the relaxation."""

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation.formulation import demand_streams

_HIGH_RANK = 8


def _gains(formulation: Formulation, factors: Array) -> Array:
    """The fraction, (D, 1 or Q), up to which each demand is met."""
    n_slices, n_demands, n_antennas, rank = formulation.demands.shape
    rows, columns = formulation.demands.swapaxes(2, 3)[:, None], factors.conj()
    if rank < _HIGH_RANK:
        parts = rows.reshape(n_slices, 1, n_demands * rank, n_antennas) @ columns
    else:  # stacking the rows would cost more than the products
        parts = rows @ columns[:, :, None]
    parts = parts.view(float).reshape(*parts.shape[:2], n_demands, -1)
    powers = np.square(parts, out=parts).sum(axis=3).T
    if formulation.n_streams == 1:
        return powers[:, 0]
    (streams, weights), decisions = demand_streams(formulation), formulation.decisions
    signals = powers[np.arange(n_demands), streams]
    leaks = weights[:, None] * (powers.sum(axis=1) - signals)
    return signals / (1 + leaks * decisions.by_demand(decisions.forced))


def accuracy_of(formulation: Formulation, factors: Array, fractions: Array, bound: float) -> float:
    """The relative gap between the relaxed point and the bound, plus the point's infeasibility."""
    caps, rules, decisions = formulation.caps, formulation.rules, formulation.decisions
    priorities = formulation.priorities
    if not (np.count_nonzero(priorities) or (rules.bounds > 0).any() or (caps.limits < 0).any()):
        return 0.0  # nothing is asked for, so zero is the exact value
    factors = factors if factors.ndim == 4 else factors[:, None]
    distinct = factors[:1] if factors.strides[0] == 0 else factors
    weights = formulation.costs
    if weights.ndim == 1:
        powers = [np.vdot(one, one).real for one in distinct]
        cost = weights @ (powers * (len(factors) // len(distinct)))
    else:
        cost = np.vdot(factors, weights[:, None] @ factors).real
        weights = np.abs(weights).sum(axis=2).max(axis=1)
    met = np.minimum(np.maximum(fractions, 0), 1)[decisions.owners]
    missing = np.maximum(met - _gains(formulation, distinct), 0)
    if np.count_nonzero(missing):
        # A beam along each short user's own channel would mend the point, at about this cost.
        strengths = abs2(formulation.demands).sum(axis=(2, 3)).T
        cheap = missing * weights < 1e-6 * cost * strengths
        cost += (missing * weights / np.where(cheap, strengths, np.inf)).sum()
        met = met - missing * ~cheap
    served = decisions.worst_by_user(met)
    shortfalls = [(priorities - served.sum(axis=1)) / np.maximum(priorities, 1)]
    if len(caps):
        received = abs2(caps.vectors.conj() @ distinct).sum(axis=(1, 3))
        left, right = caps.sides(
            np.broadcast_to(received, (formulation.n_slots, received.shape[1]))
        )
        # A constraint whose two sides both vanish is measured against the whole power instead.
        reach = abs(caps.weights) @ np.tile(abs2(caps.vectors).sum(axis=1), formulation.n_slots)
        floor = (caps.limits == 0) * reach * 1e-3 * cost / weights.max()
        shortfalls.append((left - right) / (right + floor + 1e-300))
    if len(rules):
        size = np.maximum(rules.sizes(), np.abs(rules.bounds))
        shortfalls.append((rules.bounds - rules.matrix @ served.ravel()) / size)
    if formulation.phase_only:
        by_antenna = abs2(distinct).sum(axis=3)
        shortfalls.append(np.ptp(by_antenna, axis=2).ravel() / (by_antenna.max() + 1e-300))
    gap = 1 - bound / cost if cost > bound else 0.0
    return float(gap + np.concatenate(shortfalls).max(initial=0))
