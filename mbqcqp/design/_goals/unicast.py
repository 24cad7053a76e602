"""Plain unicast, by uplink-downlink duality on the paths themselves.

To state and scale a formulation would take ten times as long as this whole solve.
"""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp._scaled.unicast import Uplink
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.design._easing import Easing, has_kinks, with_paths
from mbqcqp.design._goals.goal import InnerSolve
from mbqcqp.design._shifters import Paths, Slopes, Solved
from mbqcqp.formulation import Formulation


def is_plain_unicast(template: Formulation, paths: Paths, easing: Easing) -> bool:
    layout = template.stream_layout
    extras = layout.antennas, template.switches, template.error_radii
    return (
        easing == Easing()
        and not (has_kinks(template) or template.phase_only)
        and all(extra is None for extra in extras)
        and layout.interfere_alike
        and template.demands.shape[3] == paths.costs.ndim == 1
    )


class Optimum(NamedTuple):
    """The least power at a margin, and its derivatives."""

    margin: float
    power: float
    beams: Array  # (Q, G, N)
    in_demands: Array  # (Q, D, N, 1)
    in_margin: float  # in the margin's logarithm

    def slopes(self, level: float, assignment: Array, per: float) -> Slopes:
        """Over the power's change ``per`` unit of level."""
        no_vectors = np.zeros((0, self.beams.shape[2]))
        solved = Solved(level, self.beams, assignment)
        return Slopes(solved, self.in_demands / per, no_vectors, 1 / per)


class UnicastSlots:
    """The solves of all slots, each of which starts from the slot's last uplink powers."""

    # The multipliers are accurate to about the square of this.
    tolerance = 1e-3

    def __init__(self, template: Formulation) -> None:
        self.template = template
        silence = Solved(0.0, np.zeros(template.beam_shape), template.reachable)
        #: Without a choice of schedule, this is as good a start as any.
        self.only_start = None if template.decisions.has_choice else silence
        self._assignment: Array | None = None
        self._slots: list[_Slot] = []

    def solve(
        self, paths: Paths, assignment: Array, margin: float, budget: float | None = None
    ) -> Optimum | None:
        """It is at a lower margin if one slot alone would need more than the budget for this."""
        template, demands = self.template, paths.demands
        if assignment is not self._assignment:
            served = assignment[template.decisions.owners].T
            self._assignment = assignment
            self._slots = [_Slot(template, q, one) for q, one in enumerate(served) if one.any()]
        reached = [slot.solve(paths, margin, budget, self.tolerance) for slot in self._slots]
        margin = min(reached, default=margin)
        if not 0 < margin < math.inf:
            return None
        n_slots, (_, n_demands, n_antennas, _) = template.n_slots, demands.shape
        beams = np.zeros((n_slots, template.n_streams, n_antennas), demands.dtype)
        gradient = np.zeros((n_slots, n_demands, n_antennas), demands.dtype)
        power = in_margin = 0.0
        for slot, own in zip(self._slots, reached):
            if own > margin and not slot.solve(paths, margin, budget, self.tolerance):
                return None
            amplitudes, multipliers = slot.channels.dot(slot.beams.T.conj()), slot.multipliers
            weights = multipliers[:, None] * (slot.leaks - slot.own / margin)
            gradient[slot.number, slot.members] = (2 * weights * amplitudes).dot(slot.beams)
            beams[slot.number, slot.streams] = slot.beams
            power += sum(multipliers.tolist())
            in_margin += float(multipliers.dot(abs2(amplitudes.diagonal()))) / margin
        return Optimum(margin, power, beams, gradient[..., None], in_margin)


class _Slot:
    """The users of one slot, with the ``channels``, ``beams`` and ``multipliers`` of its solve."""

    def __init__(self, template: Formulation, number: int, served: Array) -> None:
        layout, (members,) = template.stream_layout, served.nonzero()
        self.number, self.members, self.streams = number, members, layout.of_demands[members]
        self.own, self.leaks = np.eye(len(members)), layout.others[members][:, self.streams]
        self._uplink = Uplink(np.zeros_like(members), layout.leaks[members, 0])

    def solve(self, paths: Paths, margin: float, budget: float | None, tolerance: float) -> float:
        """The margin that is reached, or 0."""
        demands, cost = paths.demands, paths.costs[self.number]
        self.channels = demands[self.number % len(demands), :, :, 0].take(self.members, axis=0)
        parts = self.channels.view(float)
        strengths = np.einsum("in,in->i", parts, parts)
        if not all(strengths.tolist()):
            return 0.0
        needs = 1 / strengths
        vectors = (self.channels.conj() * np.sqrt(needs)[:, None])[None]
        limit = None if budget is None else budget / cost
        self.beams, reached, _ = self._uplink.solve(vectors, needs, margin, limit, tolerance)
        self.multipliers = cost * needs * self._uplink.powers
        if not reached or (budget is None and reached < margin):
            self._uplink.forget()
            return 0.0
        return reached


class UnicastSolve(InnerSolve):
    """What the inner solves for the power and for the margin share."""

    is_exact = True

    def __init__(self, template: Formulation) -> None:
        self.template, self.slots = template, UnicastSlots(template)

    def formulation(self, paths: Paths) -> Formulation | None:
        return with_paths(self.template, paths)

    def first(self, paths: Paths) -> Slopes | None:
        start = self.slots.only_start
        return start and self.solve(paths, start)
