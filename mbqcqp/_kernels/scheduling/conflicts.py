"""Simulated annealing of the conflicts within slots, by random ones of the moves in `moves`."""

import math

from mbqcqp._kernels.compiling import inlined, kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.scheduling.moves import RuleRows, State, broken_rule, mending_step, step, undo
from mbqcqp._kernels.scheduling.schedule import Rules
from mbqcqp._support.validation import Array

# So many entries of a broken rule are drawn in search of one whose flip mends it.
_DRAWS = 12


@inlined
def _draw(random: Array, count: int) -> int:
    """A whole number below ``count``, from the linear congruential generator of Knuth's MMIX."""
    random[0] = random[0] * 6364136223846793005 + 1442695040888963407
    return int(((random[0] >> 33) & 0x7FFFFFFF) * count >> 31)


@part
def _random_move(rules: Rules, rows: RuleRows, state: State, random: Array) -> int:
    """Make a move, which may be illegal, and return how many entries it has flipped."""
    schedule, (n_decisions, n_slots) = state.schedule, state.schedule.shape
    first, old, new = _draw(random, n_decisions), _draw(random, n_slots), _draw(random, n_slots)
    for _ in range(n_slots):
        if not schedule[first, old]:
            old = old + 1 if old + 1 < n_slots else 0
    count = step(rules, state, 0, first, old, new) if schedule[first, old] else 0
    rule = broken_rule(rules, state, count)
    if rule >= 0:
        for _ in range(_DRAWS):
            t = rows.starts[rule] + _draw(random, rows.starts[rule + 1] - rows.starts[rule])
            second, source, goal = mending_step(rows, state, t, old, new)
            if second >= 0:
                return step(rules, state, count, second, source, goal)
    elif count == 2 and _draw(random, 4):  # Three in four free moves become swaps.
        for _ in range(n_slots):
            second = _draw(random, n_decisions)
            if second != first and schedule[second, new]:
                return step(rules, state, count, second, new, old)
    return count


@part
def _change(conflicts: Array, exposures: Array, state: State, count: int) -> float:
    """What the flips that were just made add to the total."""
    change = 0.0
    for k in range(count):
        decision, slot = state.flips[k, 0], state.flips[k, 1]
        exposure = exposures[slot, decision]
        for j in range(k):
            if state.flips[j, 1] == slot:
                shared = conflicts[slot if len(conflicts) > 1 else 0, decision, state.flips[j, 0]]
                exposure += shared if state.schedule[state.flips[j, 0], slot] else -shared
        change += exposure if state.schedule[decision, slot] else -exposure
    return change


@kernel
def anneal(
    conflicts: Array,
    exposures: Array,
    rules: Rules,
    rows: RuleRows,
    state: State,
    random: Array,
    total: float,
    heat: float,
    n_moves: int,
) -> None:
    """Try so many moves from a legal schedule, whose conflicts add up to ``total``.

    ``conflicts`` is (1 or Q, B, B), and ``exposures`` (Q, B) has their sums over those that are in
    each slot. The temperature is ``heat`` times the present total, so it follows conflicts of any
    size. ``random`` (1,) is the generator's state.
    """
    for _ in range(n_moves):
        count = _random_move(rules, rows, state, random)
        change = math.inf
        if count and broken_rule(rules, state, count) < 0:
            change = _change(conflicts, exposures, state, count)
        is_taken = change <= 0 or (
            change < 20 * heat * total
            and _draw(random, 2**30) < 2**30 * math.exp(-change / (heat * total))
        )
        if not is_taken:
            undo(rules, state, 0, count)
            continue
        total += change
        for k in range(count):
            decision, slot = state.flips[k, 0], state.flips[k, 1]
            shared = conflicts[slot if len(conflicts) > 1 else 0, decision]
            blas.add_scaled(
                exposures[slot], 1.0 if state.schedule[decision, slot] else -1.0, shared
            )
