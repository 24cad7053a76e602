"""Caps, floors and equalities on the beams, kept as signed sums over one pool of vectors."""

import functools

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import EPSILON, abs2, number_alike
from mbqcqp._support.validation import Array, frozen_copy
from mbqcqp.formulation._origins import Origin

# The largest share of its limit by which a constraint whose terms cancel may be missed.
CANCELLING_TOLERANCE = 1e-6


@attrs.frozen(eq=False, repr=False, slots=False)
class Constraints:
    """Constraint k reads, for the beams w_qs of slot q and stream s,

        sum_qsl  weights[k, q * L + l] * stream_weights[k, s] * |vectors[l]^H w_qs|^2 <= limits[k]

    Without ``stream_weights`` every stream counts once. A floor has negative weights and a
    negative limit, and an equality is two constraints.
    """

    vectors: Array = attrs.field(converter=frozen_copy)
    weights: sparse.csr_array
    limits: Array = attrs.field(converter=frozen_copy)
    stream_weights: Array | None = None
    _origins: tuple[Origin, ...] = ()

    @classmethod
    @functools.lru_cache(maxsize=64)
    def none(cls, n_antennas: int) -> "Constraints":
        return cls(np.zeros((0, n_antennas)), sparse.csr_array((0, 0)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.limits)

    @property
    def origins(self) -> tuple[Origin, ...]:
        return self._origins

    @functools.cached_property
    def _are_upper(self) -> Array:
        are_upper = self.limits > 0
        rows = np.arange(len(self)).repeat(np.diff(self.weights.indptr))
        are_upper[rows[self.weights.data < 0]] = False
        if self.stream_weights is not None:
            are_upper &= (self.stream_weights >= 0).all(axis=1)
        return frozen_copy(are_upper)

    def upper(self) -> Array:
        """Which constraints are limits on a power, with no negative term."""
        return self._are_upper

    @functools.cached_property
    def is_signed(self) -> bool:
        """Whether any constraint can be broken by too little power, or by any power at all."""
        return not self._are_upper.all()

    def by_beam(self, n_slots: int, n_streams: int) -> sparse.csr_array:
        """The weights with a column for each slot, stream and vector, in that order."""
        if not len(self) or (n_streams == 1 and self.stream_weights is None):
            return self.weights
        entries, n_vectors = self.weights.tocoo(), len(self.vectors)
        slots, vectors = np.divmod(entries.col.astype(np.int64), n_vectors)
        columns = (slots[:, None] * n_streams + np.arange(n_streams)) * n_vectors + vectors[:, None]
        shares = (
            np.ones(n_streams) if self.stream_weights is None else self.stream_weights[entries.row]
        )
        weights = sparse.csr_array(
            (
                (entries.data[:, None] * shares).ravel(),
                (entries.row.repeat(n_streams), columns.ravel()),
            ),
            shape=(len(self), n_slots * n_streams * n_vectors),
        )
        weights.eliminate_zeros()
        return weights

    def sides(self, powers: Array) -> tuple[Array, Array]:
        """Each constraint as ``left <= right``, both non-negative.

        ``powers`` (Q, G, L) has what each beam sends along each vector.
        """
        weights = self.weights
        if self.stream_weights is None:
            powers = powers.sum(axis=1)
        else:
            weights = self.by_beam(*powers.shape[:2])
        flat = powers.ravel()
        if not self.is_signed:
            return weights @ flat, self.limits
        return (
            weights.maximum(0) @ flat + np.maximum(-self.limits, 0),
            -weights.minimum(0) @ flat + np.maximum(self.limits, 0),
        )

    def received(self, beams: Array) -> Array:
        """The power along each vector, (Q, G, L), for beams of shape (Q, G, N)."""
        along = beams.reshape(-1, beams.shape[-1]) @ self.vectors.conj().T
        return abs2(along).reshape(*beams.shape[:-1], -1)

    def usage(self, beams: Array) -> Array:
        """The left-hand sides, (..., K), for beams (..., Q, N) of a stream whose weight is 1."""
        if not len(self):
            return np.zeros((*beams.shape[:-2], 0))
        received = self.received(beams).reshape(-1, self.weights.shape[1])
        return (self.weights @ received.T).T.reshape(*beams.shape[:-2], len(self))

    def reaches(self) -> Array:
        """For each constraint, at least the size of its terms when the beams have a power of 1."""
        strengths = abs2(self.vectors).sum(axis=1)
        reaches = abs(self.weights) @ np.resize(strengths, self.weights.shape[1])
        if self.stream_weights is None:
            return reaches
        return reaches * np.abs(self.stream_weights).max(axis=1)

    def broken(self, beams: Array, tolerance: float) -> Array:
        """Which constraints the beams, of shape (Q, G, N), miss by more than the tolerance."""
        if not len(self):
            return np.zeros(0, dtype=bool)
        left, right = self.sides(self.received(beams))
        allowed = right * tolerance
        if self.is_signed:
            # Where large terms cancel, their rounding must not swallow the limit.
            most = max(CANCELLING_TOLERANCE, tolerance) * abs(self.limits)
            allowed = np.minimum(allowed, np.where(self.limits, most, np.inf))
            allowed -= (self.limits != 0) * 8 * EPSILON * right
            # An exact null holds to the tolerance in amplitude.
            allowed += (self.limits == 0) * tolerance**2 * self.reaches() * abs2(beams).sum()
        return ~(left <= right + allowed)

    def excesses(self, beams: Array) -> Array:
        """The share of its limit by which each constraint is missed; infinite for a limit of 0."""
        left, right = self.sides(self.received(beams))
        sizes = np.abs(self.limits)
        return np.divide(left - right, sizes, out=np.full(len(self), np.inf), where=sizes > 0)

    def extended(
        self,
        vectors: Array,
        signs: Array,
        rows: Array,
        slots: Array,
        limits: Array,
        n_slots: int,
        stream_weights: Array | None,
    ) -> "Constraints":
        """Add constraints whose term t puts ``vectors[t]``, in slot ``slots[t]``, in ``rows[t]``.

        ``signs``, ``rows`` and ``slots`` broadcast to the leading axes of ``vectors`` and may
        extend them. Constraints with an infinite limit are left out.
        """
        stacked = np.concatenate([self.vectors, vectors.reshape(-1, vectors.shape[-1])]) + 0.0
        # Antenna and slot limits share their unit vectors, which halves the relaxation's work.
        position = number_alike(stacked)
        pool = stacked[np.unique(position, return_index=True)[1]]
        n_old = len(self.vectors)
        old = self.weights.tocoo()
        old_slots, old_vectors = np.divmod(old.col.astype(np.int64), max(n_old, 1))
        rows, columns = np.broadcast_arrays(
            rows + len(self), slots * len(pool) + position[n_old:].reshape(vectors.shape[:-1])
        )
        old_columns = old_slots * len(pool) + position[old_vectors]
        weights = sparse.csr_array(
            (
                np.concatenate([old.data, np.broadcast_to(signs, rows.shape).ravel()]),
                (np.concatenate([old.row, rows.ravel()]), np.append(old_columns, columns)),
            ),
            shape=(len(self) + limits.size, n_slots * len(pool)),
        )
        weights.eliminate_zeros()
        shares = self._stream_weights_with(stream_weights, limits.size)
        limits = np.concatenate([self.limits, limits.ravel()])
        kept = np.flatnonzero(np.isfinite(limits))
        if not len(kept):
            return self
        shares = None if shares is None else frozen_copy(shares[kept])
        return Constraints(pool, weights[kept], limits[kept], shares, self._origins)

    def _stream_weights_with(self, added: Array | None, n_added: int) -> Array | None:
        given = [part for part in (self.stream_weights, added) if part is not None]
        if not given:
            return None
        shares = np.ones((len(self) + n_added, given[0].shape[-1]))
        if self.stream_weights is not None:
            shares[: len(self)] = self.stream_weights
        if added is not None:
            shares[len(self) :] = added
        return shares


def tied_slots(weights: sparse.csr_array, n_slots: int) -> list[Array]:
    """The slots, grouped so that no constraint spans two groups. Columns run slot by slot."""
    labels = np.arange(n_slots)
    if not weights.shape[0] or n_slots == 1:
        return list(labels[:, None])
    slots = weights.indices // (weights.shape[1] // n_slots)
    firsts = slots[weights.indptr[:-1].repeat(np.diff(weights.indptr))]
    for tie in np.unique((firsts.astype(np.int64) * n_slots + slots)[slots != firsts]).tolist():
        labels[labels == labels[tie % n_slots]] = labels[tie // n_slots]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]
