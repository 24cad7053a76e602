"""Several cells that coordinate their beams, or send them jointly."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import (
    Array,
    as_flag,
    as_real,
    one_each,
)
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._checks import as_stream_labels
from mbqcqp.problems._cells import (
    as_cell_power_limit,
    as_cells,
    cell_senders,
    check_heard,
    with_cell_limits,
)
from mbqcqp.problems._channels import channel_array
from mbqcqp.problems._groups import ProblemWithGroups
from mbqcqp.problems._options import ProblemWithOptions, checked_later, slot_count, whole_numbers


def _channels(value: ArrayLike) -> Array:
    return channel_array("channels", "users, cells, antennas", value)


def _cell_costs(value: ArrayLike | None) -> Array | None:
    costs = None if value is None else as_real("cell_costs", value)
    if costs is not None and (costs < 0).any():
        raise ValueError(f"cell_costs must not be negative, got {costs.min():g}. It is linear.")
    return costs


@open_to_subclasses
@attrs.frozen(eq=False, repr=False, slots=False)
class MultiCellProblem(ProblemWithGroups):
    r"""Serve G groups from B cells or access points, under SINR targets, at the least total power.

    A group's beam runs over the antennas of all cells, one cell after the other, so the beamformers
    have shape (Q, G, B * N). It is exactly zero outside the group's cells. User i, of group g, is
    served in slot q when

    .. math::

        \Bigl|\sum_b h_{ib}^H w_{qgb}\Bigr|^2 \ge \gamma_i
        \Bigl(\sigma_i^2 + \sum_{k \ne g} \Bigl|\sum_b h_{ib}^H w_{qkb}\Bigr|^2\Bigr)

    for the target :math:`\gamma_i` and the noise :math:`\sigma_i^2` of ``link``.

    Parameters
    ----------
    channels : array of shape (M, B, N)
        Each user's channel from each cell. The cells have N antennas each.
    groups : array of shape (M,)
        Each user's group, counted from 0 without gaps.
    cells : array of shape (G,) or (G, B), optional
        The cell that sends each group's stream, for coordinated beamforming. A mask names several
        cells for each group, which then send it jointly. By default every cell sends every stream,
        as in a cell-free network.
    n_slots : int
        The number of time slots. By default there is one.
    cell_power_limit : float or array of shape (B,), optional
        The most power that each cell may send in a slot.
    cell_costs : float or array of shape (B,), optional
        What a cell adds to the objective for each slot in which it sends anything.
    whole_groups, max_users_per_group, priorities
        As for :class:`MultiGroupProblem`.
    **options
        Every option of :class:`MultiSlotProblem` from ``field`` to ``assignment``. Those
        that count antennas count all B * N of them.

    Examples
    --------
    Each user hears its own cell, and the other at half the amplitude.

    >>> import mbqcqp as mb
    >>> problem = mb.MultiCellProblem([[[1.0], [0.5]], [[0.5], [1.0]]], groups=[0, 1], cells=[0, 1])
    >>> (mb.solve(problem, seed=0).beamformers[0] ** 2).round(4)
    array([[1.3333, 0.    ],
           [0.    , 1.3333]])
    """

    channels: Array = attrs.field(converter=_channels)
    groups: Array = attrs.field(converter=checked_later)
    cells: Array | None = attrs.field(default=None, converter=as_cells)
    n_slots: int = attrs.field(default=1, converter=slot_count, kw_only=True)
    cell_power_limit: Array | None = attrs.field(
        default=None, converter=as_cell_power_limit, kw_only=True
    )
    cell_costs: Array | None = attrs.field(default=None, converter=_cell_costs, kw_only=True)
    whole_groups: bool = attrs.field(default=False, kw_only=True)
    priorities: Array = attrs.field(default=1, converter=whole_numbers, kw_only=True)

    @property
    def n_groups(self) -> int:
        """The number of groups, G."""
        return ProblemWithOptions.formulate(self).n_streams

    @property
    def n_cells(self) -> int:
        """The number of cells, B."""
        return self.channels.shape[1]

    def _bare_formulation(self) -> Formulation:
        n_users, n_cells, n_each = self.channels.shape
        groups = as_stream_labels("groups", self.groups, n_users)
        object.__setattr__(self, "groups", groups)
        senders = cell_senders(self.cells, int(groups.max()) + 1, n_cells)
        check_heard(self.channels[:, None], senders[groups])
        joined = self.channels.reshape(1, n_users, -1, 1)
        formulation = self._from_factors(joined, self.n_slots, self.priorities)
        formulation = formulation.with_streams(groups, antennas=senders.repeat(n_each, axis=1))
        if as_flag("whole_groups", self.whole_groups):
            formulation = formulation.with_bundles(groups)
        formulation = with_cell_limits(formulation, n_cells, self.cell_power_limit)
        if self.cell_costs is not None:
            costs = one_each("cell_costs", self.cell_costs, n_cells, "cell")
            if costs.any():
                antennas = np.eye(n_cells, dtype=bool).repeat(n_each, axis=1)
                formulation = formulation.with_switches(antennas[costs > 0], costs=costs[costs > 0])
        return formulation
