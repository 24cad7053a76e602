"""Writers for every format, independent of the reader."""

import itertools
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io

MATLAB_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def write_mat73(path, variables):
    """Lay out arrays, strings, dicts (structs) and object arrays (cells) as MATLAB does."""
    counter = itertools.count()

    def put(group, name, value):
        if isinstance(value, dict):
            node, matlab_class = group.create_group(name), "struct"
            for field, member in value.items():
                put(node, field, member)
        elif isinstance(value, str):
            codes = np.array([[ord(character)] for character in value], np.uint16)
            node, matlab_class = group.create_dataset(name, data=codes), "char"
        elif (value := np.atleast_2d(value)).dtype == object:
            store = group.file.require_group("#refs#")
            node, matlab_class = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
            for index in np.ndindex(value.shape):
                node[index[::-1]] = put(store, str(next(counter)), value[index]).ref
        else:
            part = value.real.dtype
            matlab_class = MATLAB_CLASSES.get(part.name, part.name)
            data = value.astype(np.uint8) if part.kind == "b" else value
            if np.iscomplexobj(value):
                data = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            node = group.create_dataset(name, data=data.T if value.size else value.shape)
            if not value.size:
                node.attrs["MATLAB_empty"] = np.uint8(1)
        node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def write_with(function):
    def write(path, variables):
        with open(path, "wb") as file:
            function(file, variables)

    return write


WRITERS = {
    "npy": write_with(lambda file, variables: np.save(file, *variables.values())),
    "npz": write_with(lambda file, variables: np.savez(file, **variables)),
    "npz-compressed": write_with(lambda file, variables: np.savez_compressed(file, **variables)),
    "mat5": write_with(scipy.io.savemat),
    "mat5-compressed": write_with(partial(scipy.io.savemat, do_compression=True)),
    "mat73": write_mat73,
    "hdf5": write_hdf5,
}


@pytest.fixture
def write(tmp_path):
    """Write variables in a format, to a file whose name does not tell which."""
    counter = itertools.count()

    def write(kind, /, **variables):
        path = tmp_path / f"{next(counter)}.dat"
        WRITERS[kind](path, variables)
        return path

    return write


@pytest.fixture(params=list(WRITERS))
def binary_format(request):
    return request.param


@pytest.fixture(params=[kind for kind in WRITERS if kind != "npy"])
def named_format(request):
    return request.param


@pytest.fixture(params=[kind for kind in WRITERS if kind.startswith("mat")])
def matlab_format(request):
    return request.param


@pytest.fixture
def draw():
    """Draw complex arrays of a shape."""
    rng = np.random.default_rng(0)
    return lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.fixture
def cell():
    """Make what the writers store as a 1 x K cell array."""

    def cell(*items):
        array = np.empty((1, len(items)), object)
        for position, item in enumerate(items):
            array[0, position] = item
        return array

    return cell
