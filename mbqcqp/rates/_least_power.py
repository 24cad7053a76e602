"""The least power where targets are rates: under rate splitting, or with several streams a user."""

import math

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.certificate import (
    CapacityCertificate,
    Plane,
    least_cost,
    least_rates,
)
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import demand_targets
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives._failure import no_multipliers
from mbqcqp.objectives.objective import Stages
from mbqcqp.rates._best import Found
from mbqcqp.rates._bounding import prove
from mbqcqp.rates._goal import LEAST_RATE, RateGoal, Worth, typical_gain
from mbqcqp.rates._solving import solved
from mbqcqp.result import Result
from mbqcqp.result.outcome import Outcome


def suited_to(formulation: Formulation, objective: Objective) -> Objective:
    """The objective whose search finds what is wanted on this problem."""
    is_on_rates = formulation.decoding is not None and isinstance(objective, LeastPower)
    return LeastPowerForRates(keep_targets=True) if is_on_rates else objective


@attrs.frozen(eq=False, slots=False)
class LeastPowerForRates(RateGoal):
    """It maximises minus the cost. A point of its bound is a weight for each group's target."""

    _prices_power, _values_rates, _needs_everyone = True, False, True

    def utility(self, rates: Array) -> float:
        return 0.0

    def gradient(self, rates: Array) -> Array:
        return np.zeros(rates.shape)

    @property
    def _title(self) -> str:
        return "LeastPower for given rates"

    def _budget(self, formulation: Formulation) -> float:
        return math.inf

    def _value(self, formulation: Formulation, beams: Array, rates: Array) -> float:
        return -formulation.cost(beams)

    def _worth(self, rates: Array, powers: Array, costs: Array) -> Worth:
        return Worth(-costs, np.zeros(rates.shape), per_cost=-1.0)

    def _report(self, control: Control, value: float) -> None:
        control.report(power=-value)

    def _likely_power(self, formulation: Formulation) -> float:
        n_pairs = max(formulation.priorities.sum(), 1)
        return float(n_pairs * demand_targets(formulation).mean() / typical_gain(formulation))

    def _first_point(self, rates: Array, slopes: Array | None) -> Array:
        return np.ones(len(rates))

    def _first_prices(
        self, formulation: Formulation, value: float, power: float
    ) -> tuple[float, float]:
        price = least_rates(formulation).astype(bool).sum() * formulation.n_slots / (-value or 1)
        return price or 1.0, price

    def _tangent(self, point: Array) -> tuple[float, Array]:
        return 0.0, point

    def _pull(self, formulation: Formulation, point: Array, rates: Array) -> Array:
        return least_rates(formulation) / (rates + LEAST_RATE)

    def _limit(self, formulation: Formulation, point: Array, plane: Plane, budget: float) -> float:
        return -least_cost(formulation, point, plane)

    def _search(self, formulation: Formulation, stages: Stages, control: Control) -> Outcome:
        return solved(formulation, self, stages, control)

    def _proved(
        self, formulation: Formulation, found: Found, control: Control, status: Status | None = None
    ) -> Result:
        power, searched = formulation.cost(found.beams), control.elapsed()
        control.ledger.begin("bound")
        proved = prove(formulation, self, math.inf, found, control)
        control.ledger.begin("bound", lower_bound=(bound := min(max(-proved.bound, 0.0), power)))
        control.report(power=power)
        is_optimal = power <= bound * (1 + OPTIMALITY_GAP)
        return Result(
            beamformers=found.beams.reshape(formulation.beam_shape),
            assignment=found.assignment,
            certificate=CapacityCertificate(
                lower_bound=bound,
                power=power,
                rate_certificate=proved.certificate,
                **no_multipliers(formulation),
            ),
            formulation=formulation,
            status=Status.OPTIMAL if is_optimal else status or control.ledger.status,
            timings={"search": searched, "bound": control.elapsed() - searched},
            history=tuple(control.ledger.history),
        )
