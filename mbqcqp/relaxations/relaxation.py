"""The abstract relaxation, and the checks that every relaxation's answer goes through."""

import functools
import logging
from abc import ABC, abstractmethod
from typing import Any

import attrs
import numpy as np

from mbqcqp._support import clock
from mbqcqp._support.linalg import abs2, all_finite
from mbqcqp._support.threads import one_blas_thread
from mbqcqp.certificate import InfeasibilityProof
from mbqcqp.certificate._bound import repair
from mbqcqp.certificate._dimensions import find_shortage
from mbqcqp.certificate._multipliers import FIELDS, Multipliers, multipliers_of, shapes
from mbqcqp.certificate.certificate import CountingProof
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, SolverError, blaming_old_stages
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._rates import refuse_rate_targets
from mbqcqp.formulation._samples import NO_SAMPLES, with_all_on
from mbqcqp.problems.problem import Problem, formulation_of
from mbqcqp.relaxations._accuracy import accuracy_of
from mbqcqp.relaxations._explanations import why_infeasible, why_too_few_antennas
from mbqcqp.relaxations._rays import find_ray
from mbqcqp.relaxations._sampling import relax_on_samples
from mbqcqp.relaxations.solution import RelaxedSolution

_log = logging.getLogger("mbqcqp")

# A relaxation that is further off than this has not converged, whatever it says.
_CREDIBLE_ACCURACY = 0.05
# Looking for a ray takes as long as so many repairs for each stream. In a hurry it may have these
# seconds, or this share of the time limit.
_REPAIRS_A_RAY, _QUICK, _RAY_SHARE = 10, 0.02, 0.2
# The cubes of a phase-only beam's antennas that the search for a ray gets through in a second.
_RAY_SPEED = 3e8
# A relaxed point this accurate shows no sign of a ray either.
_NEARLY_SOLVED = 0.2


class Relaxation(ABC):
    """A method that bounds a formulation from below and gives the rounder a start.

    A subclass implements :meth:`relax`. Its multipliers are repaired and the bound is derived
    from them, so a mistake can weaken the bound but cannot make it wrong.

    Examples
    --------
    Equal multipliers, scaled by the repair, already prove something.

    >>> import numpy as np
    >>> import mbqcqp as mb
    >>> class EqualPrices(mb.Relaxation):
    ...     def relax(self, formulation, control):
    ...         n, q = formulation.n_antennas, formulation.n_slots
    ...         ones = np.ones((formulation.n_users, q))
    ...         return mb.RelaxedSolution(
    ...             factors=np.tile(np.eye(n), (q, 1, 1)),
    ...             fractions=ones,
    ...             multipliers=ones,
    ...             cap_multipliers=np.zeros(len(formulation.caps)),
    ...             rule_multipliers=np.zeros(len(formulation.rules)),
    ...             converged=False,
    ...         )
    >>> round(EqualPrices().solve(mb.TwoSlotProblem(np.eye(3))).lower_bound, 6)
    3.0
    """

    __slots__ = ()

    @abstractmethod
    def relax(self, formulation: Formulation, control: Control) -> RelaxedSolution:
        """Solve the relaxation, or get as far as ``control`` allows.

        To show that a formulation is infeasible, return multipliers far along a ray. The
        formulation never has switches or channel errors: the solver takes those out beforehand.
        """

    def solve(self, problem: Problem | Formulation) -> RelaxedSolution:
        """Run this stage alone. The answer has valid multipliers and a proved ``lower_bound``.

        Raises
        ------
        InfeasibleError
            If the multipliers prove the problem infeasible.
        """
        formulation, control = formulation_of(problem), Control(rng=0)
        control.ledger.reserve_for(formulation)
        with one_blas_thread():
            return relax_and_prove(self, formulation, control)

    def _under_errors(self, formulation: Formulation, control: Control) -> RelaxedSolution:
        """The proved relaxation under channel errors. Cutting planes need nothing but `relax`."""
        relax = functools.partial(relax_and_prove, self, control=control)
        return relax_on_samples(relax, formulation, control)


def relax_and_prove(
    relaxation: Relaxation, formulation: Formulation, control: Control
) -> RelaxedSolution:
    """Relax with all switches on and, under channel errors, on samples of the channels."""
    refuse_rate_targets(formulation, type(relaxation).__name__)
    formulation = with_all_on(formulation)
    if formulation.error_radii is not None:
        return relaxation._under_errors(formulation, control)
    with blaming_old_stages(relaxation.relax, formulation):
        relaxed = relaxation.relax(formulation, control)
        _check_form(type(relaxation).__name__, relaxed, formulation)
    return proved(formulation, relaxed, control)


def proved(formulation: Formulation, relaxed: RelaxedSolution, control: Control) -> RelaxedSolution:
    """The solution with valid multipliers and their bound. A ray raises InfeasibleError."""
    claimed = multipliers_of(relaxed)
    started = clock.now()
    multipliers, bound = repair(formulation, claimed)
    ray_seconds = _REPAIRS_A_RAY * formulation.n_streams * (clock.now() - started)
    factors = relaxed.factors.astype(formulation.demands.dtype, copy=False)
    if (masks := formulation.stream_antennas) is not None:  # An outside stage may not know of them.
        distinct = factors[:1] if factors.strides[0] == 0 else factors  # Equal slots share one.
        masked = distinct * (masks if factors.ndim == 4 else masks[:, 0])[..., None]
        factors = np.broadcast_to(masked, factors.shape)
    accuracy = accuracy_of(formulation, factors, relaxed.fractions, bound)
    converged = bool(relaxed.converged and accuracy <= _CREDIBLE_ACCURACY)
    # Looking for a ray is slow, and a method that merely ran out of time shows no sign of one.
    cost = formulation.costs.real.max() * abs2(factors).sum()
    if formulation.phase_only:  # Unlike their repair, their search is cubic in the antennas.
        ray_seconds += formulation.n_streams * formulation.n_antennas**3 / _RAY_SPEED
    was_cut_short = control.ledger.hurried and (
        0 < bound < cost or ray_seconds > max(_QUICK, _RAY_SHARE * control.ledger.time_limit)
    )
    has_stalled = formulation.phase_only and accuracy < _NEARLY_SOLVED and 0 < bound < cost
    if (not converged or formulation.caps.is_signed) and not (was_cut_short or has_stalled):
        raise_if_infeasible(formulation, claimed)
        _log.info("The relaxation stopped early; its bound %.7g is valid but may be weak", bound)
    return attrs.evolve(
        relaxed,
        factors=factors,
        **multipliers.as_fields(),
        **NO_SAMPLES.as_fields(),
        lower_bound=bound,
        accuracy=accuracy,
        converged=converged,
    )


def raise_if_infeasible(formulation: Formulation, multipliers: Multipliers) -> None:
    ray = find_ray(formulation, multipliers)
    if ray is not None:
        message = f"The problem is infeasible: {why_infeasible(formulation, ray)}."
        raise InfeasibleError(message, InfeasibilityProof(**ray.as_fields()))


def raise_if_too_few_antennas(formulation: Formulation) -> None:
    """Count dimensions, which sees the switches and the slots that the relaxation leaves out."""
    if (shortage := find_shortage(formulation)) is not None:
        message = f"The problem is infeasible: {why_too_few_antennas(formulation, shortage)}."
        none = Multipliers(*map(np.zeros, shapes(with_all_on(formulation))))
        raise InfeasibleError(message, CountingProof(**none.as_fields()))


def _check_form(name: str, relaxed: Any, formulation: Formulation) -> None:
    if not isinstance(relaxed, RelaxedSolution):
        raise SolverError(
            f"{name}.relax() returned {type(relaxed).__name__}. It must return a RelaxedSolution."
        )
    rank = relaxed.factors.shape[-1] if relaxed.factors.ndim > 2 else 1
    wanted = {
        "factors": (*formulation.beam_shape, max(rank, 1)),
        "fractions": (formulation.n_users, formulation.n_slots),
        **dict(zip(FIELDS, shapes(formulation))),
    }
    if not relaxed.phase_multipliers.size:
        wanted["phase_multipliers"] = (0,)
    for field, shape in wanted.items():
        array = getattr(relaxed, field)
        if array.shape != shape:
            raise SolverError(f"{name} returned {field} of shape {array.shape}, not {shape}.")
        if "multipliers" not in field and not all_finite(array):
            raise SolverError(f"{name} returned {field} with NaN or infinity.")
    if relaxed.factors.dtype.kind == "c" and not formulation.is_complex:
        raise SolverError(f"{name} returned complex factors for a real problem.")
