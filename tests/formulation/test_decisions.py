"""The decisions' cheapest schedule, against a plain ranking of each user's slots."""

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian


@pytest.mark.parametrize("priorities", [1, [0, 1, 1, 1, 0, 1], [1, 2, 3, 1, 2, 0]])
def test_each_user_gets_its_cheapest_reachable_slots_with_ties_to_the_lowest(priorities):
    rng = np.random.default_rng(0)
    demands = gaussian(rng, 4, 6, 2)
    demands[0, :3] = 0
    formulation = mb.Formulation(demands=demands, n_slots=4, priorities=priorities)
    for costs in rng.integers(-1, 2, (20, 6, 4)).astype(float):
        schedule = formulation.decisions.cheapest(costs)
        for user, priority in enumerate(formulation.priorities):
            ranked = sorted(range(int(user < 3), 4), key=costs[user].__getitem__)
            assert np.flatnonzero(schedule[user]).tolist() == sorted(ranked[:priority])
