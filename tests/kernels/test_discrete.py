"""The walk on a grid of phases and the search for a schedule, against plain versions."""

import itertools

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._kernels.polish import grid
from mbqcqp._kernels.scheduling import schedule
from mbqcqp._scaled import scale
from mbqcqp.rounders._polish.grid import Grid
from mbqcqp.rounders._scheduling.scheduler import Scheduler
from tests.oracles import gaussian


def energies(scaled, beams):
    """With a soft and a hard maximum over each beam's demands."""
    heard = np.abs(scaled.directions[0, :, 0] @ beams.T) ** 2
    own = scaled.streams.own
    loads = (scaled.needs[:, 0] + scaled.streams.leaks[:, 0] * (heard * ~own).sum(axis=1)) / heard[
        own
    ]
    powers = (np.abs(beams) ** 2).sum(axis=1)
    return [powers @ np.linalg.norm(loads[:, None] * own, order, axis=0) for order in (16, np.inf)]


@pytest.mark.parametrize("n_groups", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_grid_walk_takes_the_proposals_that_the_plain_version_takes(seed, n_groups):
    rng = np.random.default_rng(seed)
    problem = mb.MultiGroupProblem(gaussian(rng, 6, 7), np.arange(6) % n_groups, phase_bits=2)
    scaled = scale(problem.formulate())
    layout, start = Grid(scaled, mb.Control(rng=rng)), 1j ** rng.integers(4, size=(n_groups, 7))
    table = layout.table.for_kernel(scaled.frames)
    columns = layout._columns(scaled, table.vectors)
    places, turns = rng.integers(start.size, size=200), 1j ** rng.integers(1, 4, 200)
    thresholds = np.exp(0.2 * rng.standard_exponential(200))

    beams, best = start.copy(), np.empty_like(start)
    room = np.empty((n_groups + 1, columns.shape[3])), np.empty((3, n_groups))
    given = beams, best, scaled.beam_kinds, columns, columns.shape[3]
    grid.quick_walk(table, np.arange(6), grid.Walk(*given, places, turns, thresholds, *room))
    here, least = start, energies(scaled, start)[1]
    for place, turn, threshold in zip(places, turns, thresholds):
        proposal = here.copy()
        proposal.flat[place] *= turn
        soft, hard = energies(scaled, proposal)
        least = min(least, hard)
        here = proposal if soft < threshold * energies(scaled, here)[0] else here
    assert beams == pytest.approx(here)
    assert energies(scaled, best)[1] == pytest.approx(least)


def test_the_moves_are_all_that_change_one_decision_by_a_pair_or_a_swap():
    rng = np.random.default_rng(0)
    reachable = rng.random((8, 4)) < 0.8
    present = reachable & (rng.random((8, 4)) < 0.5)
    priorities, costs = np.minimum(present.sum(axis=1), 1), np.append(rng.random(32), 0)
    none = np.zeros(0, np.int64)
    rules = schedule.Rules(np.zeros(34, np.int64), none, np.zeros(0), priorities, reachable.ravel())
    moves, changes = np.empty((200, 3), np.int64), np.empty(200)
    count = schedule.list_moves(costs, rules, present.ravel(), moves, changes)

    wanted = set()
    for decision, pairs in enumerate(np.arange(32).reshape(8, 4)):
        held, free = pairs[present[decision]], pairs[(reachable & ~present)[decision]]
        wanted |= {(dropped, added, decision) for dropped in [*held, 32] for added in free}
        wanted |= {(dropped, 32, decision) for dropped in held if len(held) > priorities[decision]}
    assert sorted(map(tuple, moves[:count])) == sorted(wanted)
    assert changes[:count] == pytest.approx(costs[moves[:count, 1]] - costs[moves[:count, 0]])


def test_the_schedule_search_against_enumeration():
    every, ratios = np.eye(3, dtype=bool)[list(itertools.product(range(3), repeat=8))], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        loads, costs = rng.uniform(1, 4, 8), rng.uniform(1, 2, (8, 3)) * [1, 1.5, 2]
        most = 1.1 * loads.sum() / 3
        formulation = mb.Formulation(demands=np.ones((8, 1)), n_slots=3)
        scaled = scale(formulation.with_rule(weights=loads, at_most=most, per_slot=True))
        found = Scheduler(scaled, mb.Control(rng=rng)).first(costs, 1)
        assert found.any(axis=1).all()
        assert (loads @ found <= most).all()
        legal = every[(loads @ every <= most).all(axis=1)]
        ratios.append(costs[found].sum() / (legal * costs).sum(axis=(1, 2)).min())
    assert np.mean(ratios) < 1.02
    assert max(ratios) < 1.1
