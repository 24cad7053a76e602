"""Simulated annealing of the conflicts within slots, among the schedules that meet linear rules.

A step takes one decision out of a slot, puts it into another, or does both. A move is one step, or
two that make up for each other: if the first breaks a rule, the second is drawn from that rule's
entries. So swaps within a group, replacements and free moves all come out of the rules themselves.
"""

import math
from typing import NamedTuple

from mbqcqp._kernels.compiling import inlined, kernel, part
from mbqcqp._kernels.primitives import blas
from mbqcqp._kernels.scheduling.schedule import Rules
from mbqcqp._support.validation import Array

# So many entries of a broken rule are drawn in search of one whose flip mends it.
_DRAWS = 12


class RuleRows(NamedTuple):
    """The rules by rows. Pair (b, q) is column ``b * Q + q``."""

    starts: Array
    pairs: Array
    weights: Array


class State(NamedTuple):
    schedule: Array  # (B, Q)
    exposures: Array  # (Q, B), each decision's conflicts with those that are in the slot
    slacks: Array  # of the rules
    random: Array  # (1,), the state of the generator
    flips: Array  # (4, 2), the decisions and slots of the move in hand


@inlined
def _draw(state: State, count: int) -> int:
    """A whole number below ``count``, from the linear congruential generator of Knuth's MMIX."""
    state.random[0] = state.random[0] * 6364136223846793005 + 1442695040888963407
    return int(((state.random[0] >> 33) & 0x7FFFFFFF) * count >> 31)


@part
def _flip(rules: Rules, state: State, decision: int, slot: int) -> None:
    sign = -1.0 if state.schedule[decision, slot] else 1.0
    state.schedule[decision, slot] = sign > 0
    pair = decision * state.schedule.shape[1] + slot
    for t in range(rules.starts[pair], rules.starts[pair + 1]):
        state.slacks[rules.rows[t]] += sign * rules.weights[t]


@part
def _step(rules: Rules, state: State, count: int, decision: int, old: int, new: int) -> int:
    """Leave one slot and enter another, where -1 is none. Returns the new count of flips."""
    schedule, n_slots = state.schedule, state.schedule.shape[1]
    leaves = old >= 0 and schedule[decision, old]
    enters = new >= 0 and rules.reachable[decision * n_slots + new] and not schedule[decision, new]
    if leaves and not enters:
        spare = -rules.priorities[decision]
        for slot in range(n_slots):
            spare += schedule[decision, slot]
        leaves = spare > 0
    for side in range(2):
        if enters if side else leaves:
            state.flips[count, 0], state.flips[count, 1] = decision, new if side else old
            _flip(rules, state, decision, new if side else old)
            count += 1
    return count


@part
def _broken_rule(rules: Rules, state: State, count: int) -> int:
    for k in range(count):
        pair = state.flips[k, 0] * state.schedule.shape[1] + state.flips[k, 1]
        for t in range(rules.starts[pair], rules.starts[pair + 1]):
            if state.slacks[rules.rows[t]] < 0:
                return int(rules.rows[t])
    return -1


@part
def _random_move(rules: Rules, rows: RuleRows, state: State) -> int:
    """Make a move, which may be illegal, and return how many entries it has flipped."""
    schedule, (n_decisions, n_slots) = state.schedule, state.schedule.shape
    first, old, new = _draw(state, n_decisions), _draw(state, n_slots), _draw(state, n_slots)
    for _ in range(n_slots):
        if not schedule[first, old]:
            old = old + 1 if old + 1 < n_slots else 0
    count = _step(rules, state, 0, first, old, new) if schedule[first, old] else 0
    rule = _broken_rule(rules, state, count)
    if rule >= 0:
        for _ in range(_DRAWS):
            t = rows.starts[rule] + _draw(state, rows.starts[rule + 1] - rows.starts[rule])
            second, slot = divmod(rows.pairs[t], n_slots)
            if second != first and schedule[second, slot] == (rows.weights[t] < 0):
                if schedule[second, slot]:
                    return _step(rules, state, count, second, slot, old)
                return _step(rules, state, count, second, new, slot)
    elif count == 2 and _draw(state, 4):
        for _ in range(n_slots):
            second = _draw(state, n_decisions)
            if second != first and schedule[second, new]:
                return _step(rules, state, count, second, new, old)
    return count


@part
def _change(conflicts: Array, state: State, count: int) -> float:
    """What the flips that were just made add to the total."""
    change = 0.0
    for k in range(count):
        decision, slot = state.flips[k, 0], state.flips[k, 1]
        exposure = state.exposures[slot, decision]
        for j in range(k):
            if state.flips[j, 1] == slot:
                shared = conflicts[slot if len(conflicts) > 1 else 0, decision, state.flips[j, 0]]
                exposure += shared if state.schedule[state.flips[j, 0], slot] else -shared
        change += exposure if state.schedule[decision, slot] else -exposure
    return change


@kernel
def anneal(
    conflicts: Array,
    rules: Rules,
    rows: RuleRows,
    state: State,
    total: float,
    heat: float,
    n_moves: int,
) -> None:
    """Try so many moves from a legal schedule, whose conflicts add up to ``total``.

    ``conflicts`` is (1 or Q, B, B). The temperature is ``heat`` times the present total, so it
    follows conflicts of any size.
    """
    for _ in range(n_moves):
        count = _random_move(rules, rows, state)
        change = math.inf
        if count and _broken_rule(rules, state, count) < 0:
            change = _change(conflicts, state, count)
        is_taken = change <= 0 or (
            change < 20 * heat * total
            and _draw(state, 2**30) < 2**30 * math.exp(-change / (heat * total))
        )
        for k in range(count):
            decision, slot = state.flips[k, 0], state.flips[k, 1]
            if is_taken:
                sign = 1.0 if state.schedule[decision, slot] else -1.0
                shared = conflicts[slot if len(conflicts) > 1 else 0, decision]
                blas.add_scaled(state.exposures[slot], sign, shared)
            else:
                _flip(rules, state, decision, slot)
        total += change if is_taken else 0.0
