"""Beams stay feasible on their way from the search's coordinates to the user's units."""

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian

# Ten users on eight antennas cannot all reach an SINR of 4, which is 6.02 dB.
NEAR_THE_LIMIT = mb.LinkBudget(snr_db=5.9)


def unicast(h):
    return mb.MultiGroupProblem(h, range(10), link=NEAR_THE_LIMIT)


def cells(h):
    return mb.MultiCellProblem(h.reshape(10, 4, 2), range(10), link=NEAR_THE_LIMIT)


def pairs(h):
    return mb.MultiGroupProblem(np.vstack([h, 2 * h]), np.arange(20) % 10, link=NEAR_THE_LIMIT)


def capped(h):
    peak = (abs(mb.solve(unicast(h), seed=0).beamformers) ** 2).sum(axis=(0, 1)).max()
    return mb.MultiGroupProblem(h, range(10), link=NEAR_THE_LIMIT, antenna_limit=0.999 * peak)


@pytest.mark.parametrize("make", [unicast, cells, pairs, capped])
@pytest.mark.parametrize("seed", range(5))
def test_path_losses_100_db_apart_near_the_limit_of_interference(make, seed):
    rng = np.random.default_rng(seed)
    result = mb.solve(make(gaussian(rng, 10, 8) * 10 ** -rng.uniform(0, 5, (10, 1))), seed=0)
    assert result.ratio < 1 + 1e-5
