"""A formulation in the well-conditioned coordinates that the numerical methods work in."""

import attrs
import numpy as np
from scipy import linalg

from mbqcqp._support.linalg import abs2, adjoint, repeated, stream_powers
from mbqcqp._support.validation import Array
from mbqcqp.formulation._decisions import Decisions
from mbqcqp.formulation._rules import Rules
from mbqcqp.formulation._scaled_caps import ScaledCaps, scale_caps
from mbqcqp.formulation.formulation import Formulation, demand_streams


@attrs.frozen(eq=False, repr=False)
class Scaled:
    """The same problem with cost ``sum |v_qs|^2`` and an optimum of order one.

    Beams have shape (Q, G, n) and schedules (B, Q), one row a decision. Demand i is met in slot q
    when its own stream's ``|directions[q][i] @ v|^2`` is at least ``needs[i, q]`` plus ``leaks[i]``
    times that of the others. Directions have unit norm and lie in the span of the problem's
    vectors. Arrays with a slot axis have one slice if the slots share it.
    """

    formulation: Formulation
    directions: Array  # (1 or Q, D, R, n)
    needs: Array  # (D, Q), infinite where the demand cannot be scheduled
    streams: Array  # (D,)
    leaks: Array  # (D,)
    n_streams: int
    decisions: Decisions
    caps: ScaledCaps
    antennas: Array  # (1 or Q, N or 0, n), whose amplitudes must be equal
    rules: Rules  # on decisions, each row divided by its largest coefficient
    unit: float  # the cost, in the problem's own units, of |v|^2 = 1
    amplitudes: Array  # (Q,)
    basis: Array | None  # (1 or Q, N, n); w_qs = amplitudes[q] * basis[q] @ v_qs
    has_peak: bool = False  # see `_peak`

    @property
    def dimension(self) -> int:
        return self.directions.shape[3]

    @property
    def n_slots(self) -> int:
        return self.needs.shape[1]

    @property
    def is_complex(self) -> bool:
        return self.directions.dtype.kind == "c"

    @property
    def _has_one_amplitude(self) -> bool:
        return len(set(self.amplitudes.tolist())) == 1

    def directions_in(self, slot: int) -> Array:
        return self.directions[slot % len(self.directions)]

    def powers(self, beams: Array) -> tuple[Array, Array]:
        """What each demand receives, (D, Q), and what it needs under this interference."""
        powers = stream_powers(self.directions, beams)
        if self.n_streams == 1:
            return powers[..., 0], self.needs
        signals = powers[np.arange(len(powers)), :, self.streams]
        return signals, self.needs + self.leaks[:, None] * (powers.sum(axis=2) - signals)

    def expand(self, columns: Array) -> Array:
        """From (1 or Q, G, n, r) in these coordinates to (Q, G, N, r) in the problem's."""
        full = columns if self.basis is None else self.basis[:, None] @ columns
        if len(full) < self.n_slots and self._has_one_amplitude:
            return repeated(full * self.amplitudes[0], self.n_slots)
        return full * self.amplitudes[:, None, None, None]

    def to_antennas(self, beams: Array) -> Array:
        """Phase-only beams (..., Q, G, n) with an entry for each antenna, whatever the costs."""
        return beams if self.formulation.costs.ndim == 1 else beams @ self.antennas.swapaxes(1, 2)

    def from_antennas(self, beams: Array) -> Array:
        if self.formulation.costs.ndim == 1:
            return beams
        return beams @ np.linalg.inv(self.antennas).swapaxes(1, 2)

    def reduce(self, columns: Array) -> Array:
        """The inverse of ``expand``, dropping what nothing can see. G may be left out."""
        columns = columns if columns.ndim == 4 else columns[:, None]
        if columns.strides[0] == 0 and self._has_one_amplitude:
            columns = columns[:1]  # equal slots share one copy
        columns = columns / self.amplitudes[: len(columns), None, None, None]
        if self.basis is None:
            return columns
        costs = self.formulation.costs
        weighted = columns if costs.ndim == 1 else costs[:, None] @ columns
        return adjoint(self.basis)[:, None] @ weighted


def reduced_dimension(formulation: Formulation) -> int:
    _, n_demands, n_antennas, rank = formulation.demands.shape
    if formulation.phase_only:
        return n_antennas
    return min(n_antennas, n_demands * rank + len(formulation.caps.vectors))


def _unit_rows(rows: Array) -> tuple[Array, Array]:
    """In place, with the squared norms that the rows (S, D, R, n) had."""
    parts = rows.view(float).reshape(*rows.shape[:2], 1, -1)
    strengths = (parts @ parts.swapaxes(2, 3))[..., 0, 0]
    parts *= (1 / np.sqrt(strengths + (strengths == 0)))[..., None, None]
    return rows, strengths


def _hardest_need(needs: Array, priorities: Array, rules: Rules) -> float:
    """The least level such that the priorities and rules need no pair, (B, Q), above it.

    The largest need would be a bad unit where a weak user or slot can be left out.
    """
    (asking,) = priorities.nonzero()
    level = np.sort(needs)[asking, priorities[asking] - 1].max() if len(asking) else needs.min()
    if not len(rules) or level == np.inf:
        return float(level) if level < np.inf else 1.0
    helpful = rules.matrix.maximum(0)
    levels = np.unique(needs[np.isfinite(needs) & (needs >= level)])
    low, high = 0, len(levels) - 1
    while low < high:
        middle = (low + high) // 2
        if (helpful @ (needs <= levels[middle]).ravel().astype(float) >= rules.bounds).all():
            high = middle
        else:
            low = middle + 1
    return float(levels[low])


def _scaled_rules(formulation: Formulation) -> Rules:
    rules = formulation.rules
    if not len(rules):
        return rules
    sizes = rules.sizes()
    # A bound far below what the rule can reach says no more than one just below.
    bounds = np.maximum(rules.bounds - rules.leeways(), rules.least_values() - sizes)
    return Rules(
        formulation.decisions.columns_joined(rules.matrix / sizes[:, None]), bounds / sizes
    )


def scale(formulation: Formulation) -> Scaled:
    n_slots, costs, decisions = formulation.n_slots, formulation.costs, formulation.decisions
    n_slices, n_demands, n_antennas, rank = formulation.demands.shape
    rows = np.conjugate(formulation.demands.swapaxes(2, 3), order="C")
    rows = rows.reshape(n_slices, n_demands * rank, n_antennas)
    cap_rows = formulation.caps.vectors.conj()[None].astype(rows.dtype)
    basis = None
    weights = costs if costs.ndim == 1 else np.ones(n_slots)
    if costs.ndim == 3:
        distinct = costs[:1] if (costs == costs[0]).all() else costs
        basis = adjoint(np.linalg.inv(np.linalg.cholesky(distinct)))
        rows, cap_rows = rows @ basis, cap_rows @ basis
    if reduced_dimension(formulation) < n_antennas:
        span = np.stack(
            [
                linalg.qr(
                    adjoint(np.concatenate([rows[q], cap_rows[q % len(cap_rows)]])),
                    mode="economic",
                    check_finite=False,
                )[0]
                for q in range(len(rows))
            ]
        )
        rows, cap_rows = rows @ span, cap_rows @ span
        basis = span if basis is None else basis @ span
    antennas = rows[:1, :0]
    if formulation.phase_only:
        antennas = (np.eye(n_antennas)[None] if basis is None else basis).astype(rows.dtype)
        antennas = antennas / np.sqrt(abs2(antennas).sum(axis=2).max())
    directions, strengths = _unit_rows(
        np.ascontiguousarray(rows).reshape(len(rows), n_demands, rank, -1)
    )
    reachable = decisions.by_demand(decisions.reachable)
    needs = np.divide(weights, strengths.T, out=np.full(reachable.shape, np.inf), where=reachable)
    rules = _scaled_rules(formulation)
    unit = _hardest_need(decisions.joined(needs, np.maximum), decisions.priorities, rules)
    caps, unit = scale_caps(formulation.caps, cap_rows, weights, unit)
    streams, leaks = demand_streams(formulation)
    return Scaled(
        formulation=formulation,
        directions=directions,
        needs=needs / unit,
        streams=streams,
        leaks=leaks,
        n_streams=formulation.n_streams,
        decisions=decisions,
        caps=caps,
        antennas=antennas,
        rules=rules,
        unit=unit,
        amplitudes=np.sqrt(unit / weights),
        basis=basis,
    )
