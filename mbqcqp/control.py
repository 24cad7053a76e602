"""What steers a running solve: its clock, its randomness and its reports."""

import enum
import logging
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mbqcqp._scaled import Scaled, scale
from mbqcqp._scaled.footprint import reserved_seconds
from mbqcqp._support import clock
from mbqcqp._support.validation import Array, as_generator, as_scalar
from mbqcqp.formulation import Formulation

_log = logging.getLogger("mbqcqp")

# A power within this share of the bound is optimal as far as the relaxation can resolve.
OPTIMALITY_GAP = 1e-6
# For the sake of an answer, work may go on past a time limit by this share or these seconds,
# and vital work for so many times as long.
_GRACE_SHARE, _GRACE, _VITAL = 0.08, 0.02, 1.9


class Status(enum.Enum):
    """Why a solve stopped. The certificate, not the status, says how good the result is.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0).status
    <Status.OPTIMAL: 'optimal'>
    """

    #: The value meets the bound, to 1e-6 or to the exact solver's ``gap``.
    OPTIMAL = "optimal"
    #: The search ran to its end.
    FINISHED = "finished"
    #: The time limit passed.
    TIME_LIMIT = "time_limit"
    #: The exact solver's tree reached its memory limit.
    MEMORY_LIMIT = "memory_limit"
    #: Ctrl-C stopped the solve.
    INTERRUPTED = "interrupted"
    #: The exact solver has settled the schedule, and the gap that is left is the relaxation's.
    RANK_GAP = "rank_gap"
    #: The exact solver's tree for the rates has closed, but on a problem that allows more.
    RELAXATION_GAP = "relaxation_gap"
    #: The exact solver has no tree for this model and objective, so the result is the default's.
    NO_TREE = "no_tree"

    @property
    def message(self) -> str:
        """The reason in words, with what to try next."""
        return {
            "optimal": "the value meets the bound",
            "finished": "the search finished; much of the gap usually lies in the bound",
            "rank_gap": "only the rank gap is left, which branching on the schedule cannot close",
            "relaxation_gap": "the tree is about a looser problem, so more time would not help",
            "no_tree": "the exact solver has no tree for this, so the result is the default's",
            "time_limit": "the time limit passed; a longer one may narrow the gap",
            "memory_limit": "the memory limit was reached; a higher one may narrow the gap",
            "interrupted": "interrupted; this is the best result so far",
        }[self.value]


@attrs.frozen(kw_only=True)
class Progress:
    """The state of a solve, as a callback receives it and ``Result.history`` keeps it.

    Attributes
    ----------
    stage : str
        The stage that reports, such as ``"relaxation"`` or ``"rounding"``.
    elapsed : float
        Seconds since the solve began.
    lower_bound : float
        The best proved bound so far; 0 before there is one.
    power : float
        The least power that a stage has reported so far; infinite before there is one.
    value : float
        The best value so far, for any objective. One that is maximised starts at minus infinity,
        and reports neither ``power`` nor ``lower_bound``.
    bound : float
        The best proved bound on ``value``. For one that is maximised it starts at infinity.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> seen = []
    >>> _ = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0, callback=seen.append)
    >>> seen[-1].stage, round(seen[-1].power, 6)
    ('rounding', 0.5)
    """

    stage: str
    elapsed: float
    lower_bound: float
    power: float
    value: float = attrs.Factory(lambda self: self.power, takes_self=True)
    bound: float = attrs.Factory(lambda self: self.lower_bound, takes_self=True)

    @classmethod
    def rising(cls, stage: str, elapsed: float, value: float, bound: float) -> "Progress":
        """The state under an objective that is maximised.

        :meta private:
        """
        return cls(
            stage=stage, elapsed=elapsed, lower_bound=0.0, power=math.inf, value=value, bound=bound
        )


class Ledger:
    """What the built-in solvers and stages keep track of during one solve."""

    def __init__(self, time_limit: float | None) -> None:
        self.time_limit = math.inf if time_limit is None else time_limit
        self.started, self.reserved = clock.now(), 0.0
        self.stage, self.share = "relaxation", 1.0
        self.lower_bound, self.power = 0.0, math.inf
        # The best value and upper bound, once an objective that is maximised has reported.
        self.rising: tuple[float, float] | None = None
        self.outer: Ledger | None = None  # that of the run that this solve is a part of
        self._hurried = False
        self.lacks_schedule = False  # whether the search found none that meets the rules
        self.history: list[Progress] = []
        # A rounder leaves here how to get its best candidate so far, for Ctrl-C.
        self.salvage: Callable[[], Any] = lambda: None
        # A search leaves here how to get its best result so far, or None.
        self.on_interrupt: Callable[[], Any] = lambda: None
        self._scaled: Scaled | None = None

    @property
    def hurried(self) -> bool:
        """Whether work was cut to keep the limit, here or in any part."""
        return self._hurried

    @hurried.setter
    def hurried(self, value: bool) -> None:
        self._hurried = value
        if value and self.outer is not None:
            self.outer.hurried = True

    @property
    def status(self) -> Status:
        """Why a search that was not interrupted has stopped short of its bound."""
        return Status.TIME_LIMIT if self._hurried else Status.FINISHED

    def begin(self, stage: str, *, share: float = 1.0, lower_bound: float = 0.0) -> None:
        """Enter a stage that must end once this share of the time limit has passed."""
        self.stage, self.share = stage, share
        self.lower_bound = max(self.lower_bound, lower_bound)

    def reserve_for(self, formulation: Formulation) -> None:
        """Keep time for the final checks, or raise ValueError if the problem cannot fit at all."""
        self.reserved = reserved_seconds(formulation, self.time_limit)

    def time_left(self) -> float:
        allowed = self.share * (self.time_limit - self.reserved)
        return max(0.0, allowed - (clock.now() - self.started))

    def lacks_time(self, seconds: float) -> bool:
        """Whether work of this length must be left out."""
        if lacking := self.time_left() <= seconds:
            self.hurried = True
        return lacking

    def would_overrun(self, seconds: float = 0.0, *, is_vital: bool = False) -> bool:
        """Whether even work that a decent answer depends on must be left out.

        Work is vital if there may be no answer at all without it.
        """
        grace = max(_GRACE_SHARE * self.time_limit, _GRACE) * (_VITAL if is_vital else 1)
        allowed = self.time_limit - self.reserved + grace
        if late := clock.now() - self.started + seconds > allowed:
            self.hurried = True
        return late

    def scaled(self, formulation: Formulation) -> Scaled:
        """The scaled form, which the relaxation and the rounder then share."""
        if self._scaled is None or self._scaled.formulation is not formulation:
            self._scaled = scale(formulation)
        return self._scaled


@attrs.define(kw_only=True, eq=False, repr=False)
class Control:
    """What a solver hands to its stages.

    Attributes
    ----------
    warm_start : array or None
        The beams of an earlier result.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> mb.Control().out_of_time()
    False
    """

    _rng: np.random.Generator | int | None = None
    warm_start: Array | None = None
    _time_limit: float | None = None
    _callback: Callable[[Progress], object] | None = None
    #: :meta private:
    ledger: Ledger = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.ledger = Ledger(as_scalar(self._time_limit))

    @property
    def rng(self) -> np.random.Generator:
        """The only source of randomness that a stage may use."""
        self._rng = as_generator(self._rng)  # Seeding is slow, so it is put off until now.
        return self._rng

    @rng.setter
    def rng(self, generator: np.random.Generator) -> None:
        self._rng = generator

    def elapsed(self) -> float:
        """Seconds since the solve began, without any time spent on compiling."""
        return clock.now() - self.ledger.started

    def time_left(self) -> float:
        """Seconds that this stage may still take; infinite without a time limit."""
        return self.ledger.time_left()

    def out_of_time(self) -> bool:
        """Whether the stage should return the best that it has."""
        return self.ledger.lacks_time(0.0)

    def for_part(self, share: float) -> "Control":
        """A control for work on another problem, with a share of the time left and no reports.

        :meta private:
        """
        limit = None if self.time_left() == math.inf else max(share * self.time_left(), 1e-9)
        part = Control(rng=self.rng, warm_start=self.warm_start, time_limit=limit)
        part.ledger.outer = self.ledger
        return part

    def for_moment(self) -> "Control":
        """A control whose time is up, for the least work that makes a result after Ctrl-C.

        :meta private:
        """
        moment = Control(rng=self.rng, time_limit=1e-9)
        moment.ledger.started, moment.ledger.history = self.ledger.started, self.ledger.history
        return moment

    def report(self, *, power: float = math.inf) -> None:
        """Tell the callback and the log that the stage is alive, and of any feasible power."""
        ledger = self.ledger
        ledger.power = min(ledger.power, power)
        if ledger.rising is None:
            progress = Progress(
                stage=ledger.stage,
                elapsed=self.elapsed(),
                lower_bound=ledger.lower_bound,
                power=ledger.power,
            )
        else:
            progress = Progress.rising(ledger.stage, self.elapsed(), *ledger.rising)
        last = ledger.history[-1] if ledger.history else None
        news = last is None or (last.bound, last.value) != (progress.bound, progress.value)
        if news:
            ledger.history.append(progress)
        _log.log(
            logging.INFO if news else logging.DEBUG,
            "%s at %.3f s: bound %.7g, %s %.7g",
            *(ledger.stage, progress.elapsed, progress.bound),
            *("power" if ledger.rising is None else "value", progress.value),
        )
        if self._callback is not None:
            self._callback(progress)

    def report_value(self, value: float = -math.inf, upper_bound: float = math.inf) -> None:
        """The same for an objective that is maximised. From then on, powers are not passed on.

        :meta private:
        """
        best, least = self.ledger.rising or (-math.inf, math.inf)
        self.ledger.rising = max(best, value), min(least, upper_bound)
        self.report()
