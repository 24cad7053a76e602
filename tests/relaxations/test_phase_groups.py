"""The two methods for phase-only groups, held to the plain interior-point method."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._scaled import scale
from mbqcqp.relaxations import structured
from mbqcqp.relaxations._methods import interior_point
from mbqcqp.relaxations._methods.first_order import FirstOrderOnPhases
from mbqcqp.relaxations._program.layout import Layout
from mbqcqp.relaxations._program.program import Program
from tests.oracles import gaussian


def groups(n_antennas, snr_db=5, **options):
    h, link = gaussian(np.random.default_rng(0), 6, n_antennas), mb.LinkBudget(snr_db=snr_db)
    return mb.MultiGroupProblem(h, np.arange(6) % 3, link=link, phase_only=True, **options)


def bound_of(problem):
    return mb.StructuredRelaxation().solve(problem).lower_bound


@pytest.mark.parametrize(
    "options",
    [{}, {"antenna_limit": 1}, {"n_slots": 2, "slot_costs": [1, 2], "max_users_per_slot": 4}],
)
def test_panels_by_beam_give_the_bound_of_panels_by_slot(options, monkeypatch):
    bounds = []
    for by_beam in (False, True):
        monkeypatch.setattr(
            interior_point, "_layouts", lambda program, by=by_beam: [Layout(program, by_beam=by)]
        )
        bounds.append(bound_of(groups(10, **options)))
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-6) and bounds[0] > 0


def test_only_the_demands_link_the_beams():
    layout = Layout(Program(scale(groups(10).formulate())), by_beam=True)
    assert (layout.n_panels, layout.n_own, layout.n_links) == (3, 9, 6)


@pytest.mark.parametrize("snr_db", [0, 15, 30])
def test_the_first_order_method_follows_the_multipliers_of_interference(snr_db, monkeypatch):
    exact = bound_of(groups(64, snr_db))
    monkeypatch.setattr(structured, "METHODS", (FirstOrderOnPhases(most_for_interior=0),))
    assert 0.99 * exact < bound_of(groups(64, snr_db)) < (1 + 1e-6) * exact


def test_the_first_order_method_proves_a_limit_too_tight(monkeypatch):
    limit = bound_of(groups(32)) / 2
    monkeypatch.setattr(structured, "METHODS", (FirstOrderOnPhases(most_for_interior=0),))
    with pytest.raises(mb.InfeasibleError):
        bound_of(groups(32, slot_power_limit=limit))


@pytest.mark.parametrize("limit", [0.3, 5, np.linspace(0.3, 1, 10)])
def test_a_peak_that_is_the_power_gives_the_bound_of_the_epigraph(limit, monkeypatch, caplog):
    problem = groups(10, antenna_limit=limit)
    with caplog.at_level("DEBUG", "mbqcqp.methods"):
        reduced = mb.maximize_margin(problem, power_budget=10, seed=0).upper_bound
    assert "PeakOfPhases" in caplog.text
    monkeypatch.setattr(structured, "REDUCTIONS", structured.REDUCTIONS[1:])
    general = mb.maximize_margin(problem, power_budget=10, seed=0).upper_bound
    assert reduced == pytest.approx(general, rel=1e-3)
