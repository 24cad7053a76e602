"""Designs for the largest margin, against closed forms and the designs for the least power."""

from functools import partial

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.design._goals.margin import Load, balanced
from tests.design.networks import every_setting, grouped, links, rayleigh, stored_cases

H = rayleigh(0, 4, 12)


@pytest.mark.parametrize("kind", ["ris", "hybrid"])
def test_the_best_known_power_buys_a_margin_of_one(kind):
    margins = []
    for given, n_chains, best in stored_cases(kind):
        if kind == "ris":
            design = mb.optimize_ris(grouped, *given, objective=mb.MaxMargin(best))
        else:
            design = mb.optimize_hybrid(grouped(*given), n_chains, objective=mb.MaxMargin(best))
        assert design.verify() and design.result.power <= best * (1 + 1e-9)
        margins.append(design.result.margin)
    assert np.mean(margins) >= 0.99 and min(margins) >= 0.95


@pytest.mark.parametrize(
    ("budget", "options"),
    [(2.0, {}), (None, {"antenna_limit": 2.0}), (1e6, {"slot_power_limit": 2.0})],
)
def test_one_antenna_sends_all_that_it_may_along_aligned_paths(budget, options):
    direct, reflected, incident = given = links(1, 1, 1, 20)
    gain = (abs(direct) + abs(reflected) @ abs(incident)).item() ** 2
    goal = mb.MaxMargin(budget)
    design = mb.optimize_ris(partial(grouped, **options), *given, objective=goal, effort="low")
    assert design.result.margin == pytest.approx(2 * gain / 10, rel=1e-3)
    assert design.result.upper_bound == pytest.approx(design.result.margin, rel=1e-3)


def test_one_chain_drives_every_antenna_to_its_limit():
    problem = grouped(H[:1], antenna_limit=0.5)
    design = mb.optimize_hybrid(problem, 1, objective=mb.MaxMargin(), effort="low")
    assert design.result.margin == pytest.approx(0.5 * abs(H[0]).sum() ** 2 / 10, rel=1e-3)
    assert design.verify(problem)


def test_a_grid_matches_enumeration():
    direct, reflected, incident = given = links(2, 1, 3, 6)
    every = direct + (reflected * every_setting(6, 2)[:, None]) @ incident
    design = mb.optimize_ris(grouped, *given, bits=2, objective=mb.MaxMargin(3))
    assert design.value == pytest.approx(3 * (abs(every) ** 2).sum(axis=(1, 2)).max() / 10)


def test_one_chain_for_three_users_meets_the_limit_of_interference():
    """Each hears the other two streams as loudly as they are sent, so no SINR exceeds 1 / 2."""
    design = mb.optimize_hybrid(grouped(H[:3]), 1, objective=mb.MaxMargin(1e8), effort="low")
    assert 10 * design.result.margin == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize(
    "make_problem",
    [
        partial(grouped, n_groups=2),
        partial(grouped, n_slots=2),
        partial(grouped, antenna_limit=2.5),
        lambda h: grouped(h[:2], error_radius=0.1),
    ],
    ids=["groups", "slots", "caps", "robust"],
)
def test_the_least_power_as_the_budget_gives_the_targets_back(make_problem):
    design = partial(mb.optimize_ris, make_problem, *links(3, 4, 4, 12), effort="low")
    fair = design(objective=mb.MaxMargin(design().power))
    assert fair.verify(make_problem) and fair.result.margin == pytest.approx(1, abs=0.03)


def test_a_floor_is_raised_with_the_power_that_the_targets_leave():
    """With one antenna, the harvester's paths are aligned, and the user is served in passing."""
    direct, reflected, incident = given = links(1, 2, 1, 10)

    def make_problem(h):
        return grouped(h[:1], link=mb.LinkBudget(snr=1e-6)).formulate().with_floor(4, vectors=h[1:])

    goal = mb.MaxMargin(2, of="floors")
    design = mb.optimize_ris(make_problem, *given, objective=goal, effort="low")
    gain = (abs(direct[1]) + abs(reflected[1]) @ abs(incident)).item() ** 2
    assert design.verify(make_problem)
    assert design.result.margin == pytest.approx(2 * gain / 4, rel=2e-3)


def test_enough_chains_reach_the_digital_margin():
    problem, goal = grouped(H, 2), mb.MaxMargin(5)
    digital = mb.solve(problem, objective=goal, seed=0)
    assert mb.optimize_hybrid(problem, 4, objective=goal).value == pytest.approx(digital.margin)


@pytest.mark.parametrize("start", [1e-3, 0.4, 30.0])
def test_the_margin_is_balanced_from_either_side_of_the_feasible_range(start):
    def load_at(margin):
        return (Load(margin, margin / (1 - margin), 1 / (1 - margin)), 0) if margin < 1 else None

    assert balanced(load_at, start, 1e-6)[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        (mb.MaxMargin(), ValueError, "power_budget is missing"),
        (mb.MaxMargin(1, of="floors"), ValueError, "needs a problem with floors"),
        (mb.MaxMargin, TypeError, "Call it to make one"),
        ("sum rate", TypeError, "objective must be an Objective"),
    ],
)
def test_an_objective_that_does_not_fit_is_named(objective, error, message):
    with pytest.raises(error, match=message):
        mb.optimize_ris(grouped, *links(0, 2, 2, 4), objective=objective)
    with pytest.raises(error, match=message):
        mb.optimize_hybrid(grouped(H), 4, objective=objective)


def test_floors_beyond_the_budget_are_named_at_once():
    def make_problem(h):
        return grouped(h[:1]).formulate().with_floor(1e4, vectors=h[1:])

    with pytest.raises(mb.NoSolutionFoundError, match=r"No phases .*The floors alone need a power"):
        mb.optimize_ris(make_problem, *links(0, 2, 2, 4), objective=mb.MaxMargin(1), effort="low")
