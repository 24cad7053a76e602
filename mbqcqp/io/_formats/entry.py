"""What every format hands to the reader: arrays that are described but not yet loaded."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from mbqcqp.io._contents import Variable
from mbqcqp.io._formats.table import Table

# MATLAB, h5py, Julia and C programs each have their own field names for a complex record.
_COMPLEX_FIELDS = (
    {"real", "imag"},
    {"re", "im"},
    {"re_", "im_"},
    {"r", "i"},
    {"real", "imaginary"},
)


@attrs.frozen(kw_only=True)
class Entry:
    """A variable of an open file."""

    name: str = ""
    shape: tuple[int, ...]
    dtype: str
    # None when the variable cannot be read; `obstacle` then says why.
    load: Callable[[], np.ndarray] | None = None
    # A mask is never taken for channels, but an option such as a schedule may be one.
    load_mask: Callable[[], np.ndarray] | None = None
    obstacle: str = "It does not hold numbers. Choose another variable."
    # It cannot be read but may well be the channels, so no other variable is taken unasked.
    hides_numbers: bool = False
    # MATLAB and Julia keep a matrix in the first two axes; NumPy has no such rule.
    from_matlab: bool = False
    # What the file calls the last axes. None stands for the name of the variable around them.
    axis_names: tuple[str | None, ...] = ()
    # What the file calls the values: the names of their columns, or their unit.
    value_names: tuple[str, ...] = ()
    # It only labels an axis of other variables.
    is_coordinate: bool = False
    # The variables that it names as its coordinates, without their groups.
    coordinates: frozenset[str] = frozenset()
    # Why the loaded array may hold NaN where the file does not.
    gaps: str = ""
    # The elements of a cell or struct array that cannot be stacked.
    elements: tuple["Entry", ...] = ()
    # The columns behind the array, if it comes from text or a spreadsheet.
    table: Table | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

    @property
    def readable(self) -> bool:
        return self.load is not None and self.size > 0

    def inside(self, parent: str, separator: str = ".") -> "Entry":
        """Return the entry as a member of the struct or group called `parent`."""
        return attrs.evolve(
            self,
            name=separator.join(filter(None, [parent, self.name])),
            axis_names=tuple(parent if name is None else name for name in self.axis_names),
        )

    def read(self) -> np.ndarray:
        assert self.load is not None
        return self.load()

    def describe(self) -> Variable:
        return Variable(name=self.name, shape=self.shape, dtype=self.dtype, readable=self.readable)


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Make a complex array without arithmetic, which would spread NaN and lose signed zeros."""
    joined = np.empty_like(real, dtype=np.complex128)
    joined.real, joined.imag = real, imag
    return joined


def array_entry(shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray]) -> Entry:
    """Describe a stored array of any NumPy type, records of two parts being complex numbers."""
    if dtype.kind in "iufc":
        return Entry(shape=shape, dtype=dtype.name, load=load)
    if dtype.kind == "b":
        return Entry(shape=shape, dtype=dtype.name, load_mask=load)
    fields = dtype.names or ()
    if (
        len(fields) == 2
        and {field.lower() for field in fields} in _COMPLEX_FIELDS
        and all(dtype[field].kind in "iuf" for field in fields)
    ):
        imag, real = sorted(fields, key=str.lower)

        def load_records() -> np.ndarray:
            records = load()
            return join_parts(records[real], records[imag])

        return Entry(shape=shape, dtype=complex_name(dtype[real].name), load=load_records)
    if fields:
        return Entry(
            shape=shape,
            dtype="record",
            obstacle="It is an array of records. Save its numbers as a plain array.",
            hides_numbers=math.prod(shape) > 1,
        )
    return Entry(shape=shape, dtype="text" if dtype.kind in "SU" else dtype.name)


def table_entry(table: Table) -> Entry:
    """Describe a table with all its columns, whatever they mean."""
    return Entry(shape=table.values.shape, dtype="table", load=lambda: table.values, table=table)


def complex_name(part_dtype: str) -> str:
    """Name the complex type whose parts have the given type."""
    return "complex64" if part_dtype == "float32" else "complex128"
