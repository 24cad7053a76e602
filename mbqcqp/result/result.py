"""Feasible beams with their certificate."""

import math
from collections.abc import Mapping

import attrs

from mbqcqp._support.validation import Array, frozen_copy, read_only
from mbqcqp.certificate import Certificate
from mbqcqp.control import Progress, Status
from mbqcqp.formulation import Formulation
from mbqcqp.problems._outline import outline
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.result._gradient import power_gradient
from mbqcqp.result._readings import Readings, user_numbers
from mbqcqp.result._summary import Row, as_html, as_text, result_rows


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Result:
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
        readings_of(self).check_numbers()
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
    def slot_powers(self) -> Array:
        """``norm(w_q) ** 2``, shape (Q,), not weighted. In watts if the link has a noise power."""
        return readings_of(self).slot_powers

    @property
    def power_dbm(self) -> float | None:
        """The sum of ``slot_powers`` in dBm, or None unless the link has a noise power."""
        return readings_of(self).power_dbm

    @property
    def margin_db(self) -> Array:
        """By how many dB each user beats its SNR target in the worst of its slots, shape (M,).

        A user that is not scheduled gets the margin of its best slot, which may be negative.
        """
        return readings_of(self).margin_db

    @property
    def snr_db(self) -> Array:
        """Each user's SNR in each slot, shape (M, Q). Without a link the target is 0 dB.

        With groups it is the SINR. A wideband user gets that of its worst subcarrier, and
        under channel errors it is that of the worst channel.
        """
        return readings_of(self).snr_db

    @property
    def active_antennas(self) -> Array:
        """Which antennas send anything in each slot, shape (Q, N), bool."""
        return readings_of(self).active_antennas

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

    def __str__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())

    def _rows(self) -> list[Row]:
        return result_rows(readings_of(self), self.certificate, self.status, self.timings)


def readings_of(result: Result) -> Readings:
    return Readings(result.formulation, result.beamformers, result.assignment, result.skipped_users)
