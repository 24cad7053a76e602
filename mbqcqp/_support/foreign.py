"""Other libraries' arrays as NumPy's. They are known by their methods, so none is imported."""

from typing import Any

import numpy as np

from mbqcqp._support.limits import check_entries

_PLAIN = (float, complex, int, str, np.generic)
# No argument has more axes, and a list may hold itself.
_DEEPEST = 8


def for_numpy(name: str, value: Any, depth: int = _DEEPEST) -> Any:
    """The same numbers in a form that ``np.asarray`` reads, also inside lists."""
    if isinstance(value, np.ndarray):
        # loadmat wraps each field of a struct, and each cell, in an array of one object.
        is_wrapper = value.dtype.kind == "O" and value.size == 1 and depth
        return for_numpy(name, value.item(), depth - 1) if is_wrapper else value
    if value is None or isinstance(value, _PLAIN) or not depth:
        return value
    if isinstance(value, list | tuple):
        if all(issubclass(kind, _PLAIN) for kind in set(map(type, value))):
            return value
        return [for_numpy(name, item, depth - 1) for item in value]
    if hasattr(type(value), "resolve_conj"):
        check_entries(name, value.shape)
        return _tensor_values(value)
    if hasattr(type(value), "todense"):
        check_entries(name, value.shape)
        return value.todense()
    return value


def _tensor_values(tensor: Any) -> Any:
    """PyTorch withholds a tensor that needs a gradient, is on a GPU, or is lazily conjugated."""
    tensor = tensor.detach().cpu().to_dense().resolve_conj().resolve_neg()
    try:
        return tensor.numpy()
    except TypeError:  # NumPy has no such type as bfloat16
        return tensor.tolist()


def refuse_jax_key(name: str, value: Any) -> None:
    """A key has a dtype of its own, or in the old style a last axis of two words."""
    dtype, shape = str(getattr(value, "dtype", "")), tuple(getattr(value, "shape", ()))
    is_from_jax = type(value).__module__.startswith("jax")
    if dtype.startswith("key<") or (is_from_jax and dtype == "uint32" and shape[-1:] == (2,)):
        raise TypeError(
            f"{name} is a JAX key, or several, which NumPy cannot draw from. Make a number of one "
            f"key: {name}=int(jax.random.bits(key))."
        ) from None
