"""MATLAB's v7.3 format: HDF5 with reversed axes, structs as groups and cells as references."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import attrs

from mbqcqp.io._errors import damaged
from mbqcqp.io._formats import hdf5, matlab
from mbqcqp.io._formats.entry import Entry

# Some writers other than MATLAB leave the class out.
_NUMERIC_CLASSES = frozenset(
    {
        "",
        "double",
        "single",
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
    }
)


def scan(file: IO[bytes], resources: ExitStack) -> Iterator[Entry]:
    """Describe each variable, and each field of a struct."""
    return hdf5.scan_with(file, resources, lambda root: _Walk(root).fields(root, depth=0))


@attrs.define
class _Walk:
    root: Any
    # Many references may lead to one object; visiting it once keeps the walk linear.
    visited: dict[Any, list[Entry]] = attrs.Factory(dict)

    def fields(self, group: Any, depth: int) -> Iterator[Entry]:
        for name, node in hdf5.members(group):
            if not name.startswith("#"):  # '#refs#' and '#subsystem#' are MATLAB's own
                for entry in self.entries(node, depth + 1):
                    field = entry.inside(name)
                    # The last axis of a struct array's field goes by the struct's name.
                    if entry.axis_names[-1:] == (None,) and _is_struct_array(node):
                        field = attrs.evolve(field, axis_names=(*field.axis_names[:-1], None))
                    yield field

    def entries(self, node: Any, depth: int) -> list[Entry]:
        if isinstance(node, Entry):
            return [node]
        if depth > matlab.MAX_DEPTH:
            raise damaged("structs or cells are nested too deeply")
        if node.id not in self.visited:
            self.visited[node.id] = list(self._describe(node, depth))
            if len(self.visited[node.id]) > matlab.MAX_ELEMENTS:
                raise damaged("a struct has too many fields")
        return self.visited[node.id]

    def _describe(self, node: Any, depth: int) -> Iterator[Entry]:
        matlab_class = _class_of(node)
        if hdf5.is_group(node):
            if "MATLAB_sparse" in node.attrs:
                shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
                yield matlab.unreadable("sparse", shape)
            elif matlab_class in ("struct", ""):
                yield from self.fields(node, depth)
            else:
                yield matlab.unreadable(matlab_class, (1, 1))
        elif node.attrs.get("MATLAB_empty"):
            yield Entry(shape=(0, 0), dtype="empty")  # the dataset holds a shape, not values
        elif _holds_references(node):
            # Each field of a struct array is stored like a cell array, without the class.
            container = "cell" if matlab_class == "cell" else "struct"
            yield from matlab.stack(container, node.shape[::-1], self._elements(node, depth))
        elif matlab_class in _NUMERIC_CLASSES:
            yield hdf5.dataset_entry(node, from_matlab=True)
        elif matlab_class == "logical":
            stored = hdf5.dataset_entry(node, from_matlab=True)
            yield Entry(shape=stored.shape, dtype="logical", load_mask=stored.load)
        else:
            yield matlab.unreadable(matlab_class, node.shape[::-1])

    def _elements(self, node: Any, depth: int) -> Iterator[list[Entry]]:
        # C order over the reversed axes is MATLAB's own order of elements.
        for reference in hdf5.read(node).flat:
            yield self.entries(self.root[reference], depth + 1)


def _holds_references(dataset: Any) -> bool:
    return "ref" in (dataset.dtype.metadata or {})


def _is_struct_array(node: Any) -> bool:
    return not hdf5.is_group(node) and _holds_references(node) and _class_of(node) != "cell"


def _class_of(node: Any) -> str:
    """Return the MATLAB class, or an empty string where the stored type has to tell."""
    if "MATLAB_class" not in node.attrs:
        return ""
    # MATLAB writes strings of fixed length. HDF5 can crash or hang on a damaged one of variable
    # length, so that is read only for the types that may stand for characters or objects.
    is_fixed = node.attrs.get_id("MATLAB_class").dtype.kind == "S"
    if not is_fixed and (hdf5.is_group(node) or node.dtype.kind != "u"):
        return ""
    name = node.attrs["MATLAB_class"]
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)
