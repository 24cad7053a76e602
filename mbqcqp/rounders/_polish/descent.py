"""Drive the descent of `_kernels.polish.descent`, within the time that is left."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mbqcqp import _kernels
from mbqcqp._scaled import Scaled
from mbqcqp._scaled.peak import epigraph, lifted
from mbqcqp._support.memory import fits
from mbqcqp._support.validation import Array
from mbqcqp.control import Control
from mbqcqp.rounders._polish.phases import PhaseForm
from mbqcqp.rounders._polish.point import Effort
from mbqcqp.rounders._polish.table import Table

# Floating-point operations between looks at the clock.
_WORK_A_CALL = 3e7
# One core does about this many floating-point operations in a second.
_SPEED = 2e10
# About how many steps it takes to settle onto elastic rows.
_SETTLING_STEPS = 6
# No more demands bind than the beams have real entries. Among many more, the descent watches only
# those nearest to binding: this multiple of the entries, and at least so many.
_WATCHED, _LEAST_WATCHED = 4, 200
# No entries of a free beam share an amplitude.
_FREE = np.zeros(0, np.int64)


class PhaseDescents(NamedTuple):
    form: PhaseForm
    free: "Descent"  # which lets the amplitudes differ
    on_circles: "Descent"


class Descent:
    """Sequential quadratic programming on the beams of some tied slots.

    With ``on_circles`` a beam's entries keep one amplitude, which needs the form of `phases`.
    """

    def __init__(self, scaled: Scaled, control: Control, *, on_circles: bool = False) -> None:
        self.scaled, self.control, self.on_circles = scaled, control, on_circles
        self._phases: PhaseDescents | None = None

    @functools.cached_property
    def table(self) -> Table:
        return Table(epigraph(self.scaled))

    def for_phases(self, view: Scaled) -> "PhaseDescents":
        """The descents for phase-only beams in a view. They are kept until the view changes."""
        if self._phases is None or self._phases.form.given is not view:
            form, control = PhaseForm(view), self.control
            on_circles = Descent(form.scaled, control, on_circles=True)
            self._phases = PhaseDescents(form, Descent(form.scaled, control), on_circles)
        return self._phases

    def run(
        self, view: Scaled, served: Array, beams: Array, forces: Array, effort: Effort
    ) -> float:
        """Improve beams in the coordinates of a view, and the forces, in place.

        It returns the excess, or NaN if it gave up for lack of time or memory.
        """
        count = max(_WATCHED * beams.size * (1 + view.is_complex), _LEAST_WATCHED)
        if served.size <= 2 * count or np.count_nonzero(served) <= 2 * count:
            return self._run(view, served, beams, forces, effort)
        watched, excess = np.zeros(served.shape, dtype=bool), None
        while True:
            signals, needed = view.powers(beams)
            gains = np.divide(signals, needed, out=np.full(served.shape, np.inf), where=served)
            if excess is not None and (excess or gains[~watched].min(initial=1) >= 1):
                return excess
            if excess is not None and self.control.out_of_time():
                return math.nan
            watched.ravel()[np.argpartition(gains.ravel(), count)[:count]] = True
            excess = self._run(view, watched, beams, forces, effort)

    def _must_give_up(self, seconds: float = 0.0) -> bool:
        """Power control then takes over, which caps or interference may defeat."""
        scaled, ledger = self.scaled, self.control.ledger
        may_fail = scaled.n_streams > 1 or bool(scaled.caps.must_hold.any())
        return ledger.would_overrun(seconds, is_vital=may_fail and ledger.power == math.inf)

    def _must_hurry(self) -> bool:
        """Phase-only groups have no cheaper first answer than a whole descent."""
        scaled, control = self.scaled, self.control
        is_first = scaled.formulation.phase_only and control.ledger.power == math.inf
        return control.out_of_time() and not (
            is_first and scaled.n_streams > 1 and not self._must_give_up()
        )

    def _run(
        self, view: Scaled, served: Array, beams: Array, forces: Array, effort: Effort
    ) -> float:
        kernel = _kernels.descent
        wide = lifted(view, beams)
        rows = self.table.rows_for(served)
        flat = wide.reshape(len(view.beam_kinds), -1).view(float)
        shared = view.frames.sizes[view.beam_kinds] if self.on_circles else _FREE
        n_parts, n_loaded = 1 + view.is_complex, self.table.n_loaded
        length = kernel.step_length(flat.shape[1], shared, n_parts)
        size, rank = len(flat) * length, view.directions.shape[2]
        per_pivot, n_elastic = len(rows) * size, self.table.n_elastic(rows)
        is_elastic = n_elastic > 0
        per_metric = min(length, 2 * n_loaded) ** 2
        per_step = per_pivot * (min(len(rows), size) + 8 * rank) + is_elastic * size * per_metric
        sizes = 1 + int(_WORK_A_CALL / (per_step + 1)), 1 + int(_WORK_A_CALL / (4 * per_pivot + 1))
        # With demands alone one step ends a hurried descent, and otherwise it takes several.
        is_long = per_step * (_SETTLING_STEPS if is_elastic else 1) > _WORK_A_CALL
        if is_long and (
            not fits(32 * per_pivot) or (is_elastic and self._must_give_up(per_step / _SPEED))
        ):
            return math.nan
        table = self.table.for_kernel(
            (self.table.scaled if view is self.scaled else epigraph(view)).frames
        )
        work, inner = kernel.workspace(
            table, len(rows), n_elastic, len(flat), n_loaded, shared, n_parts
        )
        limit = 1 if self._must_hurry() else effort.max_steps
        given = table, rows, view.beam_kinds, flat, forces, work, inner, effort.tolerance
        start = beams.copy() if is_long else beams
        while not kernel.advance(*given, limit, *sizes):
            if is_long and self._must_give_up():
                if is_elastic:
                    beams[:] = start  # The way onto the rows leads through far worse beams.
                    return math.nan
                limit = 0
            elif self._must_hurry():
                limit = min(limit, 1)
        if wide is not beams:
            beams[:] = wide[..., :-1]
        return work.state[kernel.EXCESS]
