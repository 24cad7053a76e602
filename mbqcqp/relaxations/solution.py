"""What a relaxation returns."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.linalg import abs2, adjoint, clipped_factor, repeated, standard_normal
from mbqcqp._support.validation import Array, frozen_copy
from mbqcqp.formulation._scaled import Scaled


def _frozen_factors(value: ArrayLike) -> Array:
    factors = np.asarray(value)
    if factors.ndim > 2 and factors.strides[0] == 0:  # equal slots share one copy
        return repeated(frozen_copy(factors[:1]), len(factors))
    return frozen_copy(factors)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RelaxedSolution:
    """A point of the semidefinite relaxation and its multipliers, in the problem's own units.

    Attributes
    ----------
    factors : array of shape (Q, N, r)
        L_q, where X_q = L_q L_q^H stands for w_q w_q^H. With streams the shape is (Q, G, N, r).
    fractions : array of shape (M, Q)
        The relaxed schedule alpha, from 0 to 1.
    multipliers : array of shape (M, Q)
        Multipliers of the demands. They need not be valid: they are repaired before use. Where
        users have several demands, there is one row a demand.
    cap_multipliers : array
        One for each cap.
    rule_multipliers : array
        One for each rule.
    phase_multipliers : array, optional
        For phase-only beams, one for each entry of the beams, of any sign.
    converged : bool
        False if the method stopped early.
    lower_bound : float
        The proved bound. ``Relaxation.solve`` and ``Solver`` work it out, and ignore what a
        relaxation puts here.
    accuracy : float
        As in :class:`Certificate`, and worked out likewise.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> relaxed = mb.StructuredRelaxation().solve(mb.TwoSlotProblem([[1, 1j]]))
    >>> relaxed.fractions.tolist(), relaxed.covariances.shape
    ([[0.5, 0.5]], (2, 2, 2))
    """

    factors: Array = attrs.field(converter=_frozen_factors)
    fractions: Array = attrs.field(converter=frozen_copy)
    multipliers: Array = attrs.field(converter=frozen_copy)
    cap_multipliers: Array = attrs.field(default=(), converter=frozen_copy)
    rule_multipliers: Array = attrs.field(default=(), converter=frozen_copy)
    phase_multipliers: Array = attrs.field(default=(), converter=frozen_copy)
    converged: bool = True
    lower_bound: float = 0.0
    accuracy: float = math.inf

    @classmethod
    def from_covariances(cls, covariances: ArrayLike, **fields: Any) -> "RelaxedSolution":
        """Build one from the matrices X_q, (Q, N, N) or (Q, G, N, N), clipped to semidefinite."""
        return cls(factors=clipped_factor(np.asarray(covariances)), **fields)

    @property
    def covariances(self) -> Array:
        """X_q, of shape (Q, N, N), or (Q, G, N, N) with streams."""
        return self.factors @ adjoint(self.factors)

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        """Gaussian beams with covariance X_q, stacked along a new first axis; real if X_q is."""
        *beams, _, rank = self.factors.shape
        noise = standard_normal(rng, (*beams, rank, n_samples), np.iscomplexobj(self.factors))
        return np.moveaxis(self.factors @ noise, -1, 0)

    def __repr__(self) -> str:
        return f"RelaxedSolution(lower_bound={self.lower_bound:.7g}, converged={self.converged})"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ScaledSolution:
    """A relaxed solution in scaled coordinates. Arrays may have one slot for all."""

    factors: Array  # (1 or Q, G, n, r)
    fractions: Array  # (B, 1 or Q)
    prices: Array  # (D, 1 or Q), the multipliers of gain / need >= alpha
    cap_multipliers: Array
    rule_multipliers: Array
    phase_multipliers: Array  # (1 or Q, G, N or 0)
    converged: bool

    def unscaled(self, scaled: Scaled) -> RelaxedSolution:
        formulation, n_copies = scaled.formulation, scaled.n_slots // len(self.factors)
        factors, phases = scaled.expand(self.factors), np.zeros(0)
        if formulation.phase_only:
            lengths = 1 if scaled.basis is None else abs2(scaled.basis).sum(axis=2).max()
            per_power = scaled.unit / (lengths * scaled.amplitudes**2)
            phases = (self.phase_multipliers * per_power[:, None, None]).reshape(
                formulation.beam_shape
            )
        fractions = np.minimum(np.maximum(self.fractions[scaled.decisions.of_users], 0), 1)
        return RelaxedSolution(
            factors=factors[:, 0] if formulation.streams is None else factors,
            fractions=fractions.repeat(n_copies, axis=1),
            multipliers=(self.prices * scaled.unit).repeat(n_copies, axis=1),
            cap_multipliers=scaled.caps.unscaled(self.cap_multipliers * scaled.unit),
            rule_multipliers=self.rule_multipliers * scaled.unit / formulation.rules.sizes(),
            phase_multipliers=phases,
            converged=self.converged,
        )
