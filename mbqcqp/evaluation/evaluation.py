"""How given beams do on a problem."""

import functools
import math
from collections.abc import Iterator

import attrs
from numpy.typing import ArrayLike

from mbqcqp._support.slips import pointing_out_slips
from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Array, frozen_copy
from mbqcqp.control import OPTIMALITY_GAP, Status
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.evaluation._inputs import as_beams, as_tolerance
from mbqcqp.evaluation._rescaling import rescale
from mbqcqp.evaluation._schedule import best_schedule
from mbqcqp.evaluation._violations import find_violations
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._assignment import as_assignment
from mbqcqp.formulation._rates import count_groups
from mbqcqp.objectives import LeastPower, Objective
from mbqcqp.objectives.least_power import certificate_for
from mbqcqp.objectives.objective import as_objective
from mbqcqp.problems._outline import outline
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.rates._least_power import suited_to
from mbqcqp.relaxations import RelaxedSolution, StructuredRelaxation
from mbqcqp.relaxations.relaxation import raise_if_too_few_antennas
from mbqcqp.result import Result
from mbqcqp.result._readings import Readings, user_numbers
from mbqcqp.result._summary import (
    Row,
    gap_in_percent,
    gap_text,
    in_objective_units,
    list_rates,
    power_rows,
    problem_rows,
    schedule_rows,
)
from mbqcqp.result.outcome import Outcome, Reported
from mbqcqp.rounders import AnnealingRounder, Candidate
from mbqcqp.solver import Solver

# Beams that were computed in single precision miss their targets by up to about a tenth of this.
TOLERANCE = 1e-4
# Beams whose rates a slip would raise by this factor were most likely meant that way.
_TELLING_GAIN = 2.0


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class Evaluation(Reported):
    """What :func:`evaluate` finds about some beams. Print it for a summary.

    The bound and the rescaled beams are computed when they are first asked for, so the other
    figures take no solve.

    Attributes
    ----------
    beamformers : array of shape (Q, N), or (Q, G, N) with groups
        The beams, in the shape of a result's.
    assignment : array of shape (M, Q), bool
        The schedule that they were judged on.
    formulation : Formulation
        What they were held against.
    tolerance : float
        The share by which a target or a limit may be missed.
    objective : Objective
        What they were judged by.
    skipped_users : array of int
        As in :class:`Result`.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> report = mb.evaluate(mb.MultiSlotProblem([[1.0, 0], [0, 2.0]]), [1.0, 1.0])
    >>> report
    Evaluation(2 users, 2 antennas, 1 slot, real, feasible, power=2)
    >>> round(report.lower_bound, 5), round(report.ratio, 5)
    (1.25, 1.6)
    """

    beamformers: Array = attrs.field(converter=frozen_copy)
    assignment: Array = attrs.field(converter=frozen_copy)
    formulation: Formulation
    tolerance: float = TOLERANCE
    skipped_users: Array = attrs.field(default=(), converter=user_numbers)
    objective: Objective = LeastPower()
    _is_schedule_fixed: bool = True

    @functools.cached_property
    def violations(self) -> tuple[str, ...]:
        """What is missed and by how much, with one clause for each kind of requirement."""
        return find_violations(self._readings, self.objective, self.tolerance)

    @property
    def feasible(self) -> bool:
        """Whether every limit, rule, budget and target that the objective keeps holds, nearly."""
        return not self.violations

    @functools.cached_property
    def value(self) -> float:
        """What the objective makes of the beams, whether or not they are feasible."""
        return self.objective.value(self.formulation, self.beamformers, self.assignment)

    @property
    def rates(self) -> Array:
        """Each group's rate in bit/s/Hz, shape (G,), as :class:`RateUtility` defines it."""
        objective = suited_to(self.formulation, self.objective)
        return objective._rates(self.formulation, self._readings.beams, self.assignment)

    @property
    def lower_bound(self) -> float:
        """A proved bound on the power that meets the targets. It is infinite if none does."""
        if self.formulation.decoding is not None:
            bound = _bound_of(self.formulation, LeastPower())
        elif isinstance(self._relaxed, InfeasibleError):
            return math.inf
        else:
            bound = certificate_for(self.formulation, self._relaxed, math.inf, 0).lower_bound
        # Beams that use the tolerance may cost a hair less than the bound.
        return min(
            bound, self.power if self.feasible and self.objective._keeps_targets else math.inf
        )

    @functools.cached_property
    def bound(self) -> float:
        """The proved limit on ``value``, which takes a quick solve for a maximised objective."""
        if isinstance(self.objective, LeastPower):
            return self.lower_bound
        bound = _bound_of(self.formulation, self.objective)
        return max(bound, self.value) if self.feasible else bound

    @property
    def upper_bound(self) -> float:
        """``bound`` for an objective that is maximised, and NaN for the least power."""
        return math.nan if isinstance(self.objective, LeastPower) else self.bound

    @property
    def ratio(self) -> float:
        """How many times as good the optimum may be, or NaN if the beams are not feasible."""
        if not self.feasible:
            return math.nan
        if not isinstance(self.objective, LeastPower):
            return self.objective._ratio(self.value, self.bound, count_groups(self.formulation))
        if self.bound == 0:
            return math.inf if self.power else 1.0
        return self.power / self.bound if self.bound < math.inf else math.nan

    @functools.cached_property
    def rescaled(self) -> Result | None:
        """The same directions at their least feasible powers, or None if no powers will do.

        Each beam gets a factor of its own. It is a result like any other, so it meets every
        requirement to 1e-9, whatever the tolerance. A schedule that was given stays. Otherwise it
        is the best of a few that suit the directions. It is always for the least power, and None
        under rate splitting and for users with several streams.
        """
        found = self._rescaled_beams
        if found is None or isinstance(relaxed := self._relaxed, InfeasibleError):
            return None
        power = self.formulation.cost(found.beamformers)
        is_optimal = power <= relaxed.lower_bound * (1 + OPTIMALITY_GAP)
        return Result(
            beamformers=found.beamformers,
            assignment=found.assignment,
            certificate=certificate_for(self.formulation, relaxed, power, 0),
            formulation=self.formulation,
            status=Status.OPTIMAL if is_optimal else Status.FINISHED,
            skipped_users=self.skipped_users,
        )

    @functools.cached_property
    def _readings(self) -> Readings:
        return Readings(self.formulation, self.beamformers, self.assignment, self.skipped_users)

    @functools.cached_property
    def _relaxed(self) -> RelaxedSolution | InfeasibleError:
        try:
            relaxed = StructuredRelaxation().solve(self.formulation)
            raise_if_too_few_antennas(self.formulation)
        except InfeasibleError as error:
            return error.with_traceback(None)
        return relaxed

    @functools.cached_property
    def _rescaled_beams(self) -> Candidate | None:
        if self.formulation.decoding is not None:  # Rates are not linear in the powers.
            return None
        with one_blas_thread():
            return rescale(
                self.formulation,
                self._readings.beams,
                self.assignment,
                is_fixed=self._is_schedule_fixed,
                tolerance=self.tolerance,
            )

    def __repr__(self) -> str:
        verdict = "feasible" if self.feasible else "not feasible"
        return f"Evaluation({outline(self.formulation)}, {verdict}, power={self.power:.6g})"

    def _rows(self) -> list[Row]:
        readings, verdict = self._readings, "yes" if self.feasible else "no"
        has_targets = self.objective._keeps_targets
        return [
            *problem_rows(readings, has_targets=has_targets),
            ("Feasible", f"{verdict}, at a tolerance of {self.tolerance:g}"),
            *(("" if line else "Violated", text) for line, text in enumerate(self.violations)),
            *(("Hint", hint) for hint in _hints(self)),
            *power_rows(readings),
            *(self._bound_rows() if isinstance(self.objective, LeastPower) else self._value_rows()),
            *schedule_rows(readings, has_targets=has_targets),
        ]

    def _value_rows(self) -> Iterator[Row]:
        objective = self.objective
        yield "Objective", f"{objective._name}, {objective._in_words(self.value)}"
        yield "Rates", list_rates(self.rates)
        if math.isfinite(self.bound):
            yield "Upper bound", f"{objective._in_words(self.bound)}, proved"
            if self.feasible:
                yield "Gap", gap_in_percent(self.ratio)

    def _bound_rows(self) -> Iterator[Row]:
        if self.formulation.decoding is None and isinstance(self._relaxed, InfeasibleError):
            yield "Lower bound", f"infinite, proved. {self._relaxed}"
            return
        yield "Lower bound", f"{in_objective_units(self.bound, self._readings)}, proved"
        if self.feasible:
            yield "Gap", gap_text(self.ratio)
        if self.formulation.decoding is not None:
            return
        if self.rescaled is None:
            yield "Rescaled", "no powers were found at which these directions are feasible"
        else:
            power = in_objective_units(self.rescaled.power, self._readings)
            yield "Rescaled", f"feasible at {power}, with a gap of {gap_text(self.rescaled.ratio)}"


def _bound_of(formulation: Formulation, objective: Objective) -> float:
    """The bound of a quick solve. It is the best or the worst of all values if that finds none."""
    sign = -1 if isinstance(objective, LeastPower) else 1
    if type(objective)._search is Objective._search:
        return math.inf
    try:
        solver = Solver(rounder=AnnealingRounder(effort="low"))
        return solver.solve(formulation, objective=objective, seed=0).bound
    except InfeasibleError:
        return -sign * math.inf
    except NoSolutionFoundError:
        return max(sign * math.inf, 0.0)


def _hints(report: Evaluation) -> Iterator[str]:
    """The two slips that no shape can show: the wrong convention, and a transposed square."""
    if report.feasible and report.objective._keeps_targets:
        return
    beams, slips = report._readings.beams, {}
    if report.formulation.is_complex:
        slips["conjugated", "Check the convention: users receive h^H w, or H w."] = beams.conj()
    if report.beamformers.shape[-1] == report.beamformers.shape[-2] > 1:
        swapped = report.beamformers.swapaxes(-1, -2)
        slips["transposed", "Check that the antennas are on the last axis."] = swapped
    for (how, advice), mended in slips.items():
        other = evaluate(
            report.formulation, mended, objective=report.objective, tolerance=report.tolerance
        )
        if not report.objective._keeps_targets:
            if other.rates.sum() > _TELLING_GAIN * report.rates.sum():
                yield f"These beams would reach far higher rates if {how}. {advice}"
        elif other.feasible:
            yield f"These beams would be feasible if {how}. {advice}"
        elif report._rescaled_beams is None and other._rescaled_beams is not None:
            yield f"These directions could be made feasible if {how}. {advice}"


@pointing_out_slips
def evaluate(
    problem: Problem | Formulation,
    beams: ArrayLike | Outcome | Candidate,
    *,
    objective: Objective = LeastPower(),
    assignment: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
) -> Evaluation:
    """Hold your own beams against a problem: its targets, its limits and its proved bound.

    Beams that are not feasible, and a problem that has no feasible beams, are reported and raise
    no error.

    Parameters
    ----------
    problem : Problem or Formulation
        What the beams are for.
    beams : array of shape (Q, N), or (Q, G, N) with groups
        One row a beam, in the units and the convention of the problem. With one slot, the slots'
        axis may be left out. The antennas of B cells may be two axes, (B, N), and the streams
        of M users may be two, (M, d). It may be a tensor, or a result, whose beams are then judged.
    objective : Objective
        What to judge them by. It gives ``value`` and ``bound``, its budget must hold, and the
        targets must hold only if it keeps them.
    assignment : array of shape (M, Q), optional
        Who is served in which slot. By default it is the schedule that suits the beams best and
        meets the rules.
    tolerance : float
        The share of a target or a limit by which it may be missed. The default, which is 0.0004
        dB, suits beams that were computed in single precision.

    Returns
    -------
    Evaluation
        What the beams reach and what they miss.

    Raises
    ------
    ValueError
        If the beams have another shape, as transposed ones do, or are not finite.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.MultiGroupProblem([[1.0, 0], [0, 2.0]], groups=[0, 1])
    >>> report = mb.evaluate(problem, [[0.5, 0], [0, 1.0]])
    >>> report.feasible, report.violations
    (False, ('the SINR target is missed for user 0 in slot 0, by 6.02 dB',))
    >>> report.rescaled.beamformers.round(6)
    array([[[1. , 0. ],
            [0. , 0.5]]])
    """
    formulation, tolerance = formulation_of(problem), as_tolerance(tolerance)
    checked = as_beams(formulation, getattr(beams, "beamformers", beams), tolerance)
    if not isinstance(as_objective(objective), LeastPower) and assignment is None:
        assignment = getattr(beams, "assignment", None)  # Its value rests on its own schedule.
    if assignment is None:
        stacked = checked.reshape(formulation.n_slots, -1, formulation.n_antennas)
        schedule = best_schedule(formulation, stacked, tolerance)
        schedule = objective._schedule(formulation, stacked, schedule, tolerance)
    else:
        schedule = as_assignment(assignment, formulation.n_users, formulation.n_slots)
    objective.value(formulation, checked, schedule)  # This refuses weights that do not fit.
    return Evaluation(
        objective=objective,
        beamformers=checked,
        assignment=schedule,
        formulation=formulation,
        tolerance=tolerance,
        is_schedule_fixed=assignment is not None,
    )
