"""The gradient in the phases against finite differences, and the ways to it against each other."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.design._analog import AnalogNetwork
from mbqcqp.design._descent import Landscape
from mbqcqp.design._easing import Easing
from mbqcqp.design._goals import goal_for, local, margin
from mbqcqp.design._links import as_links
from mbqcqp.design._solving import WholeSolves
from mbqcqp.design._surface import Surface
from mbqcqp.design._wiring import as_wiring
from mbqcqp.rates import _following
from mbqcqp.rounders._stationary import PRECISE
from tests.design.networks import LINK, grouped, links, rayleigh

H, G = rayleigh(1, 4, 8), rayleigh(2, 2, 8)
COSTS = np.eye(8) + G.T @ G.conj() / 4
HW = mb.LinkBudget(snr_db=[3, 6, 9, 0], noise=[1, 2, 3, 4], convention="Hw")


def secure(h):
    formulation = grouped(h[:2]).formulate().with_streams([0, 1], n_streams=3)
    return formulation.with_cap(0.1, vectors=h[2:], separately=True, stream_weights=[1, -1, -1])


SURFACES = {
    "unicast": lambda h: grouped(h, link=HW, slot_costs=3),
    "slots": lambda h: grouped(h, n_slots=2, slot_costs=[1, 1.2]),
    "groups": lambda h: grouped(h.conj()[::-1], 2),
    "real": lambda h: grouped(h, 1, field="real"),
    "protected": lambda h: grouped(h[:2], protected_channels=h[2:], interference_limit=0.05),
    "harvesting": lambda h: grouped(h[:2]).formulate().with_floor(90, vectors=h[2:]),
    "secure": secure,
    "sub-bands": lambda h: mb.SubbandProblem(h.reshape(2, 2, 4), priorities=[2, 1]),
    "mimo": lambda h: mb.MimoProblem(h.reshape(2, 2, 4)),
    "robust": lambda h: grouped(h[:2], error_radius=0.2),
    "phase-only": lambda h: grouped(h[:2], 1, phase_only=True),
}
ARRAYS = {
    "unicast": (grouped(H), 4, False, False),
    "sub-arrays": (grouped(H, 2), 3, True, False),
    "cost matrix": (grouped(H).formulate().with_costs(COSTS), 4, False, False),
    "cost matrix and caps": (
        grouped(H, protected_channels=G, interference_limit=2).formulate().with_costs(COSTS),
        6,
        False,
        False,
    ),
    "caps by slot": (
        grouped(H, n_slots=2, protected_channels=G, interference_limit=0.3),
        4,
        False,
        False,
    ),
    "shared": (grouped(H, n_slots=2), 3, False, True),
    "robust": (grouped(H[:2], error_radius=0.2), 2, False, False),
    "cells": (mb.MultiCellProblem(H[:2].reshape(2, 2, 4), [0, 1], [0, 1], link=LINK), 4, True, 0),
}


def network(problem, *wiring):
    formulation = problem.formulate() if isinstance(problem, mb.Problem) else problem
    beams = mb.solve(formulation, seed=0).beamformers
    return AnalogNetwork(formulation, as_wiring(formulation, *wiring), beams)


def check_gradient(shifters, easing, monkeypatch, seed=0, tolerance=3e-3, objective=None):
    monkeypatch.setattr(local, "STEERING", PRECISE)
    monkeypatch.setattr(local, "ROBUST_STEERING", PRECISE)
    rng, control = np.random.default_rng(seed), mb.Control(rng=0)
    phases = shifters.start(0, rng)
    phases = phases * np.exp(0.2j * rng.standard_normal(len(phases)))
    landscape = Landscape(
        shifters,
        goal := goal_for(objective or mb.LeastPower(), shifters.template),
        phases,
        easing,
        control,
    )
    trial = WholeSolves(goal, control).first_trial(landscape, phases)
    slope = (trial.gradient * phases.conj()).imag
    step = 1e-3 * (slope / abs(slope).max() + rng.standard_normal(len(phases)) / 2)
    up, down = (landscape.near(trial, phases * np.exp(1j * one)).level for one in (step, -step))
    assert (up - down) / 2 == pytest.approx(slope @ step, rel=tolerance)


@pytest.mark.parametrize("seed", range(1, 13))
def test_worst_channels_that_nearly_repeat_leave_the_gradient_right(seed, monkeypatch):
    check_gradient(network(*ARRAYS["robust"]), Easing(), monkeypatch, seed, tolerance=0.01)


@pytest.mark.parametrize("easing", [Easing(), Easing(0.05, 0.7)], ids=["plain", "eased"])
class TestFiniteDifferences:
    @pytest.mark.parametrize("name", SURFACES)
    def test_of_a_surface(self, name, easing, monkeypatch):
        check_gradient(Surface(SURFACES[name], as_links(*links(0, 4, 4, 6))), easing, monkeypatch)

    @pytest.mark.parametrize("name", ARRAYS)
    def test_of_an_analog_network(self, name, easing, monkeypatch):
        check_gradient(network(*ARRAYS[name]), easing, monkeypatch)


LIMITED = {
    "antennas": lambda h: grouped(h, antenna_limit=0.3),
    "group": lambda h: grouped(h, 1, antenna_limit=[0.1, 0.2, 5, 5]),
}
MARGIN_SURFACES = ["unicast", "slots", "groups", "protected", "harvesting", "sub-bands", "robust"]


@pytest.mark.parametrize("easing", [Easing(), Easing(0.05, 0.7)], ids=["plain", "eased"])
class TestFiniteDifferencesOfTheMargin:
    @pytest.fixture(autouse=True)
    def to_the_end(self, monkeypatch):
        monkeypatch.setattr(margin, "_STEERING_STEP", 1e-6)

    @pytest.mark.parametrize("name", [*MARGIN_SURFACES, *LIMITED])
    def test_of_a_surface(self, name, easing, monkeypatch):
        surface = Surface((SURFACES | LIMITED)[name], as_links(*links(0, 4, 4, 6)))
        check_gradient(surface, easing, monkeypatch, objective=mb.MaxMargin(12))

    def test_of_floors(self, easing, monkeypatch):
        surface = Surface(SURFACES["harvesting"], as_links(*links(0, 4, 4, 6)))
        check_gradient(surface, easing, monkeypatch, objective=mb.MaxMargin(12, of="floors"))

    @pytest.mark.parametrize("name", ["cost matrix", "caps by slot", "cost matrix and caps"])
    def test_of_an_analog_network(self, name, easing, monkeypatch):
        check_gradient(network(*ARRAYS[name]), easing, monkeypatch, objective=mb.MaxMargin(12))


WEIGHTED = mb.SumRate(5, weights=[1, 2, 3, 1])
RATES = {
    "dual uplink": (SURFACES["unicast"], WEIGHTED),
    "dual uplink in slots": (SURFACES["slots"], WEIGHTED),
    "real": (lambda h: grouped(h.real), WEIGHTED),
    "groups": (SURFACES["groups"], mb.ProportionalFairness(5)),
    "protected": (SURFACES["protected"], mb.EnergyEfficiency(5, circuit_power=1)),
    "targets": (SURFACES["unicast"], mb.SumRate(30, keep_targets=True)),
    "splitting": (lambda h: mb.RateSplittingProblem(h[:, :2], range(4)), mb.MaxMinRate(5)),
    "streams": (lambda h: mb.MultiUserMimoProblem(h.reshape(2, 2, 4), link=LINK), mb.SumRate(5)),
    "least power": (lambda h: mb.MultiUserMimoProblem(h.reshape(2, 2, 4)), mb.LeastPower()),
}


class TestFiniteDifferencesOfTheRates:
    @pytest.fixture(autouse=True)
    def to_the_end(self, monkeypatch):
        monkeypatch.setattr(_following, "_TOLERANCES", (1e-13, 1e-13))
        monkeypatch.setattr(_following, "_MAX_STEPS", 300)

    @pytest.mark.parametrize("name", RATES)
    def test_of_a_surface(self, name, monkeypatch):
        make_problem, objective = RATES[name]
        surface = Surface(make_problem, as_links(*links(0, 4, 4, 6)))
        check_gradient(
            surface, Easing(margin=0.7), monkeypatch, tolerance=0.01, objective=objective
        )

    @pytest.mark.parametrize("name", ["unicast", "cost matrix and caps", "caps by slot", "cells"])
    def test_of_an_analog_network(self, name, monkeypatch):
        check_gradient(network(*ARRAYS[name]), Easing(), monkeypatch, 0, 0.01, mb.SumRate(5))


def test_the_direct_solve_of_unicast_gives_the_results_own_gradient():
    surface = Surface(grouped, given := as_links(*links(1, 3, 4, 5)))
    phases = np.exp(1j * np.arange(5))
    goal, control = goal_for(mb.LeastPower(), surface.template), mb.Control()
    landscape = Landscape(surface, goal, phases, Easing(), control)
    assert landscape.is_exact
    trial = WholeSolves(goal, control).first_trial(landscape, phases)
    result = mb.solve(grouped(given.channels(phases)))
    assert np.exp(trial.level) == pytest.approx(result.power, rel=1e-6)
    expected = given.gradient(result.power_gradient()) / result.power
    np.testing.assert_allclose(trial.gradient, expected, rtol=1e-4)
