"""The built-in objectives on the rates."""

import math
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_positive_number, as_real, number_of, read_only
from mbqcqp.certificate._rates.certificate import Plane
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import BITS, count_groups
from mbqcqp.rates._goal import NO_RATE, Worth, mean_power, typical_gain
from mbqcqp.rates.utility import RateUtility


def _weights(value: Array | None) -> Array | None:
    if value is None:
        return None
    weights = as_real("weights", value)
    if weights.ndim > 1 and weights.size != max(weights.shape):
        raise ValueError(f"weights has shape {weights.shape}. Give one weight for each group.")
    if (weights < 0).any():
        raise ValueError(
            f"weights must not be negative, got {weights.min():g}. Give 0 to a group whose rate "
            "does not count."
        )
    if not weights.any():
        raise ValueError("weights are all zero, so no rate counts. Make at least one positive.")
    return read_only(weights.ravel())


def _as_key(weights: Array | None) -> tuple[float, ...] | None:
    return None if weights is None else tuple(weights.tolist())


@attrs.frozen(eq=False, slots=False)
class _Weighted(RateUtility):
    weights: Array | None = attrs.field(default=None, converter=_weights, kw_only=True, eq=_as_key)

    def _weights(self, rates: Array) -> Array:
        return np.ones(rates.shape) * (1.0 if self.weights is None else self.weights)

    def _check(self, formulation: Formulation) -> None:
        n_groups = count_groups(formulation)
        if self.weights is not None and len(self.weights) != n_groups:
            raise ValueError(
                f"weights has {len(self.weights)} entries, but the problem has "
                f"{number_of(n_groups, 'group')}. Give one weight for each group."
            )

    def _counted(self, n_groups: int) -> Array:
        return self._weights(np.ones(n_groups)) > 0

    def __init_subclass__(cls, **options: Any) -> None:
        """The search takes short cuts for the built-in utilities, which hold for no other."""
        super().__init_subclass__(**options)
        if cls.__module__ != __name__ and {"utility", "gradient"} & vars(cls).keys():
            raise TypeError(f"{cls.__name__} has a utility of its own, so subclass RateUtility.")


@open_to_subclasses
@attrs.frozen(slots=False)
class SumRate(_Weighted):
    """The weighted sum of the groups' rates, in bit/s/Hz. The search decides who is served.

    Parameters
    ----------
    power_budget, keep_targets
        As for :class:`RateUtility`, which also defines the rates.
    weights : array of shape (G,), optional
        What each group's rate counts. By default each counts once.

    Examples
    --------
    Two users with one channel cannot share it well, so the one that weighs more gets all.

    >>> import mbqcqp as mb
    >>> problem = mb.MultiGroupProblem([[1.0], [1.0]], groups=[0, 1])
    >>> mb.solve(problem, objective=mb.SumRate(15, weights=[1, 2]), seed=0).rates.round(6)
    array([0., 4.])
    """

    _is_linear, _unit = True, " bit/s/Hz"

    def utility(self, rates: Array) -> float:
        """``weights @ rates``"""
        return float(self._weights(rates) @ rates)

    def gradient(self, rates: Array) -> Array:
        """The weights."""
        return self._weights(rates)

    @property
    def _name(self) -> str:
        return "Sum rate" if self.weights is None else "Weighted sum rate"

    def _worth(self, rates: Array, powers: Array, costs: Array) -> Worth:
        weights = self._weights(rates)
        return Worth(rates @ weights[0], weights)

    def _tangent(self, point: Array) -> tuple[float, Array]:
        return 0.0, self._weights(point)

    def _pull(self, formulation: Formulation, point: Array, rates: Array) -> Array:
        return np.ones(len(point))


@open_to_subclasses
@attrs.frozen(slots=False)
class MaxMinRate(_Weighted):
    """The least of the groups' rates, in bit/s/Hz.

    Unlike :class:`MaxMargin` it judges the mean over the slots, so a group may rest in some.

    Parameters
    ----------
    power_budget, keep_targets
        As for :class:`RateUtility`, which also defines the rates.
    weights : array of shape (G,), optional
        The value is then the least of ``rates / weights``, so the rates end in the proportions of
        the weights. A group with a weight of 0 does not count.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> problem = mb.MultiGroupProblem(np.diag([1.0, 0.5]), groups=[0, 1])
    >>> mb.solve(problem, objective=mb.MaxMinRate(15), seed=0).rates.round(3)
    array([2., 2.])
    """

    _is_least, _needs_everyone, _unit = True, True, " bit/s/Hz"

    def _scores(self, rates: Array) -> Array:
        weights = self._weights(rates)
        return np.divide(rates, weights, out=np.full(rates.shape, np.inf), where=weights > 0)

    def utility(self, rates: Array) -> float:
        """``min(rates / weights)``"""
        return float(self._scores(rates).min())

    def gradient(self, rates: Array) -> Array:
        """One over the weight for the first group that has the least, and 0 for the others."""
        is_least = np.arange(len(rates)) == self._scores(rates).argmin()
        return is_least / np.where(is_least, self._weights(rates), 1)

    @property
    def _name(self) -> str:
        return "Least rate" if self.weights is None else "Least rate over its weight"

    def _urgency(self, rates: Array) -> Array:
        return -np.minimum(self._scores(rates), 1e300)

    def _worth(self, rates: Array, powers: Array, costs: Array) -> Worth:
        per_rate = np.nan_to_num(self._scores(np.ones(rates.shape)), posinf=0)
        return Worth(self._scores(rates).min(axis=1), per_rate)

    def _first_point(self, rates: Array, slopes: Array | None) -> Array:
        """Any mean of the rates lies above the least, so a point here is the weights of a mean."""
        counts = self._counted(len(rates))
        return counts * (1.0 if slopes is None else slopes + 1e-3 * slopes.max() + 1e-300)

    def _tangent(self, point: Array) -> tuple[float, Array]:
        return 0.0, point * (1 + 1e-14) / (point @ self._weights(point))

    def _pull(self, formulation: Formulation, point: Array, rates: Array) -> Array:
        return (self._tangent(point)[1] @ rates) / (self._scores(rates) + NO_RATE)


@open_to_subclasses
@attrs.frozen(slots=False)
class ProportionalFairness(_Weighted):
    """The weighted sum of the natural logarithms of the groups' rates, so that none goes without.

    Parameters
    ----------
    power_budget, keep_targets
        As for :class:`RateUtility`, which also defines the rates.
    weights : array of shape (G,), optional
        What each logarithm counts. By default each counts once.

    Examples
    --------
    Two users with one channel take turns.

    >>> import mbqcqp as mb
    >>> problem = mb.MultiGroupProblem([[1.0], [1.0]], groups=[0, 1], n_slots=2)
    >>> mb.solve(problem, objective=mb.ProportionalFairness(30), seed=0).rates.round(3)
    array([2., 2.])
    """

    _is_logarithmic = _needs_everyone = True

    def utility(self, rates: Array) -> float:
        """``weights @ log(rates)``, without the groups that have no weight."""
        weights = self._weights(rates)
        return float(weights @ np.log(np.where(weights > 0, rates, 1)))

    def gradient(self, rates: Array) -> Array:
        """``weights / rates``"""
        return self._weights(rates) / rates

    @property
    def _name(self) -> str:
        return "Sum of log rates" if self.weights is None else "Weighted sum of log rates"

    def _worth(self, rates: Array, powers: Array, costs: Array) -> Worth:
        weights, rates = self._weights(rates), rates + NO_RATE
        return Worth(np.log(rates) @ weights[0], weights / rates)

    def _allowance(self, value: float, gap: float, n_groups: int) -> float:
        return math.log1p(gap) * self._weights(np.ones(n_groups)).sum()

    def _ratio(self, value: float, bound: float, n_groups: int) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp((bound - value) / self._weights(np.ones(n_groups)).sum()))


def _circuit_power(value: float) -> float:
    return as_positive_number("circuit_power", value)


@open_to_subclasses
@attrs.frozen(slots=False)
class EnergyEfficiency(SumRate):
    """The weighted sum rate over the power that a slot radiates on average plus the circuit power.

    With powers in watts, the value is in bit/J for each Hz. The best beams often leave some of the
    budget unused.

    Parameters
    ----------
    power_budget, keep_targets
        As for :class:`RateUtility`, which also defines the rates.
    circuit_power : float
        The power that a slot takes whatever it sends, which is positive.
    weights : array of shape (G,), optional
        What each group's rate counts. By default each counts once.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> objective = mb.EnergyEfficiency(100, circuit_power=1)
    >>> round(mb.solve(mb.MultiSlotProblem([[1.0]]), objective=objective, seed=0).power, 2)
    1.72
    """

    circuit_power: float = attrs.field(converter=_circuit_power, kw_only=True)

    _prices_power, _unit = True, " bit/s/Hz per unit of power"

    @property
    def _name(self) -> str:
        return "Energy efficiency"

    @property
    def _circuit_power(self) -> float:
        return self.circuit_power

    def _value(self, formulation: Formulation, beams: Array, rates: Array) -> float:
        return self.utility(rates) / (float(mean_power(beams)) + self.circuit_power)

    def _worth(self, rates: Array, powers: Array, costs: Array) -> Worth:
        (sums, weights, *_), totals = (
            super()._worth(rates, powers, costs),
            powers + self.circuit_power,
        )
        return Worth(sums / totals, weights / totals[:, None], -sums / totals**2)

    def _likely_power(self, formulation: Formulation) -> float:
        """The best power of equal streams on channels of the typical gain g.

        Their SNR s solves (1 + s) log(1 + s) - s = g * circuit power / streams.
        """
        n_streams, gain = (
            min(formulation.n_streams, formulation.n_antennas),
            typical_gain(formulation),
        )
        load = gain * self.circuit_power / n_streams
        snr = math.sqrt(2 * load) + load / (1 + math.log1p(load))
        return formulation.n_slots * n_streams * snr / gain

    def _first_prices(
        self, formulation: Formulation, value: float, power: float
    ) -> tuple[float, float]:
        return max(value, 1e-100) / BITS, (power + self.circuit_power) * formulation.n_slots / BITS

    def _limit(self, formulation: Formulation, point: Array, plane: Plane, budget: float) -> float:
        """The plane over the power is a mean of its two ratios, and so at most the larger."""
        at_silence = self._wanted_price(formulation, plane, budget)
        return max(plane.per_power, at_silence) * formulation.n_slots

    def _wanted_price(self, formulation: Formulation, plane: Plane, budget: float) -> float:
        return (plane.constant + plane.per_cost * budget) / self.circuit_power / formulation.n_slots
