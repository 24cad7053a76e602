"""The ways to find the beams for given paths and a given schedule, with the power's slopes."""

from abc import ABC, abstractmethod

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.design._easing import Eased, Easing, has_kinks
from mbqcqp.design._shifters import Paths, Slopes
from mbqcqp.formulation import Formulation
from mbqcqp.result._gradient import channel_gradient
from mbqcqp.rounders._polish.point import Effort
from mbqcqp.rounders._stationary import Stationary, stationary_point


class InnerSolve(ABC):
    #: Whether its beams are the optimum for the schedule, whatever the start.
    is_exact = False

    @abstractmethod
    def solve(self, paths: Paths, beams: Array, assignment: Array) -> Slopes | None:
        """None if it ends nowhere feasible."""


class LocalSolve(InnerSolve):
    """The local optimum nearest to the last beams, which takes any problem."""

    # The multipliers are then good to three or four digits, which is enough to steer by.
    effort = Effort(1e-7, 40, 1.0)
    # Under channel errors the tolerance also ends the rounds of worst channels, which are slow.
    robust_effort = Effort(1e-4, 40, 1.0)

    def __init__(self, eased: Eased, control: Control) -> None:
        self.eased, self.control = eased, control

    def solve(self, paths: Paths, beams: Array, assignment: Array) -> Slopes | None:
        formulation, n = self.eased.formulation(paths), self.eased.n_antennas
        if formulation is None or (assignment & ~formulation.reachable).any():
            return None
        beams = self.eased.beams_from(beams)
        effort = self.effort if formulation.error_radii is None else self.robust_effort
        point = stationary_point(formulation, beams, assignment, self.control, effort)
        if point is None:
            return None
        in_demands = channel_gradient(formulation, point).swapaxes(2, 3)[:, :, :n]
        return Slopes(
            point.power, point.beams, in_demands, _cap_gradient(formulation, point)[:, :n]
        )


def _cap_gradient(formulation: Formulation, point: Stationary) -> Array:
    """Each term ``|v^H w|^2`` of a cap adds its price times ``2 w w^H v``."""
    caps, beams = formulation.caps, point.beams
    if not len(caps):
        return np.zeros((0, formulation.n_antennas))
    shares = np.ones((len(caps), 1)) if caps.stream_weights is None else caps.stream_weights
    prices = caps.weights.T @ (point.cap_multipliers[:, None] * shares)
    prices = prices.reshape(len(beams), len(caps.vectors), -1)
    return 2 * (prices * (caps.vectors @ adjoint(beams)) @ beams).sum(axis=0)


class Duality(InnerSolve):
    """Plain unicast, by uplink-downlink duality on the paths themselves.

    To state and scale a formulation would take ten times as long as this whole solve.
    """

    is_exact = True
    # The multipliers are accurate to about the square of this.
    tolerance = 1e-3
    # Demands that need this many times the sum of their own needs count as infeasible.
    sane_power = 1e12
    # On a larger array with few users, `LocalSolve` gains more by working in their span.
    most_antennas = 96

    @classmethod
    def applies(cls, template: Formulation, paths: Paths, easing: Easing) -> bool:
        layout, (_, n_demands, n_antennas, rank) = template.stream_layout, template.demands.shape
        extras = layout.antennas, template.switches, template.error_radii
        return (
            easing == Easing()
            and not (has_kinks(template) or template.phase_only)
            and all(extra is None for extra in extras)
            and layout.interfere_alike
            and rank == paths.costs.ndim == 1
            and n_antennas <= max(cls.most_antennas, 2 * n_demands)
        )

    def __init__(self, template: Formulation) -> None:
        self.template = template
        self._assignment: Array | None = None
        self._slots: list[_UnicastSlot] = []

    def solve(self, paths: Paths, beams: Array, assignment: Array) -> Slopes | None:
        template, demands, power = self.template, paths.demands, 0.0
        if assignment is not self._assignment:
            served = assignment[template.decisions.owners].T
            self._assignment = assignment
            self._slots = [
                _UnicastSlot(template, q, one) for q, one in enumerate(served) if one.any()
            ]
        n_slots, (_, n_demands, n_antennas, _) = template.n_slots, demands.shape
        beams = np.zeros((n_slots, template.n_streams, n_antennas), demands.dtype)
        gradient = np.zeros((n_slots, n_demands, n_antennas), demands.dtype)
        for slot in self._slots:
            q, cost = slot.number, paths.costs[slot.number]
            channels = demands[q % len(demands), :, :, 0].take(slot.members, axis=0)
            if (multipliers := slot.solve(channels, self.tolerance, self.sane_power)) is None:
                return None
            weights = (cost * multipliers)[:, None] * slot.weights
            gradient[q, slot.members] = (weights * channels.dot(slot.beams.T.conj())).dot(
                slot.beams
            )
            beams[q, slot.streams] = slot.beams
            power += cost * sum(multipliers.tolist())
        return Slopes(power, beams, gradient[..., None], paths.cap_vectors)


class _UnicastSlot:
    """The users of one slot, with the arrays that all of its solves share."""

    def __init__(self, template: Formulation, number: int, served: Array) -> None:
        layout, kernel, (members,) = template.stream_layout, _kernels.duality, served.nonzero()
        self.number, self.members, self.streams = number, members, layout.of_demands[members]
        self.weights = -2 * layout.signs()[members][:, self.streams]
        self.beams = np.empty((len(members), template.n_antennas), template.demands.dtype)
        self._leaks, self._kinds = layout.leaks[members, 0], np.zeros_like(members)
        self._work = kernel.workspace(self.beams[None])
        self._uplink = self._work.by_user[kernel.UPLINK]
        self._uplink[:] = 1

    def solve(self, channels: Array, tolerance: float, sane_power: float) -> Array | None:
        """Set the beams from the last uplink powers, and return the multipliers if feasible."""
        parts = channels.view(float)
        strengths = np.einsum("in,in->i", parts, parts)
        if not all(strengths.tolist()):
            return None
        needs = 1 / strengths
        vectors = (channels.conj() * np.sqrt(needs)[:, None])[None]
        given = vectors, self._kinds, needs, self._leaks, self.beams, self._work
        if _kernels.duality.solve(*given, 1.0, sane_power * sum(needs.tolist()), tolerance)[0] >= 1:
            return needs * self._uplink
        self._uplink[:] = 1
        return None
