"""Conformance checks for your own problems, relaxations and rounders.

Each raises AssertionError with the reason, so a test is one line::

    def test_my_rounder():
        mbqcqp.testing.check_rounder(MyRounder())
"""

import contextlib
import copy
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mbqcqp._support.contents import arrays_in
from mbqcqp._support.copies import lost_settings, pickled
from mbqcqp._support.linalg import standard_normal
from mbqcqp._support.validation import as_scalar
from mbqcqp.certificate._loads import largest_load
from mbqcqp.certificate._multipliers import cleaned, multipliers_of
from mbqcqp.control import Control
from mbqcqp.errors import InfeasibleError, NoSolutionFoundError
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import NO_SAMPLES, on_samples, with_all_on
from mbqcqp.problems import (
    AdmissionProblem,
    CovarianceProblem,
    LayeredProblem,
    MimoProblem,
    MultiCellProblem,
    MultiGroupProblem,
    MultiSlotProblem,
    Problem,
    SubbandProblem,
    TwoSlotProblem,
    WidebandProblem,
)
from mbqcqp.problems.problem import formulation_of
from mbqcqp.relaxations import Relaxation, RelaxedSolution, StructuredRelaxation
from mbqcqp.rounders import Rounder
from mbqcqp.solver import Solver

__all__ = ["check_problem", "check_relaxation", "check_rounder"]

_log = logging.getLogger(__name__)

_Problems = Iterable[Problem | Formulation] | None

# Channels within this factor of 1 are not worth a remark.
_USUAL_SIZE = 100
_KEEP = "let __getstate__ or __reduce__ keep all of its state, which solve_many needs"


def _standard_problems() -> list[Problem]:
    """Small feasible problems that every stage must handle."""
    channels = standard_normal(np.random.default_rng(0), (2, 5, 3), True)
    first = channels[0]
    covariances = np.einsum("qma,qmb->mab", channels, channels.conj())
    return [
        TwoSlotProblem(first.real),
        TwoSlotProblem(first),
        MultiSlotProblem(1e-6 * first, n_slots=3, priorities=[1, 2, 3, 1, 2]),
        SubbandProblem(channels, slot_costs=[1, 2]),
        CovarianceProblem(covariances, n_slots=2),
        AdmissionProblem(first, n_served=3, n_slots=2),
        TwoSlotProblem(first, max_users_per_slot=3),
        TwoSlotProblem(first, protected_channels=channels[1, 0], interference_limit=0.01),
    ]


def _wide_problems() -> list[Problem | Formulation]:
    """The same for the rest of a formulation: streams, bundles, phases and floors."""
    stack = standard_normal(np.random.default_rng(1), (4, 2, 4), True)
    first, groups = stack[:, 0], [0, 1, 0, 1]
    return [
        MultiGroupProblem(first, groups),
        MultiGroupProblem(first, groups, n_slots=2, whole_groups=True),
        WidebandProblem(stack, n_slots=2),
        MimoProblem(stack, n_slots=2),
        TwoSlotProblem(first, phase_only=True),
        TwoSlotProblem(first, phase_bits=2),
        TwoSlotProblem(first).formulate().with_floor(2.0, vectors=stack[:1, 1]),
    ]


def _network_problems() -> list[Problem | Formulation]:
    """The same for cells, layers, streams that nobody decodes, switches and channel errors."""
    stack = standard_normal(np.random.default_rng(2), (3, 2, 3), True)
    first, groups = stack[:, 0], [0, 1, 0]
    with_noise = (
        MultiSlotProblem(first[:2], n_slots=1).formulate().with_streams([0, 0], n_streams=2)
    )
    return [
        MultiCellProblem(stack, groups, cells=[0, 1], cell_power_limit=50.0),
        MultiCellProblem(stack, groups, cell_costs=1.0),
        LayeredProblem(first, groups, common_snr_db=0),
        with_noise.with_cap(0.1, vectors=first[2:], stream_weights=[1, -0.1]),
        TwoSlotProblem(first, max_active_antennas=2),
        MultiSlotProblem(first, n_slots=1, error_radius=0.1),
        MultiGroupProblem(first, groups, error_radius=0.02),
    ]


def _check_each(check: Callable[[Any], None], problems: _Problems, all_models: bool) -> None:
    if problems is not None and all_models:
        raise ValueError("Give problems or all_models=True, not both.")
    for problem in _standard_problems() if problems is None else problems:
        check(problem)
    for problem in [*_wide_problems(), *_network_problems()] if problems is None else ():
        try:
            check(problem)
        except AssertionError as failure:
            if all_models:
                raise
            _log.warning("Skipped a model that only all_models=True requires. %s", failure)


class _Nonconforming(AssertionError):
    pass


def _require(condition: Any, reason: str) -> None:
    if not condition:
        raise _Nonconforming(reason)


def _traits(formulation: Formulation) -> list[str]:
    """What sets a problem apart from the plainest: complex channels of about unit size."""
    demands, costs = formulation.demands, formulation.costs
    size = float(np.abs(demands).max())
    traits = {
        f"channels of size {size:.0e}, far from 1": not 1 / _USUAL_SIZE < size < _USUAL_SIZE,
        "real channels and beams": not formulation.is_complex,
        "channels that differ by slot": len(demands) > 1,
        f"demands of rank up to {demands.shape[3]}": demands.shape[3] > 1,
        "users who need several slots": (formulation.priorities > 1).any(),
        "users who need not be served": (formulation.priorities == 0).any(),
        "costs other than 1": (costs != 1).any(),
        "caps on power": formulation.caps.upper().any(),
        "floors or other signed constraints": formulation.caps.is_signed,
        f"beams of shape {formulation.beam_shape}, one a group": formulation.streams is not None,
        "users who must share their slots": formulation.bundles is not None,
        "several demands a user": formulation.owners is not None,
        "beams of one amplitude": formulation.phase_only,
        f"phases of {formulation.phase_bits} bits": formulation.phase_bits,
        "streams that may use only some antennas": formulation.stream_antennas is not None,
        "users who decode several streams": formulation.demand_streams is not None,
        "limits that weigh the streams": formulation.caps.stream_weights is not None,
        "antennas that may be switched off": formulation.switches is not None,
        "channel errors": formulation.error_radii is not None,
        "rules on the schedule": len(formulation.rules),
        "a schedule that is given": formulation.assignment is not None,
    }
    return [trait for trait, present in traits.items() if present]


@contextlib.contextmanager
def _blaming(subject: object, problem: Problem | Formulation | None = None) -> Iterator[None]:
    name, special = type(subject).__name__, ""
    if problem is not None:
        name += f", on {problem!r}"
        traits = _traits(formulation_of(problem)) or ["complex channels, and nothing else unusual"]
        special = f"\nThis problem has {'; '.join(traits)}."
    try:
        yield
    except _Nonconforming as error:
        raise AssertionError(f"{name}: {error}{special}") from None
    except Exception as error:
        raise AssertionError(f"{name}: {type(error).__name__}: {error}{special}") from error


def _copied(subject: Any) -> Any:
    """What a worker would get."""
    try:
        travelled = pickled(subject)
    except Exception as error:
        raise _Nonconforming(f"it does not pickle, which solve_many needs ({error})") from None
    for how, other in (("pickling", travelled), ("deepcopy", copy.deepcopy(subject))):
        _require(type(other) is type(subject), f"{how} turns it into a {type(other).__name__}")
        lost = lost_settings(subject, other)
        _require(not lost, f"it loses {', '.join(lost)} in {how}; {_KEEP}")
    return travelled


def _same_data(first: Formulation, second: Formulation) -> bool:
    one, other = arrays_in(first), arrays_in(second)
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


def _alike(first: RelaxedSolution, second: RelaxedSolution, tolerance: float) -> bool:
    pairs = [(first.fractions, second.fractions), (first.covariances, second.covariances)]
    return first.converged == second.converged and all(
        np.abs(one - other).max(initial=0) <= tolerance * np.abs(one).max(initial=0)
        for one, other in [*pairs, *zip(multipliers_of(first), multipliers_of(second))]
    )


def check_problem(problem: Problem) -> None:
    """Check that a problem states the same data every time, pickles, and solves with a proof.

    Pass a small, feasible instance.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> from mbqcqp.testing import check_problem
    >>> check_problem(mb.TwoSlotProblem([[1, 0], [1, 1j]]))
    """
    with _blaming(problem):
        _require(isinstance(problem, Problem), "it is not an instance of mbqcqp.Problem")
        formulation = formulation_of(problem)
        _require(
            _same_data(formulation, formulation_of(problem)),
            "formulate() gave different data on a second call, so no certificate could be verified",
        )
        _require(
            _same_data(formulation, formulation_of(_copied(problem))),
            f"formulate() gave different data after pickling; {_KEEP}",
        )
        result = Solver().solve(problem, seed=0)
        _require(result.assignment.any(), "no user has to be served; set priorities or a rule")
        _require(result.verify(problem), "its result does not verify")


def check_relaxation(
    relaxation: Relaxation,
    *,
    problems: _Problems = None,
    tolerance: float = 1e-3,
    all_models: bool = False,
) -> None:
    """Check a relaxation's shapes, its units and, where it claims to converge, its values.

    Parameters
    ----------
    relaxation : Relaxation
        The instance to check.
    problems : iterable of Problem, optional
        Feasible problems to try. By default a set that uses every part of a formulation.
    tolerance : float
        By what share a converged answer may miss the semidefinite relaxation's value.
    all_models : bool
        Whether it must also pass on groups, wideband and multi-antenna users, phase-only beams,
        floors, cells, layers, switches and channel errors. By default a failure on one of those is
        only logged as a warning, since a stage may be written for one stream.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> from mbqcqp.testing import check_relaxation
    >>> check_relaxation(mb.StructuredRelaxation())
    """
    tolerance = as_scalar(tolerance)
    with _blaming(relaxation):
        _require(isinstance(relaxation, Relaxation), "it is not an instance of mbqcqp.Relaxation")
        travelled = _copied(relaxation)

    def check(problem: Problem | Formulation) -> None:
        whole = formulation_of(problem)
        # The solver takes switches and channel errors out before it calls the method ``relax``.
        formulation = on_samples(with_all_on(whole), NO_SAMPLES)
        value = StructuredRelaxation().solve(formulation).lower_bound
        with _blaming(relaxation, problem):
            if formulation is not whole:
                relaxation.solve(whole)
            relaxed = relaxation.solve(formulation)
            claimed, again, elsewhere = (
                stage.relax(formulation, Control(rng=np.random.default_rng(0)))
                for stage in (relaxation, relaxation, travelled)
            )
            _require(
                relaxed.lower_bound > 0 or value == 0,
                "its multipliers prove nothing; they must be non-negative and not all zero",
            )
            _require(
                (relaxed.fractions >= -tolerance).all()
                and (relaxed.fractions <= 1 + tolerance).all(),
                "its fractions must lie between 0 and 1",
            )
            _require(
                np.allclose(relaxed.fractions, claimed.fractions, atol=tolerance),
                "two runs differ; draw random numbers from control.rng alone",
            )
            _require(
                _alike(claimed, elsewhere, tolerance) or not _alike(claimed, again, tolerance),
                f"it gave another answer after pickling; {_KEEP}",
            )
            if not claimed.converged:
                return
            _require(
                relaxed.lower_bound >= value * (1 - tolerance),
                f"it claims to have converged, but its multipliers prove {relaxed.lower_bound:.6g} "
                f"where the relaxation's value is {value:.6g}",
            )
            load = largest_load(formulation, cleaned(formulation, multipliers_of(claimed)))
            _require(
                value == 0 or abs(load - 1) <= 10 * tolerance,
                f"its multipliers are off by a factor of {load:.3g}; use the problem's units",
            )
            _require(
                relaxed.accuracy <= 10 * tolerance,
                "it claims to have converged, but its factors and fractions are not near-optimal "
                "and feasible; check their units, and that they are not conjugated",
            )

    _check_each(check, problems, all_models)


def check_rounder(
    rounder: Rounder, *, problems: _Problems = None, all_models: bool = False
) -> None:
    """Check that a rounder finds feasible beams, and that a seed fixes them.

    Parameters
    ----------
    rounder : Rounder
        The instance to check.
    problems : iterable of Problem, optional
        Problems to try. By default a set that uses every part of a formulation. Under caps,
        rules, interference, switches or channel errors the rounder may return None.
    all_models : bool
        As for :func:`check_relaxation`.

    Examples
    --------
    >>> import mbqcqp as mb
    >>> from mbqcqp.testing import check_rounder
    >>> check_rounder(mb.GaussianRounder(n_samples=10))
    """
    with _blaming(rounder):
        _require(isinstance(rounder, Rounder), "it is not an instance of mbqcqp.Rounder")
        solver, travelled = Solver(rounder=rounder), Solver(rounder=_copied(rounder))

    def check(problem: Problem | Formulation) -> None:
        formulation = formulation_of(problem)
        with _blaming(rounder, problem):
            try:
                first, again = (solver.solve(formulation, seed=0) for _ in range(2))
            except (NoSolutionFoundError, InfeasibleError):
                _require(
                    len(formulation.caps)
                    or len(formulation.rules)
                    or formulation.n_streams > 1
                    or formulation.switches is not None
                    or formulation.error_radii is not None,
                    "it found nothing, though with no caps or rules any beams can be scaled to fit",
                )
                return
            _require(
                np.array_equal(first.beamformers, again.beamformers),
                "the same seed gave different beams; draw random numbers from control.rng alone "
                "and keep no state between calls",
            )
            try:
                elsewhere = travelled.solve(formulation, seed=0)
            except Exception as error:
                raise _Nonconforming(f"it raised {error!r} after pickling; {_KEEP}") from None
            _require(
                np.array_equal(first.beamformers, elsewhere.beamformers),
                f"it gave different beams after pickling; {_KEEP}",
            )
            ratio = first.certificate.worst_case_ratio
            chance = first.certificate.worst_case_probability
            _require(
                ratio is None
                or chance is None
                or chance < 0.999
                or first.certificate.ratio <= ratio,
                "it claims the paper's trials in n_paper_trials but misses their worst-case ratio",
            )

    _check_each(check, problems, all_models)
