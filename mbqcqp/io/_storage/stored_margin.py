"""A max-min margin and the proof of its limit as the arrays of a saved result, and back."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from mbqcqp._support.validation import Array
from mbqcqp.certificate._margin_tree import MarginTree
from mbqcqp.certificate._multipliers import FIELDS, multipliers_of
from mbqcqp.fairness import MarginResult
from mbqcqp.fairness._raised import with_raised_targets
from mbqcqp.fairness.result import RAISED, margin_faults
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import NO_SAMPLES, Samples, samples_of
from mbqcqp.io._storage import stored_tree
from mbqcqp.io._storage.archive import refuted
from mbqcqp.link import LinkBudget, snr_targets

KIND, MARK = MarginResult, "margin"
_FIGURES = ("margin", "upper_bound", "power_budget")
# Raising the targets rounds each number once or twice.
_ROUNDING = 1e-13


def to_arrays(result: MarginResult) -> dict[str, Any]:
    if not result.verify():
        raise ValueError(
            "The multipliers of this result do not prove its upper bound, so the file could never "
            "be loaded. Save a result as maximize_margin returned it."
        )
    proof = multipliers_of(result).as_fields()
    return {
        **{name: float(getattr(result, name)) for name in _FIGURES},
        **{f"margin_{name}": np.asarray(proof[name], float) for name in FIELDS[:3]},
        "margin_phase_multipliers": np.asarray(result.phase_multipliers, float).ravel(),
        **(samples_of(result).as_fields() if result.sample_demands.size else {}),
        **({} if result.of == "targets" else {"margin_of": result.of}),
        **({} if result.tree is None else _tree_arrays(*result.tree)),
    }


def _tree_arrays(margin: float, tree: Any, samples: Samples) -> dict[str, Any]:
    beside = samples.as_fields() if samples.demands.size else {}
    return stored_tree.to_arrays(tree, margin=float(margin), **beside)


def _tree_of(arrays: Mapping[str, Array]) -> MarginTree | None:
    if "tree_margin" not in arrays:
        return None
    samples = NO_SAMPLES
    if "tree_sample_demands" in arrays:
        samples = Samples(arrays["tree_sample_demands"], arrays["tree_sample_errors"])
    return MarginTree(float(arrays["tree_margin"]), stored_tree.from_arrays(arrays), samples)


def from_arrays(arrays: Mapping[str, Array], shared: dict[str, Any]) -> MarginResult:
    formulation = shared["formulation"]
    margin, bound, budget = (float(arrays[name]) for name in _FIGURES)
    beams, assignment = arrays["beamformers"], arrays["assignment"]
    if not 0 < budget < np.inf:
        raise ValueError(f"power_budget is {budget}.")
    of: Any = arrays["margin_of"].item() if "margin_of" in arrays else "targets"
    if of not in RAISED:
        raise ValueError(f"margin_of is {of!r}.")
    if faults := margin_faults(formulation, beams, assignment, margin, budget, of):
        raise refuted(f"The beams do not reach the stored margin: {'; '.join(faults)}")
    proof: dict[str, Any] = {name: arrays[f"margin_{name}"] for name in FIELDS}
    if proof["phase_multipliers"].size:
        proof["phase_multipliers"] = proof["phase_multipliers"].reshape(formulation.beam_shape)
    proof |= {name: arrays[name] for name in ("sample_demands", "sample_errors") if name in arrays}
    result = MarginResult(
        margin=margin,
        upper_bound=bound,
        power_budget=budget,
        **shared,
        of=of,
        tree=_tree_of(arrays),
        **proof,
    )
    if not result.verify():
        raise refuted(f"The stored proof does not prove the upper bound {bound:.10g}")
    return result


def given_arrays(given: Formulation) -> dict[str, Array]:
    """What differs between a problem and the same with raised targets, which the file holds."""
    weights = np.zeros(0) if given.interference is None else given.interference
    return {
        "given_demands": given.demands,
        "given_snr": snr_targets(given.link, given.n_users),
        "given_interference": weights,
    }


def given_formulation(arrays: Mapping[str, Array], raised: Formulation) -> Formulation:
    link, margin = raised.link or LinkBudget(), float(arrays["margin"])
    if not 0 < margin < np.inf:
        raise ValueError(f"the margin is {margin}.")
    given = attrs.evolve(
        raised,
        demands=arrays["given_demands"],
        interference=None if raised.streams is None else arrays["given_interference"],
        link=LinkBudget(noise=link.noise, snr=arrays["given_snr"], convention=link.convention),
    )
    expected = given_arrays(with_raised_targets(given, margin))
    for name, stored in given_arrays(raised).items():
        if not np.allclose(expected[name], stored, rtol=_ROUNDING, atol=0):
            raise refuted(f"The targets are not those of {name!r} raised by the stored margin")
    return given
