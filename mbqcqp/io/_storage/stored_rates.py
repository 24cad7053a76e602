"""Rates, their objective and the proof of its bound as the arrays of a saved result, and back."""

import math
from collections.abc import Mapping
from typing import Any

import attrs

from mbqcqp._support.validation import Array
from mbqcqp.certificate._rate_tree import RateTree, View
from mbqcqp.certificate._rates.certificate import RateCertificate
from mbqcqp.certificate._trees.trees import BoxTree
from mbqcqp.formulation import Formulation
from mbqcqp.io._storage import stored_tree
from mbqcqp.io._storage.archive import refuted
from mbqcqp.rates import (
    EnergyEfficiency,
    MaxMinRate,
    ProportionalFairness,
    RateResult,
    RateUtility,
    SumRate,
)
from mbqcqp.rates._goal import RateGoal

KIND, MARK = RateResult, "rate_objective"
# A subclass of a built-in objective has its utility, so the first that fits is stored.
_BUILT_IN = {
    kind.__name__: kind for kind in (EnergyEfficiency, SumRate, MaxMinRate, ProportionalFairness)
}
_OWN = "RateUtility"
_OPTIONS = ("weights", "circuit_power")
# The same beams are worth the same on any machine, to well within this share.
_TOLERANCE = 1e-9


@attrs.frozen(eq=False, slots=False, kw_only=True)
class StoredUtility(RateUtility):
    """What a file knows of somebody's own utility: its value at the rates, and one tangent.

    A file holds no code. So loading checks the beams, and the bound on the tangent's weighted sum,
    and takes it from the file that the utility lies below that tangent.
    """

    stored_value: float
    intercept: float
    slopes: Array

    def utility(self, rates: Array) -> float:
        return self.stored_value

    def gradient(self, rates: Array) -> Array:
        return self.slopes

    @property
    def _name(self) -> str:
        return "A utility of your own, as the file states it"

    def _tangent(self, point: Array) -> tuple[float, Array]:
        return self.intercept, self.slopes

    def _check(self, formulation: Formulation) -> None:
        raise ValueError("A file holds no code, so pass your own RateUtility as the objective.")


def proof_arrays(certificate: RateCertificate) -> dict[str, Any]:
    return {f"rate_{name}": value for name, value in attrs.asdict(certificate).items()} | {
        "rate_members": certificate.members.astype(float)
    }


def proof_from(arrays: Mapping[str, Array]) -> RateCertificate:
    fields: dict[str, Any] = {
        name: arrays[f"rate_{name}"] for name in attrs.fields_dict(RateCertificate)
    }
    return RateCertificate(**fields | {"is_capacity": bool(fields["is_capacity"])})


def to_arrays(result: RateResult) -> dict[str, Any]:
    if not result.verify():
        raise ValueError(
            "The proof of this result does not prove its upper bound, so the file could never be "
            "loaded. Save a result as a solver returned it."
        )
    objective = result.objective
    name = next((name for name, kind in _BUILT_IN.items() if isinstance(objective, kind)), _OWN)
    options = {option: getattr(objective, option, None) for option in _OPTIONS if name != _OWN}
    return {
        MARK: name,
        **{f"objective_{key}": value for key, value in options.items() if value is not None},
        "keep_targets": objective.keep_targets,
        "rate_budget": float(result.power_budget),
        "rate_value": float(result.value),
        "rate_upper_bound": float(result.upper_bound),
        "rate_intercept": float(objective._tangent(result.tangent_point)[0]),
        "rate_tangent_point": result.tangent_point,
        "common_shares": result.common_shares,
        **proof_arrays(result.certificate),
        **({} if result.tree is None else _tree_arrays(*result.tree)),
    }


def _tree_arrays(view: View, tree: BoxTree) -> dict[str, Any]:
    return stored_tree.to_arrays(tree, **view._asdict())


def _tree_of(arrays: Mapping[str, Array]) -> RateTree | None:
    if "tree_listeners" not in arrays:
        return None
    view = View(*(arrays[stored_tree.PREFIX + name] for name in View._fields))
    return RateTree(view, stored_tree.from_arrays(arrays))


def _slopes(arrays: Mapping[str, Array]) -> Array:
    """The weights of the tangent that the upper bound rests on."""
    return arrays["tree_weights" if "tree_weights" in arrays else "rate_weights"]


def _objective(arrays: Mapping[str, Array]) -> RateGoal:
    name, budget = arrays[MARK].item(), float(arrays["rate_budget"])
    options: dict[str, Any] = {"keep_targets": bool(arrays["keep_targets"])}
    if name == _OWN:
        value, intercept = float(arrays["rate_value"]), float(arrays["rate_intercept"])
        slopes = _slopes(arrays)
        return StoredUtility(
            budget, stored_value=value, intercept=intercept, slopes=slopes, **options
        )
    if name not in _BUILT_IN:
        raise ValueError(f"{MARK} is {name!r}.")
    options |= {key: arrays[f"objective_{key}"] for key in _OPTIONS if f"objective_{key}" in arrays}
    return _BUILT_IN[name](budget, **options)


def from_arrays(arrays: Mapping[str, Array], shared: dict[str, Any]) -> RateResult:
    objective, value, bound = (
        _objective(arrays),
        float(arrays["rate_value"]),
        float(arrays["rate_upper_bound"]),
    )
    try:
        result = RateResult(
            **shared,
            objective=objective,
            power_budget=float(arrays["rate_budget"]),
            upper_bound=bound,
            certificate=proof_from(arrays),
            tangent_point=arrays["rate_tangent_point"],
            common_shares=arrays["common_shares"],
            tree=_tree_of(arrays),
        )
    except ValueError as error:
        raise refuted(str(error).rstrip(".")) from None
    if not math.isclose(result.value, value, rel_tol=_TOLERANCE, abs_tol=1e-12):
        raise refuted(f"The stored value is {value:.10g}, but the beams reach {result.value:.10g}")
    plane_above = float(arrays["rate_intercept"] + _slopes(arrays) @ result.rates)
    is_below = not isinstance(objective, StoredUtility) or value <= plane_above + _TOLERANCE * abs(
        value
    )
    if not (is_below and result.verify()):
        raise refuted(f"The stored proof does not prove the upper bound {bound:.10g}")
    return result
