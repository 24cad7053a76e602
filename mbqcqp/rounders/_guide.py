"""What the search takes from the relaxation, in scaled coordinates."""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.validation import Array
from mbqcqp.relaxations import RelaxedSolution


class Guide(NamedTuple):
    factors: Array  # (1 or Q, G, n, r)
    fractions: Array  # (B, Q)
    multipliers: Array  # (D, Q), of ``signal - interference >= need``
    cap_multipliers: Array
    bound: float
    accuracy: float  # of the bound, or zero if the relaxation stopped early

    @classmethod
    def of(cls, scaled: Scaled, relaxed: RelaxedSolution) -> "Guide":
        return cls(
            scaled.reduce(relaxed.factors),
            relaxed.fractions.take(scaled.decisions.leaders, 0),
            relaxed.multipliers / (scaled.unit * scaled.needs),
            scaled.caps.scaled(relaxed.cap_multipliers) / scaled.unit,
            relaxed.lower_bound / scaled.unit,
            relaxed.accuracy if relaxed.converged else 0.0,
        )

    @classmethod
    def none(cls, scaled: Scaled) -> "Guide":
        """For a polish that has no relaxation to go by."""
        factors, fractions = np.zeros((*scaled.beam_shape, 1)), 0.0 * scaled.decisions.reachable
        return cls(
            factors, fractions, np.zeros(scaled.needs.shape), np.zeros(len(scaled.caps)), 0, 0
        )
