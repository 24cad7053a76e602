"""The search for a tight certificate. Any that it ends with is valid.

The uplink's powers are found for a given mix of the limits and given weights. Then each multiplier
moves by what the uplink's answer uses of its limit, and the weights by the rates that it gives.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.capacity import Tangent
from mbqcqp.certificate._rates.certificate import Plane, RateCertificate, least_rates, plane_of
from mbqcqp.certificate._rates.mix import COST, FIRST_CAP, RADIATED, Mix, least_counted
from mbqcqp.certificate._rates.receivers import (
    NOBODY,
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
from mbqcqp.rates._covariances import Covariances
from mbqcqp.rates._dual import has_dual
from mbqcqp.rates._goal import RateGoal, mean_power
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove

# The mix and the weights get at most so many turns, and end once so many have gained little.
_MAX_TURNS, _WINDOW = 60, 6
# Little is this share of the gap, and a gap of the second share of the value is closed.
_LEAST_GAIN, _CLOSED = 2e-3, 1e-7
# The budget keeps this share of the mix, which so limits the power in every direction.
_BUDGET_SHARE = 1e-9
# A multiplier that the search left at 0 starts at this share of all, from where it can grow.
_LEAST_SHARE = 1e-4
# Below this rate, the capacity's margin for rounding may be more than the interference takes.
_FAINT_RATE = 1e-6
# The heaviest caps of a mix that cannot be factored keep this share of their multipliers.
_EASED = 1e-3
# The relaxation of one group may take this share of the time left.
_GROUP_SHARE = 0.3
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
    for is_capacity, members in _ways(formulation, _factored(formulation, multipliers)[0], control):
        prover = _Prover(formulation, goal, budget, is_capacity, members, control)
        proved = prover.run(multipliers, point, found.judged.value)
        best = proved if best is None or proved.bound < best.bound else best
        is_resolved = best.bound < math.inf and rates.max() > _FAINT_RATE
        if not is_capacity or (is_resolved and _is_always_tighter(formulation)):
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


def _factored(formulation: Formulation, multipliers: Array) -> tuple[Mix, Array]:
    """The mix and its multipliers. A cap that drowns the rest in rounding counts less."""
    multipliers = multipliers.copy()
    while multipliers[FIRST_CAP:].any():
        try:
            return Mix(formulation, multipliers), multipliers
        except np.linalg.LinAlgError:
            loads = multipliers[FIRST_CAP:] * formulation.caps.reaches()
            multipliers[FIRST_CAP:][~(loads < _EASED * loads.max())] *= _EASED
    return Mix(formulation, multipliers), multipliers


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
                    StructuredRelaxation(), alone, control.for_part(_GROUP_SHARE)
                ).multipliers[:, 0]
            shares[members, slot] = known.get(key, 0.0)
    return shares


class _Steps:
    """Steps on logarithms, which grow while they go one way and shrink when they turn."""

    _FIRST, _GROWING, _SHRINKING = 0.5, 1.4, 0.5
    # A ratio counts up to this factor either way, and no step is longer than the second number.
    _WIDEST, _LONGEST = 20.0, 1.5

    def __init__(self, size: int) -> None:
        self.gains, self.last = np.full(size, self._FIRST), np.zeros(size)

    def factors(self, ratios: Array) -> Array:
        pulls = np.log(np.clip(np.nan_to_num(ratios, nan=1.0), 1 / self._WIDEST, self._WIDEST))
        agreement, self.last = pulls * self.last, pulls
        self.gains *= np.select([agreement > 0, agreement < 0], [self._GROWING, self._SHRINKING], 1)
        self.gains = np.minimum(self.gains, self._LONGEST / np.maximum(np.abs(pulls), 1e-3))
        return np.exp(self.gains * pulls)


class _Turn(NamedTuple):
    """The best plane for one mix and one point."""

    proved: Proved
    plane: Plane
    mix: Mix
    receivers: Receivers
    touching: Tangent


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
        self.covariances = Covariances(goal._prices_power, count_groups(formulation) == 1, control)

    def run(self, multipliers: Array, point: Array, value: float) -> Proved:
        """``value`` is that of the best beams, below which no bound can go."""
        formulation, goal, history = self.formulation, self.goal, list[Proved]()
        on_mix, on_point = _Steps(len(multipliers)), _Steps(len(point))
        is_fixed = goal._is_linear and not (goal._prices_power or formulation.caps.upper().any())
        for _ in range(_MAX_TURNS):
            turn = self._turn(multipliers, point)
            history.append(min([*history[-1:], turn.proved], key=lambda proved: proved.bound))
            is_final = is_fixed and self.covariances.are_best
            if is_final or _has_stalled(history, value) or self.control.out_of_time():
                break
            if not is_fixed:
                point = point * on_point.factors(goal._pull(formulation, point, self._rates(turn)))
                multipliers = multipliers * on_mix.factors(self._loads(turn))
                least = _BUDGET_SHARE * (multipliers @ self.limits) / self.budget
                multipliers[COST] = max(multipliers[COST], least)
        return history[-1]

    def _turn(self, multipliers: Array, point: Array) -> _Turn:
        formulation, weights = self.formulation, self.goal._tangent(point)[1]
        mix, multipliers = _factored(formulation, multipliers)
        total = float(multipliers @ self.limits)
        receivers = (listening if self.is_capacity else apart)(formulation, mix, self.members)
        uplink, touching = self.covariances.fit(receivers.rows, receivers.weights(weights), total)
        plane = plane_of(formulation, multipliers, touching)
        bound = self.goal._limit(formulation, point, plane, self.budget)
        certificate = RateCertificate(
            weights=weights,
            multipliers=multipliers,
            members=self.members,
            uplink=uplink,
            is_capacity=self.is_capacity,
        )
        proved = Proved(math.inf if math.isnan(bound) else bound, point, certificate)
        return _Turn(proved, plane, mix, receivers, touching)

    def _rates(self, turn: _Turn) -> Array:
        """The groups' rates where the plane touches the capacity."""
        groups, n_groups = turn.receivers.groups, len(turn.proved.point)
        nats = np.bincount(
            groups[groups != NOBODY], turn.touching.rates[groups != NOBODY], n_groups
        )
        return nats[:n_groups] * BITS / self.formulation.n_slots

    def _loads(self, turn: _Turn) -> Array:
        """What the downlink that reaches the bound uses of each limit, as a share of it."""
        formulation, caps, loads = (
            self.formulation,
            self.formulation.caps,
            np.ones(len(self.limits)),
        )
        points = turn.touching.downlink.reshape(formulation.n_slots, -1, formulation.n_antennas)
        beams, wanted = turn.mix.beams(points), self.goal._wanted_price
        loads[RADIATED] = wanted(formulation, turn.plane, self.budget) / (turn.plane.per_power or 1)
        if self.budget < math.inf:
            loads[COST] = beam_cost(formulation, beams) / self.budget
        else:  # Without a budget, power gets dearer while the rates exceed their targets.
            weights = turn.proved.certificate.weights
            loads[COST] = weights @ self._rates(turn) / (weights @ least_rates(formulation) or 1)
        if len(caps):
            used = caps.weights @ caps.received(beams).sum(axis=1).ravel()
            used *= least_counted(formulation)
            np.divide(used, caps.limits, out=loads[FIRST_CAP:], where=caps.upper())
        return loads


def _has_stalled(history: list[Proved], value: float) -> bool:
    """Whether the bound has met the value, or has gained little in the last turns."""
    bound, gap = history[-1].bound, history[-1].bound - value
    is_slow = len(history) > _WINDOW and not history[-1 - _WINDOW].bound - bound > _LEAST_GAIN * gap
    return is_slow or gap < _CLOSED * abs(value)
