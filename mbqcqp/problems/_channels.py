"""The conversion of the channel arrays that the built-in problems take."""

import numpy as np
from numpy.typing import ArrayLike

from mbqcqp._support.limits import check_sizes
from mbqcqp._support.named_axes import in_named_order
from mbqcqp._support.validation import NO_USERS, Array, as_numbers
from mbqcqp.formulation._checks import check_channels

_OTHER_SHAPES = {
    2: "One channel a user goes to MultiSlotProblem or MultiGroupProblem.",
    3: (
        "An array of three axes goes to WidebandProblem as (users, subcarriers, antennas), to "
        "MimoProblem or MultiUserMimoProblem as (users, receive antennas, antennas), to "
        "SubbandProblem as (slots, users, antennas), to MultiCellProblem as (users, cells, "
        "antennas), or to CovarianceProblem as (users, antennas, antennas). For several draws, "
        "make a problem of each and use solve_many."
    ),
}


def channel_array(name: str, axes: str, value: ArrayLike, *, allow_zero: bool = False) -> Array:
    """Convert an array whose axes are named, as in "users, antennas"."""
    names = axes.split(", ")
    value = in_named_order(name, value, names)
    if len(shape := getattr(value, "shape", ())) == len(names):
        sizes = dict(zip(names, shape))  # before the copy takes the memory
        check_sizes(sizes["users"], sizes["antennas"], sizes.get("slots", 1))
    array = as_numbers(name, value)
    if array.ndim != len(names) or array.size == 0:
        fault = f"{name} must have shape ({axes}) with no empty axis, got {array.shape}."
        raise ValueError(f"{fault} {_remedy(name, array, names)}".strip())
    check_channels(name, array, names.index("users"), allow_zero=allow_zero)
    return array


def _remedy(name: str, array: Array, names: list[str]) -> str:
    """What an array of the wrong shape may have been meant for."""
    if array.ndim == len(names):
        return NO_USERS if array.shape[names.index("users")] == 0 else ""
    remedy = _OTHER_SHAPES.get(array.ndim, "") if array.size else ""
    if array.ndim == len(names) + 1 and not np.iscomplexobj(array):
        for end, axis, index in (("last", -1, "..., "), ("first", 0, "")):
            if array.shape[axis] == 2:
                return (
                    f"If its {end} axis holds real and imaginary parts, pass "
                    f"{name}[{index}0] + 1j * {name}[{index}1]. {remedy}"
                )
    return remedy


def channel_matrix(value: ArrayLike) -> Array:
    return channel_array("channels", "users, antennas", value)
