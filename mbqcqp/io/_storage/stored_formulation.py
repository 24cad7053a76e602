"""A formulation as the arrays of a saved result, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array, as_finite, as_positive, as_real
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._constraints import Constraints
from mbqcqp.formulation._rules import Rules
from mbqcqp.formulation._source import Source
from mbqcqp.formulation._switches import Switches
from mbqcqp.link import LinkBudget, snr_targets

_LABELS = (
    "owners",
    "streams",
    "interference",
    "bundles",
    "demand_streams",
    "stream_antennas",
    "error_radii",
)
_SWITCH_FIELDS = ("antennas", "streams", "costs", "weights", "limits")


def to_arrays(formulation: Formulation) -> dict[str, Array]:
    costs, caps, rules = formulation.costs, formulation.caps, formulation.rules
    cap_positions, cap_weights = _terms(caps.weights, len(caps.vectors))
    rule_positions, rule_weights = _terms(rules.matrix, formulation.n_slots)
    arrays = {
        "demands": formulation.demands,
        "priorities": formulation.priorities,
        "costs": costs[0] if costs.ndim == 3 and (costs == costs[0]).all() else costs,
        "cap_vectors": caps.vectors,
        "cap_limits": caps.limits,
        "cap_positions": cap_positions,
        "cap_weights": cap_weights,
        "rule_bounds": rules.bounds,
        "rule_positions": rule_positions,
        "rule_weights": rule_weights,
    }
    for name in (*_LABELS, "phase_bits", "decoding"):
        if (value := getattr(formulation, name)) is not None:
            arrays[name] = np.asarray(value)
    if formulation.interference is not None and formulation.interference.ndim == 2:
        arrays["interference_table"] = formulation.interference
        arrays["interference"] = snr_targets(formulation.link, formulation.n_users)
    if formulation.n_streams > formulation.stream_layout.of_demands.max() + 1:
        arrays["n_streams"] = np.array(formulation.n_streams)
    if caps.stream_weights is not None:
        arrays["cap_stream_weights"] = caps.stream_weights
    if formulation.switches is not None:
        arrays |= {f"switch_{name}": getattr(formulation.switches, name) for name in _SWITCH_FIELDS}
    if formulation.source is not None:
        arrays |= {
            f"source_{name}": np.asarray(value)
            for name, value in formulation.source._asdict().items()
        }
        arrays["source_parts"] = arrays["source_parts"].astype(complex)
    if formulation.assignment is not None:
        arrays["fixed_assignment"] = formulation.assignment
    if formulation.phase_only:
        arrays["phase_only"] = np.array(True)
    if (link := formulation.link) is not None:
        arrays["convention"] = np.array(link.convention)
        arrays["snr"] = snr_targets(link, formulation.n_users)
        if link.noise is not None:
            arrays["noise"] = np.broadcast_to(link.noise.ravel(), formulation.n_users)
    return arrays


def from_arrays(arrays: Mapping[str, Array]) -> Formulation:
    """Raises ValueError or TypeError for data that the proof of a bound does not cover."""
    n_users, n_slots = arrays["assignment"].shape
    link = None
    if "convention" in arrays:
        link = LinkBudget(
            noise=arrays.get("noise"), snr=arrays["snr"], convention=arrays["convention"].item()
        )
    read_vectors = as_finite if np.iscomplexobj(arrays["demands"]) else as_real
    vectors = read_vectors("cap_vectors", arrays["cap_vectors"])
    is_signed = arrays["format_version"] > 1
    limits = (as_real if is_signed else as_positive)("cap_limits", arrays["cap_limits"])
    if not is_signed and (arrays["cap_weights"] < 0).any():
        raise ValueError("cap_weights must not be negative.")
    if len(limits) and not len(vectors):
        raise ValueError("there are caps, but no cap_vectors.")
    bounds = as_real("rule_bounds", arrays["rule_bounds"])
    wide: dict[str, Any] = {name: arrays.get(name) for name in _LABELS}
    wide["interference"] = arrays.get("interference_table", wide["interference"])
    shares = arrays.get("cap_stream_weights")
    weights = _matrix("cap", arrays, (len(limits), n_slots, len(vectors)))
    return Formulation(
        demands=arrays["demands"],
        n_slots=n_slots,
        priorities=arrays["priorities"],
        costs=arrays["costs"],
        link=link,
        caps=Constraints(
            vectors,
            weights,
            limits,
            None if shares is None else as_real("cap_stream_weights", shares),
        ),
        rules=Rules(_matrix("rule", arrays, (len(bounds), n_users, n_slots)), bounds),
        switches=_switches(arrays),
        assignment=arrays.get("fixed_assignment"),
        source=_source(arrays),
        **{
            name: arrays[name].item()
            for name in ("phase_only", "phase_bits", "n_streams", "decoding")
            if name in arrays
        },
        **wide,
    )


def _switches(arrays: Mapping[str, Array]) -> Switches | None:
    if "switch_costs" not in arrays:
        return None
    antennas, streams, *numbers = (arrays[f"switch_{name}"] for name in _SWITCH_FIELDS)
    if not all(
        (as_real(f"switch_{name}", part) >= 0).all()
        for name, part in zip(_SWITCH_FIELDS[2:], numbers)
    ):
        raise ValueError("the switches' costs, weights and limits must not be negative.")
    costs, weights, limits = numbers
    return Switches(antennas, streams, costs, weights, limits)


def _source(arrays: Mapping[str, Array]) -> Source | None:
    """No proof depends on it: it only shapes a gradient."""
    if "source_kind" not in arrays:
        return None
    shape, kind, parts, rows, scales = (arrays[f"source_{name}"] for name in Source._fields)
    return Source(tuple(shape.tolist()), kind.item(), tuple(parts.tolist()), rows, scales)


def _terms(matrix: sparse.csr_array, last_axis: int) -> tuple[Array, Array]:
    """The entries of a sparse matrix whose columns run over two axes, with their three indices."""
    entries = matrix.tocoo()
    positions = np.column_stack([entries.row, *np.divmod(entries.col, max(last_axis, 1))])
    return positions.astype(np.int64), entries.data.astype(float)


def _matrix(
    name: str, arrays: Mapping[str, Array], shape: tuple[int, int, int]
) -> sparse.csr_array:
    positions, weights = arrays[f"{name}_positions"], arrays[f"{name}_weights"]
    if ((positions < 0) | (positions >= shape)).any():
        raise ValueError(f"{name}_positions points outside shape {shape}.")
    if not np.isfinite(np.abs(weights).sum()):
        raise ValueError(f"{name}_weights must be finite, and so must their sum.")
    rows, outer, inner = positions.T
    return sparse.csr_array(
        (weights, (rows, outer * shape[2] + inner)), shape=(shape[0], shape[1] * shape[2])
    )
