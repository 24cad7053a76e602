"""The best beams and the best proof so far, and which margin to try next."""

import math

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate._duality import made_valid
from mbqcqp.certificate._multipliers import Multipliers, cap_value
from mbqcqp.control import OPTIMALITY_GAP, Status
from mbqcqp.fairness.result import (
    MarginResult,
    at_margin,
    margin_faults,
    margin_limit,
    proves_margin,
)
from mbqcqp.formulation import Formulation
from mbqcqp.formulation.formulation import demand_powers

# Multipliers are stretched this far beyond the budget, which then no longer counts in the bound.
_STRETCH = 1e8
# Beams that cannot reach this share of the targets, or of the bound, are not looked for.
_LEAST_MARGIN = 1e-15
# In a deep null, scaling the beams changes their rounding errors by more than the tolerance.
_BACK_OFFS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3, 0.03, 0.5)


class Bracket:
    def __init__(self, formulation: Formulation, budget: float) -> None:
        self.formulation, self.budget = formulation, budget
        self.margin, self.upper_bound = 0.0, math.inf
        self.beams = self.assignment = np.zeros(0)
        self.proof: Multipliers | None = None

    def is_within(self, share: float) -> bool:
        return self.upper_bound <= self.margin * (1 + share)

    def offer_beams(self, beams: Array, assignment: Array) -> float:
        """Scale beams until the budget or a cap is just reached. Returns the power's factor."""
        formulation, caps = self.formulation, self.formulation.caps
        loads = caps.usage(
            beams.reshape(formulation.n_slots, -1, formulation.n_antennas).swapaxes(0, 1)
        )
        limited = caps.limits > 0
        load = (loads.sum(axis=0)[limited] / caps.limits[limited]).max(
            initial=formulation.cost(beams) / self.budget
        )
        if not 0 < load < math.inf or not assignment.any():
            return 0.0
        for factor in (*((1 - share) / load for share in _BACK_OFFS), 1.0):
            trial = beams * math.sqrt(factor)
            signals, leaks = demand_powers(formulation, trial)
            margin = float(
                (signals / (1 + leaks * (1 + 1e-12)))[
                    assignment[formulation.decisions.owners]
                ].min()
            )
            if margin > max(self.margin, 1e-100) and not margin_faults(
                formulation, trial, assignment, margin, self.budget
            ):
                self.margin, self.beams, self.assignment = margin, trial, assignment
            if margin <= self.margin:  # less power reaches no more
                break
        return 1 / load

    def offer_proof(
        self, margin: float, multipliers: Multipliers, *, is_proved: bool = False
    ) -> float:
        """Take multipliers of the problem at this margin. Returns the limit that they point to.

        ``is_proved`` says that a repair has already made them valid for every margin.
        """
        formulation, problem = self.formulation, at_margin(self.formulation, margin)
        spent, least = cap_value(problem, multipliers), math.inf
        for stretch in (1.0, _STRETCH * self.budget / spent) if spent > 0 else (1.0,):
            stretched = Multipliers(*(stretch * part for part in multipliers))
            is_valid = is_proved and stretch == 1
            y, z, on_rules, phases = stretched if is_valid else made_valid(problem, stretched)
            proof = Multipliers(y / margin, z, on_rules / margin, phases)
            limit = margin_limit(formulation, proof, self.budget) * (1 + 1e-14)
            bound = limit if formulation.n_streams == 1 and limit > 0 else max(limit, margin)
            if bound < self.upper_bound and (
                is_valid or proves_margin(formulation, proof, self.budget, bound)
            ):
                self.proof, self.upper_bound = proof, bound
            least = min(least, limit)
        return least

    def result(self, status: Status) -> MarginResult | None:
        if not self.margin or self.proof is None:
            return None
        return MarginResult(
            margin=self.margin,
            upper_bound=max(self.upper_bound, self.margin),
            beamformers=self.beams,
            assignment=self.assignment,
            power_budget=self.budget,
            **self.proof.as_fields(),
            formulation=self.formulation,
            status=Status.OPTIMAL if self.is_within(OPTIMALITY_GAP) else status,
        )


class Secant:
    """Finds the margin at which the room, the budget over the power needed, is 1.

    The room is about linear in one over the margin, and zero where no power suffices.
    """

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high, self.stride = low, high, 1.0
        self.lowest = min(high, 1.0) * _LEAST_MARGIN
        self.tried: list[tuple[float, float]] = []

    def is_within(self, share: float) -> bool:
        return self.high <= max(self.low, self.lowest) * (1 + share)

    def narrow(self, margin: float, room: float) -> None:
        if room >= 1:
            self.low = max(self.low, margin)
        else:
            self.high = min(self.high, margin)

    def next_after(self, margin: float, room: float, share: float) -> float:
        """It aims ``share`` beyond the root, on the side that closes the bracket."""
        self.narrow(margin, room)
        guess = margin * room
        if room > 1e-6:
            self.tried.append((1 / margin, room))
            if len(self.tried) > 1 and room != self.tried[-2][1]:
                inverse, earlier = self.tried[-2]
                root = 1 / margin + (1 - room) * (inverse - 1 / margin) / (earlier - room)
                guess = 1 / root if root > 0 else 0.0
        guess *= 1 + share if room >= 1 else 1 - share
        if room > 1e-6 and max(self.low, self.lowest) < guess < self.high:
            return guess
        return self.middle()

    def middle(self) -> float:
        """Until some margin is reached, it goes down in ever longer strides."""
        if self.low:
            return math.sqrt(self.low * self.high)
        self.stride = min(self.stride * 8, 1e6)
        return max(self.high / self.stride, self.lowest)
