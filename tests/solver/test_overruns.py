"""What is returned when the work that an answer depends on would end too late."""

import itertools

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._support import clock
from mbqcqp.control import Ledger
from mbqcqp.rounders._polish import descent
from tests.oracles import gaussian

H = gaussian(np.random.default_rng(0), 12, 16)
PROBLEMS = {
    "plain": mb.MultiSlotProblem(H[:, :4], 2),
    "antenna limits": mb.MultiSlotProblem(H[:, :4], 2, antenna_limit=50.0),
    "phase-only": mb.MultiSlotProblem(H, 2, phase_only=True),
    "groups": mb.MultiGroupProblem(H[:, :10], np.arange(12) % 2),
}


@pytest.fixture(params=[0, 3], ids=["at once", "within a step"])
def overruns(request, monkeypatch):
    """Every descent counts as long, and is overdue from the given look at the clock on."""
    looks = []

    def must_give_up(*_):
        looks.append(len(looks) >= request.param)
        return looks[-1]

    monkeypatch.setattr(descent, "_WORK_A_CALL", 0)
    monkeypatch.setattr(descent.Descent, "_must_give_up", must_give_up)
    return looks


@pytest.mark.parametrize("name", PROBLEMS)
def test_power_control_stands_in_for_a_polish_that_is_given_up(name, overruns):
    result = mb.solve(PROBLEMS[name], seed=0)
    assert any(overruns)
    assert result.verify(PROBLEMS[name]) and result.ratio < 3


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_margin_holds_though_every_polish_is_given_up(name, overruns):
    fair = mb.maximize_margin(PROBLEMS[name], power_budget=2.0, seed=0)
    assert any(overruns)
    assert fair.verify(PROBLEMS[name]) and fair.margin > fair.upper_bound / 4


@pytest.mark.parametrize(("limit", "allowed"), [(0.1, 0.15), (1.0, 1.2), (60.0, 72.0)])
def test_vital_work_runs_longer_but_ends_within_the_promised_time(limit, allowed, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 0.0)
    ledger, between = Ledger(limit), (limit + allowed) / 2
    assert not ledger.would_overrun(limit) and not ledger.would_overrun(between, is_vital=True)
    assert not ledger.hurried
    assert ledger.would_overrun(between) and ledger.would_overrun(allowed, is_vital=True)
    assert ledger.hurried


def test_a_control_keeps_the_generator_that_it_is_given():
    first, second = np.random.default_rng(1), np.random.default_rng(2)
    control = mb.Control(rng=first)
    assert control.rng is first
    control.rng = second
    assert control.rng is second
    unseeded = mb.Control()
    assert unseeded.rng is unseeded.rng


@pytest.mark.parametrize(("n_users", "n_groups", "n_slots"), [(32, 4, 1), (48, 8, 1), (32, 4, 2)])
def test_groups_get_an_answer_and_a_bound_in_no_time(n_users, n_groups, n_slots, monkeypatch):
    monkeypatch.setattr(clock, "now", itertools.count().__next__)
    channels, link = gaussian(np.random.default_rng(1), n_users, 48), mb.LinkBudget(snr_db=10)
    problem = mb.MultiGroupProblem(channels, np.arange(n_users) % n_groups, n_slots, link=link)
    result = mb.solve(problem, seed=0, time_limit=0.5)
    assert result.status is mb.Status.TIME_LIMIT
    assert result.verify(problem) and result.lower_bound > 0


@pytest.mark.parametrize("limit", [12, 18, 24, 30])
def test_a_limit_cuts_the_same_method_short(limit, monkeypatch, caplog):
    """The clock advances by a second at each reading."""
    channels, link = gaussian(np.random.default_rng(2), 32, 64), mb.LinkBudget(snr_db=10)
    problem = mb.MultiGroupProblem(channels, range(32), link=link, antenna_limit=0.2)
    least = mb.solve(problem, seed=0).power
    monkeypatch.setattr(clock, "now", itertools.count().__next__)
    with caplog.at_level("DEBUG", "mbqcqp.methods"):
        result = mb.solve(problem, seed=0, time_limit=limit)
    assert "SharedMatrix applies, and stopped early" in caplog.text
    assert "FirstOrder" not in caplog.text and "InteriorPoint" not in caplog.text
    assert result.verify(problem) and result.power < 1.02 * least and result.ratio < 1.3
