import pickle

import numpy as np
import pytest

import mbqcqp as mb
from tests.oracles import gaussian

PROBLEM = mb.MultiGroupProblem(gaussian(np.random.default_rng(0), 6, 4), np.arange(6) % 3, 2)


def objectives():
    return [
        mb.LeastPower(),
        mb.MaxMargin(10),
        mb.MaxMargin(11),
        mb.SumRate(10),
        mb.SumRate(10, weights=[1, 2, 3]),
        mb.SumRate(10, weights=[1, 2, 4]),
        mb.SumRate(10, keep_targets=True),
        mb.MaxMinRate(10),
        mb.EnergyEfficiency(10, circuit_power=1),
    ]


def test_objectives_are_values():
    assert pickle.loads(pickle.dumps(objectives())) == objectives()
    assert len({*objectives(), *objectives()}) == len(objectives())


@pytest.mark.parametrize("objective", [mb.LeastPower(), mb.MaxMargin(10), mb.SumRate(10)])
def test_ctrl_c_leaves_the_best_result_so_far(objective):
    pressed = []

    def interrupt(progress):
        if np.isfinite(progress.value) and not pressed:
            pressed.append(progress.value)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        mb.Solver().solve(PROBLEM, objective=objective, seed=0, callback=interrupt)
    result = raised.value.result
    assert result.status is mb.Status.INTERRUPTED and result.verify(PROBLEM)
    assert result.value == pytest.approx(pressed[0], rel=1e-6)
