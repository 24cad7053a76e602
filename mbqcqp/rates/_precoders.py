"""The dual uplink of users with several antennas: for linear receivers, and for the capacity.

Its precoders are complex rows, (Q, M, d, R), which are zero for the streams that are off.
"""

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array
from mbqcqp.control import Control

# The most steps of an ascent.
_MAX_STEPS = 150
# The clock is read after about so many products, but L-BFGS needs some steps to learn anything.
_PRODUCTS_A_CALL, _LEAST_STEPS_A_CALL = 1e8, 8
# A tangent is off by about the root of the share of the capacity that its covariances miss.
_CAPACITY_TOLERANCE = 1e-8
# Beside a user's covariance, its gradient counts this little in the choice of its eigenvectors.
_TIE_BREAK = 1e-6


def in_span(rows: Array) -> Array:
    """Rows (Q, M, R, N) with the same inner products, and at most M R entries each."""
    (n_slots, n_users, rank, n), flat = rows.shape, rows.reshape(len(rows), -1, rows.shape[3])
    if n > n_users * rank:
        flat = adjoint(np.asarray(np.linalg.qr(adjoint(flat), "r")))
    return np.ascontiguousarray(flat, complex).reshape(n_slots, n_users, rank, -1)


def ascend(
    rows: Array,
    weights: Array,
    precoders: Array,
    tolerance: float,
    control: Control,
    *,
    is_successive: bool = False,
    price: float = 0.0,
) -> float:
    """Improve them in place for weights (Q, M), and return the weighted sum rate in nats.

    Their total power becomes 1, unless it has a price. Successive decoding needs falling weights.
    """
    (n_slots, n_users, rank, n), is_on = rows.shape, precoders.any(axis=3)
    senders, counts = np.flatnonzero(is_on) // is_on.shape[2], is_on.sum(axis=(1, 2))
    if not len(senders):
        return 0.0
    kernel, sent = _kernels.precoding, precoders[is_on]
    by_sender = rows.reshape(n_slots * n_users, rank, n), senders, weights.ravel()[senders]
    streams = kernel.Streams(*by_sender, counts.cumsum(), is_successive, price)
    work = kernel.workspace(len(senders), counts.max(), rank, n)
    products = int((counts**2 * (counts + n)).sum())
    n_steps = min(max(int(_PRODUCTS_A_CALL / products), _LEAST_STEPS_A_CALL), _MAX_STEPS)
    value = -np.inf
    for _ in range(_MAX_STEPS // n_steps):
        last, value = value, kernel.ascend(streams, sent, tolerance, n_steps, work)
        if not value - last > tolerance * n_steps * abs(value) or control.out_of_time():
            break
    precoders[is_on] = sent
    return value


def turned_covariances(
    rows: Array,
    weights: Array,
    factors: Array,
    gradients: Array,
    total: float | None,
    control: Control,
) -> tuple[Array, Array]:
    """The eigenvectors and powers of covariances U U^H that come closer to the capacity.

    Their total power is given, or else has a price of 1. Among the directions that have no power,
    the capacity's gradients, scaled to about 1, choose those in which power would gain most.
    """
    heaviest = float(weights.max() or 1)
    unit = heaviest if total is None else total
    places = np.arange(len(rows))[:, None], np.argsort(-weights, axis=1, kind="stable")
    precoders = adjoint(factors[places]).astype(complex, order="C") / np.sqrt(unit)
    given = in_span(rows[places] * np.sqrt(unit)), weights[places] / heaviest, precoders
    ascend(*given, _CAPACITY_TOLERANCE, control, is_successive=True, price=float(total is None))
    factors = np.empty(factors.shape, complex)
    factors[places] = adjoint(precoders)
    covariances = factors @ adjoint(factors) + _TIE_BREAK * abs2(factors).max() * gradients
    bases = np.linalg.eigh(covariances if np.iscomplexobj(rows) else covariances.real)[1]
    return bases, unit * abs2(adjoint(bases) @ factors).sum(axis=3)
