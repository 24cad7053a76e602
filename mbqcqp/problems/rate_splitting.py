"""Rate splitting: a common stream that carries a part of every group's message."""

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_flag
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_stream_labels
from mbqcqp.formulation._streams import RATE_SPLITTING
from mbqcqp.link import snr_targets
from mbqcqp.problems._channels import channel_matrix
from mbqcqp.problems._groups import ProblemWithGroups
from mbqcqp.problems._options import checked_later, slot_count, whole_numbers


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class RateSplittingProblem(ProblemWithGroups):
    r"""Rate-splitting multiple access (RSMA): G groups share a common stream beside their own.

    The common stream c is the last, so the beamformers have shape (Q, G + 1, N). Every scheduled
    user decodes it first, and takes it off before it decodes its own. In a slot it carries

    .. math::

        R_c = \min_i \log_2 \Bigl(1 + \frac{|h_i^H w_c|^2}{\sigma_i^2 + \sum_k |h_i^H w_k|^2}\Bigr)

    That rate is shared out among the scheduled groups as the objective likes, and a result's
    ``rates`` include the shares. For the least power, and with ``keep_targets``, a user's own rate
    and its group's share must add up to :math:`\log_2(1 + \gamma_i)` for its target. A result's
    ``snr_db`` is that of the user's own stream alone. Its ``margin_db`` counts the common stream
    too, shared out in proportion to what the targets need.

    Parameters
    ----------
    channels : array of shape (M, N)
        The channels, with one row a user.
    groups : array of shape (M,)
        Each user's group, counted from 0 without gaps.
    n_slots : int
        The number of time slots. By default there is one.
    whole_groups, priorities, max_users_per_group
        As for :class:`MultiGroupProblem`.
    **options
        The options of :class:`MultiSlotProblem`, such as ``link`` and the limits.

    Examples
    --------
    Two users with the same channel drown each other's streams, but can share the common one.

    >>> import mbqcqp as mb
    >>> problem = mb.RateSplittingProblem([[1.0], [1.0]], groups=[0, 1])
    >>> mb.solve(problem, objective=mb.MaxMinRate(15), seed=0).rates.round(3)
    array([2., 2.])
    """

    channels: Array = attrs.field(converter=channel_matrix)
    groups: Array = attrs.field(converter=checked_later)
    n_slots: int = attrs.field(default=1, converter=slot_count)
    whole_groups: bool = attrs.field(default=False, kw_only=True)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    @property
    def n_groups(self) -> int:
        """The number of groups, G, without the common stream."""
        return int(self.groups.max()) + 1

    def _bare_formulation(self) -> Formulation:
        n_users = len(self.channels)
        object.__setattr__(
            self, "groups", groups := as_stream_labels("groups", self.groups, n_users)
        )
        alone = self._from_factors(self.channels[None, :, :, None], self.n_slots, self.priorities)
        is_private = np.arange(self.n_groups + 1) < self.n_groups
        interference = snr_targets(self.link, n_users)[:, None] * is_private
        formulation = attrs.evolve(
            alone,
            streams=groups,
            interference=interference,
            n_streams=len(is_private),
            decoding=RATE_SPLITTING,
        )
        whole = as_flag("whole_groups", self.whole_groups)
        return formulation.with_bundles(groups) if whole else formulation
