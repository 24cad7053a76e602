"""Equal slots: the relaxation then has a solution with the same X in each, and needs one block.

It is convex, so averaging a solution over the cyclic shifts of the slots gives another, as long
as a shift maps the caps onto the caps and the rules onto the rules.
"""

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._scaled.constraints import fingerprints
from mbqcqp._support.validation import Array


@attrs.frozen(eq=False)
class FoldedRows:
    """Caps or rules, with the slots folded together if they are equal."""

    matrix: sparse.csr_array
    kept: Array  # the original row that each one stands for
    source: Array  # the row here that each original row became
    n_folded: int

    def unfold(self, multipliers: Array) -> Array:
        """Share each row's multiplier among the rows that it stands for."""
        if self.n_folded == 1 or not len(multipliers):
            return multipliers
        return (self.n_folded * multipliers / np.maximum(np.bincount(self.source), 1))[self.source]


def fold(
    matrix: sparse.csr_array, bounds: Array, n_folded: int, *, slots_first: bool
) -> FoldedRows:
    """Add up the columns of 1 or all slots, and merge the rows that become equal."""
    if n_folded == 1 or not len(bounds):
        kept = np.arange(len(bounds))
        return FoldedRows(matrix, kept, kept, 1)
    entries, width = matrix.tocoo(), matrix.shape[1] // n_folded
    columns = entries.col % width if slots_first else entries.col // n_folded
    folded = sparse.csr_array((entries.data, (entries.row, columns)), shape=(len(bounds), width))
    _, first, source = np.unique(
        fingerprints(folded, bounds), return_index=True, return_inverse=True
    )
    return FoldedRows(folded[first], first, source, n_folded)
