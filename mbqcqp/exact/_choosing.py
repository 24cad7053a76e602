"""Where to branch. Any choice gives a sound proof; a good one gives a short proof."""

from typing import NamedTuple

import numpy as np

from mbqcqp.certificate._trees.branching import NO_USER, ON_SCHEDULE
from mbqcqp.certificate._trees.rules import Rules
from mbqcqp.certificate._trees.sectors import FREE

# The spread is the power that a relaxed X has outside its leading beam. Branching on it raises the
# bound far less than branching on as much unmet demand, and is repeated under every schedule below.
SPREAD_WEIGHT = 0.15
# A branch is worth its weakest case, but the next one counts with this exponent.
RUNNER_UP = 0.3
# Violations below this share of the power are rounding noise.
NEGLIGIBLE = 1e-20


class Choice(NamedTuple):
    """The branch of each of B nodes."""

    users: np.ndarray
    slots: np.ndarray
    violations: np.ndarray  # roughly, the power that the relaxed point lacks to be feasible
    schedules: np.ndarray  # (B, M, Q) the schedule that suits the relaxed point best
    lawful: np.ndarray  # whether that schedule meets the rules


def choose(
    rules: Rules,
    states: np.ndarray,
    shortfalls: np.ndarray,
    spreads: np.ndarray,
    phase_users: np.ndarray,
    thresholds: np.ndarray | None = None,
) -> Choice:
    """Take the worst-served user, or else the slot that is furthest from a single beam.

    `states` and `shortfalls` are (B, M, Q); `spreads` and `phase_users` are (B, Q). Complex slots
    come with the amplitudes (M, Q) that the users need: a relaxation can add a beam to them, so
    that what a user costs is nearer the power that it lacks than the amplitude.
    """
    nodes = np.arange(len(states))
    served, free = states > FREE, states == FREE
    n_served = served.sum(axis=2, keepdims=True)
    shortfalls = np.where(free, shortfalls, np.inf)
    ranks = shortfalls.argsort(axis=2).argsort(axis=2) + n_served
    needed = free & (ranks < rules.fewest[:, None])
    costs = np.square(np.maximum(shortfalls, 0), dtype=float)
    scores = np.where(needed, costs, 0).sum(axis=2)
    violations = scores.sum(axis=1) + spreads.sum(axis=1)
    if thresholds is not None:
        lacking = np.maximum(shortfalls, 0, where=free, out=np.zeros(free.shape))
        powers = lacking * (2 * thresholds - lacking)
        scores = np.where(needed, powers, 0).sum(axis=2)
        following = np.where(ranks == rules.fewest[:, None], powers, 0).sum(axis=2)
        scores = scores ** (1 - RUNNER_UP) * np.maximum(following, scores) ** RUNNER_UP
    schedules = served | needed
    lawful: np.ndarray = np.ones(len(states), dtype=bool)

    if len(rules.rows):
        schedules |= (shortfalls <= 0) & (ranks < rules.most[:, None])
        broken = np.tensordot(schedules, rules.rows, axes=((1, 2), (1, 2))) < rules.floors
        lawful = np.asarray(~broken.any(axis=1))
        involved = free & (np.tensordot(broken, np.abs(rules.rows), axes=1) > 0)
        cheapest = np.where(involved, costs, np.inf).min(axis=2)
        cheapest[n_served[..., 0] >= rules.most] = 0
        # Even a user that costs nothing must be decided while it has a part in a broken rule.
        scores = np.maximum(scores, np.where(involved.any(axis=2), cheapest + 2 * NEGLIGIBLE, 0))

    users, slots = scores.argmax(axis=1), spreads.argmax(axis=1)
    score, spread = scores[nodes, users], SPREAD_WEIGHT * spreads[nodes, slots]
    on_phase = lawful & (spread > score)  # phases cannot mend a broken rule
    users = np.where(on_phase, phase_users[nodes, slots], users)
    users[np.where(on_phase, spread, score) <= NEGLIGIBLE] = NO_USER
    return Choice(users, np.where(on_phase, slots, ON_SCHEDULE), violations, schedules, lawful)
