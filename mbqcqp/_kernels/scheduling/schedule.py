"""A cheap schedule that meets linear rules, by local search.

A move drops one of a decision's pairs, adds one, or does both. Broken rules cost a penalty, which
grows until they hold. Then single moves and pairs of moves lower the cost while the rules allow.
"""

from typing import NamedTuple

from mbqcqp._kernels.compiling import inlined, kernel, part
from mbqcqp._support.validation import Array

_PENALTY_GROWTH, _MAX_RAISES = 1.5, 40
# Pairs of moves that one look for a better schedule may try.
_PAIRS_A_LOOK = 30_000


class Rules(NamedTuple):
    """The rules by columns. The last column, which is empty, stands for no pair."""

    starts: Array
    rows: Array
    weights: Array
    priorities: Array  # (B,)
    reachable: Array  # (B * Q,)


@inlined
def _apply(rules: Rules, slacks: Array, penalties: Array, dropped: int, added: int) -> float:
    """Change the slacks, and return the change in the penalty."""
    change = 0.0
    for side in range(2):
        column, sign = (added, 1.0) if side else (dropped, -1.0)
        for t in range(rules.starts[column], rules.starts[column + 1]):
            row = rules.rows[t]
            before, after = slacks[row], slacks[row] + sign * rules.weights[t]
            change += penalties[row] * (min(before, 0.0) - min(after, 0.0))
            slacks[row] = after
    return change


@kernel
def list_moves(costs: Array, rules: Rules, schedule: Array, moves: Array, changes: Array) -> int:
    """Every move as (dropped, added, decision), with its change in cost. Returns how many."""
    none, n_slots, count = len(schedule), len(schedule) // len(rules.priorities), 0
    for decision in range(len(rules.priorities)):
        first, spare = decision * n_slots, -rules.priorities[decision]
        for pair in range(first, first + n_slots):
            spare += schedule[pair]
        for a in range(first, first + n_slots + 1):
            dropped = a if a < first + n_slots else none
            for b in range(first, first + n_slots + 1 if dropped == none or schedule[a] else first):
                added = b if b < first + n_slots else none
                allowed = (
                    spare > 0 and dropped < none
                    if added == none
                    else rules.reachable[b] and not schedule[b]
                )
                if allowed and count < len(changes):
                    moves[count, 0], moves[count, 1], moves[count, 2] = dropped, added, decision
                    changes[count] = costs[added] - costs[dropped]
                    count += 1
    return count


@inlined
def _commit(schedule: Array, move: Array, touched: Array) -> None:
    for side in range(2):
        if move[side] < len(schedule):
            schedule[move[side]] = side == 1
    touched[move[2]] = True


@inlined
def _held(slacks: Array, penalties: Array) -> float:
    total = 0.0
    for row in range(len(slacks)):
        total -= penalties[row] * min(slacks[row], 0.0)
    return total


@part
def _make_pairs(
    changes: Array,
    moves: Array,
    rules: Rules,
    schedule: Array,
    slacks: Array,
    penalties: Array,
    touched: Array,
    first: int,
) -> int:
    n_made, budget, held = 0, _PAIRS_A_LOOK, _held(slacks, penalties)
    for place in range(len(changes)):
        k = (place + first * (held > 0)) % len(changes)
        if budget < 0 or changes[k] >= held:
            if budget < 0 or not held:
                break
            continue
        if touched[moves[k, 2]]:
            continue
        so_far = changes[k] + _apply(rules, slacks, penalties, moves[k, 0], moves[k, 1])
        for j in range(len(changes)):
            # No second move can save more than the whole penalty.
            if changes[k] + changes[j] >= held:
                break
            if moves[j, 2] != moves[k, 2] and not touched[moves[j, 2]]:
                budget -= 1
                second = changes[j] + _apply(rules, slacks, penalties, moves[j, 0], moves[j, 1])
                if so_far + second < -1e-12:
                    _commit(schedule, moves[k], touched)
                    _commit(schedule, moves[j], touched)
                    n_made, held = n_made + 2, _held(slacks, penalties)
                    break
                _apply(rules, slacks, penalties, moves[j, 1], moves[j, 0])
        if not touched[moves[k, 2]]:
            _apply(rules, slacks, penalties, moves[k, 1], moves[k, 0])
    return n_made


@kernel
def sweep(
    changes: Array,
    moves: Array,
    rules: Rules,
    schedule: Array,
    slacks: Array,
    penalties: Array,
    touched: Array,
    first_pair: int,
) -> int:
    """Make the moves, sorted by their change in cost, that lower cost plus penalty.

    It raises the penalties of broken rules while single moves can mend them, and then tries pairs.
    Each decision moves at most once. Returns how many did.
    """
    n_made = 0
    for _ in range(_MAX_RAISES):
        is_broken, can_mend = _held(slacks, penalties) > 0, False
        for k in range(len(changes)):
            if not touched[moves[k, 2]] and (is_broken or changes[k] < 0):
                on_rules = _apply(rules, slacks, penalties, moves[k, 0], moves[k, 1])
                if changes[k] + on_rules < -1e-12:
                    _commit(schedule, moves[k], touched)
                    n_made += 1
                else:
                    _apply(rules, slacks, penalties, moves[k, 1], moves[k, 0])
                    can_mend |= on_rules < -1e-6 * changes[k]
        if not (n_made or can_mend):
            n_made = _make_pairs(
                changes, moves, rules, schedule, slacks, penalties, touched, first_pair
            )
        if not _held(slacks, penalties) or (n_made and not can_mend):
            break
        growth = _PENALTY_GROWTH if can_mend else _PENALTY_GROWTH**3
        for row in range(len(slacks)):
            penalties[row] *= growth if slacks[row] < 0 and penalties[row] < 1e12 else 1.0
    return n_made
