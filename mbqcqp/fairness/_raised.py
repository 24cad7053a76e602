"""Max-min fairness as an ordinary result, which is what the command saves for a budget alone."""

import math
from typing import Any

import attrs

from mbqcqp.certificate import Certificate
from mbqcqp.certificate._bound import repair
from mbqcqp.certificate._multipliers import Multipliers, multipliers_of
from mbqcqp.fairness.result import MarginResult
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import at_margin
from mbqcqp.formulation._samples import drawn_inside, on_samples, samples_of, with_all_on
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


def as_raised(fair: MarginResult) -> RaisedResult:
    """The bound on the power comes from the margin's own multipliers, so nothing is solved."""
    margin, samples = fair.margin, samples_of(fair)
    raised = with_raised_targets(fair.formulation, margin)
    if samples.demands.size:
        samples = drawn_inside(raised, samples._replace(errors=samples.errors / math.sqrt(margin)))
    covered, (y, z, on_rules, phases) = (
        with_all_on(on_samples(raised, samples)),
        multipliers_of(fair),
    )
    # Where the limits bind and the budget does not, their multipliers may outweigh all the rest.
    starts = [Multipliers(y * margin, share * z, on_rules * margin, phases) for share in (1, 0)]
    proof, bound = max((repair(covered, start) for start in starts), key=lambda found: found[1])
    return RaisedResult(
        beamformers=fair.beamformers,
        assignment=fair.assignment,
        certificate=Certificate(
            lower_bound=min(bound, fair.power),
            power=fair.power,
            converged=False,
            **proof.as_fields(),
            **samples.as_fields(),
        ),
        formulation=raised,
        status=fair.status,
        timings=fair.timings,
        skipped_users=fair.skipped_users,
        max_min=fair,
    )
