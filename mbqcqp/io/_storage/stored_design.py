"""The phases of a surface or of a hybrid array as the arrays of a saved result, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mbqcqp._support.limits import MAX_PHASE_BITS
from mbqcqp._support.validation import Array
from mbqcqp.design import HybridResult, RisResult
from mbqcqp.design._dependence import Dependence
from mbqcqp.design._links import as_links
from mbqcqp.fairness._raised import RaisedResult
from mbqcqp.io._storage.archive import refuted
from mbqcqp.result.outcome import Outcome

_SURFACE, _HYBRID = "ris_phases", "hybrid_analog"
_LINKS = ("direct", "reflected", "incident", "cascaded")


def to_arrays(design: Outcome) -> dict[str, Any]:
    if not isinstance(design, RisResult | HybridResult):
        return {}
    arrays: dict[str, Any] = {} if design.bits is None else {"design_bits": design.bits}
    if isinstance(design, HybridResult):
        return arrays | {_HYBRID: design.analog, "hybrid_digital": design.digital}
    jacobian, offset = design._dependence
    terms = jacobian.tocoo()
    return arrays | {
        _SURFACE: design.phases,
        **{f"ris_{name}": array for name, array in design._links._asdict().items()},
        "ris_map_positions": np.column_stack([terms.row, terms.col]).astype(np.int64),
        "ris_map_weights": terms.data,
        "ris_map_offset": offset,
    }


def from_arrays(arrays: Mapping[str, Array], result: Any) -> Any:
    """The design around a checked result, or that result itself if the file has no design."""
    kinds = arrays.keys() & {_SURFACE, _HYBRID}
    if not kinds and not arrays.keys() & {"design_bits", *(f"ris_{name}" for name in _LINKS)}:
        return result
    if len(kinds) != 1 or isinstance(result, RaisedResult):
        raise ValueError("a design has either a surface or a hybrid array, and one objective.")
    bits = int(arrays["design_bits"]) if "design_bits" in arrays else None
    if bits is not None and not 1 <= bits <= MAX_PHASE_BITS:
        raise ValueError(f"design_bits is {bits}.")
    kind: Any = HybridResult if _HYBRID in kinds else RisResult
    fields = _hybrid_fields(arrays) if _HYBRID in kinds else _surface_fields(arrays)
    try:
        return kind(result=result, bits=bits, **fields)
    except ValueError as error:
        raise refuted(str(error).split(". ")[0].rstrip(".")) from None


def _hybrid_fields(arrays: Mapping[str, Array]) -> dict[str, Any]:
    return {"analog": arrays[_HYBRID], "digital": arrays["hybrid_digital"]}


def _surface_fields(arrays: Mapping[str, Array]) -> dict[str, Any]:
    if ("ris_cascaded" in arrays) == ("ris_reflected" in arrays):
        raise ValueError("a surface has either ris_reflected and ris_incident, or ris_cascaded.")
    links = as_links(*(arrays.get(f"ris_{name}") for name in _LINKS))
    positions, weights, offset = (
        arrays[f"ris_map_{name}"] for name in ("positions", "weights", "offset")
    )
    shape = len(offset), 2 * links.direct.size
    if ((positions < 0) | (positions >= shape)).any():
        raise ValueError(f"ris_map_positions points outside shape {shape}.")
    if not weights.any():
        raise ValueError("ris_map_weights is zero, so the phases have no part in the problem.")
    jacobian = sparse.csr_array((weights, tuple(positions.T)), shape=shape)
    dependence = Dependence(jacobian, offset)
    return {"phases": arrays[_SURFACE], **links._asdict(), "dependence": dependence}
