"""The semidefinite condition on multipliers, with a margin for rounding error.

For the beam of slot q and stream s, it is that

    C_q + sum_k z_k A_kq + diag(d_qs - mean d_qs) - sum_i y_iq e_iqs H_iq

is semidefinite. Here e is 1 for the stream's own demands. For another stream's demand it is minus
the weight of the interference if the pair is in every schedule, and otherwise 0: a user that may
go unscheduled puts no limit on the other streams.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from mbqcqp._support.linalg import EPSILON, abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.certificate._multipliers import Multipliers
from mbqcqp.formulation import Formulation
from mbqcqp.formulation.formulation import FEASIBILITY_TOLERANCE, demand_streams

# Weaker directions of the positive terms are left out of a ray, which only makes its test stricter.
_RAY_RANK_CUTOFF = 1e-7
# A channel this close to their span lies in it, as far as double precision can say.
_RAY_SPAN_TOLERANCE = 1e-13
# The error estimates are of first order, and hold only while they are small.
_LARGEST_ERROR = 0.1


class Terms(NamedTuple):
    """One beam's matrix is C + caps^H caps + helping^H helping - loading^H loading."""

    slot: int
    caps: Array  # from limits on a power, which a repair leaves as they are
    helping: Array
    loading: Array
    own: Array  # which demands load it


def _weighted(vectors: Array, weights: Array) -> Array:
    """Rows r with r^H r = sum of weights * v v^H, over the positive weights."""
    used = weights > 0
    return vectors[used].conj() * np.sqrt(weights[used])[:, None]


def _demand_rows(factors: Array, weights: Array) -> Array:
    (used,) = (weights > 0).nonzero()
    chosen = factors if len(used) == len(factors) else factors[used]
    rows = np.conjugate(chosen.swapaxes(1, 2), order="C")
    rows.view(float)[...] *= np.sqrt(weights[used])[:, None, None]
    return rows.reshape(-1, factors.shape[1])


def _cap_loads(formulation: Formulation, z: Array) -> Array:
    """The weight, (Q, 3, L), of each vector as part of ``caps``, ``helping`` and ``loading``."""
    caps = formulation.caps
    loads = np.zeros((formulation.n_slots, 3, len(caps.vectors)))
    if len(caps):
        upper = caps.upper()
        loads[:, 0] = (caps.weights.T @ (z * upper)).reshape(len(loads), -1)
        if not upper.all():
            loads[:, 1] = (caps.weights.maximum(0).T @ (z * ~upper)).reshape(len(loads), -1)
            loads[:, 2] = (-caps.weights.minimum(0).T @ z).reshape(len(loads), -1)
    return loads


def _stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def beam_terms(formulation: Formulation, multipliers: Multipliers) -> Iterator[tuple[Any, Terms]]:
    """For each distinct beam: the slots that share its terms, and the terms."""
    y, n_streams, vectors = multipliers.demands, formulation.n_streams, formulation.caps.vectors
    cap_loads = _cap_loads(formulation, multipliers.caps)
    streams, weights = demand_streams(formulation)
    leaks = y
    if n_streams > 1:
        decisions = formulation.decisions
        leaks = y * weights[:, None] * decisions.by_demand(decisions.forced)
    phases = multipliers.phases.reshape(formulation.n_slots, n_streams, -1)
    alike: dict[Any, list[int]] = {}
    parts = [part for part in (y.T, cap_loads, phases, formulation.costs) if part.size]
    parts += [leaks.T] * (n_streams > 1)
    for slot in range(formulation.n_slots):
        key = (slot % len(formulation.demands), *[part[slot].tobytes() for part in parts])
        alike.setdefault(key, []).append(slot)
    for slots in alike.values():
        slot = slots[0]
        factors = formulation.demands[slot % len(formulation.demands)]
        kept, helps, loads = (
            (_weighted(vectors, w) for w in cap_loads[slot]) if len(vectors) else [vectors] * 3
        )
        for stream, phase in enumerate(phases[slot]):
            own = streams == stream
            helping, loading = (
                [helps],
                [_demand_rows(factors, y[:, slot] * own), loads][: 1 + bool(len(loads))],
            )
            if n_streams > 1:
                helping.append(_demand_rows(factors, leaks[:, slot] * ~own))
            if phase.size and phase.any():
                # Rounding the mean up takes more from every antenna than is due.
                mean = phase.mean() + (len(phase) + 2) * EPSILON * np.abs(phase).max()
                helping.append(_weighted(np.eye(len(phase)), phase - mean))
                loading.append(_weighted(np.eye(len(phase)), mean - phase))
            yield slots, Terms(slot, kept, _stacked(helping), _stacked(loading), own)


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
        if len(rows) < rows.shape[1]:
            rows = adjoint(np.asarray(np.linalg.qr(adjoint(rows), mode="r")))
        positive, negative = rows[:-n_negative], rows[-n_negative:]
        gram = adjoint(positive) @ positive - adjoint(negative) @ negative
    return max(float(np.linalg.eigvalsh(gram)[-1]), 0.0)


def _load(formulation: Formulation, terms: Terms, ray: bool, margin: float) -> float:
    """The largest eigenvalue of the demands' side against the cost's, rounded up."""
    if not np.count_nonzero(terms.loading):
        return 0.0
    n_negative = 0 if ray else len(terms.helping)
    rows = np.concatenate([terms.loading, terms.helping]) if n_negative else terms.loading
    error = 4 * EPSILON * (sum(rows.shape) + len(formulation.caps.vectors) + 8)
    n_directions, cost = min(rows.shape), formulation.costs[terms.slot]
    cost_error = 0.0
    if not ray and not cost.ndim and not len(terms.caps):
        rows = rows if cost == 1 else rows / np.sqrt(cost)
    else:
        if ray:
            values, span = ray_metric(terms)
            error += 4 * EPSILON * len(terms.helping)
        else:
            dense = cost if cost.ndim else cost * np.eye(formulation.n_antennas)
            root = adjoint(np.linalg.cholesky(dense))
            values, span = _decomposed(np.concatenate([root, terms.caps]))
        if not len(values) or (ray and outside_span(adjoint(rows[:, None]), span).any()):
            return np.inf
        if not error * n_directions * values[0] < _LARGEST_ERROR * values[-1]:
            return np.inf
        rows = rows @ (span / values)
        error *= values[0] / values[-1]
        if cost.ndim and not ray:  # the cost's own factor is inexact too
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
    formulation: Formulation, multipliers: Multipliers, *, ray: bool = False, margin: float = 1
) -> float:
    """The factor by which the multipliers are too large, rounded up. They are valid up to 1.

    A ray has no cost to lean on, and must also exclude what the feasibility tolerance lets pass.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        loads = [
            _load(formulation, t, ray, margin) for _, t in beam_terms(formulation, multipliers)
        ]
    largest = np.inf if math.isnan(sum(loads)) else max(loads)
    return largest * (1 + 3 * FEASIBILITY_TOLERANCE * ray)
