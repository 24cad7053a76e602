"""The arrays of a saved result, and the check of a file's headers against them.

Files of every released version must load for ever. So an entry here never changes its meaning,
and whatever an older reader could not safely ignore needs a new version.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbqcqp._support.limits import check_sizes
from mbqcqp._support.validation import Array
from mbqcqp.io._errors import quote
from mbqcqp.io._storage.archive import NOT_A_RESULT, Archive, ResultFileError, malformed

FORMAT_NAME = "mbqcqp-result"
FORMAT_VERSION = 4

# Each array's NumPy kind, then its axes. Axes of one name have one length throughout a file.
# An array with "..." has several possible shapes, which are checked apart.
_REQUIRED = {
    "demands": "c slices D N R",
    "priorities": "i M",
    "costs": "c ...",
    "cap_vectors": "c L N",
    "cap_limits": "f K",
    "cap_positions": "i cap_terms 3",
    "cap_weights": "f cap_terms",
    "rule_bounds": "f J",
    "rule_positions": "i rule_terms 3",
    "rule_weights": "f rule_terms",
    "beamformers": "c Q N",
    "assignment": "b M Q",
}
_LEAST_POWER = {
    "power": "f",
    "lower_bound": "f",
    "multipliers": "f S Q",
    "cap_multipliers": "f K",
    "rule_multipliers": "f J",
}
_MAX_MIN = {
    "margin": "f",
    "upper_bound": "f",
    "power_budget": "f",
    "margin_multipliers": "f S Q",
    "margin_cap_multipliers": "f K",
    "margin_rule_multipliers": "f J",
    "margin_phase_multipliers": "f margin_phases",
}
_RATES = {
    "rate_objective": "U",
    "keep_targets": "b",
    "rate_budget": "f",
    "rate_value": "f",
    "rate_upper_bound": "f",
    "rate_intercept": "f",
    "rate_tangent_point": "f groups",
    "common_shares": "f Q groups",
}
_RATE_PROOF = {
    "rate_weights": "f groups",
    "rate_multipliers": "f mixed",
    "rate_members": "f D Q",
    "rate_uplink": "c uplink_slots receivers uplink_rank uplink_rank",
    "rate_is_capacity": "b",
}
# With both kinds of proof, the problem has raised targets, and these hold the ones given.
_GIVEN = {"given_demands": "c slices D N R", "given_snr": "f M", "given_interference": "f weights"}
_TREE = {
    "tree_format": "i",
    "tree_node_users": "i nodes",
    "tree_node_links": "i nodes",
    "tree_lemma_bounds": "f lemmas",
}
_PHASE_TREE = {
    "tree_node_slots": "i nodes",
    "tree_leaf_lemmas": "i leaves Q",
    "tree_lemma_slots": "i lemmas",
    "tree_lemma_users": "i lemmas width",
    "tree_lemma_codes": "i lemmas width",
    "tree_lemma_multipliers": "f lemmas width parts",
}
_SCHEDULE_TREE = {
    "tree_leaf_lemmas": "i leaves units",
    "tree_lemma_units": "i lemmas",
    "tree_lemma_served": "b lemmas decisions width",
    "tree_lemma_starts": "i starts",
    "tree_lemma_multipliers": "f numbers",
}
# Groups that are present whole or not at all: first those that came with version 2.
_WIDE = (
    {"owners": "i D"},
    {"streams": "i M", "interference": "f M", "beamformers": "c Q G N"},
    {"bundles": "i M"},
    {"phase_only": "b"},
    {"phase_only": "b", "phase_bits": "i"},
    {"phase_only": "b", "phase_multipliers": "f phases"},
)
# Those that came with version 3.
_NETWORK = (
    {"demand_streams": "i D"},
    {"n_streams": "i"},
    {"interference_table": "f D G"},
    {"stream_antennas": "b masks G N"},
    {"cap_stream_weights": "f K G"},
    {"error_radii": "f D"},
    {"error_radii": "f D", "sample_demands": "i S", "sample_errors": "c S N R"},
    {
        "switch_antennas": "b switches N",
        "switch_streams": "b switches covered",
        "switch_costs": "f switches",
        "switch_weights": "f switch_limits switches",
        "switch_limits": "f switch_limits",
    },
    {"margin_of": "U"},
    {
        "tree_lemma_states": "i lemmas further width",
        "tree_node_slots": "i nodes",
        "tree_lemma_prices": "f lemmas priced",
    },
    {
        "ris_phases": "c elements",
        "ris_direct": "c ...",
        "ris_map_positions": "i map_terms 2",
        "ris_map_weights": "f map_terms",
        "ris_map_offset": "f mapped",
    },
    {"ris_reflected": "c ...", "ris_incident": "c ..."},
    {"hybrid_analog": "c Q N chains", "hybrid_digital": "c Q G chains"},
    {"design_bits": "i"},
)
# Those that came with version 4.
_BOX_TREE = {
    "tree_weights": "f groups",
    "tree_multipliers": "f mixed",
    "tree_listeners": "b D Q",
    "tree_branch_nodes": "i branches",
    "tree_branch_boxes": "f branches 2 listeners",
    "tree_branch_users": "i branches",
    "tree_branch_cuts": "f branches",
    "tree_node_points": "f nodes listeners",
    "tree_node_shifts": "f nodes listeners",
    "tree_node_prices": "f nodes",
    "tree_node_weights": "f nodes weighed",
}
_FOURTH = (
    _BOX_TREE,
    {"tree_margin": "f"},
    {"tree_margin": "f", "tree_sample_demands": "i drawn", "tree_sample_errors": "c drawn N R"},
    {
        "tree_lemma_sample_starts": "i starts",
        "tree_lemma_sample_demands": "i lemma_samples",
        "tree_lemma_sample_errors": "c lemma_samples N R",
    },
    {"fixed_assignment": "b M Q"},
    {"fixed_cost_bound": "f"},
    {"decoding": "U"},
    _RATE_PROOF,
    _RATES | _RATE_PROOF,
    {"objective_weights": "f groups"},
    {"objective_circuit_power": "f"},
    {"ris_cascaded": "c ..."},
)
_OPTIONAL = (
    {
        "source_shape": "i axes",
        "source_kind": "U",
        "source_parts": "c source_parts",
        "source_rows": "i D",
        "source_scales": "f D",
    },
    {"convention": "U", "snr": "f M"},
    {"convention": "U", "snr": "f M", "noise": "f M"},
    {"users": "i M", "skipped_users": "i skipped"},
    {"status": "U"},
    {"accuracy": "f"},
    {"converged": "b"},
    {"worst_case_probability": "f"},
    {"timing_stages": "U stages", "timing_seconds": "f stages"},
    {"history_stages": "U events", "history": "f events 3"},
    {"value_history_stages": "U events", "value_history": "f events 3"},
)


_WIDE_NAMES = {name for group in (*_WIDE, _SCHEDULE_TREE) for name in group} - {
    *_REQUIRED,
    *_PHASE_TREE,
}

_NETWORK_NAMES = {name for group in _NETWORK for name in group} - {*_PHASE_TREE}
_FOURTH_NAMES = {name for group in _FOURTH for name in group}
_NAMES_BY_VERSION = {2: _WIDE_NAMES, 3: _NETWORK_NAMES, 4: _FOURTH_NAMES}


def version_for(arrays: Mapping[str, Any]) -> int:
    """The oldest version that can hold these arrays, so that the most releases can read them."""
    if _FOURTH_NAMES & arrays.keys():
        return 4
    if _NETWORK_NAMES & arrays.keys():
        return 3
    is_signed = (arrays["cap_weights"] < 0).any() or (arrays["cap_limits"] <= 0).any()
    return 2 if is_signed or "power" not in arrays or _WIDE_NAMES & arrays.keys() else 1


def read_arrays(archive: Archive) -> dict[str, Array]:
    """Load the arrays of the format, once all their headers have been found to fit together."""
    version = _checked_version(archive)
    too_new = {name for v, names in _NAMES_BY_VERSION.items() if v > version for name in names}
    if newer := sorted(too_new & archive.names):
        raise malformed(f"{quote(newer[0])} is no part of format version {version}")
    layout = _layout(archive.names, version)
    _check_headers(archive, layout)
    arrays = {name: _widened(archive.load(name), entry[0]) for name, entry in layout.items()}
    if version > version_for(arrays):
        raise malformed(f"it claims format version {version}, but lacks what that version is for")
    return arrays


def _layout(names: set[str], version: int) -> dict[str, str]:
    layout = {"format_version": "i", **_REQUIRED}
    has_margin = bool(names & {*_MAX_MIN, *_GIVEN})
    if has_margin:
        layout |= _MAX_MIN
    if (
        version == 1
        or not (has_margin or names & _RATES.keys())
        or names & {*_LEAST_POWER, *_GIVEN}
    ):
        layout |= _LEAST_POWER | (_GIVEN if has_margin else {})
    if names & _BOX_TREE.keys() and names & _RATES.keys():
        layout["tree_format"] = "i"
    elif names & {"relaxation_bound", "tree_margin", *_TREE, *_PHASE_TREE, *_SCHEDULE_TREE}:
        layout["relaxation_bound" if "lower_bound" in layout else "tree_margin"] = "f"
        layout |= _TREE | (_SCHEDULE_TREE if "tree_lemma_units" in names else _PHASE_TREE)
    seen = {*_REQUIRED, *_PHASE_TREE}
    for group in (*_WIDE, *_NETWORK, *_FOURTH, *_OPTIONAL):
        if names & (group.keys() - seen):
            layout |= group
        seen |= group.keys()
    return layout


def _checked_version(archive: Archive) -> int:
    if "format" not in archive.names or archive.header("format").dtype.kind != "U":
        raise ResultFileError(NOT_A_RESULT)
    if archive.header("format").shape != () or archive.scalar("format", "U") != FORMAT_NAME:
        raise ResultFileError(NOT_A_RESULT)
    version = archive.scalar("format_version", "i")
    if version > FORMAT_VERSION:
        raise ResultFileError(
            f"The result has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade mbqcqp to read it."
        )
    if version < 1:
        raise malformed(f"there is no format version {version}")
    return int(version)


def _check_headers(archive: Archive, layout: Mapping[str, str]) -> None:
    sizes = {"2": 2, "3": 3}
    for name, entry in layout.items():
        kind, *axes = entry.split()
        archive.check_kind(name, kind)
        if axes == ["..."]:
            continue
        shape = archive.header(name).shape
        axes = ["D" if axis == "S" and "sample_demands" not in layout else axis for axis in axes]
        axes = ["M" if axis == "D" and "owners" not in layout else axis for axis in axes]
        wanted = tuple(sizes.setdefault(axis, length) for axis, length in zip(axes, shape))
        if len(shape) != len(axes) or shape != wanted:
            raise _misfit(name, shape)
    n_slots, n_antennas = sizes["Q"], sizes["N"]
    try:
        check_sizes(sizes.get("D", sizes["M"]), n_antennas, n_slots)
    except ValueError as error:
        raise malformed(str(error).split(". ")[0].lower()) from None
    if sizes["slices"] not in (1, n_slots):
        raise _misfit("demands", archive.header("demands").shape)
    square = (n_antennas, n_antennas)
    if archive.header("costs").shape not in ((n_slots,), square, (n_slots, *square)):
        raise _misfit("costs", archive.header("costs").shape)


def _misfit(name: str, shape: tuple[int, ...]) -> ResultFileError:
    return malformed(f"{quote(name)} has shape {shape}, which does not fit the other arrays")


def _widened(array: Array, kind: str) -> Array:
    """The checks' error bounds assume double precision, whatever another writer chose."""
    if kind in "bU" or (kind == "i" and array.dtype == np.int32):
        return array
    dtype = np.int64 if kind == "i" else np.complex128 if np.iscomplexobj(array) else np.float64
    with np.errstate(all="ignore"):
        return array.astype(dtype, copy=False)
