"""The coordinates in which the descent on the worst case takes its steps, and its penalties.

A beam's steps are measured by its cost plus the priced interference that it causes, as in
uplink-downlink duality, so that deep nulls do not slow them.
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled.robust.worst import Forms, times
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.validation import Array


class SlotMetric(NamedTuple):
    maps: Array  # (G, n, N), from steps to changes of a beam
    steepness: Array  # (D,), the squared length of each demand's gradient in those steps
    reaches: Array  # (L,), the most power that a unit step sends along each vector of the caps


def slot_metric(
    forms: Forms, errors: Array, y: Array, vectors: Array, loads: Array, bases: Array
) -> SlotMetric:
    """For multipliers y, the caps' loads on their vectors, and bases (G, n, N) of unit cost."""
    users, n_columns = forms.users, errors.shape[1]
    rows = (users.channels + errors).reshape(-1, errors.shape[2])
    leaking = (np.maximum(-users.signs, 0) * y).repeat(n_columns, axis=1)
    weights = np.hstack([leaking, np.tile(loads, (len(bases), 1))])
    seen = times(bases, adjoint(np.vstack([rows, vectors])))
    metrics = (seen * weights[:, None]) @ adjoint(seen) + np.eye(bases.shape[1])
    roots = np.linalg.inv(np.linalg.cholesky(metrics))
    gains, on_vectors = np.split(abs2(roots @ seen).sum(axis=1), [len(rows)], axis=1)
    received = abs2(times(forms.factors, adjoint(rows))).sum(axis=1)
    gains, received = (part.reshape(*users.signs.shape, -1).sum(2) for part in (gains, received))
    # A user in a fade is taken to have the signal that it needs.
    slopes = np.maximum(received * users.signs**2, users.signs > 0)
    return SlotMetric(roots @ bases, (gains * slopes).sum(axis=0), on_vectors.max(axis=0))
