"""The best beams and the best proof so far, for a margin on the targets or on the floors."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np

from mbqcqp._scaled import scale
from mbqcqp._support.validation import Array
from mbqcqp.certificate._bound import REPAIR_MARGIN, covered_problem, made_valid
from mbqcqp.certificate._margin import margin_limit, proves_floor_margin
from mbqcqp.certificate._multipliers import Multipliers, cap_value, multipliers_of, value
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.fairness.result import MarginResult, margin_faults, margin_of
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._margins import floors_of, with_interference_at
from mbqcqp.formulation._measures import beam_cost, fixed_cost, stacked_beams
from mbqcqp.formulation._samples import NO_SAMPLES, Samples, drawn_inside, samples_of

# Multipliers are stretched this far beyond the budget, which then no longer counts in the bound.
_STRETCH, _TIGHT = 1e8, 1e-5
# In a deep null, scaling the beams changes their rounding errors by more than the tolerance.
_BACK_OFFS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3, 0.03, 0.5)


def _times(factor: float, multipliers: Multipliers) -> Multipliers:
    return Multipliers(*(factor * part for part in multipliers))


class Bracket(ABC):
    of: Literal["targets", "floors"]

    def __init__(self, formulation: Formulation, budget: float, control: Control) -> None:
        self.formulation, self.budget, self.control = formulation, budget, control
        self.margin, self.upper_bound = 0.0, math.inf
        self.beams = self.assignment = np.zeros(0)
        self.proof: tuple[Multipliers, Samples] | None = None

    def _margins_of(self, beams: Array, assignment: Array) -> list[float]:
        """The margin that beams (Q, G, N) reach, and lower ones in case rounding denies it."""
        margin = margin_of(self.formulation, beams, assignment, self.of)
        return [margin * (1 - share) for share in (1e-12, 1e-9, 1e-6)]

    @abstractmethod
    def offer_proof(
        self, margin: float, multipliers: Multipliers, samples: Samples = NO_SAMPLES
    ) -> float:
        """Take multipliers of the problem at this margin. Returns the limit that they point to."""

    def offer_proof_of(self, margin: float, holder: Any) -> float:
        """The same for a certificate, a relaxed solution or a proof of infeasibility."""
        return self.offer_proof(margin, multipliers_of(holder), samples_of(holder))

    def is_within(self, share: float) -> bool:
        return self.upper_bound <= self.margin * (1 + share)

    @functools.cached_property
    def _power_limits(self) -> Array:
        """Which constraints limit a power. Half of an equality is always used up, and is none."""
        caps = self.formulation.caps
        if not caps.is_signed:
            return caps.limits > 0
        rows = scale(self.formulation).caps
        return (caps.limits > 0) & caps.upper() & ~rows.equal[rows.targets]

    def _headroom(self, beams: Array, limits: Array | None) -> float:
        formulation, stacked = self.formulation, stacked_beams(self.formulation, beams)
        left = self.budget - fixed_cost(formulation, stacked)
        load = beam_cost(formulation, stacked) / left if left > 0 else math.inf
        if limits is not None and limits.any():
            load = max(load, 1 + float(formulation.caps.excesses(stacked)[limits].max()))
        return 1 / load if load > 0 else 0.0

    def headroom(self, beams: Array, *, within_limits: bool) -> float:
        """The factor by which their power may rise within the budget, and perhaps the limits."""
        return self._headroom(beams, self._power_limits if within_limits else None)

    def offer_beams(self, beams: Array, assignment: Array) -> None:
        """Scale beams until the budget or a cap is just reached, and keep them if they are best."""
        formulation, stacked = self.formulation, stacked_beams(self.formulation, beams)
        if not 0 < (headroom := self._headroom(beams, formulation.caps.limits > 0)) < math.inf:
            return
        for factor in (*((1 - share) * headroom for share in _BACK_OFFS), 1.0):
            margins = self._margins_of(stacked * math.sqrt(factor), assignment)
            trial = beams * math.sqrt(factor)
            if not margins[0] > max(self.margin, 1e-100):  # Less power reaches no more.
                return
            for margin in margins:
                if margin > self.margin and not margin_faults(
                    formulation, trial, assignment, margin, self.budget, self.of
                ):
                    self.margin, self.beams, self.assignment = margin, trial, assignment
                    self.control.report_value(margin, self.upper_bound)
                    return

    def result(self, status: Status) -> MarginResult | None:
        if not self.margin or self.proof is None:
            return None
        self.control.report_value(self.margin, max(self.upper_bound, self.margin))
        return MarginResult(
            margin=self.margin,
            upper_bound=max(self.upper_bound, self.margin),
            beamformers=self.beams,
            assignment=self.assignment,
            power_budget=self.budget,
            **self.proof[0].as_fields(),
            **self.proof[1].as_fields(),
            formulation=self.formulation,
            status=Status.OPTIMAL if self.is_within(OPTIMALITY_GAP) else status,
            of=self.of,
            timings={"search": self.control.elapsed()},
            history=tuple(self.control.ledger.history),
        )


class TargetsBracket(Bracket):
    of = "targets"

    def offer_proof(
        self, margin: float, multipliers: Multipliers, samples: Samples = NO_SAMPLES
    ) -> float:
        if samples.demands.size:
            samples = drawn_inside(
                self.formulation, samples._replace(errors=samples.errors * math.sqrt(margin))
            )
        problem = covered_problem(self.formulation, samples)
        assert problem is not None
        weighted, least = with_interference_at(problem, margin), math.inf
        y, z, on_rules, phases = multipliers
        multipliers, spent = (
            Multipliers(y / margin, z, on_rules / margin, phases),
            cap_value(problem, multipliers),
        )
        # Where the caps, and not the budget, set the margin, a large multiple proves more.
        for stretch in (
            (1.0, _STRETCH * self.budget / spent) if 0 < spent < _STRETCH * self.budget else (1.0,)
        ):
            proof = made_valid(weighted, _times(stretch, multipliers))
            limit = margin_limit(problem, proof, self.budget) * (1 + 1e-14)
            bound = limit if problem.n_streams == 1 and limit > 0 else max(limit, margin)
            if bound < self.upper_bound:
                self.proof, self.upper_bound = (proof, samples), bound
            least = min(least, limit)
            if problem.n_streams > 1 and abs(limit / margin - 1) < _TIGHT:
                break  # With interference, these multipliers can prove nothing below their margin.
        return least


class FloorsBracket(Bracket):
    of = "floors"

    def __init__(self, formulation: Formulation, budget: float, control: Control) -> None:
        super().__init__(formulation, budget, control)
        self.floors = floors_of(formulation)
        #: What the targets cost without the floors, which does not grow with the margin.
        self.base_power = 0.0

    def headroom(self, beams: Array, *, within_limits: bool) -> float:
        """That of the power which the floors add. Every solve keeps the limits itself."""
        whole = self._headroom(beams, None)
        base = whole * self.base_power / self.budget
        return (whole - base) / max(1 - base, 1e-9)

    def offer_proof(
        self, margin: float, multipliers: Multipliers, samples: Samples = NO_SAMPLES
    ) -> float:
        problem, least = covered_problem(self.formulation, samples), math.inf
        assert problem is not None
        floors = -problem.caps.limits * self.floors
        spent = multipliers.caps @ floors * margin
        for stretch in (
            1.0,
            *(size * self.budget / spent for size in (_STRETCH**0.5, _STRETCH) if spent > 0),
        ):
            proof = made_valid(problem, _times(stretch, multipliers))
            if (slope := proof.caps @ floors) > 0:
                limit = 1 + (self.budget - value(problem, proof, REPAIR_MARGIN)) / slope
                limit += 1e-12 * max(abs(limit), 1)
                if 0 < limit < self.upper_bound and proves_floor_margin(
                    self.formulation, proof, samples, self.budget, limit
                ):
                    self.proof, self.upper_bound = (proof, samples), limit
                least = min(least, limit)
        return least
