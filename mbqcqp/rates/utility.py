"""The base class of the objectives that maximise a utility of the rates."""

from typing import cast

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp.control import OPTIMALITY_GAP, Control, Status
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import count_groups
from mbqcqp.objectives.objective import Stages
from mbqcqp.rates._best import Found
from mbqcqp.rates._bounding import prove
from mbqcqp.rates._goal import RateGoal
from mbqcqp.rates._solving import solved
from mbqcqp.rates.result import RateResult

# The rates at which a subclass's two methods are held against each other, and how many of them.
_PROBED, _N_PROBES = (0.05, 12.0), 6
# The step of the differences, and the share by which they may differ from the gradient.
_STEP, _FIT = 1e-5, 1e-3


@open_to_subclasses
@attrs.frozen(eq=False, slots=False)
class RateUtility(RateGoal):
    r"""The base class of objectives on the rates. A subclass gets the search and the bound.

    It states a concave :meth:`utility` that never falls as a rate rises, and its :meth:`gradient`.
    A rate is :math:`\log_2(1 + \mathrm{SINR})`. In a slot, a group has that of its worst scheduled
    member, or 0 with none, and its rate is the mean over the slots. The problem's priorities, rules
    and limits all hold. Under channel errors a rate is the worst over the user's ball. Results are
    of the class :class:`RateResult`.

    Parameters
    ----------
    power_budget : float, optional
        The limit on the total power of all slots, weighted if they have costs, and with the fixed
        costs of any switches. It may be left out where the problem's own limits bound the power.
    keep_targets : bool
        Whether every scheduled user must also reach the link's target. By default the targets are
        ignored, and a user may get nothing.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> class RootRates(mb.RateUtility):
    ...     def utility(self, rates):
    ...         return np.sqrt(rates).sum()
    ...     def gradient(self, rates):
    ...         return 0.5 / np.sqrt(rates)
    >>> problem = mb.MultiGroupProblem(np.eye(2), groups=[0, 1])
    >>> result = mb.solve(problem, objective=RootRates(power_budget=30), seed=0)
    >>> round(result.value, 3), round(result.upper_bound, 3)
    (4.0, 4.0)
    """

    def _check(self, formulation: Formulation) -> None:
        """The bound rests on the tangents, so a slip in the gradient must not pass in silence."""
        shape, name = (_N_PROBES, count_groups(formulation)), self._title
        lowest, highest = np.log(_PROBED)
        points = np.exp(np.random.default_rng(0).uniform(lowest, highest, shape))
        heights, slopes = zip(*[(self.utility(p.copy()), self.gradient(p.copy())) for p in points])
        if np.shape(heights) != shape[:1] or np.shape(slopes) != shape:
            raise ValueError(
                f"{name}.utility must return one number, and {name}.gradient one for each of the "
                f"{shape[1]} groups."
            )
        for point, height, slope in zip(points, heights, np.array(slopes, float)):
            step = _STEP * point * points[-1] / _PROBED[1]
            change, due = self.utility(point + step) - self.utility(point - step), 2 * slope @ step
            above = np.array(heights) - height - (points - point) @ slope
            if not (slope >= 0).all():
                raise ValueError(f"{name}.gradient is negative, but a utility must never fall.")
            if not abs(change - due) <= _FIT * abs(due) + 1e-14 * abs(height):
                raise ValueError(f"{name}.gradient is not the derivative of {name}.utility.")
            if (above > 1e-9 * (np.abs(heights) + points @ slope)).any():
                raise ValueError(f"{name}.utility is not concave, which its bound needs.")

    def _search(self, formulation: Formulation, stages: Stages, control: Control) -> RateResult:
        self._check(formulation)
        return cast(RateResult, solved(formulation, self, stages, control))

    def _proved(
        self, formulation: Formulation, found: Found, control: Control, status: Status | None = None
    ) -> RateResult:
        """The result for feasible beams, with a bound."""
        budget, searched, value = self._budget(formulation), control.elapsed(), found.judged.value
        control.ledger.begin("bound")
        bound, point, certificate = prove(formulation, self, budget, found, control)
        if bound < value - 1e-8 * abs(value) - 1e-12:
            raise ValueError(
                f"The beams are worth {value:.7g}, which lies above the bound {bound:.7g}. So "
                f"{self._title}.utility is not concave at these rates, or its gradient is wrong."
            )
        control.report_value(value, bound := max(bound, value))
        is_optimal = self._ratio(value, bound, len(point)) <= 1 + OPTIMALITY_GAP
        return RateResult(
            beamformers=found.beams.reshape(formulation.beam_shape),
            assignment=found.assignment,
            formulation=formulation,
            objective=self,
            power_budget=budget,
            upper_bound=bound,
            certificate=certificate,
            tangent_point=point,
            common_shares=found.judged.shares,
            status=Status.OPTIMAL if is_optimal else status or control.ledger.status,
            timings={"search": searched, "bound": control.elapsed() - searched},
            history=tuple(control.ledger.history),
        )
