"""Linear rules on the schedule."""

import functools
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array, as_real, frozen_copy, spread_over
from mbqcqp.formulation._origins import Origin

# Rules with fractional weights are sums of floats, so they hold to this share of their size.
_TOLERANCE = 1e-9


@attrs.frozen(eq=False, repr=False)
class Rules:
    """``matrix @ assignment.ravel() >= bounds``, for an assignment of shape (M, Q)."""

    matrix: sparse.csr_array
    bounds: Array = attrs.field(converter=frozen_copy)
    _origins: tuple[Origin, ...] = ()

    @classmethod
    @functools.lru_cache(maxsize=64)
    def none(cls, n_pairs: int) -> "Rules":
        return cls(sparse.csr_array((0, n_pairs)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def origins(self) -> tuple[Origin, ...]:
        return self._origins

    def sizes(self) -> Array:
        """Each rule's largest coefficient, or 1 for an empty rule."""
        if not len(self):
            return np.zeros(0)
        largest, filled = np.zeros(len(self)), np.diff(self.matrix.indptr) > 0
        if filled.any():
            largest[filled] = np.maximum.reduceat(
                abs(self.matrix.data), self.matrix.indptr[:-1][filled]
            )
        return np.where(largest > 0, largest, 1.0)

    def leeways(self) -> Array:
        """By how much a schedule that passes ``broken`` may miss each rule."""
        entries = self.matrix.tocoo()
        inexact = self.bounds != np.round(self.bounds)
        inexact[entries.row[entries.data != np.round(entries.data)]] = True
        sizes = self.sizes()
        return _TOLERANCE * sizes * (inexact | (_TOLERANCE * sizes >= 1))

    def broken(self, assignment: Array) -> Array:
        if not len(self):
            return np.zeros(0, dtype=bool)
        scheduled = assignment.ravel().astype(float)
        shortfall = self.bounds - self.matrix @ scheduled
        if not (shortfall > 0).any() or not self.matrix.nnz:
            return shortfall > 0
        # A huge weight on a pair that is not scheduled must not widen the tolerance.
        size = np.minimum(self.sizes(), abs(self.matrix) @ scheduled + np.abs(self.bounds))
        return shortfall > _TOLERANCE * size

    def least_values(self) -> Array:
        """The lowest that each left-hand side can be. A rule with no higher bound never binds."""
        return self.matrix.minimum(0).sum(axis=1)


def _spread(name: str, value: Array, shape: tuple[int, ...], wanted: str) -> Array:
    try:
        return spread_over(value, shape)
    except ValueError:
        raise ValueError(f"with_rule: {name} does not fit. Give one value, or {wanted}.") from None


def add_rules(
    rules: Rules,
    users: Array,
    slots: Array,
    n_slots: int,
    *,
    weights: Any,
    at_least: Any,
    at_most: Any,
    per_user: bool,
    per_slot: bool,
) -> Rules:
    if at_least is None and at_most is None:
        raise ValueError("with_rule needs at_least or at_most.")
    pairs = (len(users), len(slots))
    weights = as_real("weights", weights)
    coefficients = _spread(
        f"weights of shape {weights.shape}",
        weights[:, None] if weights.ndim == 1 else weights,
        pairs,
        f"one for each of the {len(users)} users, or shape {pairs} for users by slots",
    )
    shape = (len(users),) * per_user + (len(slots),) * per_slot
    n_rows = int(np.prod(shape))
    rows = np.arange(n_rows).reshape(len(users) if per_user else 1, -1)
    columns = users[:, None] * n_slots + slots
    block = sparse.csr_array(
        (coefficients.ravel(), (np.broadcast_to(rows, pairs).ravel(), columns.ravel())),
        shape=(n_rows, rules.matrix.shape[1]),
    )
    block.eliminate_zeros()
    blocks, bounds = [rules.matrix], [rules.bounds]
    for name, value, sign in (("at_least", at_least, 1), ("at_most", at_most, -1)):
        if value is not None:
            value = as_real(name, value)
            wanted = f"shape {shape} for per_user={per_user} and per_slot={per_slot}"
            spread = _spread(f"{name} of shape {value.shape}", value, shape, wanted)
            blocks.append(sign * block)
            bounds.append(sign * spread.ravel())
    return Rules(sparse.csr_array(sparse.vstack(blocks)), np.concatenate(bounds), rules.origins)
