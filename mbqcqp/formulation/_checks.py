"""Checks on the arguments of a formulation."""

from typing import Any

import numpy as np

from mbqcqp._support.limits import MAX_PHASE_BITS, MAX_STREAMS
from mbqcqp._support.linalg import abs2, adjoint
from mbqcqp._support.named_axes import in_named_order
from mbqcqp._support.validation import (
    NO_USERS,
    Array,
    as_count,
    as_finite,
    as_indices,
    as_numbers,
    as_positive,
    as_real,
    list_some,
    name_users,
    one_each,
    read_only,
    semidefinite_factors,
)

# Powers are inverse squares of these, and the stages multiply powers.
_SMALLEST_ENTRY, _LARGEST_ENTRY = 1e-60, 1e60


def check_channels(name: str, array: Array, users_axis: int, *, allow_zero: bool = False) -> None:
    """Refuse the users whose entries cannot be a channel."""
    flat = array.swapaxes(0, users_axis).reshape(array.shape[users_axis], -1)
    tool = "io.ReachableUsers" + f" with users_axis={users_axis}" * (array.ndim > 2)
    broken: Any = ~np.isfinite(flat).all(axis=1)
    if broken.any():
        raise ValueError(
            f"{name} holds NaN or infinity for {name_users(broken)} (counting from 0). "
            "Repair those entries or leave those users out."
        )
    size = np.abs(flat).max(axis=1)
    if not (size.any() if allow_zero else size.all()):
        raise ValueError(
            f"{name} is zero for {name_users(size == 0)} (counting from 0), so no beam can "
            f"serve them. Leave those users out, as {tool} does."
        )


def as_demands(value: Any, n_slots: int) -> Array:
    """Demand factors as (1 or Q, M, N, R), with one slice if all slots are equal."""
    given = as_numbers("demands", in_named_order("demands", value, ("users", "antennas")))
    if given.shape == (0,) or (given.ndim > 1 and given.shape[int(given.ndim > 2)] == 0):
        raise ValueError(f"demands has shape {given.shape}. {NO_USERS}")
    demands = {2: given[None, ..., None], 3: given[..., None]}.get(given.ndim, given)
    if demands.ndim != 4 or demands.size == 0 or len(demands) not in (1, n_slots):
        raise ValueError(
            f"demands has shape {given.shape}. With n_slots = {n_slots} it must be (users, "
            f"antennas), ({n_slots}, users, antennas) or (1 or {n_slots}, users, antennas, rank)."
        )
    check_channels("demands", demands, 1, allow_zero=True)
    size = np.abs(demands).max(axis=(2, 3))
    extreme = ((size > 0) & ((size < _SMALLEST_ENTRY) | (size > _LARGEST_ENTRY))).any(axis=0)
    if extreme.any():
        raise ValueError(
            f"The normalised channels of {name_users(extreme)} lie outside {_SMALLEST_ENTRY:g} to "
            f"{_LARGEST_ENTRY:g} in size. Check their units."
        )
    return demands[:1] if (demands[1:] == demands[0]).all() else demands


def as_costs(value: Any, n_slots: int, n_antennas: int, is_complex: bool) -> Array:
    """Costs as (Q,) weights or (Q, N, N) matrices."""
    costs = as_finite("costs", value)
    sizes = np.abs(costs) if costs.ndim < 2 else np.abs(costs).max(axis=(-1, -2), initial=0)
    if ((sizes > 0) & ((sizes < _SMALLEST_ENTRY) | (sizes > _LARGEST_ENTRY))).any():
        raise ValueError(
            f"costs must lie between {_SMALLEST_ENTRY:g} and {_LARGEST_ENTRY:g} in size. "
            "Check their units."
        )
    if costs.ndim < 2 or (costs.size == 1 and n_antennas > 1):
        return one_each("costs", as_positive("costs", costs), n_slots, "slot")
    square = (n_antennas, n_antennas)
    if costs.shape not in (square, (n_slots, *square)):
        raise ValueError(
            f"costs has shape {costs.shape}. It must be one weight, ({n_slots},) weights, a "
            f"{square} matrix, or {(n_slots, *square)} to differ by slot."
        )
    costs = costs.reshape(-1, *square)
    factors = semidefinite_factors("costs", costs, "slot")
    if factors.shape[2] < n_antennas or not factors.any(axis=1).all():
        raise ValueError("costs is singular. Add a small multiple of the identity.")
    costs = (costs + adjoint(costs)) / 2
    costs = costs if is_complex else costs.real
    if (costs == costs[:, :1, :1] * np.eye(n_antennas)).all():
        return read_only(np.broadcast_to(costs[:, 0, 0].real, n_slots).copy())
    return np.broadcast_to(costs, (n_slots, *square))


def as_labels(name: str, value: Any, length: int, item: str, *, allow_gaps: bool = False) -> Array:
    """Whole numbers from 0, one for each ``item``."""
    try:
        labels = as_numbers(name, value)
    except TypeError:
        raise TypeError(
            f"{name} must be whole numbers from 0, got {type(value).__name__} with other entries. "
            "To number names, use numpy.unique(names, return_inverse=True)[1]."
        ) from None
    if labels.ndim == 2 and 1 in labels.shape:
        labels = labels.ravel()  # MATLAB has no vectors, only rows and columns
    if labels.shape != (length,):
        raise ValueError(
            f"{name} has shape {labels.shape}. Give one label for each of the {length} {item}s."
        )
    with np.errstate(invalid="ignore"):
        wrong = ~np.isfinite(labels) | (labels.real < 0) | (labels != np.round(labels.real))
    if wrong.any():
        raise ValueError(
            f"{name} must be whole numbers from 0, got {labels[wrong][0]:g} for {item} "
            f"{list_some(np.flatnonzero(wrong))}."
        )
    used = np.unique(labels.real)
    skipped = np.flatnonzero(used != np.arange(len(used)))
    if len(skipped) and not allow_gaps:
        hint = f"numpy.unique({name}, return_inverse=True)[1] does that."
        if used[0] == 1 and used[-1] == len(used):
            hint = "If the labels count from 1, subtract 1."
        raise ValueError(
            f"{name} goes up to {used[-1]:g} but gives no {item} the label {skipped[0]}, which "
            f"leaves that one empty. Number them from 0 without gaps. {hint}"
        )
    return read_only(np.minimum(labels.real, 2**62).astype(np.int64))


def as_stream_labels(name: str, value: Any, n_users: int, *, allow_gaps: bool = False) -> Array:
    streams = as_labels(name, value, n_users, "user", allow_gaps=allow_gaps)
    if streams.max() >= MAX_STREAMS:
        raise ValueError(
            f"{name} asks for {streams.max() + 1:,} streams a slot; the limit is {MAX_STREAMS}. "
            "Merge groups, or split the problem."
        )
    return streams


def as_bit_count(name: str, value: Any, for_continuous: str) -> int | None:
    """The bits of a phase. ``for_continuous`` tells the user how to ask for no grid."""
    bits = None if value is None else as_count(name, value)
    if bits is not None and bits > MAX_PHASE_BITS:
        raise ValueError(
            f"{name} must be at most {MAX_PHASE_BITS}, got {bits}. It counts bits, not levels. "
            f"For continuous phases, {for_continuous}."
        )
    return bits


def as_phase_bits(value: int | None) -> int | None:
    return as_bit_count("phase_bits", value, "use phase_only=True alone")


def as_index_sets(name: str, value: Any, length: int) -> Array:
    """A mask (K, length), from such a mask or from K lists of indices."""
    if isinstance(value, np.ndarray) and value.dtype == bool and value.shape[1:] == (length,):
        return value
    if isinstance(value, str) or not np.iterable(value):
        raise TypeError(
            f"{name} must be a mask with {length} columns, or lists of indices, got {value!r}."
        )
    rows = [np.asarray(sorted(row) if isinstance(row, set) else row) for row in value]
    if all(row.shape == (length,) and np.isin(row, (0, 1)).all() for row in rows):
        table = np.reshape(rows, (len(rows), length))
        # Indices cannot repeat, so zeros and ones are a mask unless each row just counts up.
        if table.dtype.kind not in "iu" or (table != np.arange(length)).any():
            return table != 0
    masks = np.zeros((len(rows), length), dtype=bool)
    for mask, row in zip(masks, rows):
        mask[as_indices(name, row, length)] = True
    return masks


def as_error_radii(name: str, value: Any, demands: Array, owners: Array) -> Array | None:
    """One radius a demand, from one for all, each user or each demand. None if all are 0."""
    if value is None:
        return None
    radii = as_real(name, value)
    if (radii < 0).any():
        raise ValueError(f"{name} must not be negative, got {radii.min():g}.")
    n_users = int(owners.max()) + 1
    if radii.shape != owners.shape:
        radii = read_only(one_each(name, radii, n_users, "user")[owners])
    check_radii(radii, demands, owners)
    return radii if radii.any() else None


def check_radii(radii: Array, demands: Array, owners: Array) -> None:
    """Refuse a radius that reaches the norm of a channel which is not zero."""
    norms = np.sqrt(abs2(demands).sum(axis=(2, 3)))
    if (reached := ((norms > 0) & (radii >= norms * (1 - 1e-12))).any(axis=0)).any():
        raise ValueError(
            "error_radius reaches the norm of the channel of "
            f"{name_users(np.bincount(owners, reached) > 0)} (counting from 0), on the antennas "
            "that may serve them. An error could then cancel the channel. Lower the radius, which "
            "is in the units of the channels, or leave those users out."
        )
