"""The search on a grid of phases, which follows the descent for phases of few bits."""

import functools
import math
from typing import Any

import attrs
import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, real_rows
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.formulation._phases import on_phase_grid
from mbqcqp.formulation._traits import n_phases
from mbqcqp.rounders._polish.power_control import program_of, solve_programs
from mbqcqp.rounders._polish.table import Table


@attrs.frozen
class GridSettings:
    # Rounding depends on a beam's common phase, so this many are tried.
    n_rotations: int = 8
    # With no more antennas than this, the walk sees enough of the grid from any start.
    few_antennas: int = 10
    # Proposals for each entry of a beam, at least and at most, within this many terms in all.
    proposals: tuple[int, int] = (30, 200)
    work: float = 2e6
    # The first and last temperature, as shares of the change that one proposal typically makes.
    temperatures: tuple[float, float] = (0.7, 0.03)
    # Under interference the power changes more, and the walk is so many times as hot.
    exact_heat: float = 4.0
    # Each of its proposals solves a linear program with a pivot for every beam. Among many beams it
    # gains little over the quick walk, and is cut to this many terms in all its pivots.
    exact_work: float = 2e7
    # The whole grid is tried if its linear programs have no more entries than this.
    most_entries: float = 1.5e6
    # Under a time limit: what a term costs, and the share of a walk that is taken however late it
    # is.
    seconds_a_term: float = 4e-8
    least_share: float = 0.05


@functools.lru_cache(maxsize=2)
def _grid_points(count: int, dimension: int, n_phases: int, is_complex: bool) -> Array:
    """Point k has the digits of k as its phases, from the second entry on."""
    numbers, places = np.arange(count)[:, None], np.arange(dimension).clip(max=30)
    digits = numbers * n_phases // np.float_power(n_phases, places) % n_phases
    points = np.exp(2j * np.pi / n_phases * digits)
    return points if is_complex else points.real.round()


class Grid:
    """For some tied slots. Its methods take the beams in the coordinates of a view of them."""

    settings = GridSettings()

    def __init__(self, scaled: Scaled, control: Control) -> None:
        self.control, self.table = control, Table(scaled)
        self.bits, self.n_phases = scaled.formulation.phase_bits, n_phases(scaled.formulation) or 2
        self.is_signed = scaled.formulation.caps.is_signed

    def is_near(self, view: Scaled, beams: Array) -> bool:
        """Whether beams have been drawn to the grid already, which a descent would undo."""
        if view.dimension <= self.settings.few_antennas:
            return False
        distance = abs2(beams - view.with_equal_amplitudes(beams, self.bits)).sum()
        return bool(distance < 0.1 * np.sin(np.pi / self.n_phases) ** 2 * abs2(beams).sum())

    def _free_entries(self, view: Scaled, schedule: Array) -> Array:
        """How many phases each beam has to choose, (S * G,). Its first may as well be zero."""
        matters = view.beams_in_use(schedule).ravel() | self.is_signed
        return np.maximum(view.frames.sizes[view.beam_kinds] - 1, 0) * matters

    def is_small(self, view: Scaled, schedule: Array) -> bool:
        n_rows = schedule[view.decisions.of_demands].sum() + len(view.caps) + view.dimension
        size = self._free_entries(view, schedule).sum() * math.log(self.n_phases)
        return bool(
            size + math.log(n_rows * len(view.beam_kinds)) < math.log(self.settings.most_entries)
        )

    def best_of_all(self, view: Scaled, schedule: Array) -> Array | None:
        """The best beams on a small grid, or None if none are feasible."""
        counts = self.n_phases ** self._free_entries(view, schedule)
        points = _grid_points(int(counts.max()), view.dimension, self.n_phases, view.is_complex)
        draws = view.from_antennas(
            points[:, None, None] * view.used_entries + np.zeros(view.beam_shape)
        )
        rows, rhs = program_of(view, draws, schedule[view.decisions.of_demands])
        beams, strides = np.arange(len(counts)), counts.cumprod() // counts
        chosen = np.arange(counts.prod())[:, None] // strides % counts
        costs = abs2(draws).sum(axis=3).reshape(len(draws), -1)[chosen, beams]
        powers = solve_programs(rows[chosen, :, beams].swapaxes(1, 2), rhs, costs, only_best=True)
        totals = np.nan_to_num((powers * costs).sum(axis=1), nan=np.inf)
        if not totals[best := totals.argmin()] < np.inf:
            return None
        found = draws.reshape(len(draws), len(counts), -1)[chosen[best], beams]
        return (found * np.sqrt(powers[best])[:, None]).reshape(view.beam_shape)

    def _rounded(self, view: Scaled, beams: Array) -> Array:
        """The nearest grid points, (S * G, N), to beams that may be turned by any common phase."""
        count = self.settings.n_rotations if view.is_complex else 1
        turns = np.exp(2j * np.pi * np.arange(count) / (count * self.n_phases))
        turned = (turns if view.is_complex else turns.real)[:, None, None, None] * view.to_antennas(
            beams
        )
        nearest = on_phase_grid(turned, self.bits, view.used_entries).reshape(
            count, -1, view.dimension
        )
        best = abs2(nearest - turned.reshape(nearest.shape)).sum(axis=2).argmin(axis=0)
        return nearest[best, np.arange(len(best))].astype(complex)

    def _columns(self, view: Scaled, vectors: Array) -> Array:
        """The table's vectors, and those of a cost matrix, by antenna and part."""
        if view.frames.antennas is not None:
            entries = real_rows(view.antenna_inverses[:, :, None]).reshape(
                len(vectors), -1, vectors.shape[2]
            )
            vectors = np.hstack([vectors @ entries, entries])
        columns = np.zeros((len(vectors), view.dimension, 2, vectors.shape[1]))
        parts = vectors.reshape(*vectors.shape[:2], view.dimension, -1)
        columns[:, :, : parts.shape[3]] = parts.transpose(0, 2, 3, 1)
        return columns

    def _proposals(
        self, beams: Array, n_terms: int, share: float, heat: float
    ) -> tuple[Array, ...]:
        settings, rng, ledger = self.settings, self.control.rng, self.control.ledger
        count = int(
            share
            * beams.size
            * np.clip(settings.work / (n_terms * beams.size), *settings.proposals)
        )
        if ledger.lacks_time(4 * (seconds := count * n_terms * settings.seconds_a_term)):
            count = 1 + int(count * max(ledger.time_left() / (4 * seconds), settings.least_share))
        strides = np.minimum(rng.geometric(0.7, count), self.n_phases // 2)
        turns = np.exp(2j * np.pi / self.n_phases * strides * rng.choice([-1, 1], count))
        typical = heat * 2 * np.sin(np.pi / self.n_phases) / (beams.shape[1] * len(beams) ** 0.5)
        temperatures = typical * np.geomspace(*settings.temperatures, count)
        thresholds = np.exp(temperatures * rng.standard_exponential(count))
        return rng.integers(beams.size, size=count, dtype=np.int64), turns, thresholds

    def walk(self, view: Scaled, served: Array, beams: Array, share: float) -> Array:
        """Good beams on the grid near the given ones, with a share of the usual effort."""
        kernel = _kernels.grid
        table = self.table.for_kernel(view.frames)
        rows = self.table.rows_for(served)
        columns, flat = self._columns(view, table.vectors), self._rounded(view, beams)
        n_terms = len(rows) * view.n_streams * view.directions.shape[2] + 10

        def prepared(start: Array, share: float, heat: float) -> Any:
            room = np.empty((len(start) + 1, columns.shape[3])), np.empty((3, len(start)))
            given = start, np.empty_like(start), view.beam_kinds, columns, table.vectors.shape[1]
            return kernel.Walk._make([*given, *self._proposals(start, n_terms, share, heat), *room])

        kernel.quick_walk(table, rows, walk := prepared(flat, share, 1.0))
        work = len(walk.places) * n_terms * len(flat)
        cut = min(1.0, share * self.settings.exact_work / max(work, 1))
        seconds = cut * work * self.settings.seconds_a_term
        if (view.n_streams > 1 or self.is_signed) and not self.control.ledger.would_overrun(
            seconds
        ):
            room = np.empty((2 * len(rows), len(flat))), np.empty(2 * len(rows))
            program = kernel.Program(*room, _kernels.power_control.workspace(len(flat)))
            # A beam without power could never gain any.
            start = np.exp(1j * np.angle(walk.best)).reshape(view.beam_shape) * view.used_entries
            walk = prepared(start.reshape(flat.shape), cut * share, self.settings.exact_heat)
            kernel.exact_walk(table, rows, walk, program)
        best = (walk.best if view.is_complex else walk.best.real).reshape(view.beam_shape)
        return view.from_antennas(on_phase_grid(best, self.bits, view.used_entries))
