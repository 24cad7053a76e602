"""Caps, floors and equalities in scaled coordinates."""

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import abs2, fixed_probe
from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation

# An exact null becomes a limit at this share of the power, which is within the tolerance.
_EXACT_NULL = 1e-19
# Beams that break a constraint by less than this share of its size pass the formulation's test.
_HARMLESS = 1e-10


@attrs.frozen(eq=False, repr=False)
class ScaledConstraints:
    """``weights @ powers <= levels``, or equal to them.

    The columns run over slots, streams and the vectors of `Frames.cap_directions`, in that order,
    and a column's power is what that beam sends along that vector.
    """

    weights: sparse.csr_array  # (K, Q * G * L)
    levels: Array  # (K,), each 1, 0 or -1
    equal: Array  # (K,)
    # The formulation's constraint j is row targets[j] times sizes[j], which is negative for the
    # second half of an equality.
    targets: Array
    sizes: Array
    rows: Array  # (K,), the numbers that these rows have among those of all the slots
    peak: Array | None = None  # (K,), the rows whose worst usage is the objective

    def __len__(self) -> int:
        return len(self.levels)

    def unscaled(self, multipliers: Array) -> Array:
        return np.maximum(multipliers[self.targets] / self.sizes, 0)

    def scaled(self, multipliers: Array) -> Array:
        if not len(multipliers):
            return np.zeros(0)
        return np.bincount(self.targets, multipliers * self.sizes, len(self))

    @property
    def must_hold(self) -> Array:
        """The rows that are constraints, and no part of the objective."""
        return np.ones(len(self), dtype=bool) if self.peak is None else ~self.peak

    def excesses(self, powers: Array) -> Array:
        """The share by which the worst row is broken, (r,), for powers of shape (columns, r)."""
        levels = self.levels[:, None]
        lack = (self.weights @ powers - levels) / (
            abs(self.weights) @ powers + abs(levels) + 1e-300
        )
        lack = np.where(self.equal[:, None], abs(lack), lack)[self.must_hold]
        return np.maximum(lack.max(axis=0, initial=0) - _HARMLESS, 0)

    def in_slots(self, slots: Array, n_slots: int) -> "ScaledConstraints":
        """The rows that count these slots, on their columns alone."""
        if not len(self):
            return self
        width = self.weights.shape[1] // n_slots
        weights = self.weights[:, (slots[:, None] * width + np.arange(width)).ravel()]
        rows = np.flatnonzero(np.diff(weights.indptr))
        levels, equal = self.levels[rows], self.equal[rows]
        return attrs.evolve(self, weights=weights[rows], levels=levels, equal=equal, rows=rows)


_NO_ROWS = np.zeros(0, np.int64)
NO_CONSTRAINTS = ScaledConstraints(
    sparse.csr_array((0, 0)), np.zeros(0), _NO_ROWS > 0, _NO_ROWS, np.zeros(0), _NO_ROWS
)


def fingerprints(matrix: sparse.csr_array, bounds: Array, probe: Array | None = None) -> Array:
    """One number a row. Equal rows get equal numbers, and others almost never do."""
    probe = fixed_probe((matrix.shape[1],)) if probe is None else probe
    return matrix @ probe.ravel() + np.pi * bounds


def _weights_by_beam(
    formulation: Formulation, strengths: Array, numbers: list[Array], kinds: Array
) -> sparse.csr_array:
    """The weights on each beam's own unit vectors, for beams of cost 1."""
    n_slots, n_streams, costs = formulation.n_slots, formulation.n_streams, formulation.costs
    n_vectors, width = len(formulation.caps.vectors), strengths.shape[1]
    places = np.full((len(numbers), n_vectors), -1)
    for kind, used in enumerate(numbers):
        places[kind, used] = np.arange(len(used))
    entries = formulation.caps.by_beam(n_slots, n_streams).tocoo()
    beams, vectors = np.divmod(entries.col.astype(np.int64), n_vectors)
    own = np.broadcast_to(kinds, (n_slots, n_streams)).ravel()[beams]
    at = np.flatnonzero(places[own, vectors] >= 0)
    beams, own, vectors = beams[at], own[at], places[own[at], vectors[at]]
    values = entries.data[at] * strengths[own, vectors]
    values /= costs[beams // n_streams] if costs.ndim == 1 else 1
    shape = (len(formulation.caps), n_slots * n_streams * width)
    return sparse.csr_array((values, (entries.row[at], beams * width + vectors)), shape=shape)


def _with_equalities(weights: sparse.csr_array, levels: Array, sizes: Array) -> ScaledConstraints:
    """Join opposite inequalities, which would leave the methods no interior."""
    targets, equal = np.arange(len(levels)), np.zeros(len(levels), dtype=bool)
    seen: dict[float, int] = {}
    for row, mark in enumerate(fingerprints(weights, levels)):
        if mark and -mark in seen:
            targets[row], equal[seen[-mark]], sizes[row] = seen[-mark], True, -sizes[row]
        else:
            seen.setdefault(mark, row)
    # Of its two halves, an equality keeps the one that asks for power.
    flips = np.where(equal & (levels > 0), -1, 1)
    weights, sizes = sparse.csr_array(weights * flips[:, None]), sizes * flips[targets]
    kept, targets = np.unique(targets, return_inverse=True)
    rows = np.arange(len(kept))
    return ScaledConstraints(
        weights[kept], (levels * flips)[kept], equal[kept], targets, sizes, rows
    )


def scale_constraints(
    formulation: Formulation, rows: Array, numbers: list[Array], kinds: Array, unit: float
) -> tuple[ScaledConstraints, Array, float]:
    """The constraints, their unit vectors, and the unit of cost, raised if a floor needs more.

    ``rows`` (kinds, L, n) has the vectors that each kind of beam reaches, and ``numbers`` their
    places in the formulation.
    """
    caps = formulation.caps
    if not len(caps):
        return NO_CONSTRAINTS, rows, unit
    strengths = abs2(rows).sum(axis=2)
    directions = rows / np.sqrt(strengths + (strengths == 0))[..., None]
    weights = _weights_by_beam(formulation, strengths, numbers, kinds)
    of_terms = np.arange(len(caps)).repeat(np.diff(weights.indptr))
    # Any one stream can meet a floor, or use up a cap.
    reach, spans = (
        np.bincount(of_terms, terms, len(caps)) / formulation.n_streams
        for terms in (np.maximum(-weights.data, 0), np.abs(weights.data))
    )
    floors = (caps.limits < 0) & (reach > 0)
    unit = float((-caps.limits[floors] / reach[floors]).max(initial=unit))
    limits = np.where((caps.limits == 0) & (reach == 0), _EXACT_NULL * unit * spans, caps.limits)
    sizes = np.where(limits != 0, np.abs(limits), unit * spans)
    sizes[sizes == 0] = 1
    weights.data *= (unit / sizes)[of_terms]
    weights.eliminate_zeros()
    if caps.is_signed:
        return _with_equalities(weights, np.sign(limits), sizes), directions, unit
    order = np.arange(len(caps))
    return (
        ScaledConstraints(weights, np.sign(limits), order < 0, order, sizes, order),
        directions,
        unit,
    )
