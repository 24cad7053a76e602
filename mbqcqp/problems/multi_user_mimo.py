"""Users with several antennas that each get several streams."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.limits import MAX_STREAMS
from mbqcqp._support.validation import Array, as_array, as_count
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.problems._cells import (
    as_cell_power_limit,
    as_cells,
    cell_senders,
    check_heard,
    with_cell_limits,
)
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._options import ProblemWithOptions, slot_count, whole_numbers


def _channels(value: ArrayLike) -> Array:
    shape = value.shape if hasattr(value, "shape") else as_array("channels", value).shape
    cells = "cells, " * (len(shape) == 4)
    return channel_array("channels", f"users, receive antennas, {cells}antennas", value)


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
    channels : array of shape (M, R, N) or (M, R, B, N)
        One channel matrix a user, with a row for each receive antenna as in :class:`MimoProblem`.
        Pad users that have fewer antennas with rows of zeros. With B cells of N antennas each, a
        beam runs over all B N antennas, one cell after the other.
    n_streams : int, optional
        The most streams for each user, d. By default it is the lesser of R and N.
    cells : array of shape (M,) or (M, B), optional
        The cell that sends each user's streams, or a mask of several that send them jointly. By
        default all cells do.
    cell_power_limit : float or array of shape (B,), optional
        The most power that each cell may send in a slot.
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
    cells: Array | None = attrs.field(default=None, converter=as_cells, kw_only=True)
    cell_power_limit: Array | None = attrs.field(
        default=None, converter=as_cell_power_limit, kw_only=True
    )
    n_slots: int = attrs.field(default=1, converter=slot_count, kw_only=True)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    @property
    def n_cells(self) -> int:
        """The number of cells, B."""
        return self.channels.shape[2] if self.channels.ndim == 4 else 1

    def _bare_formulation(self) -> Formulation:
        n_users, rank = self.channels.shape[:2]
        joined = self.channels.reshape(n_users, rank, -1)
        n_each = self.n_streams or min(joined.shape[1:])
        self._check_options(n_each)
        senders = cell_senders(self.cells, n_users, self.n_cells, "user")
        check_heard(joined.reshape(n_users, rank, self.n_cells, -1), senders)
        alone = self._from_factors(joined.swapaxes(1, 2)[None], self.n_slots, self.priorities)
        formulation = attrs.evolve(
            alone,
            streams=np.arange(n_users) * n_each,
            n_streams=n_users * n_each,
            stream_antennas=senders.repeat(n_each, axis=0).repeat(self.channels.shape[-1], axis=1),
            decoding=MULTI_STREAM,
        )
        return with_cell_limits(formulation, self.n_cells, self.cell_power_limit)

    def _check_options(self, n_each: int) -> None:
        if len(self.channels) * n_each > MAX_STREAMS:
            raise ValueError(
                f"{len(self.channels)} users with {n_each} streams each make more than "
                f"{MAX_STREAMS} streams. Lower n_streams, or leave users out."
            )
        for name in ("cells", "cell_power_limit"):
            if self.channels.ndim == 3 and getattr(self, name) is not None:
                raise ValueError(
                    f"{name} needs channels of shape (users, receive antennas, cells, antennas), "
                    f"got {self.channels.shape}."
                )
        if self.field == "real" and self.channels.imag.any():
            raise ValueError(
                "field='real' does not go with complex channels in MultiUserMimoProblem, whose "
                "combiners tell streams apart by their phases. Leave field out."
            )
