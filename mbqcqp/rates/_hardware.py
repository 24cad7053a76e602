"""Switches and phase shifters, as restrictions that a descent reads off the beams it starts from.

A switch that is off stays off, beams of one amplitude keep that, and a phase that lies on the grid
stays there. A race begins with too many switches on and with free phases, and is `tightened`
between its first rounds, so that the rest of each beam can make up for what was taken from it.
"""

import math

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import usable_entries
from mbqcqp.formulation._switches import Switches

# A phase within this share of the grid's spacing lies on the grid.
_ON_GRID = 1e-6
# Switches that cost the whole budget are about to go, and until then count as this share of it.
_UNAFFORDABLE = 0.5


def has_hardware(formulation: Formulation) -> bool:
    return formulation.phase_only or formulation.switches is not None


def _off_grid(formulation: Formulation, beams: Array) -> Array:
    """The angle from the nearest phase of the grid, in spacings. Real beams have no other."""
    turns = np.angle(beams) * 2 ** (formulation.phase_bits or 1) / (2 * np.pi)
    is_continuous = formulation.is_complex and formulation.phase_bits is None
    return np.ones(beams.shape) if is_continuous else turns - turns.round()


def _on_grid(formulation: Formulation, beams: Array, chosen: Array) -> Array:
    if formulation.phase_bits is None or not formulation.is_complex:
        return beams
    spacing = 2 * np.pi / 2**formulation.phase_bits
    return beams * np.exp(-1j * spacing * _off_grid(formulation, beams) * chosen)


class Hardware:
    """What a descent from beams (B, Q, G, N) must keep."""

    def __init__(self, formulation: Formulation, beams: Array, budget: float) -> None:
        self.formulation, switches = formulation, formulation.switches
        self.is_phase_only = formulation.phase_only
        #: The entries (B, Q, 1 or G, N) that may be used, if there are switches or phases.
        self.usable: Array | None = None
        self.fixed_costs: Array | float = 0.0
        if has_hardware(formulation):
            usable = usable_entries(formulation, beams)
            self.usable = np.ones_like(beams[:, :, :1], bool) & (usable is None or usable)
        if switches is not None:
            costs = switches.on(beams).sum(axis=1) @ switches.costs
            self.fixed_costs = np.where(costs < budget, costs, _UNAFFORDABLE * budget)
        if self.usable is not None and self.is_phase_only:
            self.can_turn = self.usable & (np.abs(_off_grid(formulation, beams)) > _ON_GRID)
            self._counts = np.maximum(self.usable.sum(axis=3, keepdims=True), 1)

    def phases(self, free: Array) -> Array:
        """The usable entries at a modulus of 1."""
        sizes = np.abs(free)
        return np.divide(free, sizes, out=np.ones_like(free), where=sizes > 0) * self.usable

    def beams(self, free: Array) -> Array:
        """The beams that the descent's free variables stand for."""
        return self.phases(free) * self._mean(np.abs(free)) if self.is_phase_only else free

    def pulled_back(self, free: Array, slopes: Array) -> Array:
        """Slopes in the beams as slopes in the free variables."""
        if not self.is_phase_only:
            return slopes if self.usable is None else slopes * self.usable
        phases, sizes = self.phases(free), np.abs(free)
        along = (phases.conj() * slopes).real
        across = (slopes - along * phases) * self.can_turn * self._mean(sizes) / (sizes + 1e-300)
        return phases * self._mean(along) + across

    def directions(self, free: Array) -> Array:
        """Columns (B, Q, G, N, N + 1) along which phase-only beams can move."""
        phases = self.phases(free)[..., None]
        turns = 1j * phases * self.can_turn[..., None] * np.eye(free.shape[3])
        return np.concatenate([turns, phases], axis=4)

    def _mean(self, values: Array) -> Array:
        return (values * self.usable).sum(axis=3, keepdims=True) / self._counts


def is_legal(formulation: Formulation, beams: Array, budget: float) -> bool:
    """Whether beams (B, Q, G, N) need no switch turned off and no phase rounded."""
    switches = formulation.switches
    if switches is not None and _surplus(switches, beams, budget).any():
        return False
    if formulation.phase_bits is None:
        return True
    return not (np.abs(_off_grid(formulation, beams)) > _ON_GRID)[beams != 0].any()


def tightened(formulation: Formulation, beams: Array, budget: float, share: float = 1.0) -> Array:
    """Beams (B, Q, G, N) with a share of the surplus switches off and of the free phases rounded.

    The switches with the least power go first, and the phases that are nearest to the grid.
    """
    if (switches := formulation.switches) is not None:
        surplus = _surplus(switches, beams, budget)
        going = _least(switches.totals(abs2(beams)), surplus, share)
        beams = beams * switches.usable(switches.on(beams) & ~going)
    if not formulation.phase_only:
        return beams
    distances = np.abs(_off_grid(formulation, beams))
    is_free = distances > _ON_GRID
    rounded = _on_grid(formulation, beams, ~is_free | _least(distances, is_free, share))
    return Hardware(formulation, beams, budget).beams(rounded)


def _least(values: Array, among: Array, share: float) -> Array:
    """That share of the marked entries along the last axis which has the least values."""
    ranks = np.where(among, values, math.inf).argsort(axis=-1).argsort(axis=-1)
    return among & (ranks < share * among.sum(axis=-1, keepdims=True))


def _surplus(switches: Switches, beams: Array, budget: float) -> Array:
    """The switches, (B, Q, K), that find no room if those with the most power come first."""
    powers, on = switches.totals(abs2(beams)), switches.on(beams)
    kept, used = np.zeros_like(on), np.zeros((*on.shape[:2], len(switches.limits)))
    if switches.excesses(on).any():
        for switch in np.argsort(-powers).transpose(2, 0, 1):
            at = (*np.indices(switch.shape), switch)
            needed = used + switches.weights.T[switch]
            kept[at] = on[at] & (needed <= switches.allowed).all(axis=2)
            used = np.where(kept[at][..., None], needed, used)
    else:
        kept = on.copy()
    costs = (kept * switches.costs * (switches.costs < budget)).reshape(len(on), -1)
    order = np.argsort(-powers.reshape(costs.shape))
    spent = np.take_along_axis(np.take_along_axis(costs, order, 1).cumsum(1), order.argsort(), 1)
    is_affordable = ((spent < budget) | (costs == 0)).reshape(on.shape) & (switches.costs < budget)
    return on & ~(kept & is_affordable)
