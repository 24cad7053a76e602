"""Feasible beams with their certificate."""

import math
from collections.abc import Mapping
from typing import Any

import attrs

from mbqcqp._support.validation import Array, frozen_copy, read_only
from mbqcqp.certificate import Certificate
from mbqcqp.control import Progress, Status
from mbqcqp.formulation import Formulation
from mbqcqp.link import in_watts
from mbqcqp.problems._outline import outline
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.result._gradient import power_gradient
from mbqcqp.result._readings import has_cost_weights, has_fixed_costs, user_numbers
from mbqcqp.result._summary import Row, result_rows
from mbqcqp.result.outcome import Outcome


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Result(Outcome):
    """Feasible beamformers and a proof of how good they are. Print it for a summary.

    Construction checks the beams against the formulation, so an infeasible result cannot exist.

    Attributes
    ----------
    beamformers : array of shape (Q, N)
        One row a slot. With groups the shape is (Q, G, N), with one beam for each group.
    assignment : array of shape (M, Q), bool
        Who is served in which slot.
    certificate : Certificate
        The bound and its proof.
    formulation : Formulation
        What was solved.
    status : Status
        Why the search stopped.
    timings : dict
        Seconds spent in each stage.
    history : tuple of Progress
        The bound and the power, each time that one of them improved.
    skipped_users : array of int
        The users of a channel file that were left out before the solve, as by
        ``--skip-unreachable`` or :class:`~mbqcqp.io.ReachableUsers`. The arrays have no rows for
        them. The summary, plots and exports give the other users their numbers in the file.

    Examples
    --------
    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> result = mb.Solver().solve(mb.MultiSlotProblem(np.eye(3), n_slots=1), seed=0)
    >>> result
    Result(3 users, 3 antennas, 1 slot, real, power=3, lower_bound=3, ratio=1)
    >>> result.verify()
    True
    """

    beamformers: Array = attrs.field(converter=frozen_copy)
    assignment: Array = attrs.field(converter=frozen_copy)
    certificate: Certificate
    formulation: Formulation
    status: Status = Status.FINISHED
    timings: Mapping[str, float] = attrs.field(factory=dict)
    history: tuple[Progress, ...] = ()
    skipped_users: Array = attrs.field(default=(), converter=user_numbers)

    def __attrs_post_init__(self) -> None:
        faults = self.formulation.violations(self.beamformers, self.assignment)
        if faults:
            raise ValueError(f"The beams are infeasible: {'; '.join(faults)}.")
        beams = self.beamformers if self.formulation.is_complex else self.beamformers.real
        dtype = self.formulation.demands.dtype
        object.__setattr__(self, "beamformers", read_only(beams.astype(dtype)))
        object.__setattr__(self, "assignment", read_only(self.assignment != 0))
        self._readings.check_numbers()
        cost = self.formulation.cost(self.beamformers)
        if not math.isclose(cost, self.certificate.power, rel_tol=1e-9):
            raise ValueError(
                f"The certificate is for a power of {self.certificate.power:.10g}, but the beams "
                f"cost {cost:.10g}."
            )

    @property
    def power(self) -> float:
        """The total power, weighted if slots have costs, plus any fixed costs. It is minimised."""
        return self.certificate.power

    @property
    def lower_bound(self) -> float:
        """The proved bound of the certificate. No feasible beams cost less."""
        return self.certificate.lower_bound

    @property
    def ratio(self) -> float:
        """Power over lower bound. The result costs at most this many times the optimum."""
        return self.certificate.ratio

    @property
    def value(self) -> float:
        """The power."""
        return self.certificate.power

    @property
    def bound(self) -> float:
        """The lower bound."""
        return self.certificate.lower_bound

    def power_gradient(self) -> Array:
        """How the power changes with the channels, if the beams follow and the schedule stays.

        The gradient ``g`` has the shape, the units and the convention of the problem's own channels
        or covariances. A small change ``dh`` in them moves ``power`` by ``np.vdot(g, dh).real``,
        which is PyTorch's convention. The set of active antennas stays fixed too. The gradient
        comes from the beams' own optimality conditions, so it is right even where the relaxation is
        not tight.

        Raises
        ------
        ValueError
            For phases on a grid, and for beams that are not a local optimum.

        Examples
        --------
        The power is :math:`1 / h^2`, whose slope at 2 is -1/4.

        >>> import mbqcqp as mb
        >>> mb.solve(mb.MultiSlotProblem([[2.0]], n_slots=1), seed=0).power_gradient().round(6)
        array([[-0.25]])
        """
        return power_gradient(self.formulation, self.beamformers, self.assignment)

    def verify(self, problem: Problem | Formulation | None = None) -> bool:
        """Whether the beams are feasible and the bound holds, by default for ``formulation``."""
        formulation = self.formulation if problem is None else formulation_of(problem)
        return (
            not formulation.violations(self.beamformers, self.assignment)
            and math.isclose(formulation.cost(self.beamformers), self.power, rel_tol=1e-9)
            and self.certificate.verify(formulation)
        )

    def __repr__(self) -> str:
        return (
            f"Result({outline(self.formulation)}, power={self.power:.6g}, "
            f"lower_bound={self.lower_bound:.6g}, ratio={self.ratio:.5g})"
        )

    def _rows(self) -> list[Row]:
        return result_rows(self._readings, self.certificate, self.status, self.timings)

    @property
    def _quantity(self) -> str:
        formulation = self.formulation
        label = "Weighted power" if has_cost_weights(formulation) else "Power"
        label += " plus fixed costs" * has_fixed_costs(formulation)
        return "Power (W)" if label == "Power" and in_watts(formulation.link) else label

    def _figures(self) -> dict[str, Any]:
        return {"lower_bound": self.lower_bound, "ratio": self.ratio}
