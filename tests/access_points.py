"""Networks of access points, and their best choice by trying every set."""

import itertools

import numpy as np

from tests.oracles import gaussian


def access_points(seed, n_users, n_cells, n_each):
    """Channels over the noise, for users and cells that are strewn over a square kilometre."""
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(0, 1000, (n_users, 1, 2)) - rng.uniform(0, 1000, (n_cells, 2))
    gains_db = 93 - 37 * np.log10(10 + np.linalg.norm(offsets, axis=2))
    return 10 ** (gains_db[..., None] / 20) * gaussian(rng, n_users, n_cells, n_each)


def least_cost(channels, target, cell_cost):
    """The optimum for unicast. The uplink's fixed point rises to each set's least power."""
    n_users, n_cells, _ = channels.shape
    by_cell, best = np.einsum("ibn,jbn->bij", channels.conj(), channels), np.inf
    for n_on in range(1, n_cells + 1):
        if n_on * cell_cost > best:
            break
        sets = np.array(list(itertools.combinations(range(n_cells), n_on)))
        grams, y = by_cell[sets].sum(axis=1), np.zeros((len(sets), n_users))
        while len(y):
            heard = np.einsum(
                "sii->si", np.linalg.solve(np.eye(n_users) + grams * y[:, None], grams)
            )
            before, y = y.sum(axis=1), target * (1 / heard.real - y)
            costs = n_on * cell_cost + y.sum(axis=1)
            is_settled = y.sum(axis=1) < before * (1 + 1e-5)
            best = min(best, costs[is_settled].min(initial=np.inf))
            # The powers of an infeasible set grow without end, and all cells together cost less.
            is_open = ~is_settled & (costs < min(best, 100 * cell_cost))
            grams, y = grams[is_open], y[is_open]
    return best
