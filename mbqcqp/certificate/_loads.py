"""The semidefinite condition on multipliers, with a margin for rounding error.

For the beam of slot q and stream s, it is that

    C_q + sum_k z_k A_kqs + diag(d_qs - mean d_qs) - sum_i y_iq e_iqs H_iq

is semidefinite on the stream's antennas, over which the mean runs too. Here e is 1 for the stream's
own demands. For another stream's demand it is minus the weight of the interference if the pair is
in every schedule, and otherwise 0: a user that may go unscheduled puts no limit on other streams.

The test is a load: the largest eigenvalue of the negative terms less the positive ones, measured
against the cost. The matrix is semidefinite if the load is at most 1.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from mbqcqp._support.linalg import EPSILON, abs2, adjoint, in_own_span
from mbqcqp._support.validation import Array
from mbqcqp.certificate._multipliers import Multipliers
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE

# Weaker directions of the positive terms are left out of a ray, which only makes its test stricter.
_RAY_RANK_CUTOFF = 1e-7
# A channel this close to their span lies in it, as far as double precision can say.
_RAY_SPAN_TOLERANCE = 1e-13
# The error estimates are of first order, and hold only while they are small.
_LARGEST_ERROR = 0.1
# Phase-only beams with more antennas than this get the diagonal form, whose cost is linear in them.
_MANY_ELEMENTS = 64


class Terms(NamedTuple):
    """One beam's matrix is cost + caps^H caps + helping^H helping - loading^H loading."""

    slot: int
    antennas: Array | slice
    cost: Array  # a number, a diagonal or a matrix
    caps: Array  # from limits on a power, which a repair leaves as they are
    helping: Array
    loading: Array
    own: Array  # which demands load it


def weighted_rows(vectors: Array, weights: Array) -> Array:
    """Rows r with r^H r = sum of weights * v v^H, over the positive weights."""
    used = weights > 0
    return vectors[used].conj() * np.sqrt(weights[used])[:, None]


def demand_rows(factors: Array, weights: Array) -> Array:
    """The same for factors (D, N, R), with R rows for each."""
    (used,) = (weights > 0).nonzero()
    chosen = factors if len(used) == len(factors) else factors.take(used, 0)
    rows = np.conjugate(chosen.swapaxes(1, 2), order="C")
    parts = rows.view(float)
    parts *= np.sqrt(weights[used])[:, None, None]
    return rows.reshape(-1, factors.shape[1])


def cap_loads(formulation: Formulation, z: Array) -> Array:
    """Each vector's weight, (Q, 1 or G, 3, L), as part of ``caps``, ``helping`` and ``loading``."""
    caps, n_slots = formulation.caps, formulation.n_slots
    n_streams = 1 if caps.stream_weights is None else formulation.n_streams
    loads = np.zeros((3, n_slots * n_streams * len(caps.vectors)))
    if len(caps):
        weights, upper = caps.by_beam(n_slots, n_streams), caps.upper()
        loads[0] = (z * upper) @ weights
        if caps.is_signed:
            loads[1] = (z * ~upper) @ weights.maximum(0)
            loads[2] = z @ -weights.minimum(0)
    return loads.reshape(3, n_slots, n_streams, len(caps.vectors)).transpose(1, 2, 0, 3)


def forced_multipliers(formulation: Formulation, y: Array) -> Array:
    """The multipliers of the pairs that every schedule has, for which interference counts."""
    return y * formulation.decisions.by_demand(formulation.decisions.forced)


def distinct_slots(formulation: Formulation, by_slot: list[Array]) -> list[list[int]]:
    """The slots, grouped where their data and their entries of these arrays are the same."""
    if formulation.n_slots == 1:
        return [[0]]
    masks, alike = formulation.stream_antennas, dict[Any, list[int]]()
    n_slices = max(len(formulation.demands), 1 if masks is None else len(masks))
    parts = [part for part in (*by_slot, formulation.costs) if part.size]
    for slot in range(formulation.n_slots):
        key = (slot % n_slices, *[part[slot].tobytes() for part in parts])
        alike.setdefault(key, []).append(slot)
    return list(alike.values())


def _stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _centred(phase: Array) -> Array:
    """d - mean d, rounded down."""
    return phase - (phase.mean() + (len(phase) + 4) * EPSILON * np.abs(phase).max())


def has_diagonal_form(formulation: Formulation, multipliers: Multipliers) -> bool:
    """Whether the multipliers d of many equal amplitudes can be taken as part of the cost."""
    costs, phases, masks = formulation.costs, multipliers.phases, formulation.stream_antennas
    if not phases.size or formulation.n_antennas <= _MANY_ELEMENTS or costs.ndim > 1:
        return False
    phases = phases.reshape(len(costs), -1, formulation.n_antennas)
    used = np.broadcast_to(True if masks is None else masks, phases.shape)
    means = (phases * used).sum(axis=2, keepdims=True) / np.maximum(used.sum(2, keepdims=True), 1)
    return bool((1 + (phases - means) / costs[:, None, None] > 1e-9)[used].all())


def beam_terms(
    formulation: Formulation, multipliers: Multipliers, diagonal: bool = False
) -> Iterator[tuple[list[int], Terms]]:
    """For each distinct beam: the slots that share its terms, and the terms."""
    y, layout, masks = multipliers.demands, formulation.stream_layout, formulation.stream_antennas
    on_vectors = cap_loads(formulation, multipliers.caps)
    forced = forced_multipliers(formulation, y) if layout.count > 1 else y[:0]
    phases = multipliers.phases.reshape(formulation.n_slots, layout.count, -1)
    for slots in distinct_slots(formulation, [y.T, forced.T, on_vectors, phases]):
        slot = slots[0]
        for stream, phase in enumerate(phases[slot]):
            factors = formulation.demands[slot % len(formulation.demands)]
            vectors = formulation.caps.vectors
            cost, own = formulation.costs[slot], layout.of_demands == stream
            antennas: Any = slice(None) if masks is None else masks[slot % len(masks), stream]
            if masks is not None:
                if not np.any(antennas):
                    continue
                factors, vectors = np.ascontiguousarray(factors[:, antennas]), vectors[:, antennas]
                cost = cost[antennas][:, antennas] if cost.ndim else cost
                phase = phase[antennas] if phase.size else phase
            caps = vectors
            helping = [vectors[:0]]
            loading = [demand_rows(factors, y[:, slot] * own)]
            if len(vectors):
                weights = on_vectors[slot, stream % on_vectors.shape[1]]
                caps, helping[0], floors = (weighted_rows(vectors, part) for part in weights)
                loading.append(floors)
            if layout.count > 1:
                leaks = layout.leaks[:, stream % layout.leaks.shape[1]] * ~own
                helping.append(demand_rows(factors, forced[:, slot] * leaks))
            if phase.size and diagonal:
                cost = cost * (1 - 2 * EPSILON) + _centred(phase)
            elif phase.size and phase.any():
                helping.append(weighted_rows(np.eye(len(phase)), _centred(phase)))
                loading.append(weighted_rows(np.eye(len(phase)), -_centred(phase)))
            yield (
                slots,
                Terms(slot, antennas, cost, caps, _stacked(helping), _stacked(loading), own),
            )


def _decomposed(factor: Array, cutoff: float = 0.0) -> tuple[Array, Array]:
    """Singular values and right vectors."""
    if not factor.any() or not np.isfinite(factor).all():
        return np.zeros(0), np.zeros((factor.shape[1], 0))
    _, values, right = np.linalg.svd(factor, full_matrices=False)
    keep = values >= values[0] * cutoff
    return values[keep], adjoint(right[keep])


def ray_metric(terms: Terms) -> tuple[Array, Array]:
    return _decomposed(np.concatenate([terms.caps, terms.helping]), _RAY_RANK_CUTOFF)


def outside_span(factors: Array, span: Array) -> Array:
    """Which factors, (D, N, R), reach outside the span of orthonormal columns."""
    if span.shape[1] == span.shape[0]:
        return np.zeros(len(factors), dtype=bool)
    # Squares of very small or large entries would leave the range of double precision.
    sizes = np.abs(factors).max(axis=(1, 2), keepdims=True)
    factors = np.ldexp(factors.real, shift := -np.frexp(sizes)[1]) + 1j * np.ldexp(
        factors.imag, shift
    )
    rest = factors - span @ (adjoint(span) @ factors)
    return abs2(rest).sum(axis=(1, 2)) > _RAY_SPAN_TOLERANCE**2 * abs2(factors).sum(axis=(1, 2))


def _top_eigenvalue(rows: Array, n_negative: int) -> float:
    """Of rows^H rows, where the last rows count negative."""
    if not np.vdot(rows, rows).real < np.inf:
        return np.inf
    if not n_negative:
        # Its lower triangle, or that of its conjugate, without a copy of the rows.
        herk = blas.zherk if rows.dtype.kind == "c" else blas.dsyrk
        gram = herk(1.0, rows.T, trans=2 * (len(rows) < rows.shape[1]), lower=1)
    else:
        rows = in_own_span(rows)
        positive, negative = rows[:-n_negative], rows[-n_negative:]
        gram = adjoint(positive) @ positive - adjoint(negative) @ negative
    heev = lapack.zheev if gram.dtype.kind == "c" else lapack.dsyev
    values, _, has_failed = heev(gram, compute_v=0, lower=1, lwork=64 * len(gram))
    return np.inf if has_failed else max(float(values[-1]), 0.0)


def _load(formulation: Formulation, terms: Terms, ray: bool, margin: float) -> float:
    """The largest eigenvalue of the demands' side against the cost's, rounded up."""
    if not np.count_nonzero(terms.loading):
        return 0.0
    n_negative = 0 if ray else len(terms.helping)
    rows = np.concatenate([terms.loading, terms.helping]) if n_negative else terms.loading
    error = 4 * EPSILON * (sum(rows.shape) + len(formulation.caps.vectors) + 8)
    n_directions, cost, caps = min(rows.shape), terms.cost, terms.caps
    cost_error = 0.0
    if not ray and cost.ndim < 2:
        if not cost.min() > 0:
            return np.inf
        if cost.ndim or cost != 1:
            rows, caps = rows / np.sqrt(cost), caps / np.sqrt(cost)
        if len(caps):
            rows, caps = np.split(in_own_span(np.concatenate([rows, caps])), [len(rows)])
    if ray or cost.ndim == 2 or len(caps):
        if ray:
            values, span = ray_metric(terms)
            error += 4 * EPSILON * len(terms.helping)
        else:
            root = adjoint(np.linalg.cholesky(cost)) if cost.ndim == 2 else np.eye(rows.shape[1])
            values, span = _decomposed(np.concatenate([root, caps]))
        if not len(values) or (ray and outside_span(adjoint(rows[:, None]), span).any()):
            return np.inf
        if not error * n_directions * values[0] < _LARGEST_ERROR * values[-1]:
            return np.inf
        rows = rows @ (span / values)
        error *= values[0] / values[-1]
        if cost.ndim == 2 and not ray:  # The cost's own factor is inexact too.
            cost_error = 4 * EPSILON * len(span) * np.linalg.cond(cost)
    load = _top_eigenvalue(rows, n_negative)
    # Where terms cancel, the error is a share of their size and not of what is left.
    size = abs2(rows).sum() if n_negative else load * n_directions
    rounded_up = float(load + margin * (error * size + cost_error * load))
    if n_negative and not error * size < _LARGEST_ERROR * load:
        # The helping terms are so large that their error outweighs them. They may be left out.
        unhelped = terms._replace(helping=terms.helping[:0])
        return min(_load(formulation, unhelped, ray, margin), rounded_up)
    return rounded_up


def largest_load(
    formulation: Formulation,
    multipliers: Multipliers,
    *,
    ray: bool = False,
    diagonal: bool = False,
    margin: float = 1,
) -> float:
    """The factor by which the multipliers are too large, rounded up. They are valid up to 1.

    A ray has no cost to lean on, and must also exclude what the feasibility tolerance lets pass.
    With ``diagonal``, the multipliers d count as part of the cost, and the factor leaves them out.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        loads = [
            _load(formulation, t, ray, margin)
            for _, t in beam_terms(formulation, multipliers, diagonal)
        ]
    largest = np.inf if math.isnan(sum(loads)) else max(loads, default=0.0)
    return largest * (1 + 3 * FEASIBILITY_TOLERANCE * ray)
