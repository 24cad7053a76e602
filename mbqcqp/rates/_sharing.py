"""How the rate of a common stream is best shared out among the groups.

Small portions go to whichever group gains most. That is optimal for a concave sum as the portions
shrink, and each size of portion starts from the shares of the last (Hochbaum, "Lower and upper
bounds for the allocation problem", 1994).
"""

from collections.abc import Callable

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import by_group, common_rates, group_rates, needed_shares

# Each size of portion is a quarter of the last, so the shares end within about 1e-8 of their sum.
_N_SIZES, _SHRINKING = 14, 4


def best_shares(
    formulation: Formulation,
    beams: Array,
    assignment: Array,
    urgency: Callable[[Array], Array],
    keep_targets: bool,
) -> Array:
    """Shares (Q, groups) for the groups with a scheduled user. Targets are covered first."""
    served, n_slots = assignment[formulation.decisions.owners], formulation.n_slots
    common, private = (
        common_rates(formulation, beams, served),
        group_rates(formulation, beams, assignment),
    )
    least = needed_shares(formulation, beams, served) if keep_targets else np.zeros_like(private)
    least *= np.minimum(common / np.maximum(least.sum(axis=1), 1e-300), 1)[:, None]
    is_present = by_group(formulation, np.ones(served.shape), served, np.fmax) > 0
    spare, portions = common - least.sum(axis=1), np.zeros(private.shape, np.int64)
    given, n_portions = (private + least).mean(axis=0), 1
    for _ in range(_N_SIZES):
        portions, n_portions = portions * _SHRINKING, n_portions * _SHRINKING
        sizes = spare / (n_portions * n_slots)
        for slot in np.flatnonzero(spare > 0):
            portions[slot] = np.maximum(portions[slot] - 2 * _SHRINKING, 0)
            rates = given + sizes @ portions
            for _ in range(n_portions - portions[slot].sum()):
                group = np.where(is_present[slot], urgency(rates), -np.inf).argmax()
                portions[slot, group] += 1
                rates[group] += sizes[slot]
    return least + portions * (spare / n_portions)[:, None]
