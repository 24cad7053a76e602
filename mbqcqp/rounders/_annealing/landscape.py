"""A scaled problem as the annealing kernel reads it: real, in single precision, and padded."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import adjoint, real_rows, run_starts
from mbqcqp._support.validation import Array

# A log margin that never binds, and the limits of what single precision can weigh.
FAR, _LARGEST_WEIGHT, _LARGEST_NEED = 1e3, 1e14, 1e30
# Under the peak objective, every limit is taken as broken by this factor, under a high penalty.
_PEAK_EXCESS, _PEAK_PENALTY = 1e3, 10.0
# So many rules at most get prices, which move at this rate for a rule on one pair.
_MOST_RULES, _PRICE_RATE = 32, 4.0
# Finer grids are left to the rounding that follows.
_MOST_BITS = 5
# The dampers take an eigendecomposition for each beam, and are left out beyond this many products.
_MOST_DAMPING_WORK = 5e8


def padded(length: int) -> int:
    return -(-length // _kernels.lanes.WIDTH) * _kernels.lanes.WIDTH


def pad(values: Array, filler: float = 0.0) -> Array:
    """The last axis filled up to whole lanes, in single precision."""
    *others, length = values.shape
    out = np.empty((*others, padded(length)), np.float32)
    out[..., :length], out[..., length:] = values, filler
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
        self.given, costs, formulation = scaled, np.zeros((0, 0, 0), np.float32), scaled.formulation
        if formulation.phase_only and scaled.frames.antennas is not None:
            # Amplitudes are evened out antenna by antenna, so the cost cannot be divided out.
            costs = _real_matrices(
                self._by_run(adjoint(scaled.antenna_inverses) @ scaled.antenna_inverses)
            )
            scaled = _on_antennas(scaled)
        self.scaled, decisions = scaled, scaled.decisions
        self.order = None if decisions.are_demands else decisions.of_demands.argsort(kind="stable")
        self.width = scaled.dimension * (2 if scaled.is_complex else 1)
        probes = self._probes(
            self._sorted(scaled.frames.real_directions.swapaxes(0, 1)).swapaxes(0, 1)
        )
        self.demands, self.caps = self._demands(n_admitted), self._caps(probes.shape[1], penalty)
        if len(scaled.caps):
            probes = np.hstack(
                [probes, self._probes(real_rows(scaled.frames.cap_directions[:, :, None]))]
            )
        probes, self.n_received = self._by_run(probes), probes.shape[1]
        self.roots = self._damper_roots(multipliers)
        dampers = np.zeros((0, 0, 0), np.float32) if self.roots is None else self.roots @ self.roots
        antennas = np.zeros((0, 0), np.float32)
        if formulation.phase_only:
            used = np.broadcast_to(scaled.used_entries, scaled.beam_shape).reshape(
                -1, scaled.dimension
            )
            antennas = pad(used.repeat(self.width // scaled.dimension, axis=1))
        bits = (formulation.phase_bits or 0) * scaled.is_complex
        turning = np.array([-1, 1] * (_kernels.lanes.WIDTH // 2), np.float32)
        panels = map(_panels, (probes.swapaxes(1, 2), probes, dampers, costs))
        self.space = _kernels.anneal.Space._make(
            [*panels, antennas, scaled.is_complex, bits * (bits <= _MOST_BITS), turning]
        )

    def _by_run(self, by_kind: Array) -> Array:
        """The matrices as the kernel takes them: one in all, one a slot or one a beam."""
        return by_kind if self.given.frames.kinds.shape[1] == 1 else by_kind[self.given.beam_kinds]

    def entered(self, beams: Array) -> Array:
        """Scaled beams in the annealing's coordinates. `left` is the inverse."""
        return beams if self.scaled is self.given else self.given.to_antennas(beams)

    def left(self, beams: Array) -> Array:
        return beams if self.scaled is self.given else self.given.from_antennas(beams)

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
        return pad(np.where(served, -FAR, FAR), FAR).reshape(len(served), -1)

    def _demands(self, n_admitted: int) -> Any:
        scaled, decisions, streams = self.scaled, self.scaled.decisions, self.scaled.streams
        runs = np.zeros(0, np.int64)
        if self.order is not None and len(decisions) < len(self.order):
            runs = run_starts(decisions.of_demands, len(decisions))
        needs, others = np.minimum(scaled.needs, _LARGEST_NEED), streams.others
        largest = others.max(axis=1, keepdims=True) + 1e-300
        columns = -np.log(needs), largest / needs, streams.own, others / largest
        rows = pad(np.minimum(self._sorted(np.concatenate(columns, axis=1)).T, _LARGEST_WEIGHT))
        offsets, leaks = rows[: 2 * scaled.n_slots].reshape(2, scaled.n_slots, -1)
        own, others = rows[2 * scaled.n_slots :].reshape(2, scaled.n_streams, -1)
        priorities = pad(decisions.priorities, -1)
        return _kernels.anneal.Demands(
            offsets,
            leaks,
            own,
            others,
            scaled.directions.shape[2] * self.width // scaled.dimension,
            runs,
            np.maximum(priorities, 1),
            decisions.top_priority,
            np.float32(FAR) * (priorities < (0 if n_admitted else 1)),
            (priorities == 0).astype(np.float32),
            n_admitted,
            *self._priced_rules(),
        )

    def _priced_rules(self) -> tuple[Array, Array]:
        """The widest rules among those on decisions that must be served."""
        rules = self.scaled.rules
        priorities = self.scaled.decisions.priorities
        n_slots = self.scaled.n_slots
        if not len(rules):
            return np.zeros((0, 0), np.float32), np.zeros((2, 0))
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
            none, empty = np.zeros(0, np.int64), np.zeros(0, np.float32)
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
        placed, resting = np.zeros(n_rows, np.float32), np.full(n_rows, FAR, np.float32)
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
