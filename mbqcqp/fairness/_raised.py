"""Max-min fairness as an ordinary result, which is how the command reports and saves it."""

import math
from typing import Any

import attrs

from mbqcqp.fairness.result import MarginResult
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import at_margin
from mbqcqp.link import LinkBudget
from mbqcqp.result import Result
from mbqcqp.result._summary import Row, max_min_row, two_places


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RaisedResult(Result):
    """The beams of ``max_min``, as a result for the targets raised by its margin."""

    max_min: MarginResult

    @property
    def margin(self) -> float:
        return self.max_min.margin

    @property
    def upper_bound(self) -> float:
        return self.max_min.upper_bound

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | self.max_min._figures()

    def _rows(self) -> list[Row]:
        change = two_places(10 * math.log10(self.margin))
        return [
            max_min_row(self.margin, self.upper_bound),
            ("Targets", f"changed by {change} dB in all that follows"),
            *super()._rows(),
        ]


def with_raised_targets(formulation: Formulation, margin: float) -> Formulation:
    link = formulation.link or LinkBudget()
    return attrs.evolve(
        at_margin(formulation, margin),
        link=LinkBudget(noise=link.noise, snr=link.snr * margin, convention=link.convention),
    )
