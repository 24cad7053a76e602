"""A common stream under the groups' own: layered multicast and unicast, or rate splitting."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_flag, as_real, one_each
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_stream_labels
from mbqcqp.link import snr_targets
from mbqcqp.problems._channels import channel_matrix
from mbqcqp.problems._groups import ProblemWithGroups
from mbqcqp.problems._options import ProblemWithOptions, checked_later, slot_count, whole_numbers


def _common_snr_db(value: ArrayLike) -> Array:
    levels = as_real("common_snr_db", value)
    if np.abs(levels).max(initial=0) > 1000:
        raise ValueError("common_snr_db is in decibels and must lie within 1000 of zero.")
    return levels


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class LayeredProblem(ProblemWithGroups):
    r"""Send each of G groups its own stream, and all users a common one, at the least total power.

    The common stream c is the last, so the beamformers have shape (Q, G + 1, N). A user decodes it
    first, with the groups' streams as interference, and takes it off before it decodes its own.
    User i, of group g, is served in a slot when

    .. math::

        |h_i^H w_c|^2 \ge \gamma_{ci} \Bigl(\sigma_i^2 + \sum_k |h_i^H w_k|^2\Bigr), \qquad
        |h_i^H w_g|^2 \ge \gamma_i \Bigl(\sigma_i^2 + \sum_{k \ne g} |h_i^H w_k|^2\Bigr)

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``. The sums run over
    the G groups, and :math:`\gamma_{ci}` is ``common_snr_db`` as a ratio. A result's ``snr_db`` is
    the SINR of the user's own stream, and its ``margin_db`` is the worse of the two.

    Parameters
    ----------
    channels : array of shape (M, N)
        The channels, with one row a user.
    groups : array of shape (M,)
        Each user's group, counted from 0 without gaps.
    common_snr_db : float or array of shape (M,)
        The SINR, in dB, at which each user must hear the common stream.
    n_slots : int
        The number of time slots. By default there is one.
    whole_groups, max_users_per_group, priorities
        As for :class:`MultiGroupProblem`.
    **options
        Every option of :class:`MultiSlotProblem` from ``field`` to ``assignment``.

    Examples
    --------
    The user's own stream takes a power of 1, so the common one must overcome a noise and
    interference of 2.

    >>> import mbqcqp as mb
    >>> problem = mb.LayeredProblem([[1.0]], groups=[0], common_snr_db=10)
    >>> (mb.solve(problem, seed=0).beamformers.ravel() ** 2).round(4)
    array([ 1., 20.])
    """

    channels: Array = attrs.field(converter=channel_matrix)
    groups: Array = attrs.field(converter=checked_later)
    common_snr_db: Array = attrs.field(converter=_common_snr_db, kw_only=True)
    n_slots: int = attrs.field(default=1, converter=slot_count, kw_only=True)
    whole_groups: bool = attrs.field(default=False, kw_only=True)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    @property
    def n_groups(self) -> int:
        """The number of groups, G, without the common stream."""
        return ProblemWithOptions.formulate(self).n_streams - 1

    def _bare_formulation(self) -> Formulation:
        n_users = len(self.channels)
        groups = as_stream_labels("groups", self.groups, n_users)
        object.__setattr__(self, "groups", groups)
        private = self._from_factors(self.channels[None, :, :, None], self.n_slots, self.priorities)
        targets, common = snr_targets(self.link, n_users), int(groups.max()) + 1
        common_targets = 10 ** (one_each("common_snr_db", self.common_snr_db, n_users, "user") / 10)

        # Each user has a second demand, on the same channel, for the common stream.
        users = np.tile(np.arange(n_users), 2)
        factors = np.append(np.ones(n_users), np.sqrt(targets / common_targets))
        assert private.source is not None
        source = private.source._replace(rows=users, scales=private.source.scales[users] * factors)
        demands = private.demands[:, users] * factors[:, None, None]
        interference = np.append(targets, common_targets)[:, None] * (
            np.arange(common + 1) < common
        )
        formulation = attrs.evolve(
            private, demands=demands, owners=users, source=source
        ).with_streams(np.append(groups, np.full(n_users, common)), interference=interference)
        whole = as_flag("whole_groups", self.whole_groups)
        return formulation.with_bundles(groups) if whole else formulation
