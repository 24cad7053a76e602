"""The solve of a frame and the search over frames, against closed forms and enumeration."""

import itertools

import numpy as np
import pytest
from scipy.stats import spearmanr

import mbqcqp as mb
from mbqcqp._scaled import scale
from mbqcqp.rounders._frames.solver import Aim, FrameSolver
from tests.frame_cases import ROWS, best_schedule, budget_of, frames, problem_of, satellite
from tests.oracles import gaussian


def decibels(result):
    return 10 * np.log10(result.margin)


def solved_frame(formulation, served, aim):
    solver = FrameSolver(scale(formulation), mb.Control())
    return solver, solver.solve(served, solver.start(served, 1.0), aim, 1e-9)


@pytest.mark.parametrize("kind", ["complex", "real", "covariances"])
def test_a_frame_finds_the_margin_that_the_relaxation_proves(kind):
    rng, options = np.random.default_rng(0), {"antenna_limit": 1.0, "slot_power_limit": 5.0}
    channels = gaussian(rng, 3, 6).repeat(2, axis=0) + 0.2 * gaussian(rng, 6, 6)
    if kind == "covariances":
        pairs = channels.reshape(3, 2, 6)
        problem = mb.CovarianceProblem(
            pairs.swapaxes(1, 2) @ pairs.conj(), groups=range(3), **options
        )
    else:
        channels = channels.real if kind == "real" else channels
        problem = mb.MultiGroupProblem(channels, np.arange(6) // 2, **options)
    bound = mb.maximize_margin(problem, seed=0).upper_bound
    everyone = np.ones(problem.n_users, dtype=bool)
    solver, frame = solved_frame(problem.formulate(), everyone, Aim(2 * bound, 1e-9))
    assert 2 * bound * frame.root**2 == pytest.approx(bound, rel=1e-3)
    assert solver.usage(frame.beams) == pytest.approx(1, rel=1e-6)


def test_the_prices_rank_the_users_that_could_join_a_frame():
    problem = mb.MultiGroupProblem(satellite(1, 6, seed=0), np.arange(42) // 6, antenna_limit=20)
    served, aim = np.arange(42) % 3 == 0, Aim(10.0, 1e-8)
    solver, frame = solved_frame(problem.formulate(), served, aim)
    flipped = served ^ np.eye(42, dtype=bool)
    changes = np.array([solver.solve(one, frame, aim, 1e-6).cost for one in flipped]) - frame.cost
    estimates = solver.changes(frame, aim)
    assert spearmanr(estimates[~served], changes[~served])[0] > 0.9
    assert spearmanr(estimates[served], changes[served])[0] > 0.6


@pytest.mark.parametrize("budget", [3.0, 160.0])
def test_max_min_finds_the_best_of_all_schedules(budget):
    problem = frames(satellite(1, 4, seed=2)[:8, :4], 2, 2)
    halves = set(itertools.permutations([0, 0, 1, 1]))
    every = [first + second for first in halves for second in halves if first[0] == 0]
    given = (problem.with_assignment(np.eye(2, dtype=bool)[list(slots)]) for slots in every)
    best = max(mb.maximize_margin(one, power_budget=budget, seed=0).upper_bound for one in given)
    found = mb.maximize_margin(problem, power_budget=budget, seed=0)
    assert found.verify(problem)
    assert found.margin == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("by_rules", [False, True])
def test_max_min_comes_near_the_stored_schedule(by_rules):
    problem = problem_of(ROWS[5], by_rules=by_rules)
    found = mb.maximize_margin(problem, power_budget=budget_of(problem), seed=0)
    assert found.verify(problem)
    assert decibels(found) > float(ROWS[5]["best_db"]) - 0.15


def test_the_stored_schedule_gets_its_margin_and_a_tight_bound():
    problem = problem_of(ROWS[0]).with_assignment(best_schedule(ROWS[0]))
    found = mb.maximize_margin(problem, power_budget=budget_of(problem), seed=0)
    assert found.verify(problem)
    assert decibels(found) == pytest.approx(float(ROWS[0]["best_db"]), abs=2e-3)
    assert found.ratio < 1.01


def test_the_least_power_comes_near_that_of_the_stored_schedule():
    problem = problem_of(ROWS[6], link=mb.LinkBudget(snr_db=float(ROWS[6]["best_db"]) - 1.5))
    stored = mb.solve(problem.with_assignment(best_schedule(ROWS[6])), seed=0)
    assert mb.solve(problem, seed=0).power < 1.05 * stored.power


def test_a_run_that_is_cut_at_its_first_beams_keeps_them():
    def stop(progress):
        if progress.value > 0 and not stopped:
            stopped.append(progress.value)
            raise KeyboardInterrupt

    problem, stopped = problem_of(ROWS[1]), []
    with pytest.raises(KeyboardInterrupt) as caught:
        mb.Solver().solve(problem, objective=mb.MaxMargin(), seed=0, callback=stop)
    assert caught.value.result.verify(problem)
    assert decibels(caught.value.result) > float(ROWS[1]["round_robin_db"]) - 3


@pytest.mark.parametrize("is_given", [False, True])
def test_with_no_time_at_all_there_are_beams_and_a_bound(is_given):
    problem = problem_of(ROWS[3])
    problem = problem.with_assignment(best_schedule(ROWS[3])) if is_given else problem
    found = mb.solve(problem, objective=mb.MaxMargin(), seed=0, time_limit=1e-6)
    assert found.verify(problem)
    assert found.upper_bound < np.inf
    assert decibels(found) > float(ROWS[3]["round_robin_db"]) - 3


def test_with_plentiful_power_groups_take_turns_and_null_each_other():
    problem = mb.MultiGroupProblem(gaussian(np.random.default_rng(0), 8, 3), np.arange(8) // 2, 2)
    assert decibels(mb.maximize_margin(problem, power_budget=1e8, seed=0)) > 50


def test_the_margin_does_not_depend_on_the_units():
    channels, groups = satellite(1, 2, seed=0), np.arange(14) // 2
    margins = [
        mb.maximize_margin(
            mb.MultiGroupProblem(unit * channels, groups, 2, max_users_per_group=1),
            power_budget=100 / unit**2,
            seed=0,
        ).margin
        for unit in (1.0, 1e-7)
    ]
    assert margins[0] == pytest.approx(margins[1], rel=2e-3)
