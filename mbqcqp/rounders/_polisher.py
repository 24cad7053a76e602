"""From any beams to a feasible local optimum, in scaled coordinates."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._support.linalg import abs2, fixed_noise
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation._peak import DOMINANCE, with_peak_set
from mbqcqp.formulation._phases import on_phase_grid
from mbqcqp.formulation._scaled import Scaled
from mbqcqp.relaxations._symmetry import slots_are_equal
from mbqcqp.rounders._grid import Grid, n_phases
from mbqcqp.rounders._hints import Hints
from mbqcqp.rounders._power_control import excesses, with_least_powers
from mbqcqp.rounders._schedule import Scheduler
from mbqcqp.rounders._table import Constraints, Unit


class Effort(NamedTuple):
    tolerance: float  # the relative gain of a step below which to stop
    max_steps: int
    grid_share: float


# Enough to sift schedules, to rank candidates, and to finish the winner.
GLANCE, ROUGH, FINE = Effort(3e-3, 12, 0.5), Effort(1e-4, 25, 1.0), Effort(1e-8, 200, 3.0)
_MAX_RESCHEDULES = 10
# Floating-point operations between looks at the clock.
_WORK_A_CALL = 3e7
# About how many steps it takes to settle onto elastic rows.
_SETTLING_STEPS = 6


class Point(NamedTuple):
    """Beams (Q, G, n) for a schedule (B, Q), which may still break some constraints."""

    beams: Array
    schedule: Array
    forces: Array  # the multipliers of the rows of `_terms`
    excesses: Array  # for each unit, the share by which its worst row is broken
    excess: float
    power: float

    def rank(self) -> tuple[float, float]:
        return self.excess, self.power

    def beats(self, other: "Point", margin: float) -> bool:
        if self.excess or other.excess:
            return self.excess < other.excess * (1 - margin)
        return self.power < other.power * (1 - margin)


class Polisher:
    def __init__(self, scaled: Scaled, scheduler: Scheduler, control: Control) -> None:
        self.scaled, self.scheduler, self.control = scaled, scheduler, control
        self.constraints = Constraints(scaled)
        self.grid = (
            Grid(scaled, self.constraints, control) if n_phases(scaled.formulation) else None
        )
        # The best so far for each set of demands in a unit, where many schedules are tried.
        self.memory: dict[Any, tuple[tuple[float, float], Array, Array]] = {}
        self.first_forces = np.zeros(self.constraints.n_rows)

    @functools.cached_property
    def are_equal(self) -> bool:
        return slots_are_equal(self.scaled)

    def expect(self, hints: Hints) -> None:
        """Take the relaxation's multipliers as the first guess of the forces.

        A force acts on amplitudes, so it is the multiplier times the root of its row's sides.
        """
        scaled, n_pairs = self.scaled, self.constraints.n_pairs
        self.first_forces[:n_pairs] = (hints.prices / np.sqrt(scaled.needs)).ravel()
        roots = abs(scaled.caps.levels)
        if scaled.has_peak:  # without these forces, the first steps leave the start's basin
            peak = abs2(hints.factors).sum() * scaled.n_slots / len(hints.factors) / DOMINANCE
            roots = np.where(roots, roots, np.sqrt(peak))
        self.first_forces[n_pairs:][: len(roots)] = hints.cap_multipliers * roots

    def demand_forces(self, point: Point) -> Array:
        return point.forces[: self.constraints.n_pairs].reshape(self.scaled.needs.shape)

    def _must_give_up(self) -> bool:
        """Power control then takes over, which caps or interference may defeat."""
        scaled, ledger = self.scaled, self.control.ledger
        may_fail = scaled.n_streams > 1 or (len(scaled.caps) > 0 and not scaled.has_peak)
        return ledger.would_overrun(is_vital=may_fail and ledger.power == math.inf)

    def _descend_unit(
        self, unit: Unit, rows: Array, beams: Array, forces: Array, effort: Effort
    ) -> float:
        """In place. It returns the excess, or NaN if it gave up for lack of time."""
        kernel, table = _kernels.descent, self.constraints.table
        flat = beams.reshape(len(unit.kinds), -1).view(float)
        work, inner = kernel.workspace(table, rows, len(flat))
        per_pivot, rank = len(rows) * flat.size, self.scaled.directions.shape[2]
        per_step = per_pivot * (min(len(rows), flat.size) + 8 * rank)
        per_step += work.metrics.size * flat.shape[1]
        sizes = [1 + int(_WORK_A_CALL / (cost + 1)) for cost in (per_step, 4 * per_pivot)]
        is_elastic = len(work.loads) > 0
        # With demands alone one step ends a hurried descent, and otherwise it takes several.
        is_long = per_step * (_SETTLING_STEPS if is_elastic else 1) > _WORK_A_CALL
        if is_long and is_elastic and self._must_give_up():
            return math.nan
        limit = 1 if self.control.out_of_time() else effort.max_steps
        given = table, rows, unit.kinds, flat, forces, work, inner, effort.tolerance
        start = beams.copy() if is_long else beams
        while not kernel.advance(*given, limit, *sizes):
            if is_long and self._must_give_up():
                if is_elastic:
                    beams[:] = start  # the way onto the rows leads through far worse beams
                    return math.nan
                limit = 0
            elif self.control.out_of_time():
                limit = min(limit, 1)
        return work.state[kernel.EXCESS]

    def descend(
        self,
        beams: Array,
        schedule: Array,
        effort: Effort,
        known: Point | None = None,
        *,
        recall: bool = False,
    ) -> Point:
        """Descend in every unit that differs from ``known``.

        With ``recall``, a unit that has had the same demands before takes the beams found then.
        """
        scaled, units = self.scaled, self.constraints.units
        beams, served = (
            np.array(beams, scaled.directions.dtype, order="C"),
            schedule[scaled.decisions.of_demands],
        )
        if scaled.has_peak:
            beams = with_peak_set(scaled, beams)
        forces = (self.first_forces if known is None else known.forces).copy()
        forces[: served.size] *= served.ravel()
        lacks = np.zeros(len(units)) if known is None else known.excesses.copy()
        changed = np.ones(scaled.n_slots, dtype=bool)
        if known is not None:
            changed = (schedule != known.schedule).any(axis=0) | (beams != known.beams).any(
                axis=(1, 2)
            )
        # A user that a beam misses exactly has no phase to fix; this gives it one.
        nudged = beams + 1e-12 * fixed_noise(beams.shape, scaled.is_complex)
        for index, unit in enumerate(units):
            if not changed[unit.slots].any():
                continue
            rows = unit.pairs[served[:, unit.slots]]
            if not len(rows) and not unit.has_floors:
                beams[unit.slots], lacks[index] = 0, 0
                continue
            rows = np.concatenate([rows, unit.rows])
            key = None
            if self.grid is None and (recall or scaled.n_streams > 1):
                key = (
                    0 if self.are_equal and len(unit.slots) == 1 else index,
                    served[:, unit.slots].tobytes(),
                )
            found = self.memory.get(key)
            if found is None or not recall:
                own_beams, own_forces = nudged[unit.slots], forces[rows]
                on_grid = self.grid is not None and self.grid.is_near(own_beams)
                kept = own_beams.copy() if on_grid else own_beams
                lack = self._descend_unit(unit, rows, own_beams, own_forces, effort)
                if self.grid is not None:
                    best = self.grid.best_of_all(unit, schedule)
                    own_beams = (
                        self.grid.walk(unit, rows, kept, effort.grid_share)
                        if best is None
                        else best
                    )
                rank = lack, float(np.vdot(own_beams, own_beams).real)
                found = (rank, own_beams, own_forces) if found is None or rank < found[0] else found
                if key is not None and not math.isnan(found[0][0]):
                    self.memory[key] = found
            (lacks[index], _), beams[unit.slots], forces[rows] = found
        if self.grid is not None or np.isnan(lacks).any():
            beams, lacks = self._powered(beams, schedule)
        return Point(
            beams, schedule, forces, lacks, float(lacks.sum()), float(np.vdot(beams, beams).real)
        )

    def _powered(self, beams: Array, schedule: Array) -> tuple[Array, Array]:
        """The beams with their least powers, and their excess spread over the units."""
        if self.scaled.formulation.phase_only and self.grid is None:
            beams = self.scaled.from_antennas(on_phase_grid(self.scaled.to_antennas(beams), None))
        powered = with_least_powers(self.scaled, beams[None], schedule)
        if np.isnan(powered).any():
            signals, needed = self.scaled.powers(beams)
            lacking = (needed / (signals + 1e-100))[
                schedule[self.scaled.decisions.of_demands]
            ].max()
            return beams, np.full(len(self.constraints.units), 1 + lacking)
        if self.scaled.has_peak:
            powered = with_peak_set(self.scaled, powered[0])[None]
        return powered[0], excesses(self.scaled, powered).repeat(len(self.constraints.units))

    def settle(self, point: Point, effort: Effort) -> Point:
        """Move users to better slots and descend, until neither helps."""
        for _ in range(
            (_MAX_RESCHEDULES if self.grid is None else 2)
            * (self.scaled.n_slots > 1 or len(self.scaled.rules) > 0)
        ):
            if self.control.out_of_time():
                break
            schedule = self.scheduler.for_beams(point.beams)
            if schedule is None:
                break
            left = (point.schedule > schedule)[self.scaled.decisions.of_demands]
            if not self.demand_forces(point)[left].any():
                break  # only a binding user's move can gain
            moved = self.descend(point.beams, schedule, effort, point)
            if not moved.beats(point, effort.tolerance):
                return min(point, moved, key=Point.rank)
            point = moved
        return point

    def polish(self, beams: Array, effort: Effort, schedule: Array | None = None) -> Point | None:
        if schedule is None:
            schedule = self.scheduler.for_beams(beams)
        if schedule is None:
            return None
        return self.settle(self.descend(beams, schedule, effort), effort)

    def finish(self, point: Point, effort: Effort = FINE) -> Point:
        finer = self.settle(self.descend(point.beams, point.schedule, effort), effort)
        return min(point, finer, key=Point.rank)
