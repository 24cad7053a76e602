"""The largest inputs that the library accepts, checked before any memory is taken."""

import math
from collections.abc import Sequence

MAX_USERS = 100_000
MAX_ANTENNAS = 8_192
MAX_SLOTS = 1_024
MAX_STREAMS = 256
# Finer phases than this are as good as continuous ones.
MAX_PHASE_BITS = 16
# 2 GiB as complex128: the most that one input array may hold.
MAX_ENTRIES = 2**27
# Schedules, gains and multipliers all have one entry a user and slot.
MAX_USER_SLOTS = 2**23
# What a relaxation may plan to allocate, however much memory there is.
MAX_WORKSPACE_BYTES = 8 * 2**30


def check_entries(name: str, shape: Sequence[int]) -> None:
    """Refuse an array that is too large, from its shape alone."""
    entries = math.prod(int(length) for length in shape)
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which is {entries:,} entries; the limit is "
            f"{MAX_ENTRIES:,}. Split it into smaller arrays."
        )


def check_sizes(n_users: int, n_antennas: int, n_slots: int, rows: str = "users") -> None:
    """Refuse a problem that is too large."""
    axes = "Check the order of the axes, or split the problem."
    for what, size, limit, remedy in (
        (rows, n_users, MAX_USERS, axes),
        ("antennas", n_antennas, MAX_ANTENNAS, axes),
        ("slots (n_slots)", n_slots, MAX_SLOTS, "Use fewer slots."),
        ("pairs of a user and a slot", n_users * n_slots, MAX_USER_SLOTS, "Use fewer slots."),
    ):
        if size > limit:
            raise ValueError(f"The problem has {size:,} {what}; the limit is {limit:,}. {remedy}")
