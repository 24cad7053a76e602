"""Whether the slots of a scaled problem are interchangeable.

A wrong answer here could only weaken a bound or mislead a search, since both are checked on the
formulation's own rows.
"""

import numpy as np
from scipy import sparse

from mbqcqp._scaled.constraints import ScaledConstraints, fingerprints
from mbqcqp._scaled.scaled import Scaled
from mbqcqp._support.linalg import fixed_probe
from mbqcqp._support.validation import Array


def marks(caps: ScaledConstraints) -> Array:
    """What tells two constraints with the same weights apart."""
    return caps.levels + 3 * caps.equal if len(caps) else caps.levels


def _shift_invariant(
    matrix: sparse.csr_array, bounds: Array, shape: tuple[int, int], axis: int
) -> bool:
    """Whether a cyclic shift of the slots maps the set of rows onto itself."""
    if not len(bounds):
        return True
    probe = fixed_probe(shape)
    before = np.sort(fingerprints(matrix, bounds, probe))
    after = np.sort(fingerprints(matrix, bounds, np.roll(probe, 1, axis)))
    return bool(np.allclose(before, after, rtol=1e-11, atol=0))


def slots_cost_alike(scaled: Scaled) -> bool:
    """Whether serving the same users costs the same in every slot."""
    caps, n_slots = scaled.caps, scaled.n_slots
    return n_slots == 1 or (
        len(scaled.frames.kinds) == 1
        and not np.count_nonzero(scaled.needs != scaled.needs[:, :1])
        and _shift_invariant(
            caps.weights, marks(caps), (n_slots, caps.weights.shape[1] // n_slots), 0
        )
    )


def slots_are_equal(scaled: Scaled) -> bool:
    """Whether the rules treat the slots alike too."""
    rules, shape = scaled.rules, (len(scaled.decisions), scaled.n_slots)
    return slots_cost_alike(scaled) and _shift_invariant(rules.matrix, rules.bounds, shape, 1)
