"""Conversion of users' arguments, with errors that name the argument, the cause and the remedy."""

import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mbqcqp._support.foreign import for_numpy, refuse_jax_key
from mbqcqp._support.limits import check_entries
from mbqcqp._support.memory import check_memory

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

NO_USERS = (
    "There must be a user. For a design of floors and caps alone, add one who need not be served: "
    "Formulation(demands=numpy.ones((1, n_antennas), complex), priorities=0, n_slots=...)."
)
# Relative asymmetry or negativity that single-precision data can have from rounding alone.
_MATRIX_TOLERANCE = 1e-5
# Past this share of its size a matrix is wrong, whatever the digits that it was written with.
_MOST_MENDING = 1e-2
# The copies and the checks of an input take about so much.
_BYTES_AN_ENTRY = 64


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


def frozen_copy(value: ArrayLike) -> Array:
    if type(value) is not np.ndarray or value.dtype.hasobject:
        value = np.asarray(for_numpy("The array", value))
    return read_only(value.copy("K")) if value.size else _no_entries(value.shape, value.dtype)


@functools.lru_cache(maxsize=64)
def _no_entries(shape: tuple[int, ...], dtype: Any) -> Array:
    """Most of a result's arrays are empty. Shared, they take no time to copy or to pickle."""
    return read_only(np.empty(shape, dtype))


def number_of(count: int, noun: str) -> str:
    """Such as "1 slot" or "2,000 switches"."""
    ending = "" if count == 1 else "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{ending}"


def list_some(indices: Iterable[Any], most: int = 8) -> str:
    shown = [str(index) for index in indices]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def name_users(which: Array) -> str:
    """Name the users that a mask picks, as in "users 0, 3"."""
    indices = np.flatnonzero(which)
    return f"user{'s' if len(indices) > 1 else ''} {list_some(indices)}"


def has_masked_entries(value: Any, depth: int = 4) -> bool:
    """Look inside lists too, since NumPy drops the masks of their rows without a word."""
    if not isinstance(value, list | tuple):
        return bool(np.ma.is_masked(value))
    rows = (row for row in value if not isinstance(row, float | complex | int))
    return depth > 0 and any(has_masked_entries(row, depth - 1) for row in rows)


def as_array(name: str, value: Any) -> Array:
    """A NumPy array of any dtype, from a list, a tensor or a sparse matrix. It may share memory."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    value = for_numpy(name, value)
    if has_masked_entries(value):
        raise ValueError(f"{name} has masked entries. Fill them or leave those rows out.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Pass a rectangular array.") from None
    # Such types as JAX's bfloat16 are opaque to NumPy, but convert.
    is_opaque = array.dtype.kind == "V" and np.can_cast(array.dtype, float)
    return array.astype(float) if is_opaque else array


def as_scalar(value: Any) -> Any:
    """The Python value inside an array or a tensor of one entry. Anything else stays as it is."""
    if value is None or type(value) in (int, float, bool, str):
        return value
    try:
        array = as_array("value", value)
    except (TypeError, ValueError):  # the caller refuses it, under the argument's name
        return value
    return array.item() if array.size == 1 else value


def as_numbers(name: str, value: Any) -> Array:
    """A read-only float64 or complex128 copy, in C order."""
    array = as_array(name, value)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, got {type(value).__name__} "
            f"with dtype {array.dtype}. Convert it to a dense numeric array."
        )
    check_entries(name, array.shape)
    check_memory(_BYTES_AN_ENTRY * array.size, f"Taking in {name}", "Split it into smaller arrays.")
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    return read_only(np.array(array, dtype=dtype, order="C"))


def as_finite(name: str, value: Any) -> Array:
    array = as_numbers(name, value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return array


def as_real(name: str, value: Any) -> Array:
    array = as_finite(name, value)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got complex numbers.")
    return array


def as_positive(name: str, value: Any, *, allow_infinite: bool = False) -> Array:
    array = as_numbers(name, value)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got complex numbers.")
    valid = (array > 0) & (allow_infinite | np.isfinite(array))
    if not valid.all():
        wanted = "positive" if allow_infinite else "positive and finite"
        raise ValueError(f"{name} must be {wanted}, got {array[~valid].flat[0]:g}.")
    return array


def as_positive_number(name: str, value: Any) -> float:
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if math.isnan(value) or value <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}.")
    return float(value)


def as_integer(name: str, value: Any) -> int:
    """A whole number of any sign. It may be a float, as all of MATLAB's numbers are."""
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        refuse_jax_key(name, value)
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    number: Any = value
    if not math.isfinite(number) or number != int(number):
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    return int(number)


def as_count(name: str, value: Any, *, least: int = 1) -> int:
    count = as_integer(name, value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    return count


def as_flag(name: str, value: Any) -> bool:
    """True or False, or 1 or 0, which is how loadmat gives MATLAB's logicals."""
    flag = as_scalar(value)
    if not isinstance(flag, numbers.Real) or flag not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(flag)


def time_limit_or_none(value: float | None) -> float | None:
    return None if value is None else as_positive_number("time_limit", value)


def iteration_limit(value: int) -> int:
    return as_count("max_iterations", value)


def spread_over(array: Array, shape: tuple[int, ...]) -> Array:
    """``np.broadcast_to``, which also takes MATLAB's matrices for a scalar and for a vector."""
    if array.size == 1:
        array = array.reshape(())
    elif len(shape) == 1 and array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    return np.broadcast_to(array, shape)


def one_each(name: str, array: Array, length: int, item: str) -> Array:
    """Spread one value over ``length`` items, or accept one value an item."""
    try:
        return frozen_copy(spread_over(array, (length,)))
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}. Give one value, or one for each of the "
            f"{length} {item}s."
        ) from None


def as_priorities(value: Any, n_users: int, n_slots: int, *, least: int) -> Array:
    priorities = one_each("priorities", as_real("priorities", value), n_users, "user")
    wrong = (priorities < least) | (priorities > n_slots) | (priorities != np.round(priorities))
    if wrong.any():
        raise ValueError(
            f"priorities must be whole numbers from {least} to n_slots = {n_slots}, got "
            f"{priorities[wrong][0]:g} for {name_users(wrong)}. Change them or the number of slots."
        )
    return read_only(priorities.astype(np.int64))


def as_indices(name: str, value: Any, length: int) -> Array:
    """Positions along an axis, from None (all), one index, a list of indices or a mask."""
    if value is None:
        return np.arange(length)
    indices = np.atleast_1d(as_array(name, sorted(value) if isinstance(value, set) else value))
    if indices.ndim == 2 or indices.dtype.kind == "f":
        indices = _from_matlab(name, indices, length)
    if indices.dtype == bool and indices.shape == (length,):
        indices = np.flatnonzero(indices)
    if indices.size == 0:
        raise ValueError(f"{name} is empty. Name at least one, or leave it out to mean all.")
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must be a list of indices or a mask of length {length}, got {value!r}."
        )
    outside = (indices < 0) | (indices >= length)
    if outside.any():
        raise ValueError(
            f"{name} names {list_some(indices[outside])}, but the problem has {length} {name}, "
            f"numbered 0 to {length - 1}."
        )
    if len(np.unique(indices)) < len(indices):
        raise ValueError(f"{name} names an index twice: {value!r}. Name each once.")
    return indices.astype(np.int64)


def _from_matlab(name: str, indices: Array, length: int) -> Array:
    """A row or a column as a vector, and whole floats as integers."""
    if indices.ndim == 2 and 1 in indices.shape:
        indices = indices.ravel()
    if indices.dtype.kind not in "iuf":
        return indices
    if indices.size == length > 1 and np.isin(indices, (0, 1)).all():
        raise TypeError(
            f"{name} holds a 0 or a 1 for each of the {length} {name}, so it may be a mask. "
            "Give a mask the dtype bool, or give a list of integers."
        )
    is_whole = (np.abs(indices, dtype=float) < 2**53) & (indices == np.round(indices))
    return indices.astype(np.int64) if is_whole.all() else indices


def semidefinite_factors(name: str, matrices: Array, item: str, *, rounding: float = 0) -> Array:
    """Factors F, (K, N, R), with F F^H equal to each of K Hermitian semidefinite matrices.

    Entries may be off by `rounding` times the largest of all, as when they were written with few
    digits. F F^H is then the nearest semidefinite matrix.
    """
    size = np.abs(matrices).max(axis=(1, 2))
    error = rounding * size.max()
    mirrored = matrices.conj().swapaxes(1, 2)
    skew = np.abs(matrices - mirrored).max(axis=(1, 2))
    skewed = skew > np.clip(error, _MATRIX_TOLERANCE * size, _MOST_MENDING * size)
    if skewed.any():
        raise ValueError(
            f"{name} is not Hermitian for {item} {list_some(np.flatnonzero(skewed))}. "
            "Check for a missing conjugate."
        )
    values, vectors = np.linalg.eigh((matrices + mirrored) / 2)
    norm = np.abs(values).max(axis=1)
    # Errors in the entries move an eigenvalue by at most N times as much.
    slack = np.clip(error * matrices.shape[1], _MATRIX_TOLERANCE * norm, _MOST_MENDING * norm)
    indefinite = values[:, 0] < -slack
    if indefinite.any():
        raise ValueError(
            f"{name} has a negative eigenvalue for {item} "
            f"{list_some(np.flatnonzero(indefinite))}. It must be positive semidefinite."
        )
    noise = 4 * np.finfo(float).eps * matrices.shape[1] * values[:, -1:]
    values = np.where(values > noise, values, 0)
    rank = max(1, int((values > 0).sum(axis=1).max()))
    return (vectors * np.sqrt(values)[:, None, :])[:, :, ::-1][:, :, :rank]


def as_seed(seed: Seed) -> int | np.random.Generator | None:
    """A seed that `as_generator` will take. Seeding is slow, and many solves draw nothing."""
    return seed if seed is None or (type(seed) is int and seed >= 0) else as_generator(seed)


def as_generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    try:
        entropy = as_scalar(seed)
        if isinstance(entropy, float):
            entropy = as_integer("seed", entropy)
        elif hasattr(entropy, "shape"):  # several words, as in an old-style key of JAX
            entropy = as_array("seed", entropy)
        return np.random.default_rng(entropy)
    except (TypeError, ValueError) as error:
        refuse_jax_key("seed", seed)
        raise type(error)(
            f"seed must be a whole number from 0, a numpy Generator or None, got {seed!r}."
        ) from None
