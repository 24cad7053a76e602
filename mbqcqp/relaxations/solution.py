"""What a relaxation returns."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import adjoint, clipped_factor, repeated, standard_normal
from mbqcqp._support.validation import Array, as_count, frozen_copy


def _frozen_factors(value: ArrayLike) -> Array:
    factors = np.asarray(value)
    if factors.ndim > 2 and factors.strides[0] == 0:  # equal slots share one copy
        return repeated(factors[:1].copy(), len(factors))
    return frozen_copy(factors)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RelaxedSolution:
    """A point of the semidefinite relaxation and its multipliers, in the problem's own units.

    Attributes
    ----------
    factors : array of shape (Q, N, r)
        :math:`L_q`, where :math:`X_q = L_q L_q^H` stands for :math:`w_q w_q^H`. With streams the
        shape is (Q, G, N, r).
    fractions : array of shape (M, Q)
        The relaxed schedule, from 0 to 1.
    multipliers : array of shape (M, Q)
        Multipliers of the demands. They need not be valid: they are repaired before use. Where
        users have several demands, there is one row a demand.
    cap_multipliers : array
        One for each cap.
    rule_multipliers : array
        One for each rule.
    phase_multipliers : array, optional
        For phase-only beams, one for each entry of the beams, of any sign.
    sample_demands : array
        As in :class:`Certificate`. Under channel errors the solver chooses the samples, hands a
        relaxation the problem on those, and sets this itself.
    sample_errors : array
        As in :class:`Certificate`, and set likewise.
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
    sample_demands: Array = attrs.field(default=(), converter=frozen_copy)
    sample_errors: Array = attrs.field(default=(), converter=frozen_copy)
    converged: bool = True
    lower_bound: float = 0.0
    accuracy: float = math.inf

    @classmethod
    def from_covariances(cls, covariances: ArrayLike, **fields: Any) -> "RelaxedSolution":
        """Build one from the :math:`X_q`, (Q, N, N) or (Q, G, N, N), clipped to semidefinite."""
        return cls(factors=clipped_factor(np.asarray(covariances)), **fields)

    @property
    def covariances(self) -> Array:
        """The matrices :math:`X_q`, of shape (Q, N, N), or (Q, G, N, N) with streams."""
        return self.factors @ adjoint(self.factors)

    def sample(self, n_samples: int, rng: np.random.Generator) -> Array:
        """Gaussian beams with covariance :math:`X_q`, real or complex, along a new first axis."""
        *beams, _, rank = self.factors.shape
        count = as_count("n_samples", n_samples, least=0)
        noise = standard_normal(rng, (*beams, rank, count), np.iscomplexobj(self.factors))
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
            phases = _unscaled_phases(scaled, self.phase_multipliers)
        fractions = np.minimum(
            np.maximum(self.fractions.take(scaled.decisions.of_users, 0), 0.0), 1.0
        )
        on_caps, on_rules = self.cap_multipliers, self.rule_multipliers
        if len(on_caps):
            on_caps = scaled.caps.unscaled(on_caps * scaled.unit)
        if len(on_rules):
            on_rules = on_rules * scaled.unit / formulation.rules.sizes()
        return RelaxedSolution(
            factors=factors[:, 0] if formulation.streams is None else factors,
            fractions=fractions.repeat(n_copies, axis=1),
            multipliers=(self.prices * scaled.unit).repeat(n_copies, axis=1),
            cap_multipliers=on_caps,
            rule_multipliers=on_rules,
            phase_multipliers=phases,
            converged=self.converged,
        )


def _unscaled_phases(scaled: Scaled, multipliers: Array) -> Array:
    formulation = scaled.formulation
    per_power = scaled.unit / (scaled.antenna_gain * scaled.amplitudes**2)
    phases = multipliers * per_power[:, None, None]
    if formulation.stream_antennas is not None:
        own, phases = phases, np.zeros((*phases.shape[:2], formulation.n_antennas))
        used = np.broadcast_to(scaled.used_entries, own.shape)
        phases[np.broadcast_to(formulation.stream_antennas, phases.shape)] = own[used]
    return phases.reshape(formulation.beam_shape)


def is_one_schedule(scaled: Scaled) -> bool:
    """Whether there is one slot that serves everyone, with free beams under plain caps alone."""
    formulation = scaled.formulation
    return (
        scaled.n_slots == 1
        and not (scaled.decisions.has_choice or len(scaled.rules) or formulation.phase_only)
        and not (formulation.caps.is_signed or formulation.caps.stream_weights is not None)
        and bool(scaled.decisions.reachable.all())
        and bool((scaled.caps.levels > 0).all())
    )


def one_slot_solution(
    scaled: Scaled, factors: Array, prices: Array, on_caps: Array, converged: bool
) -> ScaledSolution:
    """For a problem of which `is_one_schedule` holds."""
    return ScaledSolution(
        factors=factors,
        fractions=np.ones((len(scaled.decisions), 1)),
        prices=prices,
        cap_multipliers=on_caps,
        rule_multipliers=np.zeros(0),
        phase_multipliers=np.zeros((1, scaled.n_streams, 0)),
        converged=converged,
    )
