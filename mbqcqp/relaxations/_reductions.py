"""Reductions: each turns some scaled problems into easier ones, and their solutions back."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.constraints import NO_CONSTRAINTS
from mbqcqp._scaled.peak import epigraph
from mbqcqp._scaled.scaled import PEAK_WEIGHT
from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.relaxations.solution import ScaledSolution


class Reduction(ABC):
    @abstractmethod
    def applies(self, scaled: Scaled) -> bool: ...

    @abstractmethod
    def apply(self, scaled: Scaled) -> Scaled: ...

    @abstractmethod
    def invert(self, scaled: Scaled, found: ScaledSolution) -> ScaledSolution:
        """The solution for ``scaled``, from that of the problem which `apply` made of it."""


class PeakOfPhases(Reduction):
    """Phase-only beams load all antennas alike, so their peak may be a multiple of the power.

    It is if every cap limits some antennas and counts all the beams alike, as in one slot.
    """

    def _usages(self, scaled: Scaled) -> Array:
        """What a phase-only beam of power 1 uses of each limit, (K, beams)."""
        flat, count = scaled.used_entries / np.sqrt(scaled.dimension), len(scaled.beam_kinds)
        along = scaled.along_caps(np.broadcast_to(flat, scaled.beam_shape))
        return scaled.caps.weights @ (along * np.eye(count).repeat(len(along) // count, axis=0))

    def applies(self, scaled: Scaled) -> bool:
        frames, peak = scaled.frames, scaled.caps.peak
        if peak is None or not (scaled.formulation.phase_only and peak.all()):
            return False
        if len(frames.sizes) > 1 or frames.has_cost_matrix:
            return False
        if (np.count_nonzero(frames.cap_directions, axis=2) > 1).any():
            return False
        usages = self._usages(scaled)
        return bool((usages == usages[:, :1]).all())

    def apply(self, scaled: Scaled) -> Scaled:
        frames = attrs.evolve(scaled.frames, cap_directions=scaled.frames.cap_directions[:, :0])
        return attrs.evolve(scaled, frames=frames, caps=NO_CONSTRAINTS)

    def invert(self, scaled: Scaled, found: ScaledSolution) -> ScaledSolution:
        """The tightest limits share the peak's weight, and the phases' multipliers level it."""
        usages, vectors = self._usages(scaled)[:, 0], scaled.frames.cap_directions[0]
        is_tightest = usages >= usages.max() * (1 - 1e-12)
        on_caps = PEAK_WEIGHT * is_tightest / is_tightest.sum()
        loads = (on_caps @ scaled.caps.weights)[: len(vectors)] @ abs2(vectors)
        weight = 1 + loads.mean()
        return attrs.evolve(
            found,
            prices=weight * found.prices,
            cap_multipliers=on_caps,
            rule_multipliers=weight * found.rule_multipliers,
            phase_multipliers=weight * found.phase_multipliers + loads.mean() - loads,
        )


class PeakAsPower(Reduction):
    """The peak objective becomes the power of one more coordinate."""

    def applies(self, scaled: Scaled) -> bool:
        return scaled.caps.peak is not None

    def apply(self, scaled: Scaled) -> Scaled:
        return epigraph(scaled)

    def invert(self, scaled: Scaled, found: ScaledSolution) -> ScaledSolution:
        return attrs.evolve(found, factors=found.factors[:, :, :-1])


class CheapestSlot(Reduction):
    """Where slots differ only in cost and each user needs one, the cheapest takes all the power.

    It is solved as if all slots were as cheap, so that they fold into one block.
    """

    def applies(self, scaled: Scaled) -> bool:
        needs = scaled.needs
        if (
            len(scaled.frames.kinds) > 1
            or len(scaled.caps)
            or len(scaled.rules)
            or scaled.formulation.phase_only
        ):
            return False
        if len(set(needs[0].tolist())) == 1 or (scaled.decisions.priorities != 1).any():
            return False
        return bool((needs >= needs[:, [needs[0].argmin()]]).all() and np.isfinite(needs).all())

    def apply(self, scaled: Scaled) -> Scaled:
        cheapest = int(scaled.needs[0].argmin())
        return attrs.evolve(scaled, needs=scaled.needs[:, [cheapest] * scaled.n_slots])

    def invert(self, scaled: Scaled, found: ScaledSolution) -> ScaledSolution:
        n_slots = scaled.n_slots
        is_used = np.arange(n_slots) == scaled.needs[0].argmin()
        return attrs.evolve(
            found,
            factors=found.factors * (np.sqrt(n_slots) * is_used)[:, None, None, None],
            fractions=np.ones_like(found.fractions) * is_used,
            prices=found.prices.repeat(n_slots, axis=1),
            phase_multipliers=found.phase_multipliers.repeat(n_slots, axis=0),
        )
