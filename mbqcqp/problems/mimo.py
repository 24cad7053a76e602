"""Users with several antennas."""

import attrs
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._groups import ProblemWithOptionalGroups
from mbqcqp.problems._options import slot_count, whole_numbers


def _stack(value: ArrayLike) -> Array:
    return channel_array("channels", "users, receive antennas, antennas", value)


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class MimoProblem(ProblemWithOptionalGroups):
    r"""Serve users that have R antennas each and use maximum-ratio combining.

    Each row ``channels[i, r]`` is the channel :math:`h_{ir}` of one receive antenna. User i is
    served in slot q when

    .. math::

        \sum_r |h_{ir}^H w_q|^2 \ge \gamma_i \sigma_i^2

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``. For the matrices
    of :math:`y = Hw`, pass ``link=LinkBudget(convention="Hw")``.

    Parameters
    ----------
    channels : array of shape (M, R, N)
        One channel matrix a user. Pad users that have fewer antennas with rows of zeros.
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

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MimoProblem([[[1.0, 0], [1.0, 0]]], n_slots=1)
    >>> round(mb.solve(problem, seed=0).power, 6)
    0.5
    """

    channels: Array = attrs.field(converter=_stack)
    n_slots: int = attrs.field(default=1, converter=slot_count)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    def _bare_formulation(self) -> Formulation:
        return self._from_factors(self.channels.swapaxes(1, 2)[None], self.n_slots, self.priorities)
