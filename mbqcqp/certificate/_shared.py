"""The condition of `_loads` for many streams at the cost of one.

If each demand gives all other streams one weight t_i, and the constraints count all streams alike,
then the streams on the same antennas share the matrix

    R = C + sum_k z_k A_k + sum_i y_i t_i H_i

and stream g's own matrix is R - F_g^H F_g, where F_g has the rows sqrt(y_i (1 + t_i)) h_i^H of its
own demands. That is semidefinite exactly if R is definite and no eigenvalue of F_g R^-1 F_g^H
exceeds 1. One Cholesky factor of R serves them all. As in `_loads`, t_i is 0 for a pair that some
schedule lacks.

Forming R, factoring it and solving with the factor give the exact answer for a matrix within a
small multiple of eps * tr R of it (Higham, "Accuracy and Stability of Numerical Algorithms",
chapter 10). So that much is first taken off its diagonal.
"""

import numpy as np
from scipy.linalg import blas, lapack

from mbqcqp._support.linalg import EPSILON, abs2, adjoint, in_own_span, number_alike
from mbqcqp._support.validation import Array
from mbqcqp.certificate._loads import cap_loads, distinct_slots, forced_multipliers
from mbqcqp.certificate._multipliers import Multipliers
from mbqcqp.formulation import Formulation


def has_shared_form(formulation: Formulation, multipliers: Multipliers) -> bool:
    return (
        formulation.n_streams > 1
        and formulation.stream_layout.interfere_alike
        and formulation.caps.stream_weights is None
        and not formulation.caps.is_signed
        and not multipliers.phases.size
    )


def whitened_rows(
    cost: Array | float, shared: Array, own: Array, margin: float
) -> tuple[Array, float] | None:
    """The rows ``own`` times R^-1/2, for R = cost + shared^H shared, and their relative error.

    It returns None if R is too ill conditioned to tell.
    """
    error = 4 * EPSILON * margin * (len(shared) + len(own) + own.shape[1] + 8)
    if not np.ndim(cost) and 2 * (len(shared) + len(own)) < own.shape[1]:
        shared, own = np.split(in_own_span(np.concatenate([shared, own])), [len(shared)])
    n, is_complex = own.shape[1], own.dtype.kind == "c"
    herk, trsm = (blas.zherk, blas.ztrsm) if is_complex else (blas.dsyrk, blas.dtrsm)
    # BLAS reads the transposes, so all that follows is conjugated, which keeps the eigenvalues.
    matrix = herk(1.0, shared.T, lower=1) if shared.size else np.zeros((n, n), own.dtype, order="F")
    diagonal = matrix.T.reshape(-1)[:: n + 1]
    if np.ndim(cost):
        matrix += np.conj(cost)
    else:
        diagonal += cost
    diagonal -= error * diagonal.real.sum()
    factor, failed = (lapack.zpotrf if is_complex else lapack.dpotrf)(matrix, 1, 0, 1)
    if failed or not factor[-1, -1].real > 0:
        return None
    return trsm(1.0, factor, own.T, lower=1).T, error


def _stream_load(
    cost: Array | float, shared: Array, own: Array, streams: Array, margin: float
) -> float:
    """The largest load, rounded up. Row j of ``own`` belongs to the F of ``streams[j]``."""
    if not len(own):
        return 0.0
    if (found := whitened_rows(cost, shared, own, margin)) is None:
        return np.inf
    (whitened, error), counts = found, np.bincount(streams)
    loads = [abs2(whitened).sum(axis=1).max()]
    if not loads[0] < np.inf:
        return np.inf
    for stream in (counts > 1).nonzero()[0]:
        rows = whitened[streams == stream]
        gram = rows @ adjoint(rows) if len(rows) < rows.shape[1] else adjoint(rows) @ rows
        loads.append(np.linalg.eigvalsh(gram)[-1])
    return float(max(loads) * (1 + error * min(counts.max(), whitened.shape[1])))


def shared_load(formulation: Formulation, multipliers: Multipliers, margin: float = 1) -> float:
    """The largest load of any stream. The multipliers are valid if it is at most 1."""
    y, layout, masks = multipliers.demands, formulation.stream_layout, formulation.stream_antennas
    leaking = forced_multipliers(formulation, y) * layout.leaks
    on_vectors = cap_loads(formulation, multipliers.caps)[:, 0, 0]
    rank = formulation.demands.shape[3]
    streams, loads = layout.of_demands.repeat(rank), [0.0]
    with np.errstate(over="ignore", invalid="ignore"):
        for slot, *_ in distinct_slots(formulation, [y.T, leaking.T, on_vectors]):
            rows = formulation.demands[slot % len(formulation.demands)].swapaxes(1, 2).conj()
            shared, own = (
                (rows * np.sqrt(weights)[:, None, None]).reshape(-1, rows.shape[2])
                for weights in (leaking[:, slot], leaking[:, slot] + y[:, slot])
            )
            if on_vectors.size:
                vectors = formulation.caps.vectors.conj() * np.sqrt(on_vectors[slot])[:, None]
                shared = np.concatenate([shared, vectors])
            cost = formulation.costs[slot]
            if masks is None:
                loads.append(_stream_load(cost, shared, own, streams, margin))
                continue
            kinds = number_alike(masks[slot % len(masks)])
            for first in np.unique(kinds, return_index=True)[1]:
                mask, mine = masks[slot % len(masks), first], kinds[streams] == kinds[first]
                if mask.any():
                    inside = cost[np.ix_(mask, mask)] if cost.ndim else cost
                    parts = shared[:, mask], own[np.ix_(mine, mask)], streams[mine]
                    loads.append(_stream_load(inside, *parts, margin))
    return np.inf if np.isnan(sum(loads)) else max(loads)
