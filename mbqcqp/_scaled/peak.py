"""The peak objective: the least multiple t of the limits and of a budget that the demands need.

It is what max-min fairness minimises. Beams that serve everyone with t times the limits reach a
margin of 1 / t once they are scaled down.
"""

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._scaled.constraints import ScaledConstraints
from mbqcqp._scaled.scaled import PEAK_WEIGHT, Scaled
from mbqcqp._support.linalg import adjoint
from mbqcqp._support.validation import Array


def _with_more_vectors(weights: sparse.csr_array, n_beams: int, n_added: int) -> sparse.csr_array:
    """The same weights, where each beam has so many more columns after its own."""
    entries, width = weights.tocoo(), weights.shape[1] // n_beams
    beams, vectors = np.divmod(entries.col.astype(np.int64), max(width, 1))
    shape = (weights.shape[0], n_beams * (width + n_added))
    return sparse.csr_array(
        (entries.data, (entries.row, beams * (width + n_added) + vectors)), shape
    )


def _least_usage(scaled: Scaled, upper: Array) -> float:
    """The limits' mean usage by any beams of power 1 is at least this."""
    loads = scaled.caps.weights.T @ (upper / max(upper.sum(), 1))
    rows = scaled.frames.cap_directions
    loads = loads.reshape(len(scaled.beam_kinds), rows.shape[1])
    least = np.full(rows.shape[:2], np.inf)
    np.minimum.at(least, scaled.beam_kinds, loads)
    usages = adjoint(rows) @ (least[..., None] * rows)
    sizes = zip(usages, scaled.frames.sizes)
    return float(min(np.linalg.eigvalsh(usage[:n, :n])[0] for usage, n in sizes if n))


def _axes_among(directions: Array) -> Array | None:
    """Where the n axes lie among vectors (kinds, L, n), if they all do, as under antenna limits."""
    is_axis = (directions == 1).all(axis=0)
    return is_axis.argmax(axis=0) if is_axis.size and is_axis.any(axis=0).all() else None


def with_budget(scaled: Scaled, budget: float) -> Scaled:
    """The problem with a last cap on the cost, whose limit is in the formulation's units."""
    caps, frames, n, n_beams = scaled.caps, scaled.frames, scaled.dimension, len(scaled.beam_kinds)
    weights, vectors, axes = caps.weights, frames.cap_directions, _axes_among(frames.cap_directions)
    if axes is None:
        weights, axes = _with_more_vectors(weights, n_beams, n), vectors.shape[1] + np.arange(n)
        vectors = np.hstack([vectors, np.broadcast_to(np.eye(n), (len(vectors), n, n))])
    row = np.bincount(axes, minlength=vectors.shape[1]) * (scaled.unit / budget)
    return attrs.evolve(
        scaled,
        frames=attrs.evolve(frames, cap_directions=vectors),
        caps=ScaledConstraints(
            weights=sparse.vstack([weights, sparse.csr_array(np.tile(row, (1, n_beams)))], "csr"),
            levels=np.append(caps.levels, 1),
            equal=np.append(caps.equal, False),
            targets=np.append(caps.targets, len(caps)),
            sizes=np.append(caps.sizes, budget),
            rows=np.arange(len(caps) + 1),
        ),
    )


def with_peak(scaled: Scaled, budget: float) -> Scaled:
    """The limits on a power become the objective. So does the budget, as one more last row."""
    caps = scaled.caps
    upper = (caps.levels > 0) & (caps.weights.minimum(0).sum(axis=1) == 0) & ~caps.equal
    # Divided by this, the peak is at least the power, which therefore hardly counts.
    least = max(scaled.unit / budget, _least_usage(scaled, upper))
    scaled, peak = with_budget(scaled, budget), np.append(upper, True)
    caps, stretch = scaled.caps, np.where(peak, 1 / least, 1.0)
    weights = sparse.csr_array(caps.weights * stretch[:, None])
    sizes = caps.sizes / stretch[caps.targets]
    return attrs.evolve(scaled, caps=attrs.evolve(caps, weights=weights, sizes=sizes, peak=peak))


def _widened(array: Array) -> Array:
    return np.concatenate([array, np.zeros((*array.shape[:-1], 1))], axis=-1)


def epigraph(scaled: Scaled) -> Scaled:
    """A least-power problem with the same optimum, for methods that know no other objective.

    Each beam gets a last coordinate that no user hears. Their total power stands for
    ``PEAK_WEIGHT * t``, and each row of the peak becomes the constraint ``usage <= t``.
    """
    caps, frames, n, n_beams = scaled.caps, scaled.frames, scaled.dimension, len(scaled.beam_kinds)
    if caps.peak is None:
        return scaled
    on_last = np.tile(
        np.append(np.zeros(frames.cap_directions.shape[1]), -1 / PEAK_WEIGHT), n_beams
    )
    on_t = sparse.csr_array(caps.peak[:, None] * 1.0) @ sparse.csr_array(on_last[None])
    last = np.broadcast_to(np.eye(n + 1)[n], (len(frames.cap_directions), 1, n + 1))
    return attrs.evolve(
        scaled,
        frames=attrs.evolve(
            frames,
            directions=_widened(frames.directions),
            cap_directions=np.hstack([_widened(frames.cap_directions), last]),
            antennas=None if frames.antennas is None else _widened(frames.antennas),
        ),
        caps=attrs.evolve(
            caps,
            weights=sparse.csr_array(_with_more_vectors(caps.weights, n_beams, 1) + on_t),
            levels=caps.levels * ~caps.peak,
            peak=None,
        ),
    )


def lifted(scaled: Scaled, beams: Array) -> Array:
    """Beams (Q, G, n) as those of the `epigraph`, with the least t that they allow."""
    if scaled.caps.peak is None:
        return beams
    wide = _widened(beams)
    wide[..., -1] = np.sqrt(PEAK_WEIGHT * scaled.peak_of(beams) / len(scaled.beam_kinds))
    return wide
