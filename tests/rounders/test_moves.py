"""What the search over sets relies on in every move."""

import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp._scaled import scale
from mbqcqp.rounders._sets.cells import Mergers
from mbqcqp.rounders._sets.moves import MOVES, Outlook, Reschedule
from mbqcqp.studies import Rayleigh

H = Rayleigh().draw(9, 6, seed=0)
PROBLEMS = [
    mb.MultiGroupProblem(H, range(9), 3),
    mb.MultiGroupProblem(H, np.arange(9) % 3, 4, priorities=[1, 2, 3] * 3),
    mb.MultiGroupProblem(H, np.arange(9) % 3, 3, whole_groups=True),
    mb.MultiGroupProblem(H, np.arange(9) % 3, 2, max_active_antennas=4),
    mb.AdmissionProblem(H, n_served=6, n_slots=2),
    mb.MultiCellProblem(H.reshape(9, 6, 1), np.arange(9) % 3, n_slots=2, cell_costs=1),
]


def random_outlook(scaled, rng):
    """Each decision is in as many slots as it needs, and half of the optional ones are in one."""
    priorities, switches = scaled.decisions.priorities, scaled.formulation.switches
    counts = np.where(priorities > 0, priorities, np.arange(len(priorities)) % 2)
    choices = rng.random((len(counts), scaled.n_slots)).argsort(axis=1) < counts[:, None]
    if switches is not None:
        choices = np.vstack([choices, rng.random((len(switches.costs), scaled.n_slots)) < 0.5])
    changes = np.where(choices, -1, 1) * rng.random(choices.shape)
    mergers = (Mergers(np.array([[0, 1, 2]]), np.zeros(1)),) * scaled.n_slots
    return Outlook(choices, changes, None, None, len(counts), mergers)


def test_rescheduling_lists_the_best_legal_swaps_once_each():
    problem = mb.MultiGroupProblem(H, np.arange(9) // 3, 3, max_users_per_group=1)
    slots, rng = np.arange(9) % 3, np.random.default_rng(0)
    schedule = np.eye(3, dtype=bool)[slots]
    changes = np.where(schedule, -1, 1) * rng.random((9, 3))
    outlook = Outlook(schedule, changes, None, None, 9)
    swaps = [(i, j) for i in range(9) for j in range(i) if i // 3 == j // 3]
    expected = sorted(changes[np.ix_([i, j], slots[[i, j]])].sum() for i, j in swaps)
    listed = Reschedule().propose(scale(problem.formulate()), outlook)
    assert listed.estimates == pytest.approx(expected)


@pytest.mark.parametrize("move", MOVES, ids=lambda move: type(move).__name__)
def test_a_move_flips_distinct_entries_and_keeps_the_priorities(move):
    rng, n_proposed = np.random.default_rng(0), 0
    for scaled in filter(move.applies, (scale(problem.formulate()) for problem in PROBLEMS)):
        for outlook in (random_outlook(scaled, rng) for _ in range(5)):
            flips, estimates = move.propose(scaled, outlook)
            assert estimates.shape == (len(flips),)
            assert not np.isnan(estimates).any()
            for places in (row[row >= 0] for row in flips):
                assert len(set(places.tolist())) == len(places)
                choices = outlook.choices.copy()
                choices.ravel()[places] ^= True
                counts = choices[: outlook.n_decisions].sum(axis=1)
                assert (counts >= scaled.decisions.priorities).all()
                n_proposed += len(places) > 0
    assert n_proposed, "Add a problem to PROBLEMS on which this move proposes something."
