"""Users with several antennas that each get several streams."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.limits import MAX_STREAMS
from mbqcqp._support.validation import Array, as_count
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._options import ProblemWithOptions, slot_count, whole_numbers


def _channels(value: ArrayLike) -> Array:
    return channel_array("channels", "users, receive antennas, antennas", value)


def _n_streams(value: int | None) -> int | None:
    return None if value is None else as_count("n_streams", value)


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class MultiUserMimoProblem(ProblemWithOptions):
    r"""Send each of M users with R antennas up to d streams of its own data.

    The beamformers have shape (Q, M d, N), user by user. With its channel matrix :math:`H_k`, its
    beams :math:`W_k` and the covariance :math:`C_k` of its noise and interference, user k has the
    rate

    .. math::

        \log_2 \det \bigl(I + C_k^{-1} H_k W_k W_k^H H_k^H\bigr)

    The search chooses how many of its streams each user gets, and leaves the other beams at zero.
    A result's ``combiners`` and ``stream_sinrs`` are those of linear receivers that reach these
    rates. For the least power, and with ``keep_targets``, a scheduled user needs the rate
    :math:`\log_2(1 + \gamma_k)` for its target. Its ``snr_db`` is the SINR at which one stream
    would carry its rate.

    Parameters
    ----------
    channels : array of shape (M, R, N)
        One channel matrix a user, with a row for each receive antenna as in :class:`MimoProblem`.
        Pad users that have fewer antennas with rows of zeros.
    n_streams : int, optional
        The most streams for each user, d. By default it is the lesser of R and N.
    n_slots : int
        The number of time slots. By default there is one.
    priorities : int or array of shape (M,)
        The number of slots in which each user must be scheduled, from 1 to Q.
    **options
        The options of :class:`MultiSlotProblem`, such as ``link`` and the limits.

    Examples
    --------
    One user gets the water-filling rate.

    >>> import mbqcqp as mb
    >>> problem = mb.MultiUserMimoProblem([[[1.0, 0], [0, 0.5]]])
    >>> result = mb.solve(problem, objective=mb.SumRate(11), seed=0)
    >>> round(result.value, 6), result.stream_sinrs.round(4), result.status.value
    (4.0, array([[7., 1.]]), 'optimal')
    """

    channels: Array = attrs.field(converter=_channels)
    n_streams: int | None = attrs.field(default=None, converter=_n_streams)
    n_slots: int = attrs.field(default=1, converter=slot_count, kw_only=True)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    def _bare_formulation(self) -> Formulation:
        n_users, *sizes = self.channels.shape
        n_each = self.n_streams or min(sizes)
        if n_users * n_each > MAX_STREAMS:
            raise ValueError(
                f"{n_users} users with {n_each} streams each make more than {MAX_STREAMS} streams. "
                "Lower n_streams, or leave users out."
            )
        alone = self._from_factors(
            self.channels.swapaxes(1, 2)[None], self.n_slots, self.priorities
        )
        firsts = np.arange(n_users) * n_each
        return attrs.evolve(
            alone, streams=firsts, n_streams=n_users * n_each, decoding=MULTI_STREAM
        )
