"""Power control that evens out the groups' rates, before a descent on the least of them.

The multipliers of the groups swing, and may never settle, if their rates start far apart.
"""

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp._support.validation import Array
from mbqcqp.formulation._rates import BITS
from mbqcqp.rates._descent import Descent

# So many steps are taken, and each changes a group's power by at most so many nepers.
_N_STEPS, _LONGEST = 3, 2.0


def balanced(descent: Descent, beams: Array, schedules: Array) -> Array:
    """Newton's steps on the logarithms of the powers, which keep their total and ignore leaks."""
    n_groups, n_each = descent.network.n_groups, descent.network.n_each
    weights = descent.goal._weights(np.ones((len(beams), n_groups)))
    for _ in range(_N_STEPS):
        batch, beams = descent.begin(beams, schedules), beams.copy()
        own = beams[:, :, : n_groups * n_each]
        powers = abs2(own).sum(axis=(1, 3)).reshape(-1, n_groups, n_each).sum(axis=2) + 1e-300
        slopes = -np.expm1(-batch.stream_rates[..., :n_groups] / n_each).mean(axis=1)
        slopes = BITS * n_each * slopes + 1e-100
        costs = powers / slopes  # of a bit more for each group
        levels = np.average(batch.rates, 1, costs) / np.average(weights, 1, costs)
        steps = (levels[:, None] * weights - batch.rates) / slopes
        rises = np.exp(steps.clip(-_LONGEST, _LONGEST))
        rises /= np.average(rises, 1, powers)[:, None]
        own *= np.sqrt(rises).repeat(n_each, axis=1)[:, None, :, None]
    return beams
