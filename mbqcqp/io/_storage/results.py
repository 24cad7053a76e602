"""Save a result with its problem and its proof, and load it without trusting the file."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp._version import __version__
from mbqcqp.certificate import Certificate, worst_case_ratio
from mbqcqp.certificate._trees.trees import tree_from_arrays, tree_to_arrays
from mbqcqp.control import Progress, Status
from mbqcqp.exact import ExactCertificate
from mbqcqp.fairness import MarginResult
from mbqcqp.fairness._raised import RaisedResult
from mbqcqp.fairness.result import margin_readings
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import samples_of
from mbqcqp.io._reachable import renumbered
from mbqcqp.io._storage import stored_design, stored_formulation, stored_margin
from mbqcqp.io._storage.archive import ResultFileError, malformed, open_archive, refuted
from mbqcqp.io._storage.atomic import FileName, atomic_write
from mbqcqp.io._storage.schema import FORMAT_NAME, TREE_PREFIX, read_arrays, version_for
from mbqcqp.io._storage.stored_design import Design
from mbqcqp.result import Result
from mbqcqp.result._readings import Readings
from mbqcqp.result.result import readings_of

# The same beams cost the same on any machine, to well within this share.
_POWER_TOLERANCE = 1e-9


def save_result(
    result: Result | MarginResult | Design, path: FileName, *, overwrite: bool = False
) -> None:
    """Save a result, with its whole formulation and its proof, as a versioned ``.npz`` file.

    The file appears whole or not at all. It holds no pickle, and loading it needs neither the
    channel file nor the class of the problem.

    Parameters
    ----------
    result : Result, MarginResult, RisResult or HybridResult
        From any solver, from :func:`mbqcqp.maximize_margin` or from a design, for any problem.
    path : str or path-like
        The file's name, used as given.
    overwrite : bool
        Whether to replace a file of that name.

    Raises
    ------
    OSError
        If the file cannot be written; ``FileExistsError`` if it exists and `overwrite` is false.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mbqcqp as mb
    >>> from mbqcqp.io import save_result
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_result(result, pathlib.Path(folder, "result.npz"))
    """
    phases = stored_design.to_arrays(result) if isinstance(result, Design) else {}
    result, readings = without_design(result), checked_readings(result)
    arrays: dict[str, Any] = {
        "format": FORMAT_NAME,
        "written_by": f"mbqcqp {__version__}",
        **stored_formulation.to_arrays(readings.formulation),
        "beamformers": readings.beamformers,
        "assignment": readings.assignment,
        "status": result.status.value,
        **phases,
    }
    if isinstance(result, MarginResult):
        arrays |= stored_margin.to_arrays(result)
    else:
        arrays |= {"power": result.power, **_proof_arrays(result), **_note_arrays(result)}
    if isinstance(result, RaisedResult):
        arrays |= stored_margin.to_arrays(result.max_min)
        arrays |= stored_margin.given_arrays(checked_readings(result.max_min).formulation)
    if len(readings.skipped_users):
        arrays |= {"users": readings.users, "skipped_users": readings.skipped_users}
    arrays["format_version"] = np.int64(version_for(arrays))
    with atomic_write(path, overwrite=overwrite) as file:
        np.savez(file, **arrays)


# Programs that were written for Result alone must still pass a type checker.
def load_result(path: FileName) -> Result | Any:
    """Load a saved result, and check its beams and its bound against the problem in the file.

    No optimiser runs, and nothing is unpickled.

    Parameters
    ----------
    path : str or path-like
        A file from :func:`save_result` or ``mbqcqp solve --output``.

    Returns
    -------
    Result, MarginResult, RisResult or HybridResult
        Whichever was saved. It is feasible for its ``formulation``, with a bound that has just
        been proved again. Its ``verify(problem)`` tells whether it also holds for a problem of
        your own.

    Raises
    ------
    ResultFileError
        If the file is not a result, is damaged, has a newer format version, or if its beams,
        its phases, its power or its bound fail the check.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mbqcqp as mb
    >>> from mbqcqp.io import load_result, save_result
    >>> result = mb.Solver().solve(mb.TwoSlotProblem([[1, 1j]]), seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "result.npz")
    ...     save_result(result, path)
    ...     load_result(path)
    Result(1 user, 2 antennas, 2 slots, complex, power=0.5, lower_bound=0.5, ratio=1)
    """
    # Numbers in an edited file may overflow, which fails the checks and needs no warning.
    with open_archive(path) as archive, np.errstate(all="ignore"):
        arrays = read_arrays(archive)
        users = _checked_users(arrays)
        try:
            return stored_design.from_arrays(arrays, _checked_result(arrays))
        except (ValueError, TypeError) as error:
            message = renumbered(str(error), users)
            if isinstance(error, ResultFileError):
                raise ResultFileError(message) from None
            raise malformed(message.split(". ")[0]) from error


def without_design(result: Result | MarginResult | Design) -> Result | MarginResult:
    """The result for the beams, which a design holds beside its phases."""
    return result.result if isinstance(result, Design) else result


def checked_readings(result: Any) -> Readings:
    """The beams, schedule and problem of any kind of result."""
    result = without_design(result)
    if isinstance(result, Result):
        return readings_of(result)
    if not isinstance(result, MarginResult):
        swapped = isinstance(result, str | os.PathLike)
        remedy = "The path comes second." if swapped else "Pass what a solver's solve() returns."
        raise TypeError(f"result must be a Result, got {type(result).__name__}. {remedy}")
    return margin_readings(result)


def _checked_users(arrays: Mapping[str, Array]) -> Array:
    """The users' numbers in the channel file."""
    if "users" not in arrays:
        return np.arange(len(arrays["assignment"]))
    users, skipped = arrays["users"], arrays["skipped_users"]
    everyone = np.sort(np.concatenate([users, skipped]))
    if (everyone != np.arange(len(everyone))).any() or (np.diff(users) < 0).any():
        raise malformed("'users' and 'skipped_users' do not number the users in order")
    return users


def _checked_result(arrays: Mapping[str, Array]) -> Result | MarginResult:
    formulation, notes = stored_formulation.from_arrays(arrays), _notes(arrays)
    status = notes.get("status", Status.FINISHED)
    if "power" not in arrays:
        return stored_margin.from_arrays(arrays, formulation, status)
    power = _checked_power(arrays, formulation)
    fields: dict[str, Any] = {
        "beamformers": arrays["beamformers"],
        "assignment": arrays["assignment"],
        "certificate": _checked_certificate(arrays, formulation, power),
        "formulation": formulation,
        "skipped_users": arrays.get("skipped_users", ()),
        **notes,
    }
    if "margin" not in arrays:
        return Result(**fields)
    given = stored_margin.given_formulation(arrays, formulation)
    return RaisedResult(**fields, max_min=stored_margin.from_arrays(arrays, given, status))


def _proof_arrays(result: Result) -> dict[str, Any]:
    certificate = result.certificate
    arrays = {
        "lower_bound": certificate.lower_bound,
        "multipliers": certificate.multipliers,
        "cap_multipliers": certificate.cap_multipliers,
        "rule_multipliers": certificate.rule_multipliers,
    }
    if certificate.phase_multipliers.size:
        arrays["phase_multipliers"] = certificate.phase_multipliers.ravel()
    if certificate.sample_demands.size:
        arrays |= samples_of(certificate).as_fields()
    if isinstance(certificate, ExactCertificate):
        arrays["relaxation_bound"] = certificate.relaxation_bound
        tree = tree_to_arrays(certificate.tree)
        arrays |= {TREE_PREFIX + name: array for name, array in tree.items()}
    elif not Certificate.verify(certificate, result.formulation):
        raise ValueError(
            "The multipliers of this result do not prove its bound, so the file could never be "
            "loaded. Save a result as a solver returned it."
        )
    return arrays


def _note_arrays(result: Result) -> dict[str, Any]:
    certificate, history = result.certificate, result.history
    events = [(event.elapsed, event.lower_bound, event.power) for event in history]
    arrays = {
        "accuracy": float(certificate.accuracy),
        "converged": bool(certificate.converged),
        "timing_stages": np.array(list(result.timings), str),
        "timing_seconds": np.array(list(result.timings.values()), float),
        "history_stages": np.array([event.stage for event in history], str),
        "history": np.array(events, float).reshape(-1, 3),
    }
    if certificate.worst_case_probability is not None:
        arrays["worst_case_probability"] = float(certificate.worst_case_probability)
    return arrays


def _notes(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """How the search went. No check can confirm it, and none depends on it."""
    notes: dict[str, Any] = {}
    if "status" in arrays:
        # A later release may know more reasons to stop.
        statuses = {status.value: status for status in Status}
        notes["status"] = statuses.get(arrays["status"].item(), Status.FINISHED)
    if "timing_stages" in arrays:
        stages, seconds = arrays["timing_stages"].tolist(), arrays["timing_seconds"].tolist()
        notes["timings"] = dict(zip(stages, seconds))
    if "history" in arrays:
        events = zip(arrays["history_stages"].tolist(), arrays["history"].tolist())
        notes["history"] = tuple(
            Progress(stage=stage, elapsed=elapsed, lower_bound=bound, power=power)
            for stage, (elapsed, bound, power) in events
        )
    return notes


def _checked_power(arrays: Mapping[str, Array], formulation: Formulation) -> float:
    faults = formulation.violations(arrays["beamformers"], arrays["assignment"])
    if faults:
        raise refuted(f"The beams are infeasible: {'; '.join(faults)}")
    power, claimed = formulation.cost(arrays["beamformers"]), float(arrays["power"])
    if not math.isclose(power, claimed, rel_tol=_POWER_TOLERANCE):
        raise refuted(f"The stored power is {claimed:.10g}, but the beams cost {power:.10g}")
    return power


def _checked_certificate(
    arrays: Mapping[str, Array], formulation: Formulation, power: float
) -> Certificate:
    bound = float(arrays["lower_bound"])
    if not 0 <= bound <= power * (1 + _POWER_TOLERANCE):
        raise refuted(f"The stored bound {bound:.10g} is not between 0 and the power {power:.10g}")
    notes = ("accuracy", "converged", "worst_case_probability")
    fields: dict[str, Any] = {
        "lower_bound": min(bound, power),
        "power": power,
        "multipliers": arrays["multipliers"],
        "cap_multipliers": arrays["cap_multipliers"],
        "rule_multipliers": arrays["rule_multipliers"],
        "worst_case_ratio": worst_case_ratio(formulation),
        **{name: arrays[name].item() for name in notes if name in arrays},
    }
    if "phase_multipliers" in arrays:
        fields["phase_multipliers"] = arrays["phase_multipliers"].reshape(formulation.beam_shape)
    fields |= {name: arrays[name] for name in ("sample_demands", "sample_errors") if name in arrays}
    certificate = Certificate(**fields)
    if "relaxation_bound" in arrays:
        tree = {
            name.removeprefix(TREE_PREFIX): array
            for name, array in arrays.items()
            if name.startswith(TREE_PREFIX)
        }
        certificate = ExactCertificate(
            **fields,
            relaxation_bound=float(arrays["relaxation_bound"]),
            tree=tree_from_arrays(tree),
        )
    if not certificate.verify(formulation):
        raise refuted(f"The stored proof does not prove the bound {bound:.10g}")
    return certificate
