"""A formulation as the arrays that the descent multiplies with, for a batch of beams at once."""

import copy
import functools

import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._rates.receivers import physical_rows
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import count_groups, demand_groups, demand_targets, streams_each
from mbqcqp.formulation._streams import MULTI_STREAM, RATE_SPLITTING
from mbqcqp.rates._errors import Balls, WorstOfBalls
from mbqcqp.rates._hardware import has_hardware
from mbqcqp.rates._hearing import Heard, OneStreamEach, SeveralStreamsEach

# A cap counts at most so many times as much as plain power, which must not drown in its rounding.
_TIGHTEST = 1e10


def times(beams: Array, matrices: Array) -> Array:
    """Beams (B, Q, G, n) times their slots' matrices (1 or Q, n, k)."""
    if len(matrices) > 1:
        return beams @ matrices
    return (beams.reshape(-1, beams.shape[3]) @ matrices[0]).reshape(*beams.shape[:3], -1)


class Network:
    """The receivers are the demands, and under rate splitting the same again for the common stream.

    Beams have the shape (B, Q, G, n), in the span of the channels where that is smaller than N.
    """

    def __init__(self, formulation: Formulation) -> None:
        layout = formulation.stream_layout
        self.n_groups, self.n_each = count_groups(formulation), streams_each(formulation)
        self.splits = formulation.decoding == RATE_SPLITTING
        targets = demand_targets(formulation)
        self.groups, self.leaks = demand_groups(formulation), (layout.others / targets[:, None]).T
        self.demands, self.targets = np.arange(len(targets)), np.log1p(targets)
        if self.splits:
            self.demands = np.tile(self.demands, 2)
            is_private = np.arange(layout.count)[:, None] < self.n_groups
            self.leaks = np.hstack([self.leaks, is_private.repeat(len(targets), axis=1)])
            self.groups = np.append(self.groups, np.full(len(targets), self.n_groups))
        #: (G, E), true where a receiver decodes a stream.
        self.own = np.arange(layout.count)[:, None] // self.n_each == self.groups
        self.members, self.is_member = _padded(self.own[:: self.n_each])
        self.places = (self.own[:: self.n_each].cumsum(axis=1) - 1)[
            self.groups, np.arange(len(self.groups))
        ]
        self.masks = formulation.stream_antennas
        self.limits = Limits(formulation, self._take_channels(formulation))
        self.shape = formulation.n_slots, layout.count, self.rows.shape[2]

    def _take_channels(self, formulation: Formulation) -> Array:
        """It returns the caps' rows in the coordinates of the beams."""
        self.formulation, self.basis = formulation, _span(formulation)
        rows = physical_rows(formulation)[:, self.demands]
        self.rows = self.reduced(rows.reshape(len(rows), -1, rows.shape[3]))
        self.columns, self.adjoints = self.rows.swapaxes(1, 2).copy(), self.rows.conj()
        return self.reduced(formulation.caps.vectors.conj()[None])

    def moved_to(self, formulation: Formulation) -> "Network":
        """The network of a problem that differs only in its channels, vectors and cost matrices."""
        moved = copy.copy(self)
        moved.limits = copy.copy(self.limits)
        moved.limits.take_rows(formulation.costs, moved._take_channels(formulation))
        return moved

    def reduced(self, rows: Array) -> Array:
        return rows if self.basis is None else rows @ self.basis

    def enter(self, beams: Array) -> Array:
        """Beams (B, Q, G, N) in these coordinates."""
        return beams if self.basis is None else times(beams, self.basis.conj())

    def leave(self, beams: Array) -> Array:
        return beams if self.basis is None else times(beams, self.basis.swapaxes(1, 2))

    def beams_of(self, points: Array) -> Array:
        """The beams with which rows of real numbers begin."""
        flat = points[:, : points.shape[1] - self.splits * self.shape[0] * self.n_groups]
        return np.ascontiguousarray(flat).view(self.rows.dtype).reshape(-1, *self.shape)

    def with_beams(self, points: Array, beams: Array) -> Array:
        """The rows of real numbers with other beams, and the same shares."""
        flat = np.ascontiguousarray(beams).view(float).reshape(len(points), -1)
        return np.hstack([flat, points[:, flat.shape[1] :]])

    def tightness(self, slot_power: float) -> Array:
        """Prices of the cost and the caps, over that of power, that turn a beam from tight caps.

        They are 0 for a cap that this power would keep if it went in all directions alike.
        """
        caps, n = self.formulation.caps, self.formulation.n_antennas
        if not len(caps):
            return np.zeros(1)
        reaches, limits = caps.reaches() + 1e-300, np.where(caps.upper(), caps.limits, np.inf)
        return np.append(
            0, np.clip(reaches * slot_power / (n * limits) - 1, 0, _TIGHTEST) / reaches
        )

    def served(self, schedules: Array) -> Array:
        """The receivers, (B, Q, E), that schedules of the decisions serve."""
        return schedules[:, self.formulation.decisions.of_demands[self.demands]].swapaxes(1, 2)

    def scheduled_members(self, served: Array) -> Array:
        """Which of each stream's ``members`` are served, (B, Q, streams, m)."""
        return served[:, :, self.members] & self.is_member

    @functools.cached_property
    def balls(self) -> Balls | None:
        """The channel errors, if there are any."""
        if (radii := self.formulation.error_radii) is None:
            return None
        rows = self.rows.reshape(len(self.rows), len(self.groups), -1, self.shape[2])
        radii = radii * np.sqrt(demand_targets(self.formulation))
        return Balls(radii, rows, self.groups, self.leaks)

    def hear(self, beams: Array, softness: Array) -> Heard:
        """``softness`` (B,) rounds off the kinks of the worst channel errors."""
        amplitudes = times(beams, self.columns)
        if self.balls is not None:
            return WorstOfBalls(amplitudes, beams, self.balls, softness)
        is_one_link = self.n_each == self.formulation.demands.shape[3] == 1
        if self.formulation.decoding == MULTI_STREAM and not is_one_link:
            return SeveralStreamsEach(amplitudes, self.own)
        return OneStreamEach(amplitudes, self.groups, self.leaks)


def _padded(sets: Array) -> tuple[Array, Array]:
    """The places of each row's true entries, and which of them are no filling."""
    places = np.argsort(~sets, axis=1, kind="stable")[:, : sets.sum(axis=1).max()]
    return places, np.take_along_axis(sets, places, axis=1)


def _span(formulation: Formulation) -> Array | None:
    """A basis (1 or Q, N, n) of all that the channels and the caps can see."""
    demands, vectors = formulation.demands, formulation.caps.vectors
    n_slices, n_demands, n_antennas, rank = demands.shape
    is_free = formulation.stream_antennas is None and formulation.costs.ndim == 1
    if not is_free or has_hardware(formulation) or n_demands * rank + len(vectors) >= n_antennas:
        return None
    channels = demands.swapaxes(1, 2).reshape(n_slices, n_antennas, -1)
    capped = np.broadcast_to(vectors.T, (n_slices, *vectors.T.shape))
    return np.linalg.qr(np.concatenate([channels, capped], axis=2))[0]


class Limits:
    """The cost and then the K caps, as signed sums of the powers along some rows."""

    def __init__(self, formulation: Formulation, cap_rows: Array) -> None:
        caps, costs, n_slots = formulation.caps, formulation.costs, formulation.n_slots
        self.n_kinds = 1 if caps.stream_weights is None else formulation.n_streams
        weights = caps.by_beam(n_slots, self.n_kinds).tocoo()
        n_rows, n_beams = cap_rows.shape[1], n_slots * self.n_kinds
        #: The cost of a unit of power in each slot, which is 0 if rows stand for a cost matrix.
        self.costs = costs if costs.ndim == 1 else np.zeros(n_slots)
        self.take_rows(costs, cap_rows)
        width = self.rows.shape[1]
        beams, places = np.divmod(weights.col, max(n_rows, 1))
        on_caps = sparse.csr_array(
            (weights.data, (weights.row, beams * width + places)), (len(caps), n_beams * width)
        )
        on_cost = sparse.csr_array(np.tile(np.arange(width) >= n_rows, (1, n_beams)) * 1.0)
        self.weights = sparse.vstack([on_cost, on_caps], "csr")
        self.transposed = self.weights.T.tocsr()

    def take_rows(self, costs: Array, rows: Array) -> None:
        if costs.ndim > 1:
            roots = adjoint(np.linalg.cholesky(costs))
            rows = np.hstack([np.broadcast_to(rows, (len(costs), *rows.shape[1:])), roots])
        self.rows, self.columns, self.adjoints = rows, rows.swapaxes(1, 2).copy(), rows.conj()

    def usage(self, beams: Array) -> tuple[Array, Array, Array | None]:
        """Each sum, (B, 1 + K), each slot's power, and the amplitudes along the rows."""
        flat = beams.view(float).reshape(*beams.shape[:2], -1)
        slot_powers = np.einsum("bqi,bqi->bq", flat, flat)
        if not self.rows.size:
            return (slot_powers @ self.costs)[:, None], slot_powers, None
        along = times(beams, self.columns)
        powers = abs2(along) if self.n_kinds > 1 else abs2(along).sum(axis=2)
        usage = (self.weights @ powers.reshape(len(beams), -1).T).T
        usage[:, 0] += slot_powers @ self.costs
        return usage, slot_powers, along

    def loads(self, prices: Array) -> Array:
        """The price of the power along each row, (B, Q, 1 or G, L), for prices of the sums."""
        return (self.transposed @ prices.T).T.reshape(
            len(prices), len(self.costs), self.n_kinds, -1
        )
