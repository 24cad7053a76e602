"""A scaled problem as the annealing kernel reads it: real, in single precision, and padded."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from mbqcqp import _kernels
from mbqcqp._support.linalg import adjoint, real_rows
from mbqcqp._support.validation import Array
from mbqcqp.formulation._scaled import Scaled
from mbqcqp.formulation._terms import run_starts

_WIDTH = 16
# A log margin that never binds, and the limits of what single precision can weigh.
FAR, _LARGEST_WEIGHT, _LARGEST_NEED = 1e3, 1e14, 1e30
# To minimise the peak, every limit is taken as broken by this factor, under a dominant penalty.
_PEAK_EXCESS, _PEAK_PENALTY = 1e3, 10.0
# So many rules at most get prices, which move at this rate for a rule on one pair.
_MOST_RULES, _PRICE_RATE = 32, 4.0
# Finer grids are left to the rounding that follows.
_MOST_BITS = 5
_TURNING = np.resize(np.array([-1, 1], np.float32), _WIDTH)


def padded(length: int) -> int:
    return -(-length // _WIDTH) * _WIDTH


def pad(values: Array, filler: float = 0.0) -> Array:
    """The last axis filled up to whole lanes, in single precision."""
    out = np.full((*values.shape[:-1], padded(values.shape[-1])), filler, dtype=np.float32)
    out[..., : values.shape[-1]] = values
    return out


def _real_matrices(matrices: Array) -> Array:
    """Hermitian matrices as real ones that act on padded beams from the right."""
    rows = np.ascontiguousarray(matrices.swapaxes(1, 2))
    if np.iscomplexobj(rows):
        rows = np.stack([rows, 1j * rows], axis=2).reshape(len(rows), -1, rows.shape[2]).view(float)
    return pad(pad(rows).swapaxes(1, 2)).swapaxes(1, 2)


def _panels(matrices: Array) -> Array:
    count, k, n = matrices.shape
    return matrices.reshape(count, k, n // _WIDTH, _WIDTH).swapaxes(1, 2).copy()


class Landscape:
    def __init__(self, scaled: Scaled, n_admitted: int, penalty: float, prices: Array) -> None:
        """``n_admitted`` decisions of priority 0 are served too: whichever are easiest.

        ``prices`` (D, Q) are the relaxation's multipliers of the demands.
        """
        self.whitened, costs = scaled, np.zeros((0, 0, 0), np.float32)
        if scaled.antennas.size and scaled.formulation.costs.ndim == 3:
            # Amplitudes are evened out antenna by antenna, so the cost cannot be divided out.
            inverse = np.linalg.inv(scaled.antennas)
            caps = attrs.evolve(scaled.caps, directions=scaled.caps.directions @ inverse)
            scaled = attrs.evolve(
                scaled, directions=scaled.directions @ inverse[:, None], caps=caps
            )
            costs = _real_matrices(adjoint(inverse) @ inverse)
        self.scaled, decisions = scaled, scaled.decisions
        self.order = None if decisions.are_demands else decisions.of_demands.argsort(kind="stable")
        self.width = scaled.dimension * (2 if scaled.is_complex else 1)
        users = self._probes(self._sorted(scaled.directions.swapaxes(0, 1)).swapaxes(0, 1))
        probes, self.demands = users, self._demands(n_admitted)
        if len(scaled.caps):
            vectors = self._probes(scaled.caps.directions[:, :, None])
            probes = np.hstack([users, np.broadcast_to(vectors, (len(users), *vectors.shape[1:]))])
        self.n_received = probes.shape[1]
        self.caps = self._caps(users.shape[1], _PEAK_PENALTY if scaled.has_peak else penalty)
        self.roots = self._damper_roots(prices)
        dampers = np.zeros((0, 0, 0), np.float32) if self.roots is None else self.roots @ self.roots
        antennas = pad(np.ones(scaled.antennas.shape[1] * self.width // scaled.dimension))
        antennas = (
            np.pad(antennas, (0, padded(self.width) - len(antennas))) if len(antennas) else antennas
        )
        bits = (scaled.formulation.phase_bits or 0) * scaled.is_complex
        bits *= bits <= _MOST_BITS
        panels = map(_panels, (probes.swapaxes(1, 2), probes, dampers, costs))
        self.space = _kernels.anneal.Space._make(
            [*panels, antennas, scaled.is_complex, bits, _TURNING]
        )

    def entered(self, beams: Array) -> Array:
        """Scaled beams in the annealing's coordinates. `left` is the inverse."""
        return beams if self.scaled is self.whitened else self.whitened.to_antennas(beams)

    def left(self, beams: Array) -> Array:
        return beams if self.scaled is self.whitened else self.whitened.from_antennas(beams)

    def _sorted(self, by_demand: Array) -> Array:
        return by_demand if self.order is None else by_demand[self.order]

    def _probes(self, directions: Array) -> Array:
        """From (S, D, R, n) to (S, components * D, d)."""
        single = directions.astype(np.complex64 if self.scaled.is_complex else np.float32)
        rows = real_rows(single).swapaxes(1, 2)
        n_slices, n_components, count, _ = rows.shape
        probes = np.zeros((n_slices, n_components, padded(count), padded(self.width)), np.float32)
        probes[:, :, :count, : self.width] = rows
        return probes.reshape(n_slices, -1, padded(self.width))

    def barred(self, schedules: Array) -> Array:
        """From schedules (S, B, Q) to the least log margin of each pair, (S, Q * D)."""
        served = schedules[:, self._sorted(self.scaled.decisions.of_demands)].swapaxes(1, 2)
        return pad(np.where(served, -FAR, FAR), FAR).reshape(len(served), -1)

    def _demands(self, n_admitted: int) -> Any:
        scaled, decisions = self.scaled, self.scaled.decisions
        needs = np.minimum(self._sorted(scaled.needs), _LARGEST_NEED).T
        optional, runs = decisions.priorities == 0, np.zeros(0, np.int64)
        if self.order is not None and len(decisions) < len(self.order):
            runs = run_starts(decisions.of_demands, len(decisions))
        return _kernels.anneal.Demands(
            pad(-np.log(needs)),
            pad(np.minimum(self._sorted(scaled.leaks) / needs, _LARGEST_WEIGHT)),
            pad(self._sorted(scaled.streams) == np.arange(scaled.n_streams)[:, None]),
            scaled.directions.shape[2] * self.width // scaled.dimension,
            runs,
            pad(np.maximum(decisions.priorities, 1), 1),
            int(decisions.priorities.max()),
            pad(optional * (0.0 if n_admitted else FAR), FAR),
            pad(optional),
            n_admitted,
            *self._priced_rules(),
        )

    def _priced_rules(self) -> tuple[Array, Array]:
        """The widest rules among those on decisions that must be served."""
        rules, priorities, n_slots = (
            self.scaled.rules,
            self.scaled.decisions.priorities,
            self.scaled.n_slots,
        )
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
        caps, n_vectors = self.scaled.caps, self.scaled.caps.directions.shape[1]
        sizes = first_column, padded(n_vectors), self.width // self.scaled.dimension
        if not len(caps):
            none, empty = np.zeros(0, np.int64), np.zeros(0, np.float32)
            return _kernels.anneal.Caps(*sizes, none, none, empty, empty, empty, 0, 0.0)
        weights, levels = caps.weights, caps.levels
        if self.scaled.has_peak:
            stretched = weights[:, [n_vectors - 1]].toarray()[:, 0] < 0
            heard = np.arange(weights.shape[1]) % n_vectors < n_vectors - 1
            weights = sparse.csr_array(
                weights * heard * np.where(stretched, _PEAK_EXCESS, 1)[:, None]
            )
            levels = levels + stretched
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
        slots, vectors = np.divmod(entries.col[order].astype(np.int64), n_vectors)
        return _kernels.anneal.Caps(
            *sizes,
            run_starts(rows, n_rows),
            slots * padded(n_vectors) + vectors,
            entries.data[order].clip(-_LARGEST_WEIGHT, _LARGEST_WEIGHT).astype(np.float32),
            placed,
            resting,
            int(n_floors),
            penalty,
        )

    def _damper_roots(self, prices: Array) -> Array | None:
        """Matrices (Q * G, d, d) that shrink the directions which a deep null all but closes.

        Without them a protected receiver, or another group at a high target, takes up every step.
        """
        scaled, n = self.scaled, self.scaled.dimension
        if scaled.antennas.size or (scaled.n_streams == 1 and not len(scaled.caps)):
            return None
        metrics = np.zeros((scaled.n_slots, scaled.n_streams, n, n), scaled.directions.dtype)
        if len(scaled.caps):
            upper = (scaled.caps.levels > 0) | scaled.has_peak
            loads = (scaled.caps.weights.maximum(0).T @ upper).reshape(scaled.n_slots, -1, 1)
            rows = scaled.caps.directions
            values, vectors = np.linalg.eigh(adjoint(rows) @ (loads * rows))
            ordinary = np.maximum(values[:, int(scaled.has_peak), None], n * scaled.n_slots)
            excess = np.maximum(values / (2 * ordinary) - 1, 0)
            metrics += ((vectors * excess[:, None]) @ adjoint(vectors))[:, None]
        forced = scaled.decisions.forced[scaled.decisions.of_demands]
        if scaled.n_streams > 1 and forced.any():
            loads = prices * scaled.leaks[:, None] / scaled.needs * forced
            for slot, stream in np.ndindex(metrics.shape[:2]):
                load = np.sqrt(loads[:, slot] * (scaled.streams != stream))
                rows = (load[:, None, None] * scaled.directions_in(slot)).reshape(-1, n)
                metrics[slot, stream] += adjoint(rows) @ rows
        if not metrics.any():
            return None
        values, vectors = np.linalg.eigh(metrics.reshape(-1, n, n))
        values = 1 + np.maximum(values, 0)
        roots = (vectors * np.sqrt(values[:, :1].min() / values)[:, None]) @ adjoint(vectors)
        return _real_matrices(roots)
