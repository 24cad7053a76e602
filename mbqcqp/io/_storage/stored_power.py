"""The least power and the proof of its bound as the arrays of a saved result, and back."""

import math
from collections.abc import Mapping
from typing import Any

from mbqcqp._support.validation import Array
from mbqcqp.certificate import Certificate, worst_case_ratio
from mbqcqp.certificate._rates.certificate import CapacityCertificate
from mbqcqp.exact import ExactCertificate
from mbqcqp.fairness._raised import RaisedResult
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import samples_of
from mbqcqp.io._storage import stored_margin, stored_rates, stored_tree
from mbqcqp.io._storage.archive import refuted
from mbqcqp.result import Result

KIND, MARK = Result, "power"
# The same beams cost the same on any machine, to well within this share.
_POWER_TOLERANCE = 1e-9


def to_arrays(result: Result) -> dict[str, Any]:
    certificate = result.certificate
    arrays = {
        "power": result.power,
        "accuracy": float(certificate.accuracy),
        "converged": bool(certificate.converged),
        **_proof_arrays(result),
    }
    if certificate.worst_case_probability is not None:
        arrays["worst_case_probability"] = float(certificate.worst_case_probability)
    if isinstance(result, RaisedResult):
        arrays |= stored_margin.to_arrays(result.max_min)
        arrays |= stored_margin.given_arrays(result.max_min.formulation)
    return arrays


def from_arrays(arrays: Mapping[str, Array], shared: dict[str, Any]) -> Result:
    formulation = shared["formulation"]
    certificate = _checked_certificate(arrays, formulation, _checked_power(arrays, formulation))
    if stored_margin.MARK not in arrays:
        return Result(**shared, certificate=certificate)
    given = shared | {"formulation": stored_margin.given_formulation(arrays, formulation)}
    fair = stored_margin.from_arrays(arrays, given)
    return RaisedResult(**shared, certificate=certificate, max_min=fair)


def _proof_arrays(result: Result) -> dict[str, Any]:
    certificate = result.certificate
    arrays = {
        "lower_bound": certificate.lower_bound,
        "multipliers": certificate.multipliers,
        "cap_multipliers": certificate.cap_multipliers,
        "rule_multipliers": certificate.rule_multipliers,
    }
    if certificate.fixed_cost_bound:
        arrays["fixed_cost_bound"] = certificate.fixed_cost_bound
    if certificate.phase_multipliers.size:
        arrays["phase_multipliers"] = certificate.phase_multipliers.ravel()
    if certificate.sample_demands.size:
        arrays |= samples_of(certificate).as_fields()
    if isinstance(certificate, ExactCertificate):
        arrays["relaxation_bound"] = certificate.relaxation_bound
        arrays |= stored_tree.to_arrays(certificate.tree)
    elif isinstance(certificate, CapacityCertificate) and certificate.verify(result.formulation):
        arrays |= stored_rates.proof_arrays(certificate.rate_certificate)
    elif not Certificate.verify(certificate, result.formulation):
        raise ValueError(
            "The multipliers of this result do not prove its bound, so the file could never be "
            "loaded. Save a result as a solver returned it."
        )
    return arrays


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
    numbers = ("fixed_cost_bound", "accuracy", "converged", "worst_case_probability")
    fields: dict[str, Any] = {
        "lower_bound": min(bound, power),
        "power": power,
        "multipliers": arrays["multipliers"],
        "cap_multipliers": arrays["cap_multipliers"],
        "rule_multipliers": arrays["rule_multipliers"],
        "worst_case_ratio": worst_case_ratio(formulation),
        **{name: arrays[name].item() for name in numbers if name in arrays},
    }
    if "phase_multipliers" in arrays:
        fields["phase_multipliers"] = arrays["phase_multipliers"].reshape(formulation.beam_shape)
    fields |= {name: arrays[name] for name in ("sample_demands", "sample_errors") if name in arrays}
    certificate = Certificate(**fields)
    if "rate_weights" in arrays:
        certificate = CapacityCertificate(
            **fields, rate_certificate=stored_rates.proof_from(arrays)
        )
    if "relaxation_bound" in arrays:
        certificate = ExactCertificate(
            **fields,
            relaxation_bound=float(arrays["relaxation_bound"]),
            tree=stored_tree.from_arrays(arrays),
        )
    if not certificate.verify(formulation):
        raise refuted(f"The stored proof does not prove the bound {bound:.10g}")
    return certificate
