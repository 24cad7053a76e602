"""A table that grows."""

from typing import Any

import numpy as np


class Records:
    """Rows with named fields in one array, which doubles when it is full."""

    def __init__(self, **fields: tuple[Any, tuple[int, ...]]) -> None:
        self._rows = np.empty(0, dtype=[(name, *spec) for name, spec in fields.items()])
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, field: str) -> np.ndarray:
        return self._rows[field][: self._length]

    @property
    def nbytes(self) -> int:
        """With room for the next doubling, during which both copies exist."""
        return 3 * self._length * self._rows.itemsize

    def append(self, **columns: np.ndarray) -> None:
        end = self._length + len(next(iter(columns.values())))
        if end > len(self._rows):
            larger = np.empty(max(end, 2 * len(self._rows)), dtype=self._rows.dtype)
            larger[: self._length] = self._rows[: self._length]
            self._rows = larger
        for field, column in columns.items():
            self._rows[field][self._length : end] = column
        self._length = end

    def pop_least(self, field: str, count: int) -> np.ndarray:
        """Remove and return the rows where a field is least. The others change their order."""
        remaining = max(self._length - count, 0)
        chosen = np.argpartition(self[field], count)[:count] if remaining else np.arange(len(self))
        taken = self._rows[chosen]
        tail = np.setdiff1d(np.arange(remaining, self._length), chosen, assume_unique=True)
        self._rows[chosen[chosen < remaining]] = self._rows[tail]
        self._length = remaining
        return taken
