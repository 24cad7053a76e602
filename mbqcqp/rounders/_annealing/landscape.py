"""A scaled problem as the annealing kernel reads it: real, in single precision, and padded."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import adjoint, real_rows, run_starts
from mbqcqp._support.validation import Array

# The limits of what single precision can weigh.
_LARGEST_WEIGHT, _LARGEST_NEED = 1e14, 1e30
# Under the peak objective, every limit is taken as broken by this factor, under a high penalty.
_PEAK_EXCESS, _PEAK_PENALTY = 1e3, 10.0
# So many rules at most get prices, which move at this rate for a rule on one pair.
_MOST_RULES, _PRICE_RATE = 32, 4.0
# Finer grids are left to the rounding that follows.
_MOST_BITS = 5
# The dampers take an eigendecomposition for each beam, and are left out beyond this many products.
_MOST_DAMPING_WORK = 5e8
# What the kernel gets for the parts that a problem does not have.
_NO_VALUES, _NO_ROWS, _NO_PANELS = (np.zeros((0,) * ndim, np.float32) for ndim in (1, 2, 4))
_NO_PLACES = np.zeros(0, np.int64)


def padded(length: int) -> int:
    return -(-length // _kernels.lanes.WIDTH) * _kernels.lanes.WIDTH


def pad(values: Array, filler: float = 0.0) -> Array:
    """The last axis filled up to whole lanes, in single precision."""
    length = values.shape[-1]
    out = np.zeros((*values.shape[:-1], padded(length)), np.float32)
    out[..., :length] = values
    if filler:
        out[..., length:] = filler
    return out


def _real_matrices(matrices: Array) -> Array:
    """Hermitian matrices as real ones that act on padded beams from the right."""
    rows = np.ascontiguousarray(matrices.swapaxes(1, 2))
    if np.iscomplexobj(rows):
        rows = np.stack([rows, 1j * rows], axis=2).reshape(len(rows), -1, rows.shape[2]).view(float)
    return pad(pad(rows).swapaxes(1, 2)).swapaxes(1, 2)


def _panels(matrices: Array) -> Array:
    (count, k, n), width = matrices.shape, _kernels.lanes.WIDTH
    return matrices.reshape(count, k, n // width, width).swapaxes(1, 2).copy()


def _on_antennas(scaled: Scaled) -> Scaled:
    """The problem with a coordinate for each antenna. Its cost is then no longer the power."""
    frames, inverses = scaled.frames, scaled.antenna_inverses
    moved = frames.directions @ inverses[:, None], frames.cap_directions @ inverses
    return attrs.evolve(
        scaled, frames=attrs.evolve(frames, directions=moved[0], cap_directions=moved[1])
    )


class Landscape:
    def __init__(self, scaled: Scaled, n_admitted: int, penalty: float, multipliers: Array) -> None:
        """``n_admitted`` decisions of priority 0 are served too: whichever are easiest.

        ``multipliers`` (D, Q) are the relaxation's, of the demands.
        """
        self.given, costs, formulation = scaled, _NO_PANELS, scaled.formulation
        if formulation.phase_only and scaled.frames.antennas is not None:
            # Amplitudes are evened out antenna by antenna, so the cost cannot be divided out.
            inverses = scaled.antenna_inverses
            costs = _panels(_real_matrices(self._by_run(adjoint(inverses) @ inverses)))
            scaled = _on_antennas(scaled)
        self.scaled, decisions = scaled, scaled.decisions
        self.order = None if decisions.are_demands else decisions.of_demands.argsort(kind="stable")
        self.width = scaled.dimension * (2 if scaled.is_complex else 1)
        rows = scaled.frames.real_directions
        probes = self._probes(rows if self.order is None else rows[:, self.order])
        self.demands, self.caps = self._demands(n_admitted), self._caps(probes.shape[1], penalty)
        if len(scaled.caps):
            probes = np.hstack(
                [probes, self._probes(real_rows(scaled.frames.cap_directions[:, :, None]))]
            )
        probes, self.n_received = self._by_run(probes), probes.shape[1]
        self.roots = self._damper_roots(multipliers)
        dampers = _NO_PANELS if self.roots is None else _panels(self.roots @ self.roots)
        antennas = _NO_ROWS
        if formulation.phase_only:
            used = np.broadcast_to(scaled.used_entries, scaled.beam_shape).reshape(
                -1, scaled.dimension
            )
            antennas = pad(used.repeat(self.width // scaled.dimension, axis=1))
        bits = (formulation.phase_bits or 0) * scaled.is_complex
        self.space = _kernels.anneal.Space(
            _panels(probes.swapaxes(1, 2)),
            _panels(probes),
            dampers,
            costs,
            antennas,
            scaled.is_complex,
            bits * (bits <= _MOST_BITS),
        )

    def _by_run(self, by_kind: Array) -> Array:
        """The matrices as the kernel takes them: one in all, one a slot or one a beam."""
        return by_kind if self.given.frames.kinds.shape[1] == 1 else by_kind[self.given.beam_kinds]

    def _entries(self, beams: Array) -> Array:
        """The kernel's beams, (Q * G, S, d), as a real or complex view (S, Q * G, n)."""
        entries = beams.view(np.complex64) if self.scaled.is_complex else beams
        return entries[..., : self.scaled.dimension].swapaxes(0, 1)

    def entered(self, starts: Array) -> Array:
        """Scaled starts (S, Q, G, n) as the kernel's beams, with entries of at most 1."""
        starts = starts if self.scaled is self.given else self.given.to_antennas(starts)
        starts = starts.reshape(len(starts), -1, self.scaled.dimension)
        beams = np.zeros((starts.shape[1], len(starts), padded(self.width)), np.float32)
        self._entries(beams)[:] = starts * (1 / (np.abs(starts).max() + 1e-300))
        return beams if self.roots is None else beams @ self.roots

    def left(self, beams: Array, log_noises: Array) -> Array:
        """The kernel's beams, which serve their users at these noises, as scaled starts."""
        starts = self._entries(beams) * np.exp(-0.5 * log_noises)[:, None, None]
        starts = np.where(np.isfinite(starts), starts, 0).reshape(-1, *self.scaled.beam_shape)
        return starts if self.scaled is self.given else self.given.from_antennas(starts)

    def _sorted(self, by_demand: Array) -> Array:
        return by_demand if self.order is None else by_demand[self.order]

    def _probes(self, real_directions: Array) -> Array:
        """From (S, D, components, width) to (S, components * D, d)."""
        rows = real_directions.swapaxes(1, 2)
        n_slices, n_components, count, _ = rows.shape
        probes = np.zeros((n_slices, n_components, padded(count), padded(self.width)), np.float32)
        probes[:, :, :count, : self.width] = rows
        return probes.reshape(n_slices, -1, padded(self.width))

    def barred(self, schedules: Array) -> Array:
        """From schedules (S, B, Q) to the least log margin of each pair, (S, Q * D)."""
        served = schedules[:, self._sorted(self.scaled.decisions.of_demands)].swapaxes(1, 2)
        far = _kernels.margins.FAR
        return pad(np.where(served, -far, far), far).reshape(len(served), -1)

    def _demands(self, n_admitted: int) -> Any:
        scaled, decisions, runs = self.scaled, self.scaled.decisions, _NO_PLACES
        if self.order is not None and len(decisions) < len(self.order):
            runs = run_starts(decisions.of_demands, len(decisions))
        needs = np.minimum(scaled.needs, _LARGEST_NEED)
        return _kernels.anneal.Demands(
            self._by_lanes(-np.log(needs)),
            scaled.n_streams,
            *self._interference(needs),
            scaled.directions.shape[2] * self.width // scaled.dimension,
            runs,
            pad(decisions.priorities, -1),
            decisions.top_priority,
            n_admitted,
            *self._priced_rules(),
        )

    def _by_lanes(self, by_demand: Array) -> Array:
        """From (D, k) to (k, D) in the kernel's order."""
        return pad(np.minimum(self._sorted(by_demand).T, _LARGEST_WEIGHT))

    def _interference(self, needs: Array) -> tuple[Array, Array, Array]:
        streams = self.scaled.streams
        if streams.count == 1:
            return _NO_ROWS, _NO_ROWS, _NO_ROWS
        others = streams.others
        largest = others.max(axis=1, keepdims=True) + 1e-300
        leaks, own, shares = map(self._by_lanes, (largest / needs, streams.own, others / largest))
        return leaks, own, shares

    def _priced_rules(self) -> tuple[Array, Array]:
        """The widest rules among those on decisions that must be served."""
        rules = self.scaled.rules
        priorities = self.scaled.decisions.priorities
        n_slots = self.scaled.n_slots
        if not len(rules):
            return _NO_ROWS, np.zeros((2, 0))
        widths = np.diff(rules.matrix.indptr) * (
            abs(rules.matrix) @ (priorities == 0).repeat(n_slots) == 0
        )
        chosen = np.argsort(-widths, kind="stable")[: min(_MOST_RULES, np.count_nonzero(widths))]
        rows = (
            rules.matrix[chosen].toarray().reshape(-1, len(priorities), n_slots).swapaxes(1, 2)
            * priorities
        )
        rates = _PRICE_RATE / (np.square(rows).sum(axis=(1, 2)) + 1)
        return pad(rows).reshape(len(rows), n_slots * padded(len(priorities))), np.stack(
            [rules.bounds[chosen], rates]
        )

    def _caps(self, first_column: int, penalty: float) -> Any:
        caps, n_vectors = self.scaled.caps, self.scaled.frames.cap_directions.shape[1]
        sizes = first_column, padded(n_vectors), self.width // self.scaled.dimension
        if not len(caps):
            none, empty = _NO_PLACES, _NO_VALUES
            return _kernels.anneal.Limits(*sizes, none, none, empty, empty, empty, 0, 0.0)
        weights, levels = caps.weights, caps.levels
        if caps.peak is not None:
            weights = sparse.csr_array(weights * np.where(caps.peak, _PEAK_EXCESS, 1)[:, None])
            penalty = _PEAK_PENALTY
        if caps.equal.any():
            weights = sparse.vstack([weights, -weights[np.flatnonzero(caps.equal)]])
            levels = np.concatenate([levels, -levels[caps.equal]])
        floors, entries = levels < 0, weights.tocoo()
        n_floors = padded(floors.sum())
        # The first row after the floors has a room of zero, which is where the penalty ends.
        places = np.where(floors, floors.cumsum() - 1, n_floors + (~floors).cumsum())
        n_rows, rows = n_floors + padded(1 + (~floors).sum()), places[entries.row]
        placed = np.zeros(n_rows, np.float32)
        resting = np.full(n_rows, _kernels.margins.FAR, np.float32)
        placed[places], resting[places], resting[n_floors] = levels, 0, 0
        order = np.argsort(rows, kind="stable")
        beams, vectors = np.divmod(entries.col[order].astype(np.int64), max(n_vectors, 1))
        return _kernels.anneal.Limits(
            *sizes,
            run_starts(rows, n_rows),
            beams * padded(n_vectors) + vectors,
            entries.data[order].clip(-_LARGEST_WEIGHT, _LARGEST_WEIGHT).astype(np.float32),
            placed,
            resting,
            int(n_floors),
            penalty,
        )

    def _damper_roots(self, multipliers: Array) -> Array | None:
        """Matrices (Q * G, d, d) that shrink the directions which a deep null all but closes.

        Without them a protected receiver, or another group at a high target, takes up every step.
        """
        scaled, n = self.scaled, self.scaled.dimension
        if scaled.formulation.phase_only or (scaled.n_streams == 1 and not len(scaled.caps)):
            return None
        if len(scaled.beam_kinds) * n**2 * (n + len(scaled.needs) / 4) > _MOST_DAMPING_WORK:
            return None
        metrics = np.zeros((*scaled.beam_shape, n), scaled.directions.dtype)
        if len(scaled.caps):
            loads = scaled.caps.weights.maximum(0).T @ (scaled.caps.levels > 0)
            rows = scaled.frames.per_beam(scaled.frames.cap_directions)
            values, vectors = np.linalg.eigh(
                adjoint(rows) @ (loads.reshape(*metrics.shape[:2], -1, 1) * rows)
            )
            # A limit that the beam can meet without a null is no obstacle.
            ordinary = np.maximum(values[..., :1], n * scaled.n_slots)
            excess = np.maximum(values / (2 * ordinary) - 1, 0)
            metrics += (vectors * excess[..., None, :]) @ adjoint(vectors)
        loads = multipliers * scaled.decisions.by_demand(scaled.decisions.forced)
        if scaled.n_streams > 1 and loads.any():
            others = scaled.streams.others
            for beam, kind in enumerate(scaled.beam_kinds):
                slot, stream = divmod(beam, scaled.n_streams)
                roots = np.sqrt(loads[:, slot] * others[:, stream])
                rows = (roots[:, None, None] * scaled.directions[kind]).reshape(-1, n)
                metrics[slot, stream] += adjoint(rows) @ rows
        if not metrics.any():
            return None
        values, vectors = np.linalg.eigh(metrics.reshape(-1, n, n))
        values = 1 + np.maximum(values, 0)
        roots = (vectors * np.sqrt(values[:, :1].min() / values)[:, None]) @ adjoint(vectors)
        return _real_matrices(roots)
