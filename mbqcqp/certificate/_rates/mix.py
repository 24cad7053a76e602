"""A mix of limits as one budget.

Any multiples of the radiated power, of the cost and of the caps add up to sum_q w_q^H A_q w_q. In
the coordinates x = L^H w, for A = L L^H, that is a plain power, and the channels are L^-1 h.
"""

import numpy as np

from mbqcqp._support.linalg import EPSILON, abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation

# The places of the first two multipliers. Those of the caps follow.
RADIATED, COST, FIRST_CAP = range(3)


def is_mix(formulation: Formulation, multipliers: Array) -> bool:
    """Whether the multipliers are not negative, and leave out all floors and signed constraints."""
    return (
        multipliers.shape == (FIRST_CAP + len(formulation.caps),)
        and bool(((multipliers >= 0) & (multipliers < np.inf)).all())
        and not multipliers[FIRST_CAP:][~formulation.caps.upper()].any()
    )


def least_counted(formulation: Formulation) -> Array:
    """For each cap, what it counts of the stream that it counts least."""
    weights = formulation.caps.stream_weights
    return np.ones(len(formulation.caps)) if weights is None else weights.min(axis=1)


class Mix:
    """It raises LinAlgError unless the mix limits the power in every direction."""

    def __init__(self, formulation: Formulation, multipliers: Array) -> None:
        caps, costs, n = formulation.caps, formulation.costs, formulation.n_antennas
        diagonal, dense = np.full((formulation.n_slots, 1), multipliers[RADIATED]), None
        if costs.ndim == 1:
            diagonal = diagonal + multipliers[COST] * costs[:, None]
        else:
            dense = multipliers[COST] * costs
        if multipliers[FIRST_CAP:].any():
            loads = caps.weights.T @ (multipliers[FIRST_CAP:] * least_counted(formulation))
            loads = loads.reshape(formulation.n_slots, -1)
            is_wide = (np.count_nonzero(caps.vectors, axis=1) > 1) & loads.any(axis=0)
            diagonal = diagonal + (loads * ~is_wide) @ abs2(caps.vectors)
            if is_wide.any():
                wide = caps.vectors[is_wide]
                terms = wide.T @ (loads[:, is_wide, None] * wide.conj())
                dense = terms if dense is None else dense + terms
        # A slightly smaller A allows more, and makes up for the rounding in its factor.
        kept = 1 - 4 * EPSILON * (len(caps) + len(caps.vectors) + 4)
        if dense is None:
            if not (diagonal > 0).all():
                raise np.linalg.LinAlgError("The mix leaves a direction free.")
            self._factor = np.sqrt(diagonal * kept)  # only the diagonals of L
        else:
            places = np.arange(n)
            dense[:, places, places] += diagonal
            dense[:, places, places] *= 1 - 4 * n * (1 - kept + n * EPSILON)
            self._factor = np.linalg.cholesky(dense)

    def whitened(self, rows: Array) -> Array:
        """Rows F^H, (1 or Q, K, R, N), as they receive x."""
        if self._factor.ndim == 2:
            return rows / self._factor[:, None, None]
        columns = adjoint(rows.reshape(len(rows), -1, rows.shape[3]))
        return adjoint(np.linalg.solve(self._factor, columns)).reshape(-1, *rows.shape[1:])

    def beams(self, points: Array) -> Array:
        """The beams w, (Q, any, N), of points x."""
        if self._factor.ndim == 2:
            return points / self._factor[:, None]
        return np.linalg.solve(adjoint(self._factor), points.swapaxes(1, 2)).swapaxes(1, 2)
