"""What an HDF5 or NetCDF 4 dataset says of itself: its gaps, its scale and its axes."""

import math
import re
from typing import Any

import attrs
import numpy as np

from mbqcqp.io._errors import parser_errors_as_damage
from mbqcqp.io._formats.entry import Entry

_AXIS_ATTRIBUTES = ("dims", "dimensions", "axes", "_ARRAY_DIMENSIONS")
# By the CF conventions, these list the variables that say where and when the values were taken.
_COORDINATE_ATTRIBUTES = ("coordinates", "bounds", "climatology", "grid_mapping")
_FILLED = "the file marks them as missing"
_UNWRITTEN = "they were never written"
# What NetCDF puts in place of a missing entry where no _FillValue is stated.
_FLOAT_FILL = 15 * 2.0**119
_INTEGER_FILLS = {
    "int16": [1 - 2**15], "int32": [1 - 2**31], "int64": [2 - 2**63],
    "uint16": [2**16 - 1], "uint32": [2**32 - 1], "uint64": [2**64 - 2],
}  # fmt: skip


def is_bare_dimension(dataset: Any) -> bool:
    """NetCDF keeps a dataset without values for each of its dimensions."""
    return _text(dataset, "NAME").startswith("This is a netCDF dimension")


def coordinates_named_by(node: Any) -> frozenset[str]:
    """Return the variables that a dataset or a group calls its coordinates, or their bounds."""
    paths = " ".join(_any_text(node, key) for key in _COORDINATE_ATTRIBUTES).split()
    return frozenset(path.rpartition("/")[2] for path in paths)


def applied(entry: Entry, dataset: Any) -> Entry:
    """Return the entry with named axes, with NaN for its gaps, and in its true scale."""
    if not entry.readable:
        return entry
    entry = attrs.evolve(
        entry,
        axis_names=(*_axis_names(dataset), *[""] * len(dataset.dtype.shape)),
        value_names=tuple(filter(None, [_any_text(dataset, "units")])),
        is_coordinate=_text(dataset, "CLASS") == "DIMENSION_SCALE",
    )
    meant = _meant_type(dataset)
    fills = _fills(dataset, meant)
    least = _numbers(dataset, "valid_min") or _numbers(dataset, "valid_range")[:1]
    most = _numbers(dataset, "valid_max") or _numbers(dataset, "valid_range")[1:]
    scale, offset = _numbers(dataset, "scale_factor"), _numbers(dataset, "add_offset")
    is_partial, is_recast = _lacks_chunks(dataset), meant != dataset.dtype.base
    is_marked = bool(fills or least or most or scale or offset or _is_netcdf(dataset))
    if entry.dtype in ("float32", "float64", "complex64", "complex128"):
        fills.append(_FLOAT_FILL)  # no channel is that large, whoever wrote the file

    def as_meant(numbers: Any) -> np.ndarray:
        array = np.asarray(numbers)
        return array.astype(meant) if is_recast and array.dtype.kind in "iu" else array

    def load() -> np.ndarray:
        stored = as_meant(entry.read())
        missing = np.zeros(stored.shape, bool)
        if is_partial:
            missing[_unwritten(dataset)] = True
        for fill in map(as_meant, fills):
            part = stored.real if fill == _FLOAT_FILL else stored
            # The attribute may be in double precision and the data in single.
            missing |= part == (fill.astype(part.dtype) if part.dtype.kind == "f" else fill)
        for limit in map(as_meant, least):
            missing |= stored.real < limit
        for limit in map(as_meant, most):
            missing |= stored.real > limit
        if not (scale or offset or missing.any()):
            return stored
        array = stored.astype(np.result_type(stored, np.float64))
        array[missing] = np.nan
        return array * math.prod(scale[:1]) + sum(offset[:1]) if scale or offset else array

    dtype = meant.name if is_recast else entry.dtype
    return attrs.evolve(
        entry,
        load=load,
        dtype="float64" if (scale or offset) and not entry.is_complex else dtype,
        gaps=_UNWRITTEN if is_partial else _FILLED if is_marked else "",
    )


def _meant_type(dataset: Any) -> np.dtype:
    """NetCDF's classic model has no unsigned integers, so an attribute says that they are meant."""
    stored = dataset.dtype.base
    kind = {"true": "u", "false": "i"}.get(_any_text(dataset, "_Unsigned").lower(), stored.kind)
    is_other = stored.kind in "iu" and kind != stored.kind
    return np.dtype(f"{kind}{stored.itemsize}") if is_other else stored


def _fills(dataset: Any, meant: np.dtype) -> list[Any]:
    """Return the values that stand for missing entries."""
    stated, stored = _numbers(dataset, "_FillValue"), dataset.dtype
    fills = [*stated, *_numbers(dataset, "missing_value")]
    # Zero is HDF5's default, and NetCDF gives bytes no default, since any byte may be data.
    if stored.kind in "iufc" and stored.itemsize > 1 and dataset.fillvalue != 0:
        fills.append(dataset.fillvalue)
    # The defaults for integers are ordinary numbers outside NetCDF.
    if not stated and meant == stored and _is_netcdf(dataset):
        fills += _INTEGER_FILLS.get(stored.name, [])
    return fills


def _is_netcdf(dataset: Any) -> bool:
    marks = ("DIMENSION_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates", "scale_factor", "add_offset")
    return "_NCProperties" in dataset.file.attrs or any(mark in dataset.attrs for mark in marks)


def _lacks_chunks(dataset: Any) -> bool:
    if not dataset.chunks:
        return False
    counts = (-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks))
    return bool(dataset.id.get_num_chunks() < math.prod(counts))


def _unwritten(dataset: Any) -> np.ndarray:
    missing = np.ones(dataset.shape, bool)

    def mark(chunk: Any) -> None:
        spans = zip(chunk.chunk_offset, dataset.chunks)
        missing[tuple(slice(start, start + length) for start, length in spans)] = False

    with parser_errors_as_damage():
        dataset.id.chunk_iter(mark)
    return missing


def _axis_names(dataset: Any) -> list[str]:
    """Take HDF5's own names for the axes, or else those that a script has listed."""
    names = list(map(_axis_name, dataset.dims))
    for key in _AXIS_ATTRIBUTES:
        if not any(names) and (text := _any_text(dataset, key)):
            listed = [word for word in re.findall(r"\w+", text) if word != "x"]
            names = listed if len(listed) == len(names) else names
    return names


def _axis_name(dimension: Any) -> str:
    try:
        return str(dimension.label or (dimension[0].name.split("/")[-1] if len(dimension) else ""))
    except (RuntimeError, KeyError, AttributeError):  # a copy may have lost the scales
        return ""


def _attribute(dataset: Any, name: str, kinds: str) -> np.ndarray:
    """Strings of variable length stay unread: HDF5 can crash on a damaged one."""
    if name in dataset.attrs:
        attribute = dataset.attrs.get_id(name)
        if attribute.dtype.kind in kinds and attribute.shape is not None:
            return np.ravel(dataset.attrs[name])
    return np.zeros(0)


def _numbers(dataset: Any, name: str) -> list[Any]:
    return list(_attribute(dataset, name, "iufc"))


def _text(dataset: Any, name: str) -> str:
    return "".join(text.decode("latin-1") for text in _attribute(dataset, name, "S"))


def _any_text(dataset: Any, name: str) -> str:
    """Read an attribute that scripts write, as a string of either kind or a list of them."""
    items = np.ravel(dataset.attrs.get(name, ())).tolist()
    return " ".join(i.decode("latin-1") if isinstance(i, bytes) else str(i) for i in items)
