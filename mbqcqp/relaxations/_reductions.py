"""Reductions: each turns some scaled problems into easier ones, and their solutions back."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.peak import epigraph
from mbqcqp.relaxations.solution import ScaledSolution


class Reduction(ABC):
    @abstractmethod
    def applies(self, scaled: Scaled) -> bool: ...

    @abstractmethod
    def apply(self, scaled: Scaled) -> Scaled: ...

    @abstractmethod
    def invert(self, scaled: Scaled, found: ScaledSolution) -> ScaledSolution:
        """The solution for ``scaled``, from that of the problem which `apply` made of it."""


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
