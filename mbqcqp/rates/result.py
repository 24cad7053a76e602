"""Beams for an objective on the rates, with the proof of a limit on its value."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array, frozen_copy, read_only
from mbqcqp.certificate._rate_tree import RateTree, tree_limit
from mbqcqp.certificate._rates.certificate import RateCertificate
from mbqcqp.control import Progress, Status
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._measures import stacked_beams
from mbqcqp.formulation._rates import count_groups, demand_groups, group_rates, share_faults
from mbqcqp.problems._outline import outline
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.rates._best import rate_faults
from mbqcqp.rates._goal import Judged, RateGoal
from mbqcqp.result._readings import user_numbers
from mbqcqp.result._summary import Row, budgeted_rows, gap_in_percent, list_rates
from mbqcqp.result.outcome import Outcome

# The same beams and the same proof give the same figures on any machine, to well within this share.
_REPEATABLE = 1e-9


@attrs.frozen(kw_only=True, eq=False, repr=False)
class RateResult(Outcome):
    """Beams within a budget, their rates, and a proved limit on the objective's value.

    Construction checks the beams against the formulation and computes the rates from them, so an
    infeasible result cannot exist. Print it for a summary.

    Attributes
    ----------
    beamformers, assignment, formulation, status, timings, history, skipped_users
        As in :class:`Result`. A user may be scheduled and yet get no power.
    objective : Objective
        What was maximised.
    upper_bound : float
        No beams within the budget, limits and rules reach a higher ``value``.
    power_budget : float
        The budget that was given, or the one that the problem's limits imply.
    common_shares : array of shape (Q, G)
        Under rate splitting, each group's part of the common stream's rate. Otherwise it is zero.
    certificate, tangent_point
        The proof of a plane above a weighted sum of the rates, and where that touches the utility.
    tree : object or None
        The exact solver's proof of the upper bound, where it proves more than the certificate.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> problem = mb.MultiGroupProblem(np.eye(2), groups=[0, 1])
    >>> result = mb.solve(problem, objective=mb.SumRate(power_budget=6), seed=0)
    >>> result.rates.round(6), round(result.upper_bound, 6), result.verify()
    (array([2., 2.]), 4.0, True)
    """

    beamformers: Array = attrs.field(converter=frozen_copy)
    assignment: Array = attrs.field(converter=frozen_copy)
    formulation: Formulation
    objective: RateGoal
    power_budget: float
    upper_bound: float
    certificate: RateCertificate
    tangent_point: Array = attrs.field(converter=frozen_copy)
    common_shares: Array = attrs.field(converter=frozen_copy)
    status: Status = Status.FINISHED
    timings: Mapping[str, float] = attrs.field(factory=dict)
    history: tuple[Progress, ...] = ()
    skipped_users: Array = attrs.field(default=(), converter=user_numbers)
    tree: RateTree | None = None
    _judged: Judged = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        if faults := self._faults(self.formulation):
            raise ValueError(f"The beams are infeasible: {'; '.join(faults)}.")
        object.__setattr__(self, "assignment", read_only(self.assignment != 0))
        object.__setattr__(self, "_judged", self._judge(self.formulation))
        self._readings.check_numbers()

    @property
    def value(self) -> float:
        """What the objective makes of the rates."""
        return self._judged.value

    @property
    def bound(self) -> float:
        """The upper bound."""
        return self.upper_bound

    @property
    def rates(self) -> Array:
        """Each group's rate in bit/s/Hz, shape (G,), as the mean over the slots."""
        return read_only(self._judged.rates)

    @property
    def ratio(self) -> float:
        """Upper bound over value. For proportional fairness it compares the geometric means."""
        return self.objective._ratio(self.value, self.upper_bound, len(self.rates))

    def _faults(self, formulation: Formulation) -> list[str]:
        beams, assignment, keeps = self.beamformers, self.assignment, self.objective.keep_targets
        return rate_faults(
            formulation, beams, assignment, self.power_budget, keeps
        ) or share_faults(
            formulation,
            stacked_beams(formulation, beams),
            assignment != 0,
            self.common_shares,
            keeps,
        )

    def _judge(self, formulation: Formulation) -> Judged:
        beams = stacked_beams(formulation, self.beamformers)
        return self.objective._judged(formulation, beams, self.assignment, self.common_shares)

    def _proved(self, formulation: Formulation) -> float:
        """The bound that follows from the proof, for this problem."""
        objective, point = self.objective, self.tangent_point
        if point.shape != (count_groups(formulation),) or not (point >= 0).all():
            return math.inf
        intercept, weights = objective._tangent(point)
        stated = self.certificate.weights if self.tree is None else self.tree.view.weights
        if stated.shape != weights.shape or not np.allclose(weights, stated, 1e-13, 0):
            return math.inf
        if self.tree is not None:
            limit = tree_limit(formulation, self.power_budget, self.tree, objective._circuit_power)
            if not self.tree.tree.is_logarithmic:
                return intercept + limit
            # At rates of 1, the slopes of a weighted sum of logarithms are its weights.
            return limit if objective._is_logarithmic and (point == 1).all() else math.inf
        plane = self.certificate.plane(formulation)
        return objective._limit(formulation, point, plane, self.power_budget)

    def verify(self, problem: Problem | Formulation | None = None) -> bool:
        """Whether the beams are feasible and reach the rates, and the upper bound holds."""
        formulation = self.formulation if problem is None else formulation_of(problem)
        return (
            not self._faults(formulation)
            and np.allclose(self._judge(formulation).rates, self.rates, _REPEATABLE, 1e-15)
            and self._proved(formulation) <= self.upper_bound + 1e-12 * abs(self.upper_bound)
        )

    def __repr__(self) -> str:
        return (
            f"RateResult({outline(self.formulation)}, value={self.value:.6g}, "
            f"upper_bound={self.upper_bound:.6g})"
        )

    def _rows(self) -> list[Row]:
        headline = [
            ("Objective", f"{self.objective._name}, {self.objective._in_words(self.value)}"),
            *self._rate_rows(),
            ("Upper bound", f"{self.objective._in_words(self.upper_bound)}, {self._scope()}"),
            ("Gap", gap_in_percent(self.ratio)),
        ]
        readings, keeps = self._readings, self.objective.keep_targets
        rates = group_rates(self.formulation, readings.beams, self.assignment, self.common_shares)
        groups = demand_groups(self.formulation).clip(max=len(self.rates) - 1)
        has_rate = self.formulation.decisions.worst_by_user(rates.T[groups] > 0)
        served = attrs.evolve(readings, assignment=self.assignment & has_rate)
        return budgeted_rows(served, headline, self.power_budget, self.status, has_targets=keeps)

    def _rate_rows(self) -> list[Row]:
        shares = list_rates(self.common_shares.mean(axis=0))
        return [
            ("Rates", list_rates(self.rates)),
            *[("Shares", f"{shares} of those, from the common stream")]
            * bool(self.common_shares.any()),
        ]

    def _scope(self) -> str:
        if self.tree is not None:
            return "proved by a tree of cases"
        if self.status is Status.OPTIMAL:
            return "proved"
        if self.certificate.is_capacity:
            return "proved; it is the capacity's, which lies above what any linear beams reach"
        return "proved, with the interference left out"

    @property
    def _quantity(self) -> str:
        unit = self.objective._unit
        return self.objective._name + (f" ({unit.strip()})" if unit else "")

    def _figures(self) -> dict[str, Any]:
        shares = {"common_shares": self.common_shares} if self.common_shares.any() else {}
        return {
            "objective": type(self.objective).__name__,
            "value": self.value,
            "upper_bound": self.upper_bound,
            "ratio": self.ratio,
            "rates": self.rates,
            "power_budget": self.power_budget,
            **shares,
        }
