"""The search under limits on a power."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.rounders._annealing import annealer as _annealer
from mbqcqp.rounders._search.search import Search
from tests.oracles import gaussian


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_foretells_the_forces_on_the_peak(seed, monkeypatch):
    searches, finish = [], Search.finish
    monkeypatch.setattr(Search, "finish", lambda search: (finish(search), searches.append(search)))
    channels = gaussian(np.random.default_rng(seed), 40, 16)
    mb.maximize_margin(mb.MultiSlotProblem(channels, 2, antenna_limit=0.01), power_budget=9, seed=0)
    polisher, best = searches[-1].polisher, searches[-1].points[0]
    on_caps = slice(polisher.scaled.needs.size, None)
    assert polisher.scaled.caps.peak.all() and best.parts[0].forces[on_caps].sum() > 1
    assert polisher.first_forces[0][on_caps].sum() == pytest.approx(
        best.parts[0].forces[on_caps].sum(), rel=0.5
    )


def test_limits_that_a_gentle_penalty_misses_get_the_full_one(monkeypatch):
    shares, anneal = [], _annealer.Annealer.anneal

    def recorded(annealer, *arguments):
        shares.append(annealer.first_penalty)
        return anneal(annealer, *arguments)

    monkeypatch.setattr(_annealer.Annealer, "anneal", recorded)
    monkeypatch.setattr(_annealer, "SETTINGS", _annealer.AnnealerSettings(gentle=1e-30))
    channels = gaussian(np.random.default_rng(0), 60, 16)
    mean = mb.solve(mb.MultiSlotProblem(channels, 2), seed=0).power / 32
    problem = mb.MultiSlotProblem(channels, 2, antenna_limit=1.27 * mean)
    shares.clear()
    assert mb.solve(problem, seed=0).verify(problem)
    assert shares[0] < 1 and shares[-1] == 1
