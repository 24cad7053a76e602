"""The search under limits on a power."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.rounders import _annealer
from mbqcqp.rounders._elite import Elite
from tests.oracles import gaussian


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_foretells_the_forces_on_the_peak(seed, monkeypatch):
    elites, finish = [], Elite.finish
    monkeypatch.setattr(Elite, "finish", lambda elite: (finish(elite), elites.append(elite)))
    channels = gaussian(np.random.default_rng(seed), 40, 16)
    mb.maximize_margin(mb.MultiSlotProblem(channels, 2, antenna_limit=0.01), power_budget=9, seed=0)
    polisher, best = elites[-1].polisher, elites[-1].points[0]
    on_caps = slice(polisher.constraints.n_pairs, None)
    assert polisher.scaled.has_peak and best.forces[on_caps].sum() > 1
    assert polisher.first_forces[on_caps].sum() == pytest.approx(
        best.forces[on_caps].sum(), rel=0.5
    )


def test_limits_that_a_gentle_penalty_misses_get_the_full_one(monkeypatch):
    shares, anneal = [], _annealer.Annealer.anneal

    def recorded(annealer, *arguments):
        shares.append(annealer.first_penalty)
        return anneal(annealer, *arguments)

    monkeypatch.setattr(_annealer.Annealer, "anneal", recorded)
    monkeypatch.setattr(_annealer, "_GENTLE", 1e-30)
    channels = gaussian(np.random.default_rng(0), 60, 16)
    mean = mb.solve(mb.MultiSlotProblem(channels, 2), seed=0).power / 32
    problem = mb.MultiSlotProblem(channels, 2, antenna_limit=1.27 * mean)
    shares.clear()
    assert mb.solve(problem, seed=0).verify(problem)
    assert shares[0] < 1 and shares[-1] == 1
