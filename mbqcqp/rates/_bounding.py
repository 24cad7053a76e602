"""The search for a tight certificate. Any that it ends with is valid.

The uplink's powers are found for a given mix of the limits and given weights. Then each multiplier
moves by what the uplink's answer uses of its limit, and the weights by the rates that it gives.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.capacity import Tangent, tangent
from mbqcqp.certificate._rates.certificate import RateCertificate, plane_of
from mbqcqp.certificate._rates.mix import COST, FIRST_CAP, RADIATED, Mix, least_counted
from mbqcqp.certificate._rates.receivers import (
    Receivers,
    apart,
    candidates,
    hear_everything,
    listening,
    own_rows,
    weakest,
)
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import beam_cost
from mbqcqp.formulation._rates import BITS, count_groups, demand_groups
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.rates._best import Found
from mbqcqp.rates._dual import has_dual
from mbqcqp.rates._goal import RateGoal, mean_power
from mbqcqp.rates._precoders import turned_covariances
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove

# The uplink's powers are found to this share of the bound, in calls of so many steps.
_TOLERANCE, _STEPS_A_CALL, _MAX_CALLS = 3e-4, 25, 12
# The mix and the weights get at most so many turns, and end once so many have gained little.
_MAX_TURNS, _WINDOW = 60, 6
# A multiplier that the search left at 0 starts at this share of all, from where it can grow.
_LEAST_SHARE = 1e-4
# The capacity is left out where its matrices would have more entries than this.
_MOST_ENTRIES = 2**23


class Proved(NamedTuple):
    bound: float
    point: Array  # where the plane touches the utility
    certificate: RateCertificate


def prove(
    formulation: Formulation, goal: RateGoal, budget: float, found: Found, control: Control
) -> Proved:
    """The lesser of the bounds that apply."""
    rates = found.judged.rates
    point = goal._first_point(rates, found.slopes)
    multipliers, best = _first_mix(formulation, goal, budget, found), None
    for is_capacity, members in _ways(formulation, Mix(formulation, multipliers), control):
        prover = _Prover(formulation, goal, budget, is_capacity, members, control)
        proved = prover.run(multipliers, point, found.judged.value)
        best = proved if best is None or proved.bound < best.bound else best
        if not is_capacity or (best.bound < math.inf and _is_always_tighter(formulation)):
            break
    assert best is not None
    return best


def _first_mix(formulation: Formulation, goal: RateGoal, budget: float, found: Found) -> Array:
    """The search's own prices, or else those at which all limits are worth the same."""
    caps, multipliers = formulation.caps, np.zeros(FIRST_CAP + len(formulation.caps))
    limits = np.append(budget, np.where(caps.upper(), caps.limits, np.inf))
    is_limit = limits < np.inf
    worths = (
        is_limit * 1.0 if found.prices is None else found.prices * np.where(is_limit, limits, 0)
    )
    total = worths.sum()
    if goal._prices_power:
        power = float(mean_power(found.beams))
        price, factor = goal._first_prices(formulation, found.judged.value, power)
        multipliers[RADIATED if is_limit[0] else COST] = price
        total = price * beam_cost(formulation, found.beams)
        worths = worths * (0 if found.prices is None else factor)
    multipliers[COST:] += np.maximum(worths, _LEAST_SHARE * (total or 1) / len(limits)) / limits
    return multipliers


def _is_always_tighter(formulation: Formulation) -> bool:
    """Whether the capacity is, as for users with one antenna, one group each and no cells."""
    n_demands, rank = formulation.demands.shape[1], formulation.demands.shape[3]
    is_whole = rank == 1 or formulation.n_streams >= n_demands * min(rank, formulation.n_antennas)
    return (
        formulation.stream_antennas is None and n_demands == count_groups(formulation) and is_whole
    )


def _ways(formulation: Formulation, mix: Mix, control: Control) -> Iterator[tuple[bool, Array]]:
    """Whether to take the capacity, with the members that stand for the groups."""
    decisions = formulation.decisions
    listeners, is_physical = decisions.by_demand(decisions.reachable), hear_everything(formulation)
    if not has_dual(formulation):
        strengths = abs2(own_rows(formulation, mix)).sum(axis=(2, 3)).T
        listeners = weakest(formulation, np.where(is_physical[:, None], strengths, np.inf))
    n_rows = listeners.sum(axis=0).max() * formulation.demands.shape[3]
    fits = formulation.n_slots * n_rows * max(n_rows, formulation.n_antennas) <= _MOST_ENTRIES
    # A link's streams are orthogonal, so the other bound is as tight, and loses less to rounding.
    is_link = len(listeners) == 1 and formulation.decoding == MULTI_STREAM
    if fits and not is_link and is_physical[listeners.any(axis=1)].all():
        yield True, listeners
    yield False, _member_shares(formulation, mix, control)


def _member_shares(formulation: Formulation, mix: Mix, control: Control) -> Array:
    """The multipliers of each group's own multicast relaxation give its least mean SNR."""
    rows, groups, decisions = (
        own_rows(formulation, mix),
        demand_groups(formulation),
        formulation.decisions,
    )
    sure = candidates(formulation)[0] & decisions.by_demand(decisions.forced)
    shares, known = np.zeros(sure.shape), dict[bytes, Array]()
    for slot in range(formulation.n_slots):
        for group in np.flatnonzero(np.bincount(groups[sure[:, slot]]) > 1):
            members = sure[:, slot] & (groups == group)
            own = rows[slot, members]
            if (key := own.tobytes()) not in known and not control.out_of_time():
                alone = Formulation(demands=adjoint(own / np.abs(own).max())[None])
                known[key] = relax_and_prove(
                    StructuredRelaxation(), alone, control.for_part(0.3)
                ).multipliers[:, 0]
            shares[members, slot] = known.get(key, 0.0)
    return shares


class _Steps:
    """Steps on logarithms, which grow while they go one way and shrink when they turn."""

    def __init__(self, size: int) -> None:
        self.gains, self.last = np.full(size, 0.5), np.zeros(size)

    def factors(self, ratios: Array) -> Array:
        pulls = np.log(np.clip(np.nan_to_num(ratios, nan=1.0), 0.05, 20))
        agreement = pulls * self.last
        self.gains *= np.where(agreement > 0, 1.4, np.where(agreement < 0, 0.5, 1))
        self.gains, self.last = np.minimum(self.gains, 1.5 / np.maximum(np.abs(pulls), 1e-3)), pulls
        return np.exp(self.gains * pulls)


class _Prover:
    def __init__(
        self,
        formulation: Formulation,
        goal: RateGoal,
        budget: float,
        is_capacity: bool,
        members: Array,
        control: Control,
    ) -> None:
        self.formulation, self.goal, self.budget, self.control = formulation, goal, budget, control
        self.is_capacity, self.members = is_capacity, members
        self.limits = np.append([0, budget if budget < math.inf else 0], formulation.caps.limits)
        # Each receiver's uplink covariance, as its eigenvectors and their powers.
        self.bases: Array = np.zeros(0)
        self.powers: Array = np.zeros(0)

    def run(self, multipliers: Array, point: Array, value: float) -> Proved:
        """``value`` is that of the best beams, below which no bound can go."""
        formulation, goal, history = self.formulation, self.goal, list[Proved]()
        on_mix, on_point = _Steps(len(multipliers)), _Steps(len(point))
        is_fixed = goal._is_linear and not (goal._prices_power or formulation.caps.upper().any())
        touching: Tangent | None = None
        for turn in range(_MAX_TURNS):
            mix, weights = Mix(formulation, multipliers), goal._tangent(point)[1]
            receivers = (listening if self.is_capacity else apart)(formulation, mix, self.members)
            total, by_receiver = float(multipliers @ self.limits), receivers.weights(weights)
            if touching is not None:
                self._turn_bases(receivers.rows, by_receiver, touching, total)
            uplink, touching = self._fit(receivers, weights, total)
            plane = plane_of(formulation, multipliers, touching)
            bound = goal._limit(formulation, point, plane, self.budget)
            certificate = RateCertificate(
                weights=weights,
                multipliers=multipliers,
                members=self.members,
                uplink=uplink,
                is_capacity=self.is_capacity,
            )
            is_better = not history or bound < history[-1].bound
            history.append(
                Proved(bound if bound == bound else math.inf, point, certificate)
                if is_better
                else history[-1]
            )
            gap, earlier = history[-1].bound - value, history[max(turn - _WINDOW, 0)].bound
            is_slow = turn >= _WINDOW and not earlier - history[-1].bound > 2e-3 * gap
            is_final = is_fixed and self._is_reached(by_receiver, touching)
            if is_slow or is_final or gap < 1e-7 * abs(value) or self.control.out_of_time():
                break
            if not is_fixed:
                rates = np.bincount(
                    receivers.groups.ravel() + 1, touching.rates.ravel(), len(point) + 1
                )
                rates = rates[1 : len(point) + 1] * BITS / formulation.n_slots
                point = point * on_point.factors(goal._pull(formulation, point, rates))
                ratios = self._loads(mix, touching)
                ratios[RADIATED] = goal._wanted_price(formulation, plane, self.budget) / (
                    plane.per_power or 1
                )
                multipliers = multipliers * on_mix.factors(ratios)
                multipliers[COST] = max(
                    multipliers[COST], 1e-9 * (multipliers @ self.limits) / self.budget
                )
        return history[-1]

    def _fit(self, receivers: Receivers, by_group: Array, total: float) -> tuple[Array, Tangent]:
        """The best powers along the present eigenvectors, as factors, and the tangent there."""
        rows, weights = receivers.rows, receivers.weights(by_group)
        n_slots, n_receivers, rank, n = rows.shape
        if not self.powers.size:
            self.powers = np.zeros(rows.shape[:3])
            self.bases = (
                np.linalg.eigh(rows @ adjoint(rows))[1] if rank > 1 else np.ones((1, 1, 1, 1))
            )
        price = 1.0 if self.goal._prices_power else 0.0
        # The kernel's unit of power keeps its numbers near 1, whatever the problem's units.
        unit = float(weights.max() or 1) if price else total
        order = np.argsort(-weights, axis=1, kind="stable")
        places = np.arange(n_slots)[:, None], order
        along = (rows if rank == 1 else adjoint(self.bases) @ rows)[places] * math.sqrt(unit)
        powers = self.powers[places].reshape(n_slots, -1)
        powers /= unit if price else powers.sum() or 1
        given = (
            along.reshape(n_slots, -1, n).astype(complex),
            weights[places].repeat(rank, axis=1) / (weights.max() or 1),
        )
        work = _kernels.capacity.workspace(n_slots, n_receivers * rank, n)
        tolerance = (
            _TOLERANCE if n_receivers * rank > 1 and count_groups(self.formulation) > 1 else 1e-9
        )
        for _ in range(_MAX_CALLS):
            has_ended = _kernels.capacity.ascend(
                *given, powers, 1e30 if price else 1.0, price, tolerance, _STEPS_A_CALL, work
            )
            if has_ended or self.control.out_of_time():
                break
        self.powers[places] = powers.reshape(rows.shape[:3]) * unit
        uplink = self.bases * np.sqrt(self.powers)[:, :, None]
        try:
            return uplink, tangent(rows, weights, uplink)
        except np.linalg.LinAlgError:  # The SNR is beyond double precision, and no power is safe.
            return 0 * uplink, tangent(rows, weights, 0 * uplink)

    def _loads(self, mix: Mix, touching: Tangent) -> Array:
        """What the downlink that reaches the bound uses of each limit, as a share of it."""
        formulation, caps = self.formulation, self.formulation.caps
        beams = mix.beams(
            touching.downlink.reshape(formulation.n_slots, -1, formulation.n_antennas)
        )
        loads = np.ones(len(self.limits))
        if self.budget < math.inf:
            loads[COST] = beam_cost(formulation, beams) / self.budget
        if len(caps):
            used = (
                caps.weights @ caps.received(beams).sum(axis=1).ravel() * least_counted(formulation)
            )
            np.divide(used, caps.limits, out=loads[FIRST_CAP:], where=caps.upper())
        return loads

    def _is_reached(self, weights: Array, touching: Tangent) -> bool:
        """Whether the uplink's covariances need no other eigenvectors."""
        reached = float((weights * touching.rates).sum())
        bound = touching.base + touching.slope * self.powers.sum()
        return self.powers.shape[2] == 1 or bound <= reached * (1 + 3 * _TOLERANCE)

    def _turn_bases(self, rows: Array, weights: Array, last: Tangent, total: float) -> None:
        """Give receivers of higher rank better eigenvectors, from the last turn's."""
        if self.powers.shape[2] > 1 and last.slope:
            factors = self.bases * np.sqrt(self.powers)[:, :, None]
            given = None if self.goal._prices_power else total
            self.bases, self.powers = turned_covariances(
                rows, weights, factors, last.gradients / last.slope, given
            )
