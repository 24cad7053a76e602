"""The search under limits on a power."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.rounders import _annealer
from mbqcqp.rounders._elite import Elite
from mbqcqp.rounders._polisher import Effort
from tests.oracles import gaussian


@pytest.mark.parametrize("seed", range(3))
def test_a_fresh_descent_stays_at_a_local_optimum_of_the_peak(seed, monkeypatch):
    elites, finish = [], Elite.finish
    monkeypatch.setattr(Elite, "finish", lambda elite: (finish(elite), elites.append(elite)))
    channels = gaussian(np.random.default_rng(seed), 40, 16)
    mb.maximize_margin(mb.MultiSlotProblem(channels, 2, antenna_limit=0.01), power_budget=9, seed=0)
    polisher, best = elites[-1].polisher, elites[-1].points[0]
    again = polisher.descend(best.beams, best.schedule, Effort(0, 2, 0))
    assert polisher.scaled.has_peak and not again.excess
    assert again.power == pytest.approx(best.power, rel=0.02)


def test_limits_that_a_gentle_penalty_misses_get_the_full_one(monkeypatch):
    shares, anneal = [], _annealer.Annealer.anneal

    def recorded(annealer, *arguments):
        shares.append(annealer.first_penalty)
        return anneal(annealer, *arguments)

    monkeypatch.setattr(_annealer.Annealer, "anneal", recorded)
    monkeypatch.setattr(_annealer, "_GENTLE", 1e-30)
    channels = gaussian(np.random.default_rng(0), 60, 16)
    mean = mb.solve(mb.MultiSlotProblem(channels, 2), seed=0).power / 32
    problem = mb.MultiSlotProblem(channels, 2, antenna_limit=1.4 * mean)
    shares.clear()
    assert mb.solve(problem, seed=0).verify(problem)
    assert shares[0] < 1 and shares[-1] == 1
