"""A table as a format found it: every column, with no view on which hold channels."""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np


@attrs.frozen(kw_only=True, eq=False)
class Table:
    """Columns that count from zero."""

    # NaN where a cell is not a number.
    values: np.ndarray
    # Empty for a column that no header names.
    names: Sequence[str]
    header_line: int = 0
    # Titles and comments above the table.
    remarks: str = ""
    # The lines of comments that would fit the table as rows with a label such as #3.
    commented_rows: Sequence[int] = ()
    # The cells of the columns that hold words.
    words: Mapping[int, Sequence[str]] = attrs.Factory(dict)
    # Columns with a value written like 1+0i, and columns with every value written like 12.
    written_complex: frozenset[int] = frozenset()
    written_whole: frozenset[int] = frozenset()
    # Raises unless the given columns hold numbers. The flag lets values be missing.
    check: Callable[[Sequence[int], bool], None] = lambda columns, allow_missing: None

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def numbers(self, column: int) -> np.ndarray:
        """The values of a column, without its gaps."""
        values = self.values[:, column]
        return values[np.isfinite(values)]


def matrix_table(matrix: np.ndarray) -> Table:
    """Look at a stored matrix as a table without a header."""
    width = matrix.shape[1]
    return Table(
        values=matrix,
        names=[""] * width,
        written_complex=frozenset(range(width) if np.iscomplexobj(matrix) else ()),
    )
