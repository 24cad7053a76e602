"""The choice of access points, where their fixed costs dominate."""

import itertools

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.rounders._sets.cells import CellSets
from tests.oracles import gaussian


def access_points(seed, n_users, n_cells, n_each):
    """Channels over the noise, for users and cells that are strewn over a square kilometre."""
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(0, 1000, (n_users, 1, 2)) - rng.uniform(0, 1000, (n_cells, 2))
    gains_db = 93 - 37 * np.log10(10 + np.linalg.norm(offsets, axis=2))
    return 10 ** (gains_db[..., None] / 20) * gaussian(rng, n_users, n_cells, n_each)


def test_the_estimates_are_the_powers_of_zero_forcing_under_high_loads():
    h = gaussian(np.random.default_rng(0), 4, 12)
    cells, on = np.eye(4, dtype=bool).repeat(3, axis=1), np.array([True, True, True, False])

    def powers(states):
        return (abs(np.linalg.pinv(h[:, states @ cells])) ** 2).sum(axis=0)

    singles, exchanges, mergers = CellSets(1e4 * h, powers(on), cells, on, np.ones(4)).estimates()
    assert singles[0] == pytest.approx((powers(on ^ [1, 0, 0, 0] > 0) - powers(on)).sum() - 1)
    assert exchanges[0, 3] == pytest.approx((powers(on ^ [1, 0, 0, 1] > 0) - powers(on)).sum())
    merged = on ^ np.isin(range(4), mergers.switches[0])
    assert mergers.changes[0] == pytest.approx((powers(merged) - powers(on)).sum() - 1)


@pytest.mark.parametrize("seed", range(4))
def test_no_three_cells_are_cheaper_than_the_default_s_choice(seed):
    h, target = access_points(seed, 8, 16, 4), 10**0.5
    link = mb.LinkBudget(snr=target)
    found = mb.solve(mb.MultiCellProblem(h, range(8), link=link, cell_costs=7), seed=0)
    # The uplink's fixed point gives the least power of every set of three.
    sets = np.array(list(itertools.combinations(range(16), 3)))
    grams, y = np.einsum("ibn,jbn->bij", h.conj(), h)[sets].sum(axis=1), np.zeros((len(sets), 8))
    for _ in range(60):
        heard = np.einsum("sii->si", np.linalg.solve(np.eye(8) + grams * y[:, None], grams)).real
        y = target * (1 / heard - y)
    assert found.power <= 1.01 * (21 + y.sum(axis=1).min())
