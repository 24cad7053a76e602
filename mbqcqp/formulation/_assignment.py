"""A schedule that is given, in place of the priorities and rules that would choose one."""

from typing import Any

import numpy as np

from mbqcqp._support.named_axes import in_named_order
from mbqcqp._support.validation import Array, as_finite, name_users, read_only
from mbqcqp.formulation._origins import name_broken
from mbqcqp.formulation._rules import Rules

_LAYOUT = "Give one row a user, with 1 in the slots that serve it."


def as_assignment(value: Any, n_users: int, n_slots: int) -> Array:
    """A mask (M, Q). An axis of length one may be missing."""
    schedule = as_finite("assignment", in_named_order("assignment", value, ("users", "slots")))
    shape = n_users, n_slots
    if schedule.squeeze().shape != tuple(length for length in shape if length != 1):
        remedy = _LAYOUT
        if schedule.shape == shape[::-1]:
            remedy = "It looks transposed: the users belong on the first axis."
        elif schedule.ndim == 2 and len(schedule) == n_users:
            remedy = "Give it one column a slot, or give the problem as many slots."
        raise ValueError(
            f"assignment has shape {schedule.shape}, not (users, slots) = {shape}. {remedy}"
        )
    if not np.isin(schedule, (0, 1)).all():
        raise ValueError(f"assignment holds values other than 0 and 1. {_LAYOUT}")
    return read_only(schedule.reshape(shape) != 0)


def check_assignment(
    schedule: Array, heard: Array, priorities: Array, rules: Rules, bundles: Array | None
) -> None:
    """Refuse a schedule that the rest of the problem forbids. ``heard`` is (M, Q)."""
    if not schedule.any():
        raise ValueError(f"assignment serves nobody. {_LAYOUT}")
    if (silent := (schedule & ~heard).sum(axis=1)).any():
        raise ValueError(
            f"assignment has {name_users(silent)} (counting from 0) in a slot where the channel "
            "is zero. Choose other slots for them."
        )
    if (short := schedule.sum(axis=1) < priorities).any():
        raise ValueError(
            f"assignment gives {name_users(short)} (counting from 0) fewer slots than the "
            "priority, which is 1 by default. Schedule them, or set the priorities to 0."
        )
    if (broken := rules.broken(schedule)).any():
        faults = name_broken(rules.origins, broken, np.zeros(len(rules)), "rule", "broken")
        raise ValueError(
            f"assignment does not fit the problem: {'; '.join(faults)}. Change one or the other."
        )
    if bundles is not None:
        leaders = np.unique(bundles, return_index=True)[1]
        if (apart := (schedule != schedule[leaders[bundles]]).any(axis=1)).any():
            raise ValueError(
                f"assignment parts {name_users(apart)} (counting from 0) from their whole group "
                "or bundle. Give them the same slots, or leave whole_groups out."
            )
