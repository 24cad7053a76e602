"""Multi-group multicast: groups that share a slot and interfere."""

import attrs

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import Array, as_flag
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_stream_labels
from mbqcqp.problems._channels import channel_matrix
from mbqcqp.problems._groups import ProblemWithGroups
from mbqcqp.problems._options import ProblemWithOptions, checked_later, slot_count, whole_numbers


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class MultiGroupProblem(ProblemWithGroups):
    r"""Send each of G groups its own stream under SINR targets, at the least total power.

    Every slot has one beam for each group, so the beamformers have shape (Q, G, N). User i, of
    group g, is served in slot q when

    .. math::

        |h_i^H w_{qg}|^2 \ge \gamma_i \Bigl(\sigma_i^2 + \sum_{k \ne g} |h_i^H w_{qk}|^2\Bigr)

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``, which are 1
    without it. Limits on a power count all of a slot's beams.

    Parameters
    ----------
    channels : array of shape (M, N)
        The channels, with one row a user.
    groups : array of shape (M,)
        Each user's group, counted from 0 without gaps. There may be up to 256 groups. With one
        user a group, this is unicast beamforming.
    n_slots : int
        The number of time slots. By default there is one.
    whole_groups : bool
        Whether the users of a group must share their slots.
    max_users_per_group : int or array of shape (G,), optional
        The most users of a group that may be scheduled in each slot, such as the users of a
        satellite beam's frame.
    priorities : int or array of shape (M,)
        The number of slots in which each user must be served, from 1 to Q. A whole group gets as
        many as the highest priority among its users.
    **options
        Every option of :class:`MultiSlotProblem` from ``field`` to ``assignment``, such as
        ``link`` and the limits.

    Examples
    --------
    Two users with the same channel cannot both reach 10 dB at once, so they take turns.

    >>> import mbqcqp as mb
    >>> link = mb.LinkBudget(snr_db=10)
    >>> problem = mb.MultiGroupProblem([[1.0], [1.0]], groups=[0, 1], n_slots=2, link=link)
    >>> result = mb.solve(problem, seed=0)
    >>> round(result.power, 6), result.beamformers.shape
    (20.0, (2, 2, 1))
    """

    channels: Array = attrs.field(converter=channel_matrix)
    groups: Array = attrs.field(converter=checked_later)
    n_slots: int = attrs.field(default=1, converter=slot_count)
    whole_groups: bool = attrs.field(default=False, kw_only=True)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    @property
    def n_groups(self) -> int:
        """The number of groups, G."""
        return ProblemWithOptions.formulate(self).n_streams

    def _bare_formulation(self) -> Formulation:
        groups = as_stream_labels("groups", self.groups, len(self.channels))
        object.__setattr__(self, "groups", groups)
        alone = self._from_factors(self.channels[None, :, :, None], self.n_slots, self.priorities)
        formulation = alone.with_streams(groups)
        whole = as_flag("whole_groups", self.whole_groups)
        return formulation.with_bundles(groups) if whole else formulation
