"""Admission control."""

import attrs
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_count
from mbqcqp.formulation import Formulation
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._groups import ProblemWithOptionalGroups
from mbqcqp.problems._options import slot_count


def _channels(value: ArrayLike) -> Array:
    return channel_array("channels", "users, antennas", value, allow_zero=True)


def _served_count(value: int) -> int:
    return as_count("n_served", value)


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class AdmissionProblem(ProblemWithOptionalGroups):
    r"""Serve any K of the M users, each in one slot, at the least total power.

    The beams and the binary schedule :math:`\beta` must meet

    .. math::

        |h_i^H w_q|^2 \ge \gamma_i \sigma_i^2 \beta_{iq}, \quad
        \sum_q \beta_{iq} \le 1, \quad \sum_{i,q} \beta_{iq} \ge K

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``.

    Parameters
    ----------
    channels : array of shape (M, N)
        The channels, with one row a user. A user whose channel is zero is never admitted.
    n_served : int
        The number of users to serve, K, from 1 to M.
    n_slots : int
        The number of time slots. By default there is one.
    groups, whole_groups, max_users_per_group : optional
        As for :class:`MultiGroupProblem`. Each group then has a beam of its own in every slot,
        and what a user receives of the others adds to its noise.
    **options
        Every option of :class:`MultiSlotProblem` from ``field`` to ``assignment``, such as
        ``link`` and the limits.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> problem = mb.AdmissionProblem(np.diag([1.0, 0.1, 2.0]), n_served=2)
    >>> mb.Solver().solve(problem, seed=0).assignment[:, 0].tolist()
    [True, False, True]
    """

    channels: Array = attrs.field(converter=_channels)
    n_served: int = attrs.field(converter=_served_count)
    n_slots: int = attrs.field(default=1, converter=slot_count, kw_only=True)

    def _bare_formulation(self) -> Formulation:
        if self.n_served > len(self.channels):
            raise ValueError(
                f"n_served is {self.n_served}, but channels has only {len(self.channels)} users. "
                "Lower it, or check that the users are the rows."
            )
        if self.n_served > (n_reached := self.channels.any(axis=1).sum()):
            raise ValueError(
                f"n_served is {self.n_served}, but only {n_reached} users have a channel that is "
                "not zero. Lower it."
            )
        formulation = self._from_factors(self.channels[None, :, :, None], self.n_slots, None)
        if self.n_slots > 1:  # or one user could count twice
            formulation = formulation.with_rule(at_most=1, per_user=True)
        return formulation.with_rule(at_least=self.n_served)
