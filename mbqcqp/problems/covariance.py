"""Channel covariances in place of channel vectors."""

import logging

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, semidefinite_factors
from mbqcqp.formulation import Formulation
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._groups import ProblemWithOptionalGroups
from mbqcqp.problems._options import (
    one_slot_by_default,
    slot_count,
    whole_numbers,
)

_log = logging.getLogger(__name__)

# One unit in the fifth digit.
_ROUNDING = 1e-4
# Single precision alone moves a matrix by less than this share, which is not worth a word.
_WORTH_SAYING = 1e-6


def _stack(value: ArrayLike) -> Array:
    return channel_array("covariances", "users, antennas, antennas", value)


@open_to_subclasses
@one_slot_by_default
@attrs.frozen(eq=False, repr=False, slots=False)
class CovarianceProblem(ProblemWithOptionalGroups):
    r"""Meet each user's demand on average, knowing only the covariance of its channel.

    User i is served in slot q when

    .. math::

        w_q^H R_i w_q \ge \gamma_i \sigma_i^2, \qquad R_i = \mathrm{E}[h_i h_i^H]

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``.

    .. warning::

        If a user receives the power ``w.conj() @ R @ w``, keep the default convention. That
        includes ``R = H.conj().T @ H`` for a channel y = H w. With ``convention="Hw"`` the solver
        counts ``w.conj() @ R.conj() @ w``, which is right only for ``R = H.T @ H.conj()``.
        :class:`MimoProblem` takes the matrices H themselves.

    Parameters
    ----------
    covariances : array of shape (M, N, N)
        The matrices :math:`R_i`, which are Hermitian and positive semidefinite.
    n_slots : int
        The number of time slots. By default there is one.
    priorities : int or array of shape (M,)
        The number of slots in which each user must be served, from 1 to Q.
    groups, whole_groups, max_users_per_group : optional
        As for :class:`MultiGroupProblem`. Each group then has a beam of its own in every slot,
        and what a user receives of the others adds to its noise.
    **options
        Every option of :class:`MultiSlotProblem` from ``field`` to ``assignment``, such as
        ``link`` and the limits.

    Notes
    -----
    Covariances that were rounded to five digits may have small negative eigenvalues. Each is
    replaced by the nearest semidefinite matrix, which the beams and the bound are then for. The
    largest change is logged as a warning, and ``mending`` has each user's.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.CovarianceProblem([[[4.0, 0], [0, 1.0]]], n_slots=1)
    >>> round(mb.Solver().solve(problem, seed=0).power, 6)
    0.25
    """

    covariances: Array = attrs.field(converter=_stack)
    n_slots: int = attrs.field(converter=slot_count)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    @property
    def mending(self) -> Array:
        """How far each covariance was moved, as a share of its Frobenius norm, shape (M,)."""
        return self._distances(self._factors())

    def _factors(self) -> Array:
        return semidefinite_factors("covariances", self.covariances, "user", rounding=_ROUNDING)

    def _distances(self, factors: Array) -> Array:
        # Dividing first keeps the squares of tiny entries from underflowing.
        size = np.abs(self.covariances).max(axis=(1, 2), keepdims=True)
        change = (factors @ factors.conj().swapaxes(1, 2) - self.covariances) / size
        norms = np.linalg.norm(self.covariances / size, axis=(1, 2))
        return np.linalg.norm(change, axis=(1, 2)) / norms

    def _bare_formulation(self) -> Formulation:
        if self.covariances.shape[1] != self.covariances.shape[2]:
            raise ValueError(
                "covariances must have shape (users, antennas, antennas), got "
                f"{self.covariances.shape}. Put the users on the first axis. Channel matrices go "
                "to MimoProblem, and channels on several subcarriers to WidebandProblem."
            )
        factors = self._factors()
        distances = self._distances(factors)
        if distances.max() > _WORTH_SAYING:
            _log.warning(
                "The covariances were made semidefinite, which moved them by at most %.1e of "
                "their norm (user %d).",
                distances.max(),
                distances.argmax(),
            )
        return self._from_factors(
            factors[None], self.n_slots, self.priorities, self.covariances, "covariances"
        )
