"""The least powers at which beams of given directions are feasible.

For a fixed schedule that is a linear program in the beams' powers. Its rows come from the
formulation itself, since the solver's scaled form would project the directions on the channels.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mbqcqp._support.linalg import abs2, stream_powers
from mbqcqp._support.memory import check_memory
from mbqcqp._support.validation import Array
from mbqcqp.evaluation._schedule import best_schedule
from mbqcqp.evaluation._violations import nearest_phase_only
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._constraints import tied_slots
from mbqcqp.formulation._feasibility import FEASIBILITY_TOLERANCE
from mbqcqp.rounders import Candidate
from mbqcqp.rounders._hardening import worst_channels
from mbqcqp.rounders._polish.power_control import linear_program, solve_programs

# The shares by which the program's rows are tightened, in turn. Rounding may call for some room,
# and beams at which limits and targets bind together need part of a result's own tolerance.
_SPARES = tuple(FEASIBILITY_TOLERANCE * share for share in (0, 10, -0.5, -0.97))
# Worst channels settle within about ten rounds, and schedules within three.
_MAX_WORST_ROUNDS, _MAX_SCHEDULES = 60, 8


def rescale(
    formulation: Formulation, beams: Array, assignment: Array, *, is_fixed: bool, tolerance: float
) -> Candidate | None:
    """The cheapest feasible multiples of beams (Q, G, N). The schedule changes unless fixed."""
    directions = _unit_directions(formulation, beams, tolerance)
    if directions is None:
        return None
    schedules = [assignment]
    if not is_fixed and formulation.decisions.has_choice:
        # The beams' own powers may favour a slot that their directions do not.
        schedules.append(best_schedule(formulation, directions, tolerance))
    found, tried = list[Candidate](), set[bytes]()
    while schedules and len(tried) < _MAX_SCHEDULES:
        if (schedule := schedules.pop(0)).tobytes() in tried:
            continue
        tried.add(schedule.tobytes())
        if (scaled := _with_least_powers(formulation, directions, schedule)) is not None:
            found.append(Candidate(beamformers=scaled, assignment=schedule))
            if not is_fixed:
                schedules.append(best_schedule(formulation, scaled.reshape(beams.shape), tolerance))
    if not formulation.violations(given := beams.reshape(formulation.beam_shape), assignment):
        found.append(Candidate(beamformers=given, assignment=assignment))
    return min(found, key=lambda one: formulation.cost(one.beamformers), default=None)


def _unit_directions(formulation: Formulation, beams: Array, tolerance: float) -> Array | None:
    """Beams of norm 1 or 0, without what the tolerance forgives in their phases and amplitudes."""
    if formulation.phase_only:
        nearest, distances = nearest_phase_only(formulation, beams)
        if distances.max() > tolerance:
            return None
        beams = np.where(nearest != 0, nearest, beams)
    # Dividing by the largest entry first keeps the squares of tiny beams from underflowing.
    largest = np.abs(beams).max(axis=2, keepdims=True)
    beams = beams / np.where(largest > 1e-300, largest, np.inf)
    return beams / np.sqrt(np.maximum(abs2(beams).sum(axis=2, keepdims=True), 1))


def _with_least_powers(
    formulation: Formulation, directions: Array, schedule: Array
) -> Array | None:
    program = _Program(formulation, directions, schedule)
    for spare in _SPARES:
        beams = program.solve(spare)
        if beams is not None and not formulation.violations(beams, schedule):
            return beams
    return None


def _raised(terms: Array, share: float) -> Array:
    """The terms of a sum that must stay low, with the positive ones raised by a share."""
    return np.where(terms > 0, terms * (1 + share), terms)


class _Program:
    """Rows on the powers (Q, G) of unit directions, which grow by each worst channel found."""

    def __init__(self, formulation: Formulation, directions: Array, schedule: Array) -> None:
        self.formulation, self.directions, self.schedule = formulation, directions, schedule
        self.served = schedule[formulation.decisions.owners]
        self.signs = formulation.stream_layout.signs()
        received = stream_powers(formulation.demands.swapaxes(2, 3), directions.conj())
        self.gains = [
            (received[:, slot] * self.signs)[served] for slot, served in enumerate(self.served.T)
        ]
        costs = formulation.costs
        weighted = (
            directions * costs[:, None, None] if costs.ndim == 1 else directions @ costs.conj()
        )
        # A beam of zeros serves nobody, so any positive cost keeps its power at zero.
        prices = (directions.conj() * weighted).real.sum(axis=2)
        self.prices = np.where(prices > 0, prices / (prices.max() or 1), 1)

    def solve(self, spare: float) -> Array | None:
        """The scaled beams, or None if no powers will do."""
        formulation = self.formulation
        for _ in range(_MAX_WORST_ROUNDS):
            powers = np.zeros(self.prices.shape)
            for slots, rows, least in self._parts(spare):
                prices = self.prices[slots].reshape(1, -1)
                found = solve_programs(rows, _raised(least, spare), prices)
                if np.isnan(found).any():
                    return None
                powers[slots] = found.reshape(len(slots), -1)
            beams = (self.directions * np.sqrt(powers)[..., None]).reshape(formulation.beam_shape)
            if formulation.error_radii is None or not self._add_worst_channels(beams, spare):
                break
        return beams

    def _parts(self, spare: float) -> Iterator[tuple[Array, Array, Array]]:
        """For each set of slots that limits tie together: them, and ``rows @ powers >= least``."""
        caps, n_streams = self.formulation.caps, self.formulation.n_streams
        usage = self._usage(spare)
        for slots in tied_slots(caps.weights, self.formulation.n_slots):
            inside = usage[:, (slots[:, None] * n_streams + np.arange(n_streams)).ravel()]
            counting = np.flatnonzero(np.diff(inside.indptr))
            n_rows = len(counting) + sum(len(self.gains[slot]) for slot in slots)
            check_memory(
                8 * inside.shape[1] * (3 * n_rows + inside.shape[1]),
                "Rescaling the beams",
                "Limit the power in each slot, not its sum over the slots.",
            )
            gains = [-_raised(-self.gains[slot][None], spare) for slot in slots]
            used = inside[counting].toarray()[None]
            yield slots, *linear_program(gains, used, caps.limits[counting])

    def _usage(self, spare: float) -> sparse.csr_array:
        """What each beam adds to each constraint at a power of 1, (K, Q G)."""
        caps, (n_slots, n_streams, _) = self.formulation.caps, self.directions.shape
        if not len(caps):
            return sparse.csr_array((0, n_slots * n_streams))
        terms = caps.by_beam(n_slots, n_streams).tocoo()
        along = _raised(terms.data, spare) * caps.received(self.directions).ravel()[terms.col]
        usage = sparse.csr_array(
            (along, (terms.row, terms.col // len(caps.vectors))),
            shape=(len(caps), n_slots * n_streams),
        )
        # What rounding leaves in an exact null must not force a beam's power to zero.
        noise = (caps.limits == 0) * caps.reaches() * FEASIBILITY_TOLERANCE**2
        usage.data[np.abs(usage.data) <= noise.repeat(np.diff(usage.indptr))] = 0
        return usage

    def _add_worst_channels(self, beams: Array, spare: float) -> bool:
        """Add a row for each user whose worst channel falls short, and tell if there was any."""
        demands = self.formulation.demands
        samples, values = worst_channels(self.formulation, beams, self.schedule)
        is_short = values < 1 + min(spare, 0) - FEASIBILITY_TOLERANCE / 50
        slots = self.served.T.nonzero()[0]
        for slot in np.unique(slots[is_short]).tolist():
            chosen, errors = (part[is_short & (slots == slot)] for part in samples)
            channels = demands[slot % len(demands), chosen] + errors
            received = abs2(self.directions[slot].conj() @ channels).sum(axis=2)
            self.gains[slot] = np.vstack([self.gains[slot], received * self.signs[chosen]])
        return bool(is_short.any())
