"""A feasible X from one that leaves some users a little short: scale it, and patch the rest."""

import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import abs2, adjoint, stack_padded
from mbqcqp._support.validation import Array
from mbqcqp.relaxations._program.program import Program

# The worst of many rows is so many times further off than the bound is on their account.
_LENIENCE = 20


def covering(cost: float, gains: Array, needs: Array) -> tuple[float, Array]:
    """The cheapest t and patches with t X + sum_i patch_i u_i u_i^H feasible, where tr X = cost."""
    scales = needs / np.maximum(gains, 1e-300)
    order = np.argsort(-scales)
    # Raising t pays while the users that are still short gain more than the trace grows.
    turning = np.searchsorted(np.cumsum(gains[order]), cost)
    scale = scales[order[turning]] if turning < len(order) else 0.0
    return float(scale), np.maximum(needs - scale * gains, 0)


def patched(factor: Array, directions: Array, patches: Array) -> Array:
    if not (short := patches > 0).any():
        return factor
    columns = np.hstack([factor, adjoint(directions[short]) * patches[short] ** 0.5])
    if columns.shape[1] > len(columns):
        columns = adjoint(np.asarray(np.linalg.qr(adjoint(columns), mode="r")))
    return columns


def feasible_factor(factor: Array, directions: Array, needs: Array) -> Array:
    scale, patches = covering(abs2(factor).sum(), abs2(directions @ factor).sum(axis=1), needs)
    return patched(np.sqrt(scale) * factor, directions, patches)


class Patches:
    """The same for any program: without interference, a demand's strongest term can mend it."""

    def __init__(self, program: Program, matrix: sparse.csr_array) -> None:
        """``matrix`` has the program's rows on the blocks' vectors, and then on the fractions."""
        self.program, self.matrix, self.scale, self.patches = program, matrix, 1.0, np.zeros(0)
        rows, blocks, columns, weights = program.vector_terms()
        self.n_mendable = program.n_demand_rows * bool(
            (weights[rows < program.n_demand_rows] > 0).all()
        )
        lengths = abs2(program.vectors).sum(axis=2)[program.kinds[blocks], columns]
        order = np.lexsort((-weights * lengths, rows))
        best = order[np.searchsorted(rows[order], np.arange(self.n_mendable))]
        self.blocks, self.columns, self.lengths = blocks[best], columns[best], lengths[best]
        self.strengths = weights[best] * lengths[best]

    def gap(self, cost: float, values: Array, roots: Array, y: Array, bound: float) -> float:
        """Choose the scale and the patches, and estimate the relative gap to the bound.

        ``values`` are those of the matrix's columns, and ``roots`` of the rows' two sides. What the
        rows that cannot be mended still lack is added to the gap.
        """
        program, count = self.program, self.n_mendable
        on_fractions = np.where(
            np.arange(len(values)) < len(values) - len(program.fractions.upper), 0, values
        )
        quadratic = self.matrix @ (values - on_fractions)
        wanted = program.rhs - self.matrix @ on_fractions
        if count and program.n_antennas:  # A patch would spoil the equal amplitudes.
            self.scale = (wanted[:count] / (quadratic[:count] + 1e-300)).max()
            self.patches = np.zeros(count)
        elif count:
            self.scale, self.patches = covering(
                cost, quadratic[:count] / self.strengths, wanted[:count] / self.strengths
            )
        lacks = wanted - self.scale * quadratic
        lacks = np.where(program.equal, np.abs(lacks), lacks)[count:]
        worst = (lacks / roots.max(axis=0)[count:] ** 2).max(initial=0)
        cost = self.scale * cost + self.patches.sum() + 1e-300
        priced = np.abs(y[count:]) @ np.maximum(lacks, 0) / cost
        return float(abs(1 - bound / cost) + max(worst / _LENIENCE, priced))

    def applied_to(self, factors: Array) -> Array:
        """The factors, (blocks, n, r), with the last scale and patches."""
        vectors = self.program.vectors
        factors = np.sqrt(max(self.scale, 0)) * factors.astype(vectors.dtype)
        if not self.patches.any():
            return factors
        (short,) = self.patches.nonzero()
        amounts = (self.patches / self.lengths)[short]
        columns = self.columns[short]
        blocks = self.blocks[short]
        return stack_padded(
            [
                patched(factor, vectors[kind, columns[blocks == block]], amounts[blocks == block])
                for block, (kind, factor) in enumerate(zip(self.program.kinds, factors))
            ]
        )
