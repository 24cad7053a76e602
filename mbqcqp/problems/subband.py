"""A channel for each user and slot."""

import attrs
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._groups import ProblemWithOptionalGroups
from mbqcqp.problems._options import whole_numbers


def _stack(value: ArrayLike) -> Array:
    return channel_array("channels", "slots, users, antennas", value)


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class SubbandProblem(ProblemWithOptionalGroups):
    r"""Serve each user in enough of Q sub-bands, which have channels and beams of their own.

    User i is served in sub-band q when

    .. math::

        |h_{iq}^H w_q|^2 \ge \gamma_i \sigma_i^2

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``.

    Parameters
    ----------
    channels : array of shape (Q, M, N)
        Each user's channel in each sub-band. A zero channel keeps the user out of that sub-band.
    priorities : int or array of shape (M,)
        The number of sub-bands in which each user must be served, from 1 to Q.
    groups, whole_groups, max_users_per_group : optional
        As for :class:`MultiGroupProblem`. Each group then has a beam of its own in every slot,
        and what a user receives of the others adds to its noise.
    **options
        Every option of :class:`MultiSlotProblem` from ``field`` to ``assignment``, such as
        ``link`` and the limits.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> result = mb.Solver().solve(mb.SubbandProblem([[[1.0, 0]], [[0, 2.0]]]), seed=0)
    >>> result.assignment.tolist(), round(result.power, 6)
    ([[False, True]], 0.25)
    """

    channels: Array = attrs.field(converter=_stack)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    @property
    def n_slots(self) -> int:
        """The number of sub-bands, Q."""
        return len(self.channels)

    def _bare_formulation(self) -> Formulation:
        return self._from_factors(
            self.channels[..., None], self.n_slots, self.priorities, kind="by slot"
        )
