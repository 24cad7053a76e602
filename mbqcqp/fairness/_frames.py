"""Max-min fairness for frames, as one search over schedules.

The solve of a frame finds its own margin, so any schedule has beams from the start. The search aims
a little above the best margin so far, and lowers the slots' shortfalls. Where the budget binds, it
charges for their power at the budget's price. Between its rounds the slots are brought to one
margin, which gives the next aim.
"""

import itertools
import math

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.validation import Array
from mbqcqp.fairness._bracket import TargetsBracket
from mbqcqp.fairness._secant import seek_margin
from mbqcqp.rounders._candidates import unscaled_beams
from mbqcqp.rounders._efforts import SearchSettings
from mbqcqp.rounders._frames.judge import FrameJudge, Frames
from mbqcqp.rounders._frames.solver import Aim
from mbqcqp.rounders._scheduling.proposals import Proposer, has_conflicts
from mbqcqp.rounders._scheduling.scheduler import Scheduler
from mbqcqp.rounders._search.starting import leading_beams
from mbqcqp.rounders._sets.local_search import LocalSearch

# The search aims this share above the best amplitude, which is 0.35 dB. A higher aim minds the
# worst slot less, and a lower one is soon met.
_AMBITION = 0.04
_N_PROPOSALS, _N_ROUNDS = 3, 6
# While searching, slots are solved to this share of their shortfalls' cost.
_SEARCH_TOLERANCE = 1e-2
# The margin is sought to within these shares between rounds and at the end.
_ROUGH, _FINE, _MAX_ATTEMPTS = 1e-2, 1e-4, 25
# An attempt raises the margin by at most this factor, since limits may bind long before the budget.
_LONGEST_RISE = 10.0
# At this price for a slot's power, beams that aim far too high keep about that power.
_FIRST_PRICE = 0.1


class FrameSearch:
    def __init__(self, bracket: TargetsBracket, scaled: Scaled) -> None:
        self.bracket, self.scaled, self.control = bracket, scaled, bracket.control
        self.judge = FrameJudge(Scheduler(scaled, self.control), _SEARCH_TOLERANCE)
        self.budget = bracket.budget / scaled.unit
        #: Whether the last balance met the budget, and did not end at the limits alone.
        self.budget_binds = False

    def _offer(self, point: Frames) -> float:
        """Offer the beams, and return the margin that they reach once they just fit."""
        scaled, beams, solvers = self.scaled, point.beams, self.judge.solvers
        assignment = point.choices[scaled.decisions.of_users]
        self.bracket.offer_beams(unscaled_beams(scaled, beams, point.choices), assignment)
        usage = max(solver.usage(own) for solver, own in zip(solvers, beams))
        signals, needed = scaled.powers(beams / math.sqrt(max(usage, point.radiated / self.budget)))
        return float((signals / needed)[scaled.decisions.by_demand(point.choices)].min())

    def _balanced(self, point: Frames, tolerance: float) -> tuple[Frames, float]:
        """The point with all its slots at the largest common margin, and that margin."""
        best, self.budget_binds = (point, self._offer(point)), False
        # At this price the users miss a margin that they can reach by about the tolerance.
        price = tolerance / 4 * self.scaled.n_slots / min(point.radiated, self.budget)

        def attempt(margin: float) -> float | None:
            nonlocal point, best
            point = self.judge.solve_all(point, Aim(margin, price), tolerance)
            if point.power == math.inf:
                point = best[0]
                return 0.0
            reached, headroom = self._offer(point), self.budget / point.radiated
            best = max(best, (point, reached), key=lambda pair: pair[1])
            self.budget_binds |= headroom < 1
            if headroom >= 1 and point.roots.min() < 1 - _AMBITION / 4:
                return None  # A slot has reached all that it can, and the budget allows that.
            return min(headroom, _LONGEST_RISE)

        first = min(max(best[1], 1e-30) / (1 - _AMBITION) ** 2, self.bracket.upper_bound)
        seek_margin(attempt, first, self.bracket, tolerance, _MAX_ATTEMPTS)
        return best

    def _aimed_higher(self, point: Frames) -> Frames:
        """Balance the point, and solve it for the next round's aim."""
        point, margin = self._balanced(point, _ROUGH)
        aim, shortfall = self.judge.aim, max(1 - point.roots.mean(), 1e-9)
        # Where the budget binds, shortfalls grow with the price, and at this one they use it up.
        price = aim.price * (_AMBITION / shortfall if self.budget_binds else _ROUGH)
        return self.judge.solve_all(point, Aim(max(margin, 1e-30) / (1 - _AMBITION) ** 2, price))

    def _point_of(self, beams: Array, schedule: Array) -> Frames:
        """Beams in the problem's own units, with guesses of their multipliers."""
        point = self.judge.start(schedule, self.budget)
        reduced = self.scaled.reduce(beams[..., None])[..., 0]
        reduced = reduced * self.scaled.beams_in_use(schedule)[..., None]
        frames = (frame._replace(beams=own) for frame, own in zip(point.frames, reduced))
        return point._replace(frames=tuple(frames)) if reduced.any() else point

    def _first_point(self, schedule: Array) -> Frames:
        judge, warm = self.judge, self.control.warm_start
        points = [judge.start(schedule, self.budget)]
        if warm is not None:
            own = judge.scheduler.for_beams(self.scaled.reduce(warm[..., None])[..., 0])
            points += [] if own is None else [self._point_of(warm, own)]
        return self._warmed(max(points, key=self._offer))

    def _warmed(self, point: Frames) -> Frames:
        """One solve that takes rough beams near their margin, at about their present power."""
        margin = min(max(self._offer(point), 1e-30) * _LONGEST_RISE, self.bracket.upper_bound)
        price = _FIRST_PRICE * self.scaled.n_slots / min(point.radiated, self.budget)
        solved = self.judge.solve_all(point, Aim(margin, price))
        return solved if 0 < solved.radiated < math.inf else point

    def balance(self, beams: Array, schedule: Array) -> None:
        """Take beams in the problem's own units to the largest margin nearby."""
        self._balanced(self._point_of(beams, schedule), _FINE)

    def start_from(self, factors: Array) -> None:
        """A first answer from a relaxation that has seen all the interference."""
        leading = leading_beams(factors, 0.0)
        assert leading is not None
        self._offer(self._warmed(self._point_of(leading, self.scaled.decisions.forced)))

    def run(self, settings: SearchSettings) -> bool:
        """Offer the best beams to the bracket. It tells whether no other search could gain."""
        judge, control, decisions = self.judge, self.control, self.scaled.decisions
        start = judge.scheduler.near(np.zeros(decisions.reachable.shape), settings.attempts)
        if start is None:
            return True
        if not has_conflicts(self.scaled):
            self._balanced(self._first_point(start), _FINE)
            is_all = self.scaled.n_slots > 1 and not decisions.has_choice
            return is_all and judge.has_narrow_groups(start)
        proposals = Proposer(judge.scheduler).proposals(start, _N_PROPOSALS)
        point = self._aimed_higher(self._first_point(next(proposals)))
        # In the start whole groups take turns, which is best where power is plentiful.
        point = judge.best_of(point, itertools.chain(proposals, [start]))
        n_trials = settings.moves * judge.n_trials(start) / _N_ROUNDS
        for _ in range(_N_ROUNDS):
            if not (control.out_of_time() or self.bracket.is_within(_FINE)):
                point = LocalSearch(judge).run(
                    self._aimed_higher(point), n_trials, is_thorough=True
                )
        self._balanced(point, _FINE)
        return judge.is_conclusive(point.choices)
