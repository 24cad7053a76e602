"""How long the annealing runs. It depends on sizes alone, so that a seed fixes the result."""

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp.formulation._traits import is_basic
from mbqcqp.rounders._efforts import SearchSettings


@attrs.frozen(cache_hash=True)
class PlanSettings:
    # Microseconds for one start and step: in any case, for each gain, and for each product behind
    # one.
    start_cost: float = 0.35
    gain_cost: float = 0.001
    product_cost: float = 0.00005
    # Microseconds of annealing at normal effort, at these numbers of demands.
    sizes: tuple[int, ...] = (15, 32, 100, 200)
    budgets: tuple[float, ...] = (300, 7000, 28_000, 90_000)
    # More users make a rougher landscape, which repays slower cooling more than extra starts. The
    # steps are this multiple of this power of the demands, within the limits.
    step_factor: float = 6.1
    step_power: float = 0.65
    step_limits: tuple[int, int] = (34, 600)
    # More slots give even few users more schedules. The least steps grow with the slots, and the
    # least budget with their square, between these numbers of them.
    slot_range: tuple[int, int] = (2, 6)
    # The starts, at least and at most. Slots that differ can be shared out in more ways.
    start_limits: tuple[int, int] = (8, 96)
    least_uneven_starts: int = 17
    # Under constraints the annealing is a rougher guide, and even small problems get this much.
    constrained_steps: int = 100
    constrained_budget: float = 30_000
    # Larger ones get these multiples of the usual budget and of the usual steps.
    constrained_factor: float = 1.5
    constrained_slowing: float = 1.5
    # With this many users to each real dimension, times the square of the slots, the best beams lie
    # in gaps too narrow to anneal into, and only the polish tells the starts apart. It then gets so
    # many times as many.
    crowded: int = 100
    crowded_polish: int = 6
    # Under the peak objective nearly every limit binds, and beyond so many demands a slower cooling
    # gains more than anything else.
    peak_demands: int = 60
    peak_steps: float = 2.0
    peak_budget: float = 6.0
    # A choice of antennas has many more basins, and gets so many times the starts and the polishes.
    selecting_starts: int = 8
    selecting_polish: int = 8
    # The largest problems get fewer starts, down to two, and then fewer steps, down to so many, to
    # stay within about so many microseconds.
    least_dear_steps: int = 300
    longest: float = 2.7e6
    # Starts are cut into parts for threads once a step of each part takes this many microseconds.
    thread_work: float = 1000


SETTINGS = PlanSettings()


class Plan(NamedTuple):
    n_starts: int
    n_steps: int
    step_cost: float  # microseconds for one start
    n_polished: int
    selects: bool  # whether the annealing keeps the limits on the switches

    @property
    def microseconds(self) -> float:
        """About how long the annealing of one batch takes."""
        return self.n_starts * self.n_steps * self.step_cost

    def n_chunks(self, n_starts: int) -> int:
        """Into how many parts, each for one thread, a batch is cut."""
        work = n_starts * self.step_cost / SETTINGS.thread_work
        return 2 ** int(math.log2(max(min(work, n_starts / 4, 16), 2 if work > 8 else 1)))


def has_only_demands(scaled: Scaled) -> bool:
    """Whether the problem is one demand a user and nothing else."""
    return not (len(scaled.caps) or len(scaled.rules)) and is_basic(scaled.formulation)


@functools.lru_cache(maxsize=32)
def _budget(n_demands: int, settings: PlanSettings) -> float:
    return math.exp(np.interp(math.log(n_demands), *np.log([settings.sizes, settings.budgets])))


def plan(scaled: Scaled, effort: SearchSettings, *, selects: bool) -> Plan:
    settings, n_demands, n_polished = SETTINGS, len(scaled.needs), effort.plainly_polished
    n_probes = n_demands * scaled.directions.shape[2] + scaled.frames.cap_directions.shape[1]
    products = scaled.dimension * (4 if scaled.is_complex else 1)
    per_probe = settings.gain_cost + settings.product_cost * products
    step_cost = settings.start_cost + len(scaled.beam_kinds) * n_probes * per_probe
    least, most = settings.step_limits
    fewest_slots, most_slots = settings.slot_range
    breadth = min(max(scaled.n_slots, fewest_slots), most_slots) / fewest_slots
    n_steps = min(max(settings.step_factor * n_demands**settings.step_power, least * breadth), most)
    budget = max(_budget(n_demands, settings), settings.budgets[0] * breadth**2)
    if not has_only_demands(scaled):
        n_steps = min(max(settings.constrained_slowing * n_steps, settings.constrained_steps), most)
        n_polished = effort.polished
        budget = max(settings.constrained_factor * budget, settings.constrained_budget)
    if (
        n_demands
        > settings.crowded * scaled.dimension * (1 + scaled.is_complex) * scaled.n_slots**2
    ):
        n_steps, n_polished = n_steps / 4, settings.crowded_polish * effort.polished
    if scaled.caps.peak is not None and n_demands > settings.peak_demands:
        n_steps, budget = settings.peak_steps * n_steps, settings.peak_budget * budget
    least, most = settings.start_limits
    if len(scaled.caps) or len(set(scaled.needs[0].tolist())) > 1:
        least = settings.least_uneven_starts
    if selects:
        budget, most = settings.selecting_starts * budget, settings.selecting_starts * most
        n_polished *= settings.selecting_polish
    n_starts = min(max(effort.budget * budget / (n_steps * step_cost), least), most)
    n_starts = min(n_starts, settings.longest / (n_steps * step_cost))
    n_steps = min(n_steps, max(settings.longest / (2 * step_cost), settings.least_dear_steps))
    n_starts, n_steps = max(2, round(n_starts * effort.starts)), round(n_steps * effort.steps)
    return Plan(n_starts, n_steps, step_cost, n_polished, selects)
