"""Equal slots: the relaxation then has a solution with the same X in each, and needs one block.

It is convex, so averaging a solution over the cyclic shifts of the slots gives another, as long
as a shift maps the caps onto the caps and the rules onto the rules.
"""

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array
from mbqcqp.formulation._scaled import Scaled
from mbqcqp.formulation._scaled_caps import ScaledCaps, fingerprints


@attrs.frozen(eq=False)
class Rows:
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


def _shift_invariant(
    matrix: sparse.csr_array, bounds: Array, shape: tuple[int, int], axis: int
) -> bool:
    # A wrong answer here could only weaken the bound, which is proved on the original rows.
    if not len(bounds):
        return True
    probe = 1 + np.random.default_rng(0).random(shape)
    before = np.sort(fingerprints(matrix, bounds, probe))
    after = np.sort(fingerprints(matrix, bounds, np.roll(probe, 1, axis)))
    return bool(np.allclose(before, after, rtol=1e-11, atol=0))


def slots_are_equal(scaled: Scaled) -> bool:
    caps, rules, n_slots = scaled.caps, scaled.rules, scaled.n_slots
    return n_slots == 1 or (
        len(scaled.directions) == 1
        and not np.count_nonzero(scaled.needs != scaled.needs[:, :1])
        and _shift_invariant(caps.weights, marks(caps), (n_slots, caps.directions.shape[1]), 0)
        and _shift_invariant(rules.matrix, rules.bounds, (len(scaled.decisions), n_slots), 1)
    )


def best_slot(scaled: Scaled) -> int | None:
    """A slot that can take over all the others' power, as when only their costs differ."""
    decisions, needs = scaled.decisions, scaled.needs
    if len(scaled.directions) > 1 or len(scaled.caps) or len(scaled.rules) or scaled.antennas.size:
        return None
    if len(set(needs[0].tolist())) == 1 or (decisions.priorities != 1).any():
        return None
    slot = int(needs[0].argmin())
    return slot if (needs >= needs[:, [slot]]).all() and np.isfinite(needs).all() else None


def marks(caps: ScaledCaps) -> Array:
    """What tells two caps with the same weights apart."""
    return caps.levels + 3 * caps.equal if len(caps) else caps.levels


def fold(matrix: sparse.csr_array, bounds: Array, n_folded: int, *, slots_first: bool) -> Rows:
    """Add up the columns of 1 or all slots, and merge the rows that become equal."""
    if n_folded == 1 or not len(bounds):
        kept = np.arange(len(bounds))
        return Rows(matrix, kept, kept, 1)
    entries, width = matrix.tocoo(), matrix.shape[1] // n_folded
    columns = entries.col % width if slots_first else entries.col // n_folded
    folded = sparse.csr_array((entries.data, (entries.row, columns)), shape=(len(bounds), width))
    _, first, source = np.unique(
        fingerprints(folded, bounds), return_index=True, return_inverse=True
    )
    return Rows(folded[first], first, source, n_folded)
