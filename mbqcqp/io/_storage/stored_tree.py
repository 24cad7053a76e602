"""A proof tree among the arrays of a saved result."""

from collections.abc import Mapping
from typing import Any

from mbqcqp._support.validation import Array
from mbqcqp.certificate._trees.trees import AnyTree, tree_from_arrays, tree_to_arrays

PREFIX = "tree_"


def to_arrays(tree: AnyTree, **beside: Any) -> dict[str, Any]:
    """The tree, and what it is about, under names that start with the prefix."""
    return {PREFIX + name: array for name, array in (tree_to_arrays(tree) | beside).items()}


def from_arrays(arrays: Mapping[str, Array]) -> Any:
    own = {name.removeprefix(PREFIX): arrays[name] for name in arrays if name.startswith(PREFIX)}
    return tree_from_arrays(own)
