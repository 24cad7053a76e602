"""The numbers in a record such as a formulation, whatever fields it has."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array


def _walk(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if attrs.has(type(value)):
        for field in attrs.fields(type(value)):
            if field.name.startswith("_") and not field.metadata.get("is_data"):
                continue
            item = getattr(value, field.name)
            if not (np.isscalar(item) and item == field.default):
                yield from _walk(f"{name}.{field.alias}".lstrip("."), item)
    elif sparse.issparse(value):
        entries = value.tocoo()
        for part in ("data", "row", "col"):
            yield from _walk(f"{name}.{part}", getattr(entries, part))
    elif value is not None and value is not False and np.size(value):
        yield name, np.asarray(value)


def arrays_in(record: Any) -> dict[str, Array]:
    """Every public field as an array, under a name such as ``"caps.weights.row"``.

    What is None, False, empty or at its default is left out. So a field that a class gains does not
    show until it is used.
    """
    return dict(_walk("", record))
