"""The certificate of a bound on the rates, and of one on the power that given rates need."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Array, frozen_copy
from mbqcqp.certificate._rates.capacity import Tangent, tangent
from mbqcqp.certificate._rates.mix import COST, FIRST_CAP, RADIATED, Mix, is_mix
from mbqcqp.certificate._rates.receivers import apart, are_listeners, listening
from mbqcqp.certificate.certificate import Certificate
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.formulation._rates import BITS, count_groups, demand_groups, demand_targets
from mbqcqp.problems.problem import Problem, formulation_of

# Beams may use the tolerance of every limit, and this covers the rounding of a few sums too.
_SLACK = 1 + 2 * FEASIBILITY_TOLERANCE


class Plane(NamedTuple):
    """``weights @ rates <= constant + per_cost * cost + per_power * radiated power``"""

    constant: float
    per_cost: float
    per_power: float

    def within(self, budget: float) -> float:
        """The largest weighted sum of the rates at a cost within the budget."""
        return math.inf if self.per_power else self.constant + self.per_cost * budget


NO_PLANE = Plane(math.inf, 0.0, 0.0)


def plane_of(formulation: Formulation, multipliers: Array, touching: Tangent) -> Plane:
    scale = _SLACK * BITS / formulation.n_slots
    prices = scale * touching.slope * multipliers
    constant = scale * touching.base + prices[FIRST_CAP:] @ formulation.caps.limits
    return Plane(float(constant), float(prices[COST]), float(prices[RADIATED]))


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RateCertificate:
    """The proof of a plane above a weighted sum of the groups' rates."""

    weights: Array = attrs.field(converter=frozen_copy)  # (groups,)
    multipliers: Array = attrs.field(converter=frozen_copy)  # of the mix
    # (D, Q): true for the listeners, or else each member's share in its group's mean
    members: Array = attrs.field(converter=frozen_copy)
    uplink: Array = attrs.field(converter=frozen_copy)  # (S, K, R, R), for those receivers
    is_capacity: bool

    def plane(self, formulation: Formulation) -> Plane:
        """What it proves about this problem, which may be nothing."""
        weights, members = self.weights, self.members
        if not (
            weights.shape == (count_groups(formulation),)
            and members.shape == (formulation.demands.shape[1], formulation.n_slots)
            and all(((part >= 0) & (part < np.inf)).all() for part in (weights, members))
            and is_mix(formulation, self.multipliers)
            and (not self.is_capacity or are_listeners(formulation, members != 0))
        ):
            return NO_PLANE
        try:
            with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
                mix = Mix(formulation, self.multipliers)
                if self.is_capacity:
                    receivers = listening(formulation, mix, members != 0)
                else:
                    receivers = apart(formulation, mix, members)
                if self.uplink.shape != (*receivers.rows.shape[:3], receivers.rows.shape[2]):
                    return NO_PLANE
                touching = tangent(receivers.rows, receivers.weights(weights), self.uplink)
                plane = plane_of(formulation, self.multipliers, touching)
        except np.linalg.LinAlgError:
            return NO_PLANE
        return plane if math.isfinite(sum(plane)) else NO_PLANE

    def __repr__(self) -> str:
        return f"RateCertificate({'capacity' if self.is_capacity else 'no interference'})"


def least_rates(formulation: Formulation) -> Array:
    """A rate that each group has in any schedule, if its scheduled users meet their targets."""
    groups, decisions = demand_groups(formulation), formulation.decisions
    least, n_slots = np.full(formulation.n_streams, np.inf), np.zeros(formulation.n_streams)
    np.minimum.at(least, groups, BITS * np.log1p(demand_targets(formulation)))
    np.maximum.at(n_slots, groups, decisions.by_demand(decisions.priorities))
    rates = np.where(n_slots > 0, least, 0) * n_slots / formulation.n_slots
    return rates[: count_groups(formulation)] / _SLACK


def least_cost(formulation: Formulation, weights: Array, plane: Plane) -> float:
    """The cost at which the plane reaches the rates that the targets ask for."""
    if plane.per_power or not plane.per_cost:
        return 0.0
    return max(float(weights @ least_rates(formulation) - plane.constant) / plane.per_cost, 0.0)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class CapacityCertificate(Certificate):
    """A lower bound on the power where targets are rates. The usual multipliers are all zero."""

    rate_certificate: RateCertificate

    def verify(self, problem: Problem | Formulation) -> bool:
        """Whether no scheme carries the rates of the targets at less than ``lower_bound``."""
        formulation, proof = formulation_of(problem), self.rate_certificate
        plane = proof.plane(formulation)
        proved = 0.0 if plane is NO_PLANE else least_cost(formulation, proof.weights, plane)
        return self.lower_bound <= proved * (1 + 1e-12)
