"""HDF5 files, through h5py."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

import attrs
import numpy as np

from mbqcqp._support.limits import MAX_ENTRIES
from mbqcqp.io._errors import ChannelFileError, damaged, parser_errors_as_damage
from mbqcqp.io._formats import hdf5_metadata
from mbqcqp.io._formats.entry import Entry, array_entry

MAGIC = b"\x89HDF\r\n\x1a\n"
_JULIA_HEADERS = (b"HDF5-based Julia Data Format", b"Julia data file")

_ELSEWHERE = "Its data is kept in another file. Read that file, or copy the data into this one."


def scan(file: IO[bytes], resources: ExitStack) -> Iterator[Entry]:
    """Describe each dataset, by its path."""
    from_julia = file.read(64).startswith(_JULIA_HEADERS)
    return scan_with(file, resources, lambda root: _group_entries(root, {root.id}, from_julia))


def scan_with(
    file: IO[bytes], resources: ExitStack, walk: Callable[[Any], Iterator[Entry]]
) -> Iterator[Entry]:
    """Open the file and describe it with `walk`."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            f"{file.name}: MATLAB v7.3 and HDF5 files need h5py. Install it with: pip install h5py",
            name="h5py",
        ) from error
    with parser_errors_as_damage():
        # Given a file object, HDF5 takes no lock, which network drives often refuse.
        yield from walk(resources.enter_context(h5py.File(file, "r")))


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield the groups and datasets in a group; an Entry stands for a link out of the file."""
    import h5py

    for key in group:
        # h5py gives bytes where a name is not UTF-8, and only its low level takes them back.
        raw, name = (key, key.decode("latin-1")) if isinstance(key, bytes) else (key.encode(), key)
        link = group.id.links.get_info(raw).type
        if link == h5py.h5l.TYPE_EXTERNAL:
            yield name, Entry(shape=(), dtype="link", obstacle=_ELSEWHERE, hides_numbers=True)
        # A soft link is a second name for something that is listed under its first.
        elif link != h5py.h5l.TYPE_SOFT:
            node = group[key]
            if isinstance(node, h5py.Dataset) and not _has_numpy_type(node):
                obstacle = "NumPy has no such type. Save it in single or double precision."
                yield name, Entry(shape=(), dtype="unknown", obstacle=obstacle, hides_numbers=True)
            elif not isinstance(node, h5py.Datatype):
                yield name, node


def _has_numpy_type(dataset: Any) -> bool:
    try:
        return dataset.dtype is not None
    except TypeError:
        return False


def is_group(node: Any) -> bool:
    return not hasattr(node, "dtype")


def dataset_entry(dataset: Any, *, from_matlab: bool) -> Entry:
    """Describe a dataset. MATLAB and Julia store an array with its axes reversed."""
    if dataset.shape is None:
        return Entry(shape=(0,), dtype="empty")
    # A dataset whose elements are arrays reads as one array with their axes last.
    shape = (*dataset.shape, *dataset.dtype.shape)
    stored = array_entry(shape, dataset.dtype.base, partial(read, dataset))
    entry = hdf5_metadata.applied(stored, dataset)
    if not from_matlab:
        return entry
    return attrs.evolve(
        entry,
        shape=shape[::-1],
        axis_names=entry.axis_names[::-1],
        load=entry.load and (lambda: entry.read().T),
        load_mask=None,
        from_matlab=True,
    )


def read(dataset: Any) -> np.ndarray:
    """Read a dataset whose own shape is known to be within the limits."""
    with parser_errors_as_damage():
        if dataset.is_virtual or dataset.external:
            raise ChannelFileError(f"The variable cannot be read. {_ELSEWHERE}")
        if dataset.id.get_storage_size() == 0:
            raise ChannelFileError("The variable was created but never written. Export it again.")
        if np.prod(dataset.chunks or (), dtype=float) > MAX_ENTRIES:
            raise ChannelFileError(
                f"The variable is stored in chunks past the limit of {MAX_ENTRIES:,} entries. "
                "Save it with smaller chunks."
            )
        _check_fields(dataset)
        _check_filters(dataset)
        return np.asarray(dataset[()])


def _check_fields(dataset: Any) -> None:
    """Refuse records of odd floats: h5py widens those in place, and writes past its buffer."""
    stored = dataset.id.get_type()
    while hasattr(stored, "get_array_dims"):
        stored = stored.get_super()
    for position in range(stored.get_nmembers() if hasattr(stored, "get_member_type") else 0):
        field = stored.get_member_type(position)
        if field.dtype.itemsize != field.get_size():
            raise damaged("a number type is malformed")


def _check_filters(dataset: Any) -> None:
    import h5py

    properties = dataset.id.get_create_plist()
    for position in range(properties.get_nfilters()):
        code = properties.get_filter(position)[0]
        if not h5py.h5z.filter_avail(code):
            raise ChannelFileError(
                f"The variable is compressed with HDF5 filter {code}, which h5py lacks. "
                "Save it with gzip or without compression."
            )


def _group_entries(group: Any, seen: set[Any], from_julia: bool) -> Iterator[Entry]:
    shared = hdf5_metadata.coordinates_named_by(group)
    for name, node in members(group):
        if isinstance(node, Entry):
            yield node.inside(name)
        elif not is_group(node):
            # MATLAB's arrays may be copied into a plain file; Octave marks the group around one.
            from_matlab = "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in group.attrs
            if not hdf5_metadata.is_bare_dimension(node):
                entry = dataset_entry(node, from_matlab=from_matlab or from_julia)
                coordinates = shared | hdf5_metadata.coordinates_named_by(node)
                yield attrs.evolve(entry, coordinates=coordinates).inside(name)
        elif node.id not in seen:  # hard links can form cycles
            seen.add(node.id)
            for entry in _group_entries(node, seen, from_julia):
                yield entry.inside(name, "/")
