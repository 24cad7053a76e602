"""The time and memory that any answer needs, however hurried, judged from the sizes alone.

The stages keep a time limit by leaving work out. They cannot leave out scaling the data, proving a
bound or checking the beams. A problem for which those cannot fit is refused before they start.
"""

import math
from typing import NamedTuple

from mbqcqp._scaled.scaling import reduced_dimension
from mbqcqp._support.memory import check_memory, fits
from mbqcqp._support.validation import number_of
from mbqcqp.formulation import Formulation

# No problem is refused for a first answer that takes fewer seconds, whatever the time limit.
_TOLERATED_SECONDS = 3.0
# Multiplications and additions of complex numbers that one core does in a second.
_SPEED = 4e9
# Up to this product of all the sizes, nothing can take long.
_SMALL = 1e6


class Need(NamedTuple):
    seconds: float
    n_bytes: float
    cause: str


class _Sizes:
    """Each method is one need. Its rates were measured, and are good to a factor of about two."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, masks = formulation, formulation.stream_antennas
        self.n_slices, self.n_demands, self.n_antennas, rank = formulation.demands.shape
        self.n_slots, self.n_streams = formulation.n_slots, formulation.n_streams
        self.n_rows = self.n_demands * rank + len(formulation.caps.vectors)
        self.n, self.priority = reduced_dimension(formulation), formulation.decisions.top_priority
        self.is_uneven = self.n_slices > 1 or bool(
            (formulation.costs != formulation.costs[0]).any()
        )
        self.kinds_a_slot = 1 if masks is None else len({mask.tobytes() for mask in masks[0]})

    def words(self, template: str) -> str:
        is_one_each = self.n_demands == self.formulation.n_users
        return template.format(
            users=number_of(self.n_demands, "user" if is_one_each else "channel"),
            antennas=number_of(self.n_antennas, "antenna"),
            slots=number_of(self.n_slots, "slot"),
            beams=number_of(self.n_streams, "beam"),
        )

    def channels(self) -> Need:
        entries = self.n_slices * self.n_rows * max(self.n_antennas, self.kinds_a_slot * self.n)
        # Where streams have their own antennas, the annealing holds the channels once for each
        # beam.
        copies = self.n_slots * self.n_streams * self.n_rows * self.n * (self.kinds_a_slot > 1)
        return Need(
            1.5e-7 * entries + 6e-8 * copies, 130 * entries + 64 * copies, "{users} on {antennas}"
        )

    def schedule(self) -> Need:
        pairs = self.n_demands * self.n_slots * (3 if len(self.formulation.rules) else 1)
        return Need(6e-7 * pairs * (1 + self.priority / 200), 250 * pairs, "{users} in {slots}")

    def interference(self) -> Need:
        terms = self.n_demands * (self.n_streams - 1)
        # The power control has a pivot for each stream.
        a_term = 4e-7 + 3e-8 * self.n + 1e-8 * self.n_streams + 9e-8 * self.n_slots
        return Need(
            terms * a_term, terms * (250 + 50 * self.n_slots), "{users} and {beams} in {slots}"
        )

    def beams(self) -> Need:
        formulation, entries = self.formulation, self.n_slots * self.n_streams * self.n_antennas
        passes = 3 if formulation.phase_only or formulation.switches else 1
        # The relaxation gives each beam of slots that differ a factor with several columns.
        passes += min(self.n, 24) // 2 * self.is_uneven
        seconds = entries * ((16 + 2 * passes) * self.n_rows / _SPEED + 1.5e-7 * passes)
        return Need(seconds, 100 * entries * passes, "{beams} on {antennas} in {slots}")

    def proof(self) -> Need:
        """An eigenvalue for each distinct beam, and a QR for each slot's span."""
        formulation, n, order = self.formulation, self.n, min(self.n, self.n_rows)
        has_shared_form = formulation.stream_layout.interfere_alike and not formulation.phase_only
        count = (self.n_slots if self.is_uneven else 1) * (
            self.kinds_a_slot if has_shared_form else self.n_streams
        )
        products = count * order**2 * (3 * order + 2 * max(n, self.n_rows))
        if n < self.n_antennas and formulation.stream_antennas is None:
            products += 4 * self.n_slices * self.n_antennas * n**2
        return Need(
            products / _SPEED + 3e-5 * count * order,
            130 * order**2,
            "the proof for {users} on {antennas}",
        )

    def switches(self) -> Need:
        n_matrices = self.n_slices * self.kinds_a_slot * (self.formulation.switches is not None)
        return Need(
            n_matrices * 5 * self.n**3 / _SPEED,
            n_matrices * 200 * self.n**2,
            "a choice among {antennas}",
        )

    def errors(self) -> Need:
        n_balls = self.n_demands * (self.formulation.error_radii is not None)
        order = min(self.n_antennas, self.n_streams)
        a_ball = 1e-5 + 1e-6 * order**2 + 50 * order**3 / _SPEED
        return Need(
            n_balls * self.priority * a_ball,
            400 * n_balls * self.n_antennas,
            "error_radius for {users} and {beams}",
        )

    def needs(self) -> list[Need]:
        each = self.channels, self.schedule, self.interference, self.beams, self.proof
        return [need() for need in (*each, self.switches, self.errors)]


def reserved_seconds(formulation: Formulation, time_limit: float) -> float:
    """The part of the time limit to keep for the final checks.

    It raises ValueError if the problem cannot fit the memory or the time limit.
    """
    if (
        math.prod(formulation.beam_shape) * max(formulation.demands.size, formulation.n_antennas**2)
        < _SMALL
    ):
        return 0.0
    needs = (sizes := _Sizes(formulation)).needs()
    all_seconds, all_bytes, _ = zip(*needs)
    seconds, n_bytes = sum(all_seconds), sum(all_bytes)
    if not fits(n_bytes):
        cause = sizes.words(max(needs, key=lambda need: need.n_bytes).cause)
        check_memory(
            n_bytes, f"This problem, chiefly for {cause},", "Make it smaller, or split it."
        )
    if seconds > max(time_limit, _TOLERATED_SECONDS):
        raise ValueError(
            f"time_limit is too short: any answer takes about {seconds:,.0f} s, chiefly for "
            f"{sizes.words(max(needs).cause)}. Give it longer, or make the problem smaller."
        )
    return seconds / 2
