"""The uplink's covariances at which the capacity's tangent is lowest, for one mix after another."""

import math

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.capacity import Tangent, tangent
from mbqcqp.control import Control
from mbqcqp.rates._precoders import turned_covariances

# The powers are found to this share of the bound, or to the second where that can meet the value.
_TOLERANCE, _FINE_TOLERANCE = 3e-4, 1e-9
# The clock is read after so many steps, and that so many times at most.
_STEPS_A_CALL, _MAX_CALLS = 25, 12
_NO_BUDGET = 1e30


class Covariances:
    """Each receiver's is kept as its eigenvectors and their powers, from which the next fit starts.

    Power is either priced, at 1 a unit, or limited to a total.
    """

    def __init__(self, is_priced: bool, is_one_group: bool, control: Control) -> None:
        self.is_priced, self.is_one_group, self.control = is_priced, is_one_group, control
        #: Whether the last fit needs no other eigenvectors.
        self.are_best = False
        self._bases: Array = np.ones((1, 1, 1, 1))
        self._powers: Array = np.zeros(0)
        self._last: Tangent | None = None

    def fit(self, rows: Array, weights: Array, total: float) -> tuple[Array, Tangent]:
        """The covariances' factors for rows (S, K, R, n) and weights (S, K), and the tangent."""
        self._turn_bases(rows, weights, total)
        self._fit_powers(rows, weights, total)
        factors = self._factors()
        try:
            touching = tangent(rows, weights, factors)
        except np.linalg.LinAlgError:  # The SNR is beyond double precision, and no power is safe.
            touching = tangent(rows, weights, factors := 0 * factors)
        reached = float((weights * touching.rates).sum())
        bound = touching.base + touching.slope * self._powers.sum()
        self.are_best = rows.shape[2] == 1 or bound <= reached * (1 + 3 * _TOLERANCE)
        self._last = touching
        return factors, touching

    def _factors(self) -> Array:
        return self._bases * np.sqrt(self._powers)[:, :, None]

    def _turn_bases(self, rows: Array, weights: Array, total: float) -> None:
        """Give receivers of higher rank better eigenvectors, from the last fit's."""
        last, has_choice = self._last, rows.shape[2] > 1
        if last is None:
            self._powers = np.zeros(rows.shape[:3])
            self._bases = np.linalg.eigh(rows @ adjoint(rows))[1] if has_choice else self._bases
        elif has_choice and last.slope:
            gradients, given = last.gradients / last.slope, None if self.is_priced else total
            self._bases, self._powers = turned_covariances(
                rows, weights, self._factors(), gradients, given, self.control
            )

    def _fit_powers(self, rows: Array, weights: Array, total: float) -> None:
        (n_slots, n_receivers, rank, n), heaviest = rows.shape, float(weights.max() or 1)
        # The kernel's unit of power keeps its numbers near 1, whatever the problem's units.
        unit, budget, price = (heaviest, _NO_BUDGET, 1.0) if self.is_priced else (total, 1.0, 0.0)
        places = np.arange(n_slots)[:, None], np.argsort(-weights, axis=1, kind="stable")
        along = (rows if rank == 1 else adjoint(self._bases) @ rows)[places] * math.sqrt(unit)
        along = along.reshape(n_slots, -1, n).astype(complex)
        falling = weights[places].repeat(rank, axis=1) / heaviest
        powers = self._powers[places].reshape(n_slots, -1)
        powers /= unit if self.is_priced else powers.sum() or 1
        work = _kernels.capacity.workspace(n_slots, n_receivers * rank, n)
        tolerance = _FINE_TOLERANCE if self.is_one_group or n_receivers * rank == 1 else _TOLERANCE
        for _ in range(_MAX_CALLS):
            has_ended = _kernels.capacity.ascend(
                along, falling, powers, budget, price, tolerance, _STEPS_A_CALL, work
            )
            if has_ended or self.control.out_of_time():
                break
        self._powers[places] = powers.reshape(rows.shape[:3]) * unit
