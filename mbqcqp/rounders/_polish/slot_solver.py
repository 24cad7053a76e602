"""The one-slot solve that the searches call: beams and multipliers for given choices."""

import math

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import fixed_noise
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation._traits import n_phases
from mbqcqp.rounders._polish.descent import Descent
from mbqcqp.rounders._polish.grid import Grid
from mbqcqp.rounders._polish.methods import METHODS, Job
from mbqcqp.rounders._polish.point import Effort, Part, rank
from mbqcqp.rounders._polish.power_control import powered
from mbqcqp.rounders._polish.subspaces import switched

# A user that a beam misses exactly has no phase to fix. Noise of this size gives it one.
_NUDGE = 1e-12
# The bytes of beams and forces that the memory may hold.
_MEMORY_BYTES = 2**27


class SlotSolver:
    """For one slot, or for several that caps tie together. Slots that are alike share one.

    It remembers the best part for each set of users and antennas, and how often it has tried it.
    """

    def __init__(self, scaled: Scaled, control: Control) -> None:
        self.scaled, self.descent = scaled, Descent(scaled, control)
        self.method = next(method for method in METHODS if method.applies(scaled))
        self.grid = Grid(scaled, control) if n_phases(scaled.formulation) else None
        self.has_floors = scaled.formulation.caps.is_signed and bool((scaled.caps.levels < 0).any())
        self.n_rows = scaled.needs.size + len(scaled.caps)
        #: About how long a solve from a neighbour's answer takes, by sizes alone.
        self.microseconds = self._microseconds(scaled.dimension)
        self._noise = _NUDGE * fixed_noise(scaled.beam_shape, scaled.is_complex)
        self._memory: dict[bytes, tuple[Part, float]] = {}

    def microseconds_on(self, on: Array) -> float:
        """As ``microseconds``, on the antennas that switches in the states (K, S) leave."""
        return self._microseconds(switched(self.scaled, on).scaled.dimension)

    def _microseconds(self, dimension: int) -> float:
        scaled, n_caps = self.scaled, len(self.scaled.caps)
        n_rows = scaled.needs.size / scaled.formulation.n_slots + n_caps
        width = dimension * (1 + (scaled.is_complex and not scaled.formulation.phase_only))
        if self.method.is_exact and not n_caps:
            return 100 + 1e-3 * len(scaled.directions) * (n_rows + width) ** 2 * n_rows
        size = len(scaled.beam_kinds) * width
        work = n_rows * size * min(n_rows, size)
        if n_caps or scaled.n_streams > 1:
            order = min(width, 4 * n_rows) if scaled.formulation.phase_only else width
            work += size * order * (order + n_rows)
        if scaled.formulation.phase_only and scaled.n_streams > 1:  # It often takes two descents.
            work = 2 * work + 3e5
        return 100 + 2e-3 * work + (0 if self.grid is None else 3000)

    def recall(self, choices: Array, n_tries: float) -> Part | None:
        """The best part for these choices, if it is the optimum or has had so many tries."""
        part, tries = self._memory.get(choices.tobytes(), (None, 0))
        return part if tries >= n_tries else None

    def solve(self, choices: Array, beams: Array, forces: Array, effort: Effort) -> Part:
        """The best part that is known for the choices, after one more try from this start."""
        part, is_exact = self._solve(choices, beams, forces, effort)
        known, tries = self._memory.get(key := choices.tobytes(), (part, 0))
        if rank(known) < rank(part):
            part = known._replace(tolerance=min(known.tolerance, part.tolerance))
        if len(self._memory) * (2 * beams.nbytes + forces.nbytes + 500) > _MEMORY_BYTES:
            self._memory.clear()
        self._memory[key] = part, math.inf if is_exact else tries + 1
        return part

    def _solve(
        self, choices: Array, beams: Array, forces: Array, effort: Effort
    ) -> tuple[Part, bool]:
        scaled, decisions = self.scaled, self.scaled.decisions
        schedule, on = choices[: len(decisions)], choices[len(decisions) :]
        served, forces = decisions.by_demand(schedule), forces.copy()
        forces[: served.size] *= served.ravel()
        if not (self.has_floors or np.count_nonzero(served)):
            silence = np.zeros(scaled.beam_shape, self._noise.dtype)
            return Part(choices, silence, 0 * forces, 0.0, 0.0, 0.0), True
        view = switched(scaled, on)
        job = Job(
            view.scaled,
            schedule,
            served,
            view.enter(beams + self._noise),
            forces,
            effort,
            self.descent,
        )
        if self.grid is None:
            excess, is_exact = self.method.run(job), self.method.is_exact
        else:
            excess, is_exact = self._on_grid(self.grid, job)
        if math.isnan(excess):  # Time is up, and power control is the quickest way to an answer.
            start = (
                job.scaled.with_equal_amplitudes(job.beams, None)
                if scaled.formulation.phase_only
                else job.beams
            )
            job.beams[:], excess = powered(job.scaled, start, schedule)
        beams = view.leave(job.beams)
        part = Part(
            choices, beams, forces, float(excess), scaled.objective(beams), effort.tolerance
        )
        return self._with_switches(part) if len(on) else part, is_exact

    def _on_grid(self, grid: Grid, job: Job) -> tuple[float, bool]:
        is_small = grid.is_small(job.scaled, job.schedule)
        start = job.beams.copy() if grid.is_near(job.scaled, job.beams) else job.beams
        self.method.run(job)  # It gives the forces, and a start if there is no better one.
        found = grid.best_of_all(job.scaled, job.schedule) if is_small else None
        if found is None:
            found = grid.walk(job.scaled, job.served, start, job.effort.share)
        job.beams[:], excess = powered(job.scaled, found, job.schedule)
        return excess, is_small

    def switches_in_use(self, choices: Array) -> Array:
        """Which switches, (K, S), are on under these choices: those that something is sent on."""
        scaled, switches = self.scaled, self.scaled.formulation.switches
        assert switches is not None
        schedule, on = np.split(choices, [len(scaled.decisions)])
        sending = scaled.beams_in_use(schedule) | scaled.formulation.caps.is_signed
        usable = switches.usable(on.T) & sending[..., None]
        if scaled.basis is not None:
            usable &= scaled.frames.per_beam(np.asarray(scaled.basis.any(axis=2)))
        return (switches.totals(usable) > 0).T

    def _with_switches(self, part: Part) -> Part:
        switches = self.scaled.formulation.switches
        assert switches is not None
        on = self.switches_in_use(part.choices).T
        over = switches.excesses(on) / np.maximum(switches.weights.max(axis=1), 1e-300)
        fixed = float(on.sum(axis=0) @ switches.costs) / self.scaled.unit
        return part._replace(excess=part.excess + float(over.sum()), power=part.power + fixed)
