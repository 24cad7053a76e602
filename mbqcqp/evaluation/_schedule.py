"""The schedule that suits given beams best, among those that meet the rules."""

import numpy as np

from mbqcqp._scaled import scale
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import demand_gains
from mbqcqp.rounders._scheduling.scheduler import Scheduler

# The rounds of the search for a schedule under hard rules. Each has thrice the nodes of the last.
_ROUNDS = 4
# A user who receives nothing counts as this far below its target.
_LEAST_GAIN = 1e-30


def best_schedule(formulation: Formulation, beams: Array, tolerance: float) -> Array:
    """A schedule (M, Q) for beams (Q, G, N).

    It keeps to the slots in which users meet their targets, if the rules allow that. If no
    schedule meets the rules, each user gets its best slots.
    """
    decisions = formulation.decisions
    gains = decisions.by_decision(demand_gains(formulation, beams), np.minimum)
    best_slots = decisions.cheapest(-gains)
    if not formulation.rules.broken(best_slots[decisions.of_users]).any():
        return best_slots[decisions.of_users]
    levels = np.log(np.maximum(gains, _LEAST_GAIN))
    costs = 1 + levels.max() - levels
    for allowed in (decisions.reachable & (gains >= 1 - tolerance), decisions.reachable):
        if (found := _within(formulation, allowed, costs)) is not None:
            return found[decisions.of_users]
    return best_slots[decisions.of_users]


def _within(formulation: Formulation, allowed: Array, costs: Array) -> Array | None:
    """A cheap schedule of the decisions, (B, Q), that has allowed pairs only."""
    decisions = formulation.decisions
    if not allowed.any() or (allowed.sum(axis=1) < decisions.priorities).any():
        return None
    # The scheduler leaves out the pairs whose channel is zero.
    stand_in = Formulation(
        demands=allowed[decisions.of_users].T[..., None],
        n_slots=formulation.n_slots,
        priorities=formulation.priorities,
        rules=formulation.rules,
        bundles=formulation.bundles,
    )
    return Scheduler(scale(stand_in), Control(rng=0)).first(costs, _ROUNDS)
