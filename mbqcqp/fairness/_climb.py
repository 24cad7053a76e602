"""Max-min with the built-in stages: one relaxation and one search, on the peak form.

Interference and floors make the problem differ from margin to margin. The relaxation and then the
polish are repeated for those, on a secant's way to the margin that just uses the budget.
"""

import numpy as np

from mbqcqp._support.linalg import abs2
from mbqcqp.certificate._multipliers import Multipliers, multipliers_of
from mbqcqp.control import Control
from mbqcqp.fairness._bracket import Bracket, Secant
from mbqcqp.fairness.result import at_margin
from mbqcqp.formulation._peak import with_peak
from mbqcqp.formulation._scaled import Scaled, scale
from mbqcqp.relaxations import StructuredRelaxation
from mbqcqp.relaxations._methods import solve_scaled
from mbqcqp.relaxations._pace import Pace
from mbqcqp.relaxations.solution import ScaledSolution
from mbqcqp.rounders._candidates import unscaled_beams
from mbqcqp.rounders._hints import Hints
from mbqcqp.rounders._plan import LEVELS, plan
from mbqcqp.rounders._polisher import FINE, Point, Polisher
from mbqcqp.rounders._schedule import Scheduler
from mbqcqp.rounders._search import Search
from mbqcqp.rounders.gaussian import round_fractions

# The secants end when they have the margin within this share, or after so many tries.
_TOLERANCE, _MAX_TRIES = 2e-4, 25
# With no time left and no answer yet, they aim this far on the safe side.
_LATE_AIM = 0.25
# The share of the relaxation's time that the first of several margins may take.
_FIRST_TRY = 0.4
# Interference may leave the first bound far above anything that can be reached.
_HIGHEST_FIRST_SINR = 1e5
_CLIMBING = FINE._replace(tolerance=1e-6, max_steps=60)


class Climb:
    def __init__(self, bracket: Bracket, control: Control) -> None:
        self.bracket, self.control, formulation = bracket, control, bracket.formulation
        self.is_homogeneous = formulation.n_streams == 1 and not formulation.caps.is_signed
        self.has_peak = bool(formulation.caps.upper().any())
        self.relaxed: tuple[float, Scaled, ScaledSolution] | None = None

    def _scaled(self, margin: float) -> Scaled:
        scaled = scale(at_margin(self.bracket.formulation, margin))
        return with_peak(scaled, self.bracket.budget) if self.has_peak else scaled

    def bound(self, relaxation: StructuredRelaxation) -> None:
        bracket, pace = self.bracket, Pace(self.control, relaxation.max_iterations)
        secant, margin = Secant(0.0, bracket.upper_bound), bracket.upper_bound
        if (weights := bracket.formulation.interference) is not None:
            margin = min(margin, _HIGHEST_FIRST_SINR / weights.max())
        ledger, converged = self.control.ledger, False
        for attempt in range(_MAX_TRIES):
            scaled, share = self._scaled(margin), ledger.share
            if not (attempt or self.is_homogeneous) and ledger.time_limit < np.inf:
                # The first margin may be far too high, and a proof holds only from its own on.
                ledger.share -= (1 - _FIRST_TRY) * ledger.time_left() / ledger.time_limit
            found = solve_scaled(scaled, relaxation.tolerance, pace)
            ledger.share = share
            y, z, on_rules, phases = multipliers_of(found.unscaled(scaled))
            # The budget's multiplier weighs the cost, beside the weight of 1 that it has anyway.
            weight, z = (1 + z[-1], z[:-1]) if self.has_peak else (1.0, z)
            multipliers = Multipliers(*(part / weight for part in (y, z, on_rules, phases)))
            room = bracket.offer_proof(margin, multipliers) / margin
            if self.relaxed is None or found.converged or (ledger.hurried and not converged):
                self.relaxed, converged = (margin, scaled, found), found.converged
            if self.is_homogeneous or self.control.out_of_time():
                return
            room = room if found.converged or room < 1 else 0.0  # too high for double precision
            secant.high = min(secant.high, bracket.upper_bound)
            if bracket.formulation.decisions.forced.any() or bracket.formulation.caps.is_signed:
                margin = secant.next_after(margin, max(room, 0.0), _TOLERANCE / 4)
            elif (
                0 < room < 1 - _TOLERANCE / 2 or room > 1 + _TOLERANCE
            ):  # the relaxation holds no interference
                margin *= room
            else:
                return
            if secant.is_within(_TOLERANCE):
                return

    def search(self, effort: str) -> None:
        assert self.relaxed is not None
        bracket, (margin, scaled, found) = self.bracket, self.relaxed
        n_copies = scaled.n_slots // len(found.factors)
        hints = Hints(
            found.factors,
            found.fractions.repeat(n_copies, axis=1),
            found.prices.repeat(n_copies, axis=1),
            found.cap_multipliers,
            n_copies * float(abs2(found.factors).sum()) * found.converged,
            _TOLERANCE,
        )
        # Near the bound the rank gap may leave no feasible start, so a second search follows.
        for _ in range(1 if self.is_homogeneous else 2):
            scheduler = Scheduler(scaled, self.control)
            schedule = round_fractions(scheduler, hints.fractions, LEVELS[effort].attempts)
            if schedule is None:
                return
            search = Search(scheduler, hints, plan(scaled, effort))
            search.run(schedule)
            rooms = [self._offer(scaled, point) for point in search.elite.points]
            if rooms and not self.is_homogeneous:
                self._follow(scaled, search.elite.points[0], margin, rooms[0])
            if bracket.is_within(5 * _TOLERANCE) or self.control.out_of_time():
                return
            margin = bracket.margin or margin / 2
            scaled, hints = self._scaled(margin), hints._replace(bound=0.0)

    def _offer(self, scaled: Scaled, point: Point) -> float:
        beams = unscaled_beams(scaled, point.beams, point.schedule)
        room = self.bracket.offer_beams(beams, point.schedule[scaled.decisions.of_users])
        return 0.0 if point.excess else room

    def _follow(self, scaled: Scaled, point: Point, margin: float, room: float) -> None:
        """Polish one point from margin to margin."""
        bracket, secant = self.bracket, Secant(0.0, self.bracket.upper_bound)
        for _ in range(_MAX_TRIES):
            is_late = self.control.out_of_time()
            margin = secant.next_after(margin, room, _LATE_AIM if is_late else _TOLERANCE / 4)
            if secant.is_within(_TOLERANCE) or bracket.is_within(_TOLERANCE):
                return
            if is_late and (bracket.margin or not room):
                return
            following = self._scaled(margin)
            polisher = Polisher(following, Scheduler(following, self.control), self.control)
            if not point.excess:
                polisher.first_forces = point.forces
            beams = point.beams * np.sqrt(scaled.unit / following.unit)
            moved = polisher.settle(polisher.descend(beams, point.schedule, _CLIMBING), _CLIMBING)
            room = self._offer(following, moved)
            if point.excess or not moved.excess:
                scaled, point = following, moved
