"""Put the axes of a labelled array, such as an xarray, in the order that their names ask for."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mbqcqp._support import naming
from mbqcqp._support.validation import as_array


def in_named_order(name: str, value: Any, axes: Sequence[str]) -> Any:
    """The array with its axes as in `axes`, such as ("users", "antennas").

    An array whose axes have no telling names, or are not as many, comes back as it is.
    """
    dims = getattr(value, "dims", None)
    if not isinstance(dims, tuple) or len(dims) != len(axes):
        return value
    labels = list(map(str, dims))
    scores = {roles: sum(map(_fit, labels, roles)) for roles in itertools.permutations(axes)}
    best = [roles for roles, score in scores.items() if score == max(scores.values())]
    roles = best[0]
    if roles != tuple(axes) and len(best) > 1:
        raise ValueError(
            f"{name} has the axes {dims}, which are not in the order ({', '.join(axes)}), and "
            "whose names do not tell which is which. Transpose it to that order."
        )
    for label, role in zip(labels, roles):
        if role in ("users", "antennas") and naming.axis_role(label) and not _fit(label, role):
            warnings.warn(
                f"The axis {label!r} of {name} was taken for the {role}. If it holds them, rename "
                f"it to {role!r}. If not, give an array of ({', '.join(axes)}).",
                stacklevel=2,
            )
    # The sort is stable, which keeps the rows of a covariance before its columns.
    return np.transpose(
        as_array(name, value), sorted(range(len(axes)), key=lambda axis: axes.index(roles[axis]))
    )


def _fit(label: str, role: str) -> int:
    """How well an axis's name suits a role: 0 for not at all, 1 for possibly, and 2 for well."""
    said = naming.axis_role(label)
    if said == "users" and {"rx", "receiver"}.intersection(naming.tokens(label)):
        return int(role in ("users", "receive antennas"))
    if said == "realizations":
        return 2 * (role in ("slots", "subcarriers"))
    return 2 * (said == role)
