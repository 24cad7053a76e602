"""The default relaxation: reductions, and then the first method that suits the data."""

import contextlib
import logging

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.validation import as_positive_number, iteration_limit
from mbqcqp.control import Control
from mbqcqp.formulation import Formulation
from mbqcqp.relaxations._methods.duality import Duality
from mbqcqp.relaxations._methods.first_order import FirstOrder, FirstOrderOnPhases
from mbqcqp.relaxations._methods.interior_point import InteriorPoint
from mbqcqp.relaxations._methods.matched_filters import MatchedFilters
from mbqcqp.relaxations._methods.shared_matrix import SharedMatrix
from mbqcqp.relaxations._methods.task import Task
from mbqcqp.relaxations._methods.thin_factor import ThinFactor
from mbqcqp.relaxations._methods.working_set import WorkingSet
from mbqcqp.relaxations._reductions import CheapestSlot, PeakAsPower, PeakOfPhases
from mbqcqp.relaxations._slot_by_slot import has_separate_slots, relax_slot_by_slot
from mbqcqp.relaxations._worst_case import relax_by_descent, suits_descent
from mbqcqp.relaxations.relaxation import Relaxation
from mbqcqp.relaxations.solution import RelaxedSolution, ScaledSolution

_log = logging.getLogger("mbqcqp.methods")

REDUCTIONS = (PeakOfPhases(), PeakAsPower(), CheapestSlot())
# Each says when it applies. One that does not converge hands over to the next that applies.
METHODS = (
    Duality(),  # unicast in one slot
    MatchedFilters(),  # groups in one slot, with no time for more than the proof
    SharedMatrix(),  # groups in one slot, on an array that is not small
    FirstOrderOnPhases(),  # large phase-only arrays
    ThinFactor(),  # one group in equal slots, with nothing but its demands
    WorkingSet(most_entries=200),  # many users on few antennas
    FirstOrder(),  # many users, or too little time or memory for the last method
    WorkingSet(),  # many users, to more digits
    InteriorPoint(),  # anything
)


def solve_task(task: Task) -> ScaledSolution:
    """Solve a scaled relaxation. The log tells, at level DEBUG, which methods ran."""
    for reduction in REDUCTIONS:
        if reduction.applies(task.scaled):
            _log.debug("The reduction %s applies", type(reduction).__name__)
            reduced = attrs.evolve(task, scaled=reduction.apply(task.scaled), is_provable=False)
            return reduction.invert(task.scaled, solve_task(reduced))
    best = None
    for method in METHODS:
        if best is not None and (task.is_cut_short or task.is_over()):
            break
        if not method.applies(task):
            continue
        found = method.solve(task, best)
        outcome = (
            "gave up" if found is None else "converged" if found.converged else "stopped early"
        )
        _log.debug("The method %s applies, and %s", type(method).__name__, outcome)
        if found is not None and (found.converged or method.is_last(task) or task.is_ray(found)):
            return found
        if best is None or (found is not None and task.proves_more(found, best)):
            best = found
    assert best is not None  # FirstOrder applies wherever InteriorPoint does not.
    return best


def _tolerance(value: float | None) -> float | None:
    return None if value is None else as_positive_number("tolerance", value)


@open_to_subclasses
@attrs.frozen(kw_only=True)
class StructuredRelaxation(Relaxation):
    """The semidefinite relaxation, by methods that use its structure.

    It works in the span of the channels, never forms a rank-one demand as a matrix, and solves
    equal slots as one block.

    Parameters
    ----------
    tolerance : float, optional
        The relative gap at which to stop. By default 1e-7, or 1e-3 for more than 500 demands. The
        bound is proved at any tolerance.
    max_iterations : int
        Steps after which to stop with a weaker bound.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> round(mb.StructuredRelaxation().solve(mb.TwoSlotProblem([[1, 1j]])).lower_bound, 6)
    0.5
    """

    tolerance: float | None = attrs.field(default=None, converter=_tolerance)
    max_iterations: int = attrs.field(default=100, converter=iteration_limit)

    def relax(self, formulation: Formulation, control: Control) -> RelaxedSolution:
        """See :meth:`Relaxation.relax`."""
        if has_separate_slots(formulation):
            _log.debug("The slots are relaxed one by one")
            return relax_slot_by_slot(self._relax_whole, formulation, control)
        return self._relax_whole(formulation, control)

    def _relax_whole(self, formulation: Formulation, control: Control) -> RelaxedSolution:
        scaled = control.ledger.scaled(formulation)
        task = Task(scaled, control, self.tolerance, self.max_iterations)
        return solve_task(task).unscaled(scaled)

    def _under_errors(self, formulation: Formulation, control: Control) -> RelaxedSolution:
        if suits_descent(formulation):
            _log.debug("The descent on the worst case applies")
            with contextlib.suppress(np.linalg.LinAlgError):  # The loads have drowned the cost.
                return relax_by_descent(self, formulation, control, self.tolerance)
        return Relaxation._under_errors(self, formulation, control)
