"""The polish of whole points: each slot's own solve, and rescheduling in between."""

import functools
import math

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._scaled.scaled import PEAK_WEIGHT
from mbqcqp._scaled.symmetry import slots_cost_alike
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation._constraints import tied_slots
from mbqcqp.rounders._guide import Guide
from mbqcqp.rounders._polish.point import FINE, Effort, Part, Point, beats, rank
from mbqcqp.rounders._polish.slot_solver import SlotSolver
from mbqcqp.rounders._scheduling.scheduler import Scheduler

# Rounds of rescheduling, with free phases and on a grid, where each takes a walk.
_RESCHEDULES, _RESCHEDULES_ON_GRID = 10, 2


class Polisher:
    """Part k of a point is that of the slots ``slots[k]``, which ``solvers[k]`` solves."""

    def __init__(
        self,
        scaled: Scaled,
        control: Control,
        guide: Guide | None = None,
        *,
        shares_solvers: bool = True,
    ) -> None:
        """Alike slots share a solver by default, and the forces on caps are then in its order."""
        self.scaled, self.control, self.scheduler = scaled, control, Scheduler(scaled, control)
        self.slots = tied_slots(scaled.caps.weights, scaled.n_slots)
        self.are_alike = (
            shares_solvers and len(self.slots) == scaled.n_slots and slots_cost_alike(scaled)
        )
        distinct = self.slots[:1] if self.are_alike else self.slots
        solvers = [SlotSolver(scaled.in_slots(slots), control) for slots in distinct]
        forces = [_first_forces(*pair, scaled, guide) for pair in zip(solvers, distinct)]
        n_copies = len(self.slots) // len(distinct)
        self.solvers, self.first_forces = solvers * n_copies, forces * n_copies
        self.n_switches = len(scaled.formulation.switches or ())

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether a slot's solve finds the optimum from any start."""
        return all(solver.method.is_exact and solver.grid is None for solver in self.solvers)

    def joined(self, parts: list[Part]) -> Point:
        all_choices, all_beams, _, excesses, powers, _ = zip(*parts)
        choices, beams = np.concatenate(all_choices, axis=1), np.concatenate(all_beams)
        if len(parts) < self.scaled.n_slots:
            order = np.concatenate(self.slots).argsort()
            choices, beams = choices[:, order], beams[order]
        schedule = choices[: len(self.scaled.decisions)]
        return Point(tuple(parts), choices, schedule, beams, sum(excesses), sum(powers))

    def with_switches_on(self, schedule: Array) -> Array:
        """A schedule as choices. Choices stay as they are."""
        missing = len(self.scaled.decisions) + self.n_switches - len(schedule)
        return (
            np.pad(schedule, ((0, missing), (0, 0)), constant_values=True) if missing else schedule
        )

    def choices_for(self, beams: Array, schedule: Array) -> Array:
        """A schedule as choices, with the switches that these beams leave off."""
        scaled, switches = self.scaled, self.scaled.formulation.switches
        if switches is None:
            return schedule
        sizes = np.abs(scaled.expand(beams[..., None])[..., 0])
        on = switches.on(sizes > 1e-12 * sizes.max())
        return np.vstack([schedule, on.T | ~on.any(axis=1)])

    def descend(
        self,
        beams: Array,
        choices: Array,
        effort: Effort,
        known: Point | None = None,
        n_tries: float = math.inf,
    ) -> Point:
        """Solve every slot from these beams, or only those whose choices differ from ``known``.

        A slot whose choices have had ``n_tries`` before takes the best beams found then.
        """
        choices, parts = self.with_switches_on(choices), []
        changed = None if known is None else (choices != known.choices).any(axis=0).tolist()
        for index, (slots, solver) in enumerate(zip(self.slots, self.solvers)):
            if (
                known is not None
                and changed is not None
                and not any(changed[q] for q in slots.tolist())
            ):
                parts.append(known.parts[index])
                continue
            own = choices.take(slots, 1)
            forces = self.first_forces[index] if known is None else known.parts[index].forces
            part = solver.recall(own, n_tries)
            parts.append(part or solver.solve(own, beams.take(slots, 0), forces, effort))
        return self.joined(parts)

    def settle(self, point: Point, effort: Effort) -> Point:
        """Move users to the slots that serve them best and descend, until neither helps."""
        scaled = self.scaled
        n_rounds = _RESCHEDULES if self.solvers[0].grid is None else _RESCHEDULES_ON_GRID
        for _ in range(n_rounds * scaled.decisions.has_choice):
            schedule = None if self.control.out_of_time() else self.scheduler.for_beams(point.beams)
            if schedule is None:
                break
            left = scaled.decisions.by_demand(point.schedule > schedule)
            if not (np.count_nonzero(left) and self.demand_forces(point)[left].any()):
                break  # Only a binding user's move can gain.
            choices = np.concatenate([schedule, point.choices[len(schedule) :]])
            moved = self.descend(point.beams, choices, effort, point)
            if not beats(moved, point, effort.tolerance):
                return min(point, moved, key=rank)
            point = moved
        return point

    def demand_forces(self, point: Point) -> Array:
        """The forces of the pairs of a demand and a slot, (D, Q)."""
        forces = np.empty(self.scaled.needs.shape)
        for slots, part in zip(self.slots, point.parts):
            forces[:, slots] = part.forces[: len(forces) * len(slots)].reshape(len(forces), -1)
        return forces

    def polish(self, beams: Array, effort: Effort, schedule: Array | None = None) -> Point | None:
        """A local optimum near any beams. By default it starts on the schedule that suits them."""
        schedule = self.scheduler.for_beams(beams) if schedule is None else schedule
        return (
            None if schedule is None else self.settle(self.descend(beams, schedule, effort), effort)
        )

    def finish(self, point: Point) -> Point:
        """The same local optimum, to more digits."""
        if all(part.tolerance <= FINE.tolerance for part in point.parts):
            return point
        parts = [
            solver.solve(part.choices, part.beams, part.forces, FINE)
            for solver, part in zip(self.solvers, point.parts)
        ]
        return self.settle(self.joined(parts), FINE)


def _first_forces(solver: SlotSolver, slots: Array, scaled: Scaled, guide: Guide | None) -> Array:
    """The relaxation's multipliers, times the roots of their rows' sides."""
    forces, own = np.zeros(solver.n_rows), solver.scaled
    if guide is None:
        return forces
    roots = np.sqrt(np.where(own.needs < np.inf, own.needs, 0.0))
    forces[: roots.size] = (guide.multipliers.take(slots, 1) * roots).ravel()
    if not len(own.caps):
        return forces
    levels = np.abs(own.caps.levels)
    if own.caps.peak is not None:  # Without these forces, the first steps leave the start's basin.
        levels = np.where(own.caps.peak, math.sqrt(guide.bound / PEAK_WEIGHT), levels)
    forces[roots.size :][: len(levels)] = guide.cap_multipliers[own.caps.rows] * levels
    return forces
