"""The pipeline: formulate, relax, prove the bound, round, check."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from mbqcqp._support.frozen import open_to_subclasses
from mbqcqp._support.threads import one_blas_thread
from mbqcqp._support.validation import Array, Seed, as_seed, time_limit_or_none
from mbqcqp.certificate import Certificate, worst_case_probability, worst_case_ratio
from mbqcqp.certificate._multipliers import multipliers_of
from mbqcqp.control import OPTIMALITY_GAP, Control, Progress, Status
from mbqcqp.errors import NoSolutionFoundError, SolverError, blaming_old_stages
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import samples_of
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.relaxations import Relaxation, RelaxedSolution, StructuredRelaxation
from mbqcqp.relaxations.relaxation import relax_and_prove
from mbqcqp.result import Result
from mbqcqp.rounders import AnnealingRounder, Candidate, Rounder

# Under a time limit the relaxation may take this share, so that rounding always gets its turn.
_RELAXATION_SHARE = 0.45
# The rounding ends at this share, which leaves time for the final checks.
_ROUNDING_SHARE = 0.95


class _Relaxed(NamedTuple):
    """What the first stage leaves."""

    formulation: Formulation
    solution: RelaxedSolution
    seconds: float


def _stage(kind: type) -> Callable[..., None]:
    def check(_: Any, field: Any, value: Any) -> None:
        if not isinstance(value, kind):
            hint = " Add () to make one." if isinstance(value, type) else ""
            raise TypeError(f"{field.name} must be a {kind.__name__}, got {value!r}.{hint}")

    return check


@open_to_subclasses
@attrs.frozen(kw_only=True)
class Solver:
    """Solves a problem by semidefinite relaxation and rounding, and verifies the result.

    Parameters
    ----------
    relaxation : Relaxation
        Gives the bound and the rounder's starting point. By default
        :class:`StructuredRelaxation`.
    rounder : Rounder
        Finds the beams. By default :class:`AnnealingRounder`.
    time_limit : float, optional
        Seconds after which the best result so far is returned. Time spent on compiling the kernels
        does not count.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> problem = mb.TwoSlotProblem([[1, 0], [0, 1], [1, 1]])
    >>> round(mb.Solver().solve(problem, seed=0).power, 6)
    2.0
    >>> paper = mb.Solver(relaxation=mb.PicosSDPRelaxation(), rounder=mb.GaussianRounder())
    >>> round(paper.solve(problem, seed=0).certificate.lower_bound, 5)
    2.0
    """

    relaxation: Relaxation = attrs.field(
        default=StructuredRelaxation(), validator=_stage(Relaxation)
    )
    rounder: Rounder = attrs.field(default=AnnealingRounder(), validator=_stage(Rounder))
    time_limit: float | None = attrs.field(default=None, converter=time_limit_or_none)

    def solve(
        self,
        problem: Problem | Formulation,
        *,
        seed: Seed = None,
        warm_start: Result | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Find feasible beams and prove how far from optimal they can be.

        Parameters
        ----------
        problem : Problem or Formulation
            What to solve.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same result, unless the time limit cuts the search short.
        warm_start : Result, optional
            The result for similar channels, with the same antennas and slots. The default rounder
            then refines its beams in place of a full search. The bound is proved anew.
        callback : callable, optional
            Called with a :class:`Progress` as the stages advance.

        Returns
        -------
        Result
            The beams, the schedule and the proved bound.

        Raises
        ------
        InfeasibleError
            If the problem was proved infeasible.
        NoSolutionFoundError
            If nothing feasible was found, though that was not proved impossible.
        SolverError
            If a stage failed or returned something invalid.
        KeyboardInterrupt
            On Ctrl-C. Its attribute ``result`` holds the best result so far, or None.
        """
        formulation = formulation_of(problem)
        control = Control(
            rng=as_seed(seed),
            warm_start=_warm_beams(warm_start, formulation),
            time_limit=self.time_limit,
            callback=callback,
        )
        ledger, stage = control.ledger, None
        ledger.reserve_for(formulation)
        try:
            with one_blas_thread():
                ledger.begin("relaxation", share=_RELAXATION_SHARE)
                relaxed = relax_and_prove(self.relaxation, formulation, control)
                stage = _Relaxed(formulation, relaxed, control.elapsed())

                ledger.begin("rounding", share=_ROUNDING_SHARE, lower_bound=relaxed.lower_bound)
                control.report()
                with blaming_old_stages(self.rounder.round, formulation):
                    candidate = self.rounder.round(formulation, relaxed, control)
                    return self._checked(candidate, stage, control)
        except KeyboardInterrupt as interrupt:
            best = None
            if stage is not None and (kept := ledger.salvage()) is not None:
                best = _result(stage, kept, control, Status.INTERRUPTED)
            interrupt.result = best  # type: ignore[attr-defined]
            raise

    def _checked(self, candidate: Any, stage: _Relaxed, control: Control) -> Result:
        (formulation, relaxed, _), name = stage, type(self.rounder).__name__
        if candidate is None:
            raise NoSolutionFoundError(
                f"{name} found no feasible beams, though the problem was not proved infeasible. "
                f"Any would cost at least {relaxed.lower_bound:.7g}. "
                + _remedy(formulation, control),
                certificate_for(formulation, relaxed, math.inf, 0),
            )
        if not isinstance(candidate, Candidate):
            raise SolverError(
                f"{name}.round() returned {type(candidate).__name__}. It must return a Candidate, "
                "or None if it found nothing feasible."
            )
        is_late = control.ledger.hurried or control.out_of_time()
        try:  # A result checks its own beams.
            result = _result(
                stage, candidate, control, Status.TIME_LIMIT if is_late else Status.FINISHED
            )
        except (ValueError, TypeError):
            if faults := formulation.violations(candidate.beamformers, candidate.assignment):
                raise SolverError(
                    f"{name} returned infeasible beams: {'; '.join(faults)}. Pass them through "
                    "mbqcqp.polish, or return None."
                ) from None
            raise
        control.ledger.salvage = lambda: candidate
        control.report(power=result.certificate.power)
        object.__setattr__(result, "history", tuple(control.ledger.history))
        return result


def _remedy(formulation: Formulation, control: Control) -> str:
    if control.out_of_time():
        return "The time limit ended the search; give it longer."
    if control.ledger.lacks_schedule:
        return (
            "No schedule was found that meets the rules. Loosen them, or set a time_limit: the "
            "search for one then goes on until that passes, or until it has ruled all out."
        )
    if formulation.n_streams > 1:
        return "Lower the SINR targets, add slots, loosen any limits, or search with more effort."
    return "Loosen the limits, or search with more effort or another seed."


def _result(stage: _Relaxed, candidate: Candidate, control: Control, status: Status) -> Result:
    formulation, relaxed, relaxation_time = stage
    with np.errstate(all="ignore"):
        power = formulation.cost(candidate.beamformers)
    return Result(
        beamformers=candidate.beamformers,
        assignment=candidate.assignment,
        certificate=certificate_for(formulation, relaxed, power, candidate.n_paper_trials),
        formulation=formulation,
        status=Status.OPTIMAL if power <= relaxed.lower_bound * (1 + OPTIMALITY_GAP) else status,
        timings={"relaxation": relaxation_time, "rounding": control.elapsed() - relaxation_time},
        history=tuple(control.ledger.history),
    )


def _warm_beams(warm_start: Result | None, formulation: Formulation) -> Array | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result):
        raise TypeError(f"warm_start must be a Result, got {type(warm_start).__name__}.")
    beams, shape = warm_start.beamformers, formulation.beam_shape
    if beams.shape != shape:
        raise ValueError(
            f"warm_start has beams of shape {beams.shape}, but this problem's have shape "
            f"{shape}. Solve without it."
        )
    if np.iscomplexobj(beams) and not formulation.is_complex:
        raise ValueError("warm_start has complex beams, but the problem is real. Solve without it.")
    return beams.astype(formulation.demands.dtype)


def certificate_for(
    formulation: Formulation, relaxed: RelaxedSolution, power: float, n_paper_trials: int
) -> Certificate:
    ratio = worst_case_ratio(formulation)
    guaranteed = ratio is not None and n_paper_trials > 0 and relaxed.converged
    return Certificate(
        # Beams that use the feasibility tolerance may cost a hair less than the bound.
        lower_bound=min(relaxed.lower_bound, power),
        power=power,
        **multipliers_of(relaxed).as_fields(),
        **samples_of(relaxed).as_fields(),
        accuracy=relaxed.accuracy,
        converged=relaxed.converged,
        worst_case_ratio=ratio,
        worst_case_probability=worst_case_probability(n_paper_trials) if guaranteed else None,
    )
