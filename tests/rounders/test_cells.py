"""The choice of access points, where their fixed costs dominate."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.rounders._sets.cells import CellSets
from tests.access_points import access_points, least_cost
from tests.oracles import gaussian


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
def test_no_set_of_cells_is_cheaper_than_the_chosen_one(seed):
    h, target = access_points(seed, 8, 16, 4), 10**0.5
    link = mb.LinkBudget(snr=target)
    found = mb.solve(mb.MultiCellProblem(h, range(8), link=link, cell_costs=7), seed=0)
    assert found.power <= 1.01 * least_cost(h, target, 7)
    assert found.ratio <= 2.2
