"""How much search a problem gets. It depends on sizes alone, so that a seed fixes the result."""

import math
from typing import NamedTuple

import numpy as np

from mbqcqp.formulation._scaled import Scaled
from mbqcqp.formulation.formulation import is_wide

# Microseconds for one start and step: in any case, for each gain, and for each product behind one.
_START_COST, _GAIN_COST, _PRODUCT_COST = 0.35, 0.001, 0.00005
# Microseconds of annealing at normal effort, by the number of demands.
_LOG_BUDGETS = np.log([(15, 32, 100, 200), (750, 7000, 28_000, 90_000)])
_LEAST_BROAD_BUDGET = 30_000
_CROWDED, _MANY_DEMANDS = 100, 60
# Starts are cut into parts for threads once a step of each part takes this many microseconds.
_THREAD_WORK = 1000


class Level(NamedTuple):
    starts: float  # times the normal number
    steps: float
    rounds: int  # fresh batches
    reheats: int  # batches that restart from the best so far
    polished: int
    patience: int  # local moves that may fail in a row
    attempts: int  # rounds of looking for a first schedule under rules
    # With demands alone, a start whose log power is further behind than this never catches up.
    contending: float = 0.02


LEVELS = {
    "low": Level(starts=0.4, steps=0.5, rounds=1, reheats=0, polished=1, patience=0, attempts=2),
    "normal": Level(starts=1, steps=1, rounds=1, reheats=0, polished=2, patience=6, attempts=4),
    "high": Level(
        starts=2,
        steps=1.5,
        rounds=4,
        reheats=3,
        polished=6,
        patience=30,
        attempts=6,
        contending=math.inf,
    ),
}


class Plan(NamedTuple):
    level: Level
    n_starts: int
    n_steps: int
    step_cost: float

    @property
    def length(self) -> float:
        """Microseconds of annealing for one batch."""
        return self.n_starts * self.n_steps * self.step_cost

    def n_chunks(self, n_starts: int) -> int:
        """Into how many parts, each for one thread, a batch is cut."""
        most = min(n_starts * self.step_cost / _THREAD_WORK, n_starts / 4, 16)
        return 2 ** int(
            np.log2(max(most, 2 if n_starts * self.step_cost > 8 * _THREAD_WORK else 1))
        )


def is_awkward(scaled: Scaled) -> bool:
    """Whether there is more to the problem than one demand a user."""
    return bool(len(scaled.caps) or len(scaled.rules) or is_wide(scaled.formulation))


def plan(scaled: Scaled, effort: str) -> Plan:
    level, n_demands = LEVELS[effort], len(scaled.needs)
    n_probes = n_demands * scaled.directions.shape[2] + scaled.caps.directions.shape[1]
    products = scaled.dimension * (4 if scaled.is_complex else 1)
    n_beams = scaled.n_slots * scaled.n_streams
    step_cost = _START_COST + n_beams * n_probes * (_GAIN_COST + _PRODUCT_COST * products)
    # More users make a rougher landscape, which repays slower cooling more than extra starts.
    n_steps = min(max(9 * n_demands**0.6, 44), 600)
    budget = math.exp(np.interp(math.log(n_demands), *_LOG_BUDGETS))
    # Where the annealing is a rougher guide, even small problems get a broad search.
    if is_awkward(scaled):
        n_steps, budget = max(n_steps, 100), max(2 * budget, _LEAST_BROAD_BUDGET)
    # With hundreds of users to each dimension, the best beams lie in gaps too narrow to anneal
    # into, and only the polish tells the starts apart.
    if n_demands > _CROWDED * scaled.dimension * (1 + scaled.is_complex):
        n_steps, level = (
            n_steps / 4,
            level._replace(polished=6 * level.polished, contending=math.inf),
        )
    # At a peak nearly every limit binds. A slow annealing and a reheat gain more than a polish.
    if scaled.has_peak and n_demands > _MANY_DEMANDS:
        n_steps, budget = 2.4 * n_steps, 4 * budget
        reheats = max(level.reheats, level.polished > 1)
        level = level._replace(polished=(level.polished + 1) // 2, reheats=int(reheats))
    # Among many users under limits, a move is dear and seldom pays.
    is_limited = len(scaled.caps) and not (len(scaled.rules) or is_wide(scaled.formulation))
    if is_limited and scaled.is_complex and n_demands > _CROWDED:
        level = level._replace(patience=level.patience // 3)
    # Slots that differ can be shared out in more ways.
    is_uneven = len(scaled.caps) or len(set(scaled.needs[0].tolist())) > 1
    n_starts = min(max(budget / (n_steps * step_cost), 20 if is_uneven else 8), 96)
    if step_cost > 2000:  # these starts would take more than ten seconds
        n_starts, n_steps = 2, 300
    return Plan(
        level, max(2, round(n_starts * level.starts)), round(n_steps * level.steps), step_cost
    )
