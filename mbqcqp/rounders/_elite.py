"""The best points of a search so far, and whether they are good enough to stop."""

from mbqcqp.control import OPTIMALITY_GAP
from mbqcqp.rounders._candidates import report_power
from mbqcqp.rounders._hints import Hints
from mbqcqp.rounders._plan import Plan
from mbqcqp.rounders._polisher import FINE, Point, Polisher
from mbqcqp.rounders._schedule import Scheduler

_SIZE = 4
# A rough polish this near the bound may well meet it when finished.
_NEAR_BOUND = 2e-3
# A search of more than so many microseconds is not worth a gain below this share for each
# such length, up to a limit.
_LONG_SEARCH, _TINY_GAIN, _SMALL_GAIN = 100_000, 3e-4, 3e-3


class Elite:
    def __init__(self, scheduler: Scheduler, hints: Hints, plan: Plan) -> None:
        self.scaled, self.control, self.hints = scheduler.scaled, scheduler.control, hints
        self.polisher = Polisher(self.scaled, scheduler, self.control)
        self.polisher.expect(hints)
        self.is_long = plan.length > _LONG_SEARCH
        # A relaxation solved coarsely cannot show a power any nearer than its own accuracy.
        self.close_enough = max(OPTIMALITY_GAP, min(hints.accuracy, _NEAR_BOUND / 2))
        self.close_enough += (
            min(_TINY_GAIN * plan.length / _LONG_SEARCH, _SMALL_GAIN) * self.is_long
        )
        self.points: list[Point] = []
        self.finished: Point | None = None

    def feasible(self) -> bool:
        return bool(self.points) and not self.points[0].excess

    def _within(self, share: float) -> bool:
        return self.feasible() and self.points[0].power <= self.hints.bound * (1 + share)

    def done(self) -> bool:
        return self._within(self.close_enough) or (bool(self.points) and self.control.out_of_time())

    def offer(self, point: Point | None) -> None:
        if point is None or any(point is other for other in self.points):
            return
        self.points[:] = sorted([point, *self.points], key=Point.rank)[:_SIZE]
        if self._within(_NEAR_BOUND) and not self.is_long:
            self.finish()
        if self.feasible():
            report_power(self.scaled, self.control, self.points[0].power)

    def finish(self) -> None:
        if self.points and self.points[0] is not self.finished and not self.done():
            effort = FINE._replace(tolerance=1e-5, max_steps=50) if self.is_long else FINE
            self.points[0] = self.finished = self.polisher.finish(self.points[0], effort)
