"""What the search and the bound ask of an objective on the rates."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array, as_flag
from mbqcqp.certificate._rates.certificate import Plane
from mbqcqp.control import Control, Status
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import demand_gains, stacked_beams
from mbqcqp.formulation._rates import demand_targets, group_rates, short_of_rate
from mbqcqp.formulation._streams import RATE_SPLITTING
from mbqcqp.objectives import Objective
from mbqcqp.objectives._budget import budget_for, budget_or_none
from mbqcqp.rates._assigning import MOST_PAIRS, richest_schedule
from mbqcqp.rates._schedules import Schedules
from mbqcqp.rates._sharing import best_shares
from mbqcqp.result.outcome import Outcome

# A utility may be infinitely steep at 0, so its gradient is taken no lower than this.
LEAST_RATE = 1e-12
# This stands for 0 in logarithms and quotients, and lies below any rate that a budget allows.
NO_RATE = 1e-100
# The bound first touches the utility where every group has this share of the highest rate.
_LEAST_TOUCHED = 1e-3


class Worth(NamedTuple):
    """The values of B sets of beams, and their derivatives."""

    values: Array  # (B,)
    per_rate: Array  # (B, groups)
    per_power: Array | float = 0.0  # for the power that a slot radiates on average
    per_cost: float = 0.0


class Judged(NamedTuple):
    value: float
    rates: Array  # (groups,)
    shares: Array  # (Q, groups), of the common stream's rate


def _keep_targets(value: bool) -> bool:
    return as_flag("keep_targets", value)


@attrs.frozen(eq=False, slots=False)
class RateGoal(Objective):
    power_budget: float | None = attrs.field(default=None, converter=budget_or_none)
    keep_targets: bool = attrs.field(default=False, converter=_keep_targets, kw_only=True)

    #: Whether the value is a weighted sum of the rates, which the dual uplink maximises.
    _is_linear: ClassVar[bool] = False
    #: Whether the value is the least weighted rate, whose kinks the descent must round off.
    _is_least: ClassVar[bool] = False
    #: Whether the value is a weighted sum of the rates' logarithms.
    _is_logarithmic: ClassVar[bool] = False
    #: Whether beams may gain by sending less.
    _prices_power: ClassVar[bool] = False
    #: Whether the rates count, and not only the targets on them.
    _values_rates: ClassVar[bool] = True
    #: Whether a group without any rate makes the value worthless.
    _needs_everyone: ClassVar[bool] = False
    _unit: ClassVar[str] = ""

    @abstractmethod
    def utility(self, rates: Array) -> float:
        """What the groups' rates, of shape (G,) and in bit/s/Hz, are worth."""

    @abstractmethod
    def gradient(self, rates: Array) -> Array:
        """The utility's derivative in each rate, shape (G,). It is asked at positive rates only."""

    @abstractmethod
    def _proved(
        self, formulation: Formulation, found: Any, control: Control, status: Status | None = None
    ) -> Outcome:
        """The result for feasible beams, with a bound."""

    def value(self, formulation: Formulation, beamformers: Array, assignment: Array) -> float:
        """What beams and a schedule (M, Q) are worth, with any common rate shared out best."""
        self._check(formulation)
        return self._judged(formulation, stacked_beams(formulation, beamformers), assignment).value

    @property
    def _keeps_targets(self) -> bool:
        return self.keep_targets

    def _schedule(
        self, formulation: Formulation, beams: Array, least: Array, tolerance: float
    ) -> Array:
        """Without rules the groups do not compete, so the best sum is best for any utility."""
        self._check(formulation)
        decisions, schedules = formulation.decisions, Schedules(formulation, False, Control(rng=0))
        gains = decisions.by_decision(demand_gains(formulation, beams), np.minimum)
        first = least[decisions.leaders]
        allowed = first | decisions.reachable & (gains >= self.keep_targets * (1 - tolerance))
        found = [schedules.filled(first, gains * allowed)]

        def worth(schedule: Array) -> tuple[bool, bool, float]:
            assignment = schedule[decisions.of_users]
            served = decisions.by_demand(schedule)
            is_short = short_of_rate(formulation, beams, served, tolerance).any()
            value = self._judged(formulation, beams, assignment).value
            return schedules.allows(schedule), not (self.keep_targets and is_short), value

        if decisions.has_choice and len(decisions.owners) * formulation.n_slots <= MOST_PAIRS:
            rates = self._rates(formulation, beams, found[0][decisions.of_users])
            slopes = np.asarray(self.gradient(rates + LEAST_RATE), float)
            tried = [slopes] if self._is_linear else [np.ones(len(rates))]
            tried += [slopes + slopes.mean()] * (len(formulation.rules) > 0 and not self._is_linear)
            richest = (richest_schedule(formulation, beams, one, allowed) for one in tried)
            found += [schedule for schedule in richest if schedule is not None]
        return max(found, key=worth)[decisions.of_users]

    def _rates(self, formulation: Formulation, beams: Array, assignment: Array) -> Array:
        return self._judged(formulation, beams, assignment).rates

    def _in_words(self, value: float) -> str:
        return f"{value:.6g}{self._unit}"

    @property
    def _title(self) -> str:
        """What the objective is called in a message."""
        return type(self).__name__

    def _report(self, control: Control, value: float) -> None:
        control.report_value(value)

    def _likely_power(self, formulation: Formulation) -> float:
        """About the best cost, if the objective prices the power."""
        return math.inf

    def _first_prices(
        self, formulation: Formulation, value: float, power: float
    ) -> tuple[float, float]:
        """If it prices the power: the bound's first price, and its factor on the search's prices.

        ``value`` and the mean radiated ``power`` are those of the best beams.
        """
        raise NotImplementedError

    def _check(self, formulation: Formulation) -> None:
        """Raise ValueError if the objective does not fit the problem."""

    def _weights(self, rates: Array) -> Array:
        """One for each rate."""
        return np.ones(rates.shape)

    def _counted(self, n_groups: int) -> Array:
        """The groups whose rates count."""
        return np.full(n_groups, self._values_rates)

    def _budget(self, formulation: Formulation) -> float:
        return budget_for(formulation, self.power_budget)

    def _judged(
        self, formulation: Formulation, beams: Array, assignment: Array, shares: Array | None = None
    ) -> Judged:
        rates = group_rates(formulation, beams, assignment)
        if shares is None:
            shares = np.zeros_like(rates)
            if formulation.decoding == RATE_SPLITTING:
                shares = best_shares(
                    formulation, beams, assignment, self._urgency, self.keep_targets
                )
        rates = (rates + shares).mean(axis=0)
        with np.errstate(divide="ignore"):
            return Judged(self._value(formulation, beams, rates), rates, shares)

    def _value(self, formulation: Formulation, beams: Array, rates: Array) -> float:
        return float(self.utility(rates.copy()))

    def _urgency(self, rates: Array) -> Array:
        """The group with the highest gains most from a little more rate."""
        return np.asarray(self.gradient(np.maximum(rates, LEAST_RATE)), float)

    def _worth(self, rates: Array, powers: Array, costs: Array) -> Worth:
        """For rates (B, groups), with each set's mean radiated power and its cost."""
        rates = rates + LEAST_RATE
        return Worth(
            np.array([self.utility(row) for row in rates], float),
            np.array([self.gradient(row) for row in rates], float),
        )

    def _first_point(self, rates: Array, slopes: Array | None) -> Array:
        """Where the bound first touches the utility, given the best rates and their prices."""
        return np.maximum(rates, _LEAST_TOUCHED * (rates.max() or 1))

    def _tangent(self, point: Array) -> tuple[float, Array]:
        """An intercept and weights, with ``utility(r) <= intercept + weights @ r`` for all r."""
        point = np.maximum(point, NO_RATE)
        height, weights = (
            float(self.utility(point.copy())),
            np.asarray(self.gradient(point.copy()), float),
        )
        held = float(weights @ point)
        return height - held + 1e-13 * (abs(height) + held), weights

    def _pull(self, formulation: Formulation, point: Array, rates: Array) -> Array:
        """The factors by which the point should move, if the bound's own rates are these."""
        return rates / point

    @property
    def _circuit_power(self) -> float | None:
        """What a slot takes beside its radiated power, if the utility is divided by their sum."""
        return None

    def _allowance(self, value: float, gap: float, n_groups: int) -> float:
        """How far above the value a bound lies at a ratio of ``1 + gap``."""
        return gap * abs(value)

    def _limit(self, formulation: Formulation, point: Array, plane: Plane, budget: float) -> float:
        """The bound on the value that follows from a plane with the weights of the point."""
        return self._tangent(point)[0] + plane.within(budget)

    def _wanted_price(self, formulation: Formulation, plane: Plane, budget: float) -> float:
        """The plane's best slope in the radiated power, if the objective counts that."""
        return 0.0


def mean_power(beams: Array) -> Array:
    """What a slot of beams (..., Q, G, N) radiates on average."""
    return abs2(beams).sum(axis=(-3, -2, -1)) / beams.shape[-3]


def typical_gain(formulation: Formulation) -> float:
    """The geometric mean of the channels' SNRs per unit of power."""
    gains = abs2(formulation.demands).sum(axis=(2, 3)) * demand_targets(formulation)
    return float(np.exp(np.log(gains[gains > 0]).mean())) if gains.any() else 1.0
