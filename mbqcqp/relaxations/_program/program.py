"""Any formulation's relaxation as one conic program.

    minimise  sum_b tr X_b   subject to   A(X) + E alpha >= rhs,   0 <= alpha <= upper,   X_b >= 0

There is a block for each stream and slot, or for each stream alone if the slots are equal. The
rows are those of `_scaled.rows`, then the priorities and the rules. Fractions alpha that the data
settles are taken out, which for most problems is all of them.
"""

import copy

import numpy as np
from scipy import sparse

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.rows import links_in_use, pooled_vectors, quadratic_terms
from mbqcqp._scaled.symmetry import marks, slots_are_equal
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._program.folding import fold
from mbqcqp.relaxations._program.fractions import Fractions
from mbqcqp.relaxations.solution import ScaledSolution

# It stands in for the need of a pair that cannot be scheduled, whose multiplier is zero.
_LARGEST = np.finfo(float).max


class Program:
    """Term t adds ``weights[t] * |source @ X^(1/2)|^2`` of block ``blocks[t]`` to ``rows[t]``."""

    sources_are_vectors = False

    def __init__(self, scaled: Scaled, *, with_links: bool = True) -> None:
        """Without links, the equal amplitudes of phase-only beams are left to the method."""
        self.scaled, caps, decisions = scaled, scaled.caps, scaled.decisions
        n_folded = scaled.n_slots if slots_are_equal(scaled) else 1
        self.n_slots = n_slots = scaled.n_slots // n_folded
        self.n_blocks = n_slots * scaled.n_streams
        self.kinds = scaled.beam_kinds[: self.n_blocks]
        self.n_antennas = int(scaled.frames.sizes.max()) * scaled.formulation.phase_only
        n_linked = self.n_antennas * with_links
        self.vectors = pooled_vectors(scaled.frames, n_linked)
        self.caps = fold(caps.weights, marks(caps), n_folded, slots_first=True)
        self.fractions = fractions = Fractions(scaled, n_folded)
        # A pair that may go unscheduled must not limit the interference, or the bound is false.
        forced = scaled.n_streams > 1 and decisions.by_demand(decisions.forced[:, :n_slots])
        terms = quadratic_terms(scaled, forced, self.caps.matrix, self.caps.kept, n_slots, n_linked)

        self.needs = needs = scaled.needs[:, :n_slots]
        n_pairs, rhs = needs.size, terms.rhs
        self.places = np.arange(len(rhs))  # of the rows of `_scaled.rows`, if they are kept
        # Dividing by the larger coefficient keeps the rows of very weak users of order one.
        self.factors = np.empty(len(rhs))
        if fractions.are_shares:  # one row a user: its gains over its needs add up to 1
            self.factors[:n_pairs] = (np.minimum(needs.min(axis=1), 1)[:, None] / needs).ravel()
            self.places[:n_pairs] -= self.places[:n_pairs] % n_slots
            rhs[:n_pairs] = np.minimum(needs.min(axis=1), 1).repeat(n_slots)
        else:
            asked, fixed = map(decisions.by_demand, (fractions.asked, fractions.fixed))
            self.factors[:n_pairs] = (asked / np.maximum(needs, 1)).ravel()
            rhs[:n_pairs] = (np.minimum(needs, 1) * fixed).ravel()
        self.factors[n_pairs:] = 1
        if n_linked > 1:
            links = links_in_use(scaled.frames.sizes[self.kinds], n_linked)
            self.factors[len(rhs) - len(links) :] = links
        if len(caps):  # Tight caps have huge weights too.
            sizes = np.maximum(abs(self.caps.matrix).sum(axis=1), 1)
            self.factors[n_pairs : n_pairs + len(sizes)] /= sizes
            rhs[n_pairs : n_pairs + len(sizes)] /= sizes

        self.rows, self.blocks, self.sources = terms.rows, terms.beams, terms.sources
        self.weights = terms.weights * self.factors[terms.rows]
        self.rhs, self.equal, self.n_demand_rows = rhs, terms.equal, n_pairs
        if fractions.are_shares or np.count_nonzero(self.factors) < len(rhs):
            self._drop_idle_rows()
        if len(fractions.rhs):
            self.rhs = np.concatenate([self.rhs, fractions.rhs])
            self.equal = np.concatenate([self.equal, np.zeros(len(fractions.rhs), dtype=bool)])
        self.linear = self._linear_part() if len(fractions.upper) else None

    def _drop_idle_rows(self) -> None:
        """Remove the rows with a factor of zero, and those that were merged into another row."""
        used, alive = self.factors[self.rows] > 0, np.zeros(len(self.rhs), dtype=bool)
        alive[self.places[self.factors > 0]] = True
        self.n_demand_rows = int(alive[: self.needs.size].sum())
        self.places = (alive.cumsum() - 1)[self.places]
        self.rows, self.blocks = self.places[self.rows[used]], self.blocks[used]
        self.sources, self.weights = self.sources[used], self.weights[used]
        self.rhs, self.equal = self.rhs[alive], self.equal[alive]

    def _linear_part(self) -> sparse.csc_array:
        fractions = self.fractions
        columns = self.scaled.decisions.by_demand(fractions.columns).ravel()
        pairs = np.flatnonzero(columns >= 0)
        demands = sparse.csr_array(
            (-np.minimum(self.needs.ravel()[pairs], 1), (self.places[pairs], columns[pairs])),
            shape=(len(self.rhs) - len(fractions.rhs), len(fractions.upper)),
        )
        linear = sparse.csc_array(sparse.vstack([demands, fractions.matrix]))
        linear.sort_indices()
        return linear

    def vector_terms(self) -> tuple[Array, Array, Array, Array]:
        """Rows, blocks, columns of ``vectors`` and weights, with a term for each unit of rank."""
        n_demands, rank = self.scaled.directions.shape[1:3]
        if rank == 1 or self.sources_are_vectors:
            return self.rows, self.blocks, self.sources, self.weights
        counts = np.where(self.sources < n_demands, rank, 1)
        first = self.sources + np.minimum(self.sources, n_demands) * (rank - 1)
        at = np.arange(len(counts)).repeat(counts)
        columns = first[at] + np.arange(len(at)) - (counts.cumsum() - counts)[at]
        return self.rows[at], self.blocks[at], columns, self.weights[at]

    def with_terms(
        self, vectors: Array, rows: Array, blocks: Array, columns: Array, weights: Array
    ) -> "Program":
        other = copy.copy(self)
        other.vectors, other.sources, other.sources_are_vectors = vectors, columns, True
        other.rows, other.blocks, other.weights = rows, blocks, weights
        return other

    def part(self, kept: Array) -> "Program":
        """The program with some of its demands' rows only, and the vectors that those need."""
        numbers, terms = kept.cumsum() - 1, self.vector_terms()
        rows, blocks, columns, weights = (column[kept[terms[0]]] for column in terms)
        used, columns = np.unique(columns, return_inverse=True)
        vectors = self.vectors.take(used, axis=1)
        part = self.with_terms(vectors, numbers[rows], blocks, columns, weights)
        part.rhs, part.equal = self.rhs[kept], self.equal[kept]
        part.places, part.factors = numbers[self.places], self.factors * kept[self.places]
        return part

    def solution(self, factors: Array, alpha: Array, y: Array, converged: bool) -> ScaledSolution:
        """From factors (blocks, n, r) and a multiplier for each row."""
        scaled, n_pairs, n_caps = self.scaled, self.needs.size, len(self.caps.kept)
        factors = factors.reshape(self.n_slots, scaled.n_streams, *factors.shape[1:])
        original = y[self.places] * self.factors if len(y) else self.factors
        on_pairs = original[:n_pairs].reshape(self.needs.shape)
        phases = np.zeros((self.n_slots, scaled.n_streams, self.n_antennas))
        if len(original) > n_pairs + n_caps:
            links = original[n_pairs + n_caps :].reshape(*phases.shape[:2], -1)
            phases[..., :-1] -= links
            phases[..., 1:] += links
        prices = np.zeros(0) if self.linear is None else self.linear.T @ y
        return ScaledSolution(
            factors=factors,
            fractions=self.fractions.values(alpha, factors),
            prices=on_pairs * np.minimum(self.needs, _LARGEST),
            cap_multipliers=self.caps.unfold(original[n_pairs : n_pairs + n_caps]),
            rule_multipliers=self.fractions.rule_multipliers(y, prices),
            phase_multipliers=phases,
            converged=converged,
        )
