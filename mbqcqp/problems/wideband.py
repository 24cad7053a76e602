"""One beam over many subcarriers."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, list_some, name_users
from mbqcqp.formulation import Formulation
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._groups import ProblemWithOptionalGroups
from mbqcqp.problems._options import slot_count, whole_numbers


def _stack(value: ArrayLike) -> Array:
    return channel_array("channels", "users, subcarriers, antennas", value)


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class WidebandProblem(ProblemWithOptionalGroups):
    r"""Meet each user's target on all K subcarriers of its slot, with one beam a slot.

    User i is served in slot q when

    .. math::

        |h_{ik}^H w_q|^2 \ge \gamma_i \sigma_i^2 \quad \text{for every } k

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``.

    The K channels may also be samples of an uncertain channel. A result reports each user's worst
    subcarrier. Subcarriers that are zero for every user, such as guards and DC, are left out.

    Parameters
    ----------
    channels : array of shape (M, K, N)
        The channel of each user on each subcarrier.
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
    >>> problem = mb.WidebandProblem([[[1.0, 0], [0, 2.0]]], n_slots=1)
    >>> round(mb.solve(problem, seed=0).power, 6)
    1.25
    """

    channels: Array = attrs.field(converter=_stack)
    n_slots: int = attrs.field(default=1, converter=slot_count)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    def _bare_formulation(self) -> Formulation:
        heard = self.channels.any(axis=2)
        in_use = np.any(heard, axis=0)
        if (unheard := in_use & ~heard).any():
            raise ValueError(
                f"channels is zero for {name_users(unheard.any(axis=1))} on subcarrier "
                f"{list_some(np.flatnonzero(unheard.any(axis=0)))} (counting from 0), which others "
                "receive, so no beam can serve them there. Leave out those subcarriers, or those "
                "users, as io.ReachableUsers with users_axis=0 and subcarriers_axis=1 does."
            )
        channels = self.channels if in_use.all() else self.channels[:, in_use]
        formulation = self._from_factors(channels[None, ..., None], self.n_slots, self.priorities)
        if in_use.all() or formulation.source is None:
            return formulation
        return attrs.evolve(
            formulation, source=formulation.source._replace(rows=np.flatnonzero(heard))
        )
