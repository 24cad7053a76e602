"""How much search a problem gets. It depends on sizes alone, so that a seed fixes the result."""

from typing import NamedTuple

import numpy as np

from mbqcqp.formulation._scaled import Scaled

# Microseconds for one start and step: for each gain, and for each product behind a gain.
_GAIN_COST, _PRODUCT_COST = 0.006, 0.000075
# Microseconds of annealing at normal effort, for a problem of at least this many users.
_BUDGET, _FULL_BUDGET_USERS = 130_000, 100
# A batch whose step takes this many microseconds leaves Python's lock free enough for a thread.
_THREAD_WORK = 250


class Level(NamedTuple):
    starts: float  # times the normal number
    steps: float
    rounds: int  # fresh batches
    reheats: int  # batches that restart from the best so far
    polished: int
    patience: int  # local moves that may fail in a row


LEVELS = {
    "low": Level(starts=0.4, steps=0.5, rounds=1, reheats=0, polished=1, patience=0),
    "normal": Level(starts=1, steps=1, rounds=1, reheats=0, polished=4, patience=6),
    "high": Level(starts=2, steps=1.5, rounds=4, reheats=3, polished=6, patience=30),
}


class Plan(NamedTuple):
    level: Level
    n_starts: int
    n_steps: int
    step_cost: float

    def n_chunks(self, n_starts: int) -> int:
        """Into how many parts, each for one thread, a batch is cut."""
        most = min(n_starts * self.step_cost / _THREAD_WORK, n_starts / 4, 16)
        return 2 ** int(
            np.log2(max(most, 2 if n_starts * self.step_cost > 8 * _THREAD_WORK else 1))
        )


def plan(scaled: Scaled, effort: str) -> Plan:
    level, (n_users, n_slots) = LEVELS[effort], scaled.needs.shape
    n_probes = n_users * scaled.directions.shape[2] + scaled.cap_directions.shape[1]
    products = scaled.dimension * (4 if scaled.formulation.is_complex else 1)
    step_cost = n_slots * n_probes * (_GAIN_COST + _PRODUCT_COST * products)
    # More users make a rougher landscape, which repays slower cooling more than extra starts.
    n_steps = float(np.clip(25 * n_users**0.52, 60, 400))
    budget = _BUDGET * min(1, n_users / _FULL_BUDGET_USERS)
    n_starts = float(np.clip(budget / (n_steps * step_cost), 8, 96))
    if step_cost > 4000:  # eight starts would take more than ten seconds
        n_starts, n_steps = 2, 200
    return Plan(
        level, max(2, round(n_starts * level.starts)), round(n_steps * level.steps), step_cost
    )
