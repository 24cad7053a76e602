"""What a file holds, as told by its headers."""

import attrs


@attrs.frozen(kw_only=True)
class Variable:
    """One variable of a file.

    Attributes
    ----------
    name : str
        What to pass as ``variable``. Empty for ``.npy`` and text files, which hold one array.
    shape : tuple of int
        The shape that the file's author saw.
    dtype : str
        NumPy's name for a numeric type, or a word such as ``"char"`` or ``"sparse"``.
    readable : bool
        Whether it is a non-empty numeric array.
    columns : tuple of (str, str)
        For a table, each column's name and how it is read, such as ``"antenna 0, real part"``
        or ``"label"``. The shape is that of the channels, without the labels.
    doubts : tuple of str
        For a table, what is uncertain about that reading, and which option settles it.

    Examples
    --------
    >>> from mbqcqp.io import Variable
    >>> print(Variable(name="data.H", shape=(8, 4), dtype="complex128", readable=True))
    'data.H' (8, 4) complex128
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    readable: bool
    columns: tuple[tuple[str, str], ...] = ()
    doubts: tuple[str, ...] = ()

    def __str__(self) -> str:
        description = f"{self.shape} {self.dtype}"
        return f"{self.name!r} {description}" if self.name else description


@attrs.frozen(kw_only=True)
class FileContents:
    """The format and the variables of a file, as :func:`inspect_file` returns them.

    Attributes
    ----------
    format : str
        One of ``"npy"``, ``"npz"``, ``"MATLAB v4"``, ``"MATLAB v5"``, ``"MATLAB v7.3"``,
        ``"HDF5"``, ``"xlsx"`` and ``"text"``.
    variables : tuple of Variable
        Every variable, with structs and groups flattened.

    Examples
    --------
    >>> from mbqcqp.io import FileContents, Variable
    >>> variable = Variable(name="H", shape=(8, 4), dtype="float64", readable=True)
    >>> print(FileContents(format="npz", variables=(variable,)))
    npz file
      'H' (8, 4) float64
    """

    format: str
    variables: tuple[Variable, ...]

    def __str__(self) -> str:
        return "\n  ".join([f"{self.format} file", *map(str, self.variables)])
