"""SciPy's BLAS and LAPACK for kernels, on matrices in C order.

Numba's own bindings allocate, copy and lack the Hermitian and triangular routines. A matrix in C
order is its transpose to Fortran, which is why sides and triangles look exchanged here.
"""

import functools
from typing import Any

from llvmlite import binding, ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from mbqcqp._kernels.compiling import BLAS_INTEGER, instructions, part
from mbqcqp._support.validation import Array

PLAIN, ADJOINT = ord("N"), ord("C")
_UPPER, _LEFT, _RIGHT = ord("U"), ord("L"), ord("R")
_INTEGER = from_dtype(BLAS_INTEGER)


def _routine(library: str, kinds: str, *names: str) -> Any:
    """A SciPy routine for kernels, which picks one of ``names`` by the dtype of its first array.

    ``kinds`` has a letter for each argument: flag, integer, scalar or array. A final ``!`` stands
    for LAPACK's status, which is returned. An array of integers must have the dtype BLAS_INTEGER.
    """
    symbols = {}
    for name in names:
        dtype = {"s": types.float32, "d": types.float64, "z": types.complex128}[name[0]]
        symbols[dtype] = f"mbqcqp_{name}"
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
        binding.add_symbol(symbols[dtype], address)

    @instructions
    def call(_: Any, *given: Any) -> Any:
        dtype = given[kinds.index("a")].dtype
        wanted = {"f": types.int8, "i": _INTEGER, "s": dtype}

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pointers = []
            for kind, type_, value in zip(kinds, given, cgutils.unpack_tuple(builder, values[0])):
                if kind == "a":
                    pointers.append(context.make_array(type_)(context, builder, value).data)
                else:
                    value = context.cast(builder, value, type_, wanted[kind])
                    pointers.append(cgutils.alloca_once_value(builder, value))
            status = cgutils.alloca_once_value(builder, context.get_constant(_INTEGER, 0))
            pointers += [status] * kinds.endswith("!")
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(
                cgutils.get_or_insert_function(builder.module, shape, symbols[dtype]),
                [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers],
            )
            return builder.load(status)

        return _INTEGER(types.StarArgTuple.from_types(given)), generate

    return call


gemm = _routine("blas", "ffiiisaiaisai", "sgemm", "dgemm", "zgemm")
gemv = _routine("blas", "fiisaiaisai", "dgemv")
symv = _routine("blas", "fisaiaisai", "dsymv")
herk = _routine("blas", "ffiisaisai", "dsyrk", "zherk")
trmm = _routine("blas", "ffffiisaiai", "dtrmm", "ztrmm")
trsm = _routine("blas", "ffffiisaiai", "dtrsm", "ztrsm")
trsv = _routine("blas", "fffiaiai", "dtrsv")
potrf = _routine("lapack", "fiai!", "dpotrf", "zpotrf")
trtri = _routine("lapack", "ffiai!", "dtrtri", "ztrtri")


@instructions
def flat(_: Any, array: Any) -> Any:
    """A real or complex array in C order as one vector of real numbers, without a copy."""
    vector = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        result = context.make_array(vector)(context, builder)
        n_parts, size = (
            context.get_constant(types.intp, k) for k in (array.dtype.bitwidth // 64, 8)
        )
        data = builder.bitcast(source.data, ir.DoubleType().as_pointer())
        length = builder.mul(source.nitems, n_parts)
        context.populate_array(
            result, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return result._getvalue()

    return (vector(array), generate) if array.layout == "C" else None


@part
def multiply(out: Array, a: Array, b: Array, scale: float, keep: float) -> None:
    """out = keep * out + scale * a @ b"""
    (m, k), n = a.shape, b.shape[1]
    gemm(PLAIN, PLAIN, n, m, k, scale, b, n, a, k, keep, out, n)


@part
def adjoint_times(out: Array, a: Array, b: Array, scale: float, keep: float) -> None:
    """out = keep * out + scale * a^H @ b"""
    (k, m), n = a.shape, b.shape[1]
    gemm(PLAIN, ADJOINT, n, m, k, scale, b, n, a, m, keep, out, n)


@part
def gram(out: Array, rows: Array, scale: float, keep: float) -> None:
    """The lower triangle of out = keep * out + scale * rows @ rows^H. ``out`` may be larger."""
    m, k = rows.shape
    herk(_UPPER, ADJOINT, m, k, scale, rows, max(k, 1), keep, out, out.shape[1])


@part
def cholesky(matrix: Array, order: int) -> bool:
    """Overwrite the leading lower triangle with its factor, and tell whether there is one."""
    if not order:
        return True
    failed = potrf(_UPPER, order, matrix, matrix.shape[1])
    return not failed and matrix[order - 1, order - 1].real > 0  # some builds let NaN through


@part
def solve_lower(factor: Array, order: int, vector: Array, transposed: bool) -> None:
    """vector = L^-1 vector, or L^-T vector, for the leading triangle L of a real matrix."""
    if order:
        trsv(
            _UPPER,
            PLAIN if transposed else ADJOINT,
            PLAIN,
            order,
            factor,
            factor.shape[1],
            vector,
            1,
        )


@part
def whiten_rows(factor: Array, order: int, rows: Array, n_rows: int, stride: int) -> None:
    """rows = rows @ L^-H, for rows that lie ``stride`` entries apart."""
    if order and n_rows:
        trsm(_LEFT, _UPPER, ADJOINT, PLAIN, order, n_rows, 1, factor, factor.shape[1], rows, stride)


@part
def times_lower(rows: Array, factor: Array, form: int) -> None:
    """rows = rows @ L, or rows @ L^H."""
    m, n = rows.shape
    trmm(_LEFT, _UPPER, form, PLAIN, n, m, 1, factor, n, rows, n)


@part
def lower_times(factor: Array, columns: Array, form: int) -> None:
    """columns = L @ columns, or L^H @ columns."""
    n, m = columns.shape
    trmm(_RIGHT, _UPPER, form, PLAIN, m, n, 1, factor, n, columns, m)


@part
def invert_lower(factor: Array) -> None:
    trtri(_UPPER, PLAIN, len(factor), factor, len(factor))


@part
def add_product(out: Array, matrix: Array, vector: Array, scale: float, transposed: bool) -> None:
    """out += scale * matrix @ vector, or with the transpose, for a real matrix."""
    m, n = matrix.shape
    if m and n:
        gemv(PLAIN if transposed else ADJOINT, n, m, scale, matrix, n, vector, 1, 1, out, 1)


@part
def add_symmetric_product(out: Array, lower: Array, vector: Array, scale: float) -> None:
    """out += scale * matrix @ vector, for a real symmetric matrix with this lower triangle."""
    symv(_UPPER, len(lower), scale, lower, len(lower), vector, 1, 1, out, 1)


@functools.partial(part, reordering=True)
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@part
def add_scaled(out: Array, scale: float, vector: Array) -> None:
    for j in range(len(vector)):
        out[j] += scale * vector[j]


@part
def set_scaled(out: Array, scale: float, vector: Array) -> None:
    for j in range(len(vector)):
        out[j] = scale * vector[j]


@part
def clear(vector: Array) -> None:
    for j in range(len(vector)):
        vector[j] = 0


@part
def flat_gram(out: Array, numbers: Array, n_rows: int) -> None:
    """The lower triangle of rows @ rows^T, for real rows that lie one after the other."""
    length = len(numbers) // n_rows
    herk(_UPPER, ADJOINT, n_rows, length, 1, numbers, length, 0, out, out.shape[1])


@part
def column_gram(out: Array, rows: Array) -> None:
    """The lower triangle of rows^H @ rows."""
    clear(flat(out))
    if len(rows):
        herk(_UPPER, PLAIN, len(out), len(rows), 1, rows, len(out), 0, out, len(out))


@part
def times_adjoint(out: Array, a: Array, b: Array) -> None:
    """The first columns of out = a @ b^H."""
    (m, k), n = a.shape, len(b)
    gemm(ADJOINT, PLAIN, n, m, k, 1, b, k, a, k, 0, out, out.shape[1])


@part
def unwhiten_rows(factor: Array, rows: Array) -> None:
    """rows = rows @ L^-1"""
    m, n = rows.shape
    trsm(_LEFT, _UPPER, PLAIN, PLAIN, n, m, 1, factor, n, rows, n)
