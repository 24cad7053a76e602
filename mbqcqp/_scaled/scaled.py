"""The scaled problem, and the maps between its beams and the formulation's."""

import functools

import attrs
import numpy as np

from mbqcqp._scaled.constraints import ScaledConstraints
from mbqcqp._support.linalg import abs2, adjoint, real_rows, repeated, stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._decisions import Decisions
from mbqcqp.formulation._phases import on_phase_grid
from mbqcqp.formulation._rules import Rules
from mbqcqp.formulation._streams import Streams

# Under the peak objective, the worst limit's usage weighs this many times as much as the power.
PEAK_WEIGHT = 1e4


@attrs.frozen(eq=False, repr=False, slots=False)
class Frames:
    """What the demands and constraints look like to each kind of beam.

    Beams are of one kind if they have the same channels, cost and antennas. A kind with fewer than
    n coordinates is filled up with ones that nothing receives.
    """

    kinds: Array  # (1 or Q, 1 or G)
    directions: Array  # (kinds, D, R, n); a demand has norm 1 for its own stream
    cap_directions: Array  # (kinds, L, n), each of norm 1 or 0
    sizes: Array  # (kinds,), the coordinates that are not filling
    # From coordinates to antennas, where a cost matrix makes them differ and the antennas matter.
    antennas: Array | None  # (kinds, n, n)

    @functools.cached_property
    def real_directions(self) -> Array:
        """The directions as the kernels take them. See `real_rows`."""
        return real_rows(self.directions)

    @property
    def has_cost_matrix(self) -> bool:
        """Whether the antennas matter, and a cost matrix keeps them from being the coordinates."""
        return self.antennas is not None

    def per_beam(self, by_kind: Array) -> Array:
        """An array (kinds, ...) as (1 or Q, 1 or G, ...)."""
        return by_kind[:, None] if self.kinds.shape[1] == 1 else by_kind[self.kinds]

    def kinds_in(self, slot: int, streams: Array) -> Array:
        """The kinds of some streams' beams in a slot."""
        return self.kinds[slot % len(self.kinds)][streams % self.kinds.shape[1]]


@attrs.frozen(eq=False, repr=False, slots=False)
class Scaled:
    """The same problem with cost ``sum |v_qs|^2`` and an optimum of order one.

    Beams have shape (Q, G, n), and schedules (B, Q) with one row a decision. Demand i is met in
    slot q when its own stream's ``|directions[kind, i] @ v|^2`` is at least ``needs[i, q]`` plus
    the other streams' weighted powers.

    If some caps are marked as the ``peak``, they are no constraints. The objective is then the
    worst of their usages, and the power only breaks ties.
    """

    formulation: Formulation
    frames: Frames
    needs: Array  # (D, Q), infinite where the demand cannot be scheduled
    caps: ScaledConstraints
    rules: Rules  # on decisions, each row divided by its largest coefficient
    unit: float  # the cost, in the problem's own units, of |v|^2 = 1
    amplitudes: Array  # (Q,)
    basis: Array | None  # (kinds, N, n); w_qs = amplitudes[q] * basis[kind] @ v_qs
    antenna_gain: float = 1.0  # the power by which `Frames.antennas` was divided

    # These follow from the above.
    directions: Array = attrs.field(init=False)
    streams: Streams = attrs.field(init=False)
    decisions: Decisions = attrs.field(init=False)
    n_slots: int = attrs.field(init=False)
    n_streams: int = attrs.field(init=False)
    dimension: int = attrs.field(init=False)
    beam_shape: tuple[int, int, int] = attrs.field(init=False)
    is_complex: bool = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        directions, streams = self.frames.directions, self.formulation.stream_layout
        n_slots, dimension = self.needs.shape[1], directions.shape[3]
        vars(self).update(
            directions=directions,
            streams=streams,
            decisions=self.formulation.decisions,
            n_slots=n_slots,
            n_streams=streams.count,
            dimension=dimension,
            beam_shape=(n_slots, streams.count, dimension),
            is_complex=directions.dtype.kind == "c",
        )

    @functools.cached_property
    def beam_kinds(self) -> Array:
        """The kind of every beam, (Q * G,)."""
        kinds = np.empty(self.beam_shape[:2], np.int64)
        kinds[:] = self.frames.kinds
        return kinds.ravel()

    def own_directions(self, slot: int) -> Array:
        """Each demand, (D, R, n), as its own stream's beam in a slot sees it."""
        kinds, own = self.frames.kinds[slot % len(self.frames.kinds)], self.streams.of_demands
        if len(kinds) == 1:
            return self.directions[kinds[0]]
        return self.directions[kinds[own], np.arange(len(own))]

    def received(self, beams: Array) -> Array:
        """What each demand receives of beams (Q, G, n), or of (Q, G, n, r): shape (D, Q, G, r)."""
        return _received(self.frames, self.directions, beams)

    def received_in(self, slot: int, demands: Array, draws: Array) -> Array:
        """What some demands receive, (T, demands, G), of T choices (T, G, n) of a slot's beams."""
        kinds = self.frames.kinds[slot % len(self.frames.kinds)]
        rows = self.directions[kinds[0], None] if len(kinds) == 1 else self.directions[kinds]
        rows = rows if demands.all() else rows[:, demands]
        frames = attrs.evolve(self.frames, kinds=np.arange(len(kinds))[None])
        return _received(frames, rows, draws.transpose(1, 2, 0)[None])[:, 0].transpose(2, 0, 1)

    def powers(self, beams: Array) -> tuple[Array, Array]:
        """Each demand's signal, (D, Q), and what it needs under this interference."""
        signals, leaks = self.streams.split(self.received(beams)[..., 0])
        return signals, self.needs + leaks

    def along_caps(self, beams: Array) -> Array:
        """The columns' powers, (Q * G * L, r), which ``caps.weights`` weighs."""
        along = _received(self.frames, self.frames.cap_directions[:, :, None], beams)
        return along.transpose(1, 2, 0, 3).reshape(-1, along.shape[3])

    def objective(self, beams: Array) -> float:
        """The cost of beams (Q, G, n), without that of any switches."""
        power = float(np.vdot(beams, beams).real)
        return power if self.caps.peak is None else power + PEAK_WEIGHT * self.peak_of(beams)

    def beams_in_use(self, schedule: Array) -> Array:
        """Which beams, (..., Q, G), serve anyone under a schedule (..., B, Q)."""
        return schedule[..., self.decisions.of_demands, :].swapaxes(-1, -2) @ self.streams.own

    def peak_of(self, beams: Array) -> float:
        return float((self.caps.weights @ self.along_caps(beams))[self.caps.peak].max())

    def in_slots(self, slots: Array) -> "Scaled":
        """The problem of some slots that no cap ties to the others, without the rules."""
        if len(slots) == self.n_slots:
            return self
        frames, basis = self.frames, self.basis
        if len(frames.kinds) > 1:
            used, kinds = np.unique(frames.kinds[slots], return_inverse=True)
            antennas = None if frames.antennas is None else frames.antennas[used]
            taken = frames.directions[used], frames.cap_directions[used], frames.sizes[used]
            frames = Frames(kinds.reshape(len(slots), -1), *taken, antennas)
            basis = None if basis is None else basis[used]
        caps, needs = self.caps.in_slots(slots, self.n_slots), self.needs.take(slots, 1)
        parts = frames, needs, caps, Rules.none(0), self.unit, self.amplitudes[slots], basis
        return Scaled(self.formulation, *parts, self.antenna_gain)

    def in_bases(self, bases: Array, sizes: Array | None = None) -> "Scaled":
        """The problem with each beam confined to a subspace, in the coordinates of that.

        ``bases`` (1 or Q, 1 or G, n, k) has orthonormal columns, of which the first ``sizes`` are
        used. Only the search may use the result, since it does not map back to the formulation.
        """
        frames, shape = self.frames, np.broadcast_shapes(self.frames.kinds.shape, bases.shape[:2])

        def seen(rows: Array) -> Array:
            flat = frames.per_beam(rows.reshape(len(rows), -1, self.dimension)) @ bases
            return flat.reshape(shape[0] * shape[1], *rows.shape[1:-1], bases.shape[3])

        used = np.broadcast_to(bases.shape[3] if sizes is None else sizes, shape).ravel()
        kinds = np.arange(len(used), dtype=np.int64).reshape(shape)
        inside = Frames(kinds, seen(frames.directions), seen(frames.cap_directions), used, None)
        return Scaled(
            self.formulation,
            inside,
            self.needs,
            self.caps,
            self.rules,
            self.unit,
            self.amplitudes,
            None,
        )

    def to_antennas(self, beams: Array) -> Array:
        """Beams (..., Q, G, n) with an entry for each of their antennas, whatever the costs."""
        if self.frames.antennas is None:
            return beams
        return (self.frames.per_beam(self.frames.antennas) @ beams[..., None])[..., 0]

    def from_antennas(self, beams: Array) -> Array:
        if self.frames.antennas is None:
            return beams
        return (self.frames.per_beam(self.antenna_inverses) @ beams[..., None])[..., 0]

    @functools.cached_property
    def antenna_inverses(self) -> Array:
        assert self.frames.antennas is not None
        return np.linalg.pinv(self.frames.antennas)

    @functools.cached_property
    def used_entries(self) -> Array:
        """(1 or Q, 1 or G, n), true for the coordinates that are not filling."""
        return np.arange(self.dimension) < self.frames.per_beam(self.frames.sizes)[..., None]

    @functools.cached_property
    def antenna_numbers(self) -> Array | None:
        """The antenna of each coordinate, (kinds, n), if streams have some antennas only."""
        if self.formulation.stream_antennas is None or self.basis is None:
            return None
        return np.argsort(~self.basis.any(axis=2), axis=1, kind="stable")[:, : self.dimension]

    def with_equal_amplitudes(self, beams: Array, bits: int | None) -> Array:
        """The nearest phase-only beams to (..., Q, G, n)."""
        return self.from_antennas(on_phase_grid(self.to_antennas(beams), bits, self.used_entries))

    @functools.cached_property
    def _has_one_amplitude(self) -> bool:
        return len(set(self.amplitudes.tolist())) == 1

    def expand(self, columns: Array) -> Array:
        """From (1 or Q, G, n, r) in these coordinates to (Q, G, N, r) in the problem's."""
        full = columns if self.basis is None else _each(self.frames, self.basis, columns)
        if len(full) < self.n_slots and self._has_one_amplitude:
            return repeated(full * self.amplitudes[0], self.n_slots)
        return full * self.amplitudes[:, None, None, None]

    def reduce(self, columns: Array) -> Array:
        """The inverse of ``expand``, dropping what nothing can see. G may be left out."""
        columns = columns if columns.ndim == 4 else columns[:, None]
        if columns.strides[0] == 0 and self._has_one_amplitude:
            columns = columns[:1]  # Equal slots share one copy.
        columns = columns / self.amplitudes[: len(columns), None, None, None]
        if self.basis is None:
            return columns
        costs = self.formulation.costs
        weighted = columns if costs.ndim == 1 else costs[:, None] @ columns
        return _each(self.frames, adjoint(self.basis), weighted)


def _each(frames: Frames, matrices: Array, columns: Array) -> Array:
    """Each beam's columns, (1 or Q, G, n, r), times its kind's matrix, (kinds, m, n)."""
    if frames.kinds.shape[1] > 1:
        return matrices[frames.kinds] @ columns
    n_slots, n_streams, n, rank = columns.shape
    if n_streams == 1:
        return matrices[:, None] @ columns
    # One product for all the streams is much faster than one for each.
    product = columns.swapaxes(2, 3).reshape(n_slots, -1, n) @ matrices.swapaxes(1, 2)
    return product.reshape(len(product), n_streams, rank, -1).swapaxes(2, 3)


def _received(frames: Frames, rows: Array, beams: Array) -> Array:
    """|rows[kind, i] @ column|^2, (i, Q, G, r), for rows (kinds, i, R, n)."""
    columns = beams if beams.ndim == 4 else beams[..., None]
    n_slots, n_streams, n, rank = columns.shape
    if frames.kinds.shape[1] == 1 and len(rows) in (1, n_slots):
        powers = stream_powers(rows, columns.swapaxes(2, 3).reshape(n_slots, n_streams * rank, n))
        return powers.reshape(-1, n_slots, n_streams, rank)
    amplitudes = _each(frames, rows.reshape(len(rows), -1, n), columns)
    powers = abs2(amplitudes).reshape(*amplitudes.shape[:2], *rows.shape[1:3], rank).sum(axis=3)
    return powers.transpose(2, 0, 1, 3)
