"""Moves between schedules that meet the priorities and linear rules, and the best of them.

A step takes one decision out of a slot, puts it into another, or does both. A move is one step, or
two that make up for each other. If the first breaks a rule, the second comes from that rule's
entries. So swaps within a group, replacements and free moves all come out of the rules themselves.
"""

import math
from typing import NamedTuple

from mbqcqp._kernels.compiling import inlined, kernel, part
from mbqcqp._kernels.scheduling.schedule import Rules
from mbqcqp._support.validation import Array


class RuleRows(NamedTuple):
    """The rules by rows. Pair (b, q) is column ``b * Q + q``."""

    starts: Array
    pairs: Array
    weights: Array


class State(NamedTuple):
    schedule: Array  # (B, Q)
    slacks: Array  # of the rules
    flips: Array  # (4, 2), the decisions and slots of the move in hand


class Shortlist(NamedTuple):
    flips: Array  # (P, 4), as pairs; -1 stands for none
    estimates: Array  # (P,), infinite for a place that is still free


@part
def _flip(rules: Rules, state: State, decision: int, slot: int) -> None:
    sign = -1.0 if state.schedule[decision, slot] else 1.0
    state.schedule[decision, slot] = sign > 0
    pair = decision * state.schedule.shape[1] + slot
    for t in range(rules.starts[pair], rules.starts[pair + 1]):
        state.slacks[rules.rows[t]] += sign * rules.weights[t]


@part
def undo(rules: Rules, state: State, first: int, count: int) -> None:
    for k in range(first, count):
        _flip(rules, state, state.flips[k, 0], state.flips[k, 1])


@part
def step(rules: Rules, state: State, count: int, decision: int, old: int, new: int) -> int:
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
def broken_rule(rules: Rules, state: State, count: int) -> int:
    """A rule that the flips in hand have broken, or -1."""
    for k in range(count):
        pair = state.flips[k, 0] * state.schedule.shape[1] + state.flips[k, 1]
        for t in range(rules.starts[pair], rules.starts[pair + 1]):
            if state.slacks[rules.rows[t]] < 0:
                return int(rules.rows[t])
    return -1


@inlined
def mending_step(rows: RuleRows, state: State, t: int, old: int, new: int) -> tuple[int, int, int]:
    """The step that flips a broken rule's entry t, opposite to a first from ``old`` to ``new``.

    Its decision is -1 if that flip would not help.
    """
    second, slot = divmod(rows.pairs[t], state.schedule.shape[1])
    if second == state.flips[0, 0] or state.schedule[second, slot] != (rows.weights[t] < 0):
        return -1, -1, -1
    return (second, slot, old) if state.schedule[second, slot] else (second, new, slot)


@part
def _estimate(changes: Array, exchanges: Array, state: State, count: int) -> float:
    total = 0.0
    for k in range(count):
        decision, slot = state.flips[k, 0], state.flips[k, 1]
        change = changes[decision, slot]
        for j in range(count if len(exchanges) and state.schedule[decision, slot] else 0):
            if state.flips[j, 1] == slot and not state.schedule[state.flips[j, 0], slot]:
                change = exchanges[slot, state.flips[j, 0], decision]
        total += change
    return total


@inlined
def _least_change(changes: Array, state: State, decision: int, old: int, new: int) -> float:
    """The least that a step can add to an estimate without exchanges."""
    least = 0.0
    if old >= 0 and state.schedule[decision, old]:
        least += min(changes[decision, old], 0.0)
    if new >= 0 and not state.schedule[decision, new] and changes[decision, new] < math.inf:
        least += changes[decision, new]
    return least


@inlined
def _saving(changes: Array, exchanges: Array, slot: int, gone: int, entering: int) -> float:
    """The most that entering a slot costs less once another decision has left it."""
    if slot < 0 or not len(exchanges):
        return 0.0
    return max(changes[entering, slot] - exchanges[slot, gone, entering], 0.0)


@part
def _keep(
    changes: Array, exchanges: Array, rules: Rules, state: State, count: int, best: Shortlist
) -> None:
    """Put the move in hand into its place on the shortlist, if it is good enough and legal."""
    estimate, place = _estimate(changes, exchanges, state, count), len(best.estimates) - 1
    if not estimate < best.estimates[place] or broken_rule(rules, state, count) >= 0:
        return
    while place and best.estimates[place - 1] > estimate:
        best.estimates[place] = best.estimates[place - 1]
        for k in range(4):
            best.flips[place, k] = best.flips[place - 1, k]
        place -= 1
    best.estimates[place] = estimate
    for k in range(4):
        pair = state.flips[k, 0] * state.schedule.shape[1] + state.flips[k, 1]
        best.flips[place, k] = pair if k < count else -1


@kernel
def list_best(
    changes: Array,
    exchanges: Array,
    leaving: Array,
    rules: Rules,
    rows: RuleRows,
    state: State,
    best: Shortlist,
) -> None:
    """Fill the shortlist with the best legal moves in which one of the pairs ``leaving`` is left.

    ``changes`` (B, Q) estimates each single flip. ``exchanges`` (0 or Q, B, B) has the cost of the
    last axis's decision once the middle one's has left. ``leaving`` is in rising order of its
    changes, and a swap is listed for the first of its two pairs.
    """
    n_decisions, n_slots = state.schedule.shape
    for pair in leaving:
        first, old = divmod(pair, n_slots)
        for slot in range(n_slots):
            new = -1 if slot == old else slot
            if new >= 0 and (state.schedule[first, new] or not changes[first, new] < math.inf):
                continue
            count = step(rules, state, 0, first, old, new)
            rule = broken_rule(rules, state, count)
            start, stop = 0, n_decisions if count == 2 else 0
            if rule >= 0:
                start, stop = rows.starts[rule], rows.starts[rule + 1]
            elif count:
                _keep(changes, exchanges, rules, state, count, best)
            alone = _estimate(changes, exchanges, state, count)
            for t in range(start, stop):
                second, source, goal = t, new, old
                if rule >= 0:
                    second, source, goal = mending_step(rows, state, t, old, new)
                elif second == first or not state.schedule[second, new]:
                    continue
                is_swap = second >= 0 and source >= 0 and state.schedule[second, source]
                if second < 0 or (
                    is_swap and (changes[second, source], second) < (changes[first, old], first)
                ):
                    continue
                least = alone + _least_change(changes, state, second, source, goal)
                least -= _saving(changes, exchanges, new, second, first)
                least -= _saving(changes, exchanges, goal, first, second)
                if least >= best.estimates[len(best.estimates) - 1]:
                    continue
                both = step(rules, state, count, second, source, goal)
                if both > count:
                    _keep(changes, exchanges, rules, state, both, best)
                undo(rules, state, count, both)
            undo(rules, state, 0, count)
