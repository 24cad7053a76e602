"""One double-precision number from each of several problems, as one value.

Code that is written for one problem in these values solves them all at once, in the processor's
vector registers. No problem's numbers ever meet another's. A comparison gives 1 or 0 for each.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from mbqcqp._kernels.compiling import instructions
from mbqcqp._support.validation import Array

WIDTH = 4
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ["contract"]


def pack(array: Array, order: Array) -> Array:
    """From (problems, ...) to (groups, ..., 1 or 2 parts, WIDTH), for the problems in ``order``."""
    groups = np.moveaxis(array[order.reshape(-1, WIDTH)], 1, -1)
    packed = empty(groups.shape[:-1], array.dtype.kind == "c")
    packed[..., 0, :] = groups.real
    if array.dtype.kind == "c":
        packed[..., 1, :] = groups.imag
    return packed


def unpack(packed: Array, places: Array) -> Array:
    """The problems at these places of the order that they were packed in."""
    parts = np.ascontiguousarray(packed[places // WIDTH, ..., places % WIDTH])
    return (parts.view(complex) if parts.shape[-1] == 2 else parts)[..., 0]


def empty(shape: tuple[int, ...], is_complex: bool = False) -> Array:
    """Room for packs, none of which straddles two cache lines."""
    shape = (*shape, 1 + is_complex, WIDTH)
    room = np.empty(math.prod(shape) + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + len(room) - 8].reshape(shape)


class _Pack(types.Type):
    pass


_REAL, _COMPLEX = _Pack("real pack"), _Pack("complex pack")


@register_model(_Pack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, type_: Any) -> None:
        super().__init__(manager, type_, _DOUBLES if type_ == _REAL else ir.ArrayType(_DOUBLES, 2))


def _viewer(dtype: Any) -> Any:
    def typer(_: Any, array: Any) -> Any:
        result = types.Array(dtype, array.ndim - 2, "C", aligned=False)

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            source = context.make_array(array)(context, builder, values[0])
            view = context.make_array(result)(context, builder)
            strides = cgutils.unpack_tuple(builder, source.strides)[:-2]
            context.populate_array(
                view,
                data=builder.bitcast(source.data, view.data.type),
                shape=cgutils.unpack_tuple(builder, source.shape)[:-2],
                strides=strides,
                itemsize=strides[-1],
                meminfo=None,
            )
            return view._getvalue()

        return result(array), generate

    return instructions(typer)


#: What `pack` or `empty` made, as an array whose entries are packs.
reals, complexes = _viewer(_REAL), _viewer(_COMPLEX)


def _parts(context: Any, builder: Any, value: Any, type_: Any) -> list[Any]:
    if type_ == _COMPLEX:
        return cgutils.unpack_tuple(builder, value, 2)
    if type_ == _REAL:
        return [value]
    value = context.cast(builder, value, type_, types.float64)
    first = builder.insert_element(ir.Constant(_DOUBLES, None), value, cgutils.int32_t(0))
    zeros = ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), None)
    return [builder.shuffle_vector(first, first, zeros)]


def _lowering(build: Callable[..., list[Any]]) -> Callable[..., Any]:
    """``build`` takes each operand as a list of its real and imaginary part, or the first alone."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = (_parts(context, builder, *pair) for pair in zip(values, signature.args))
        parts = build(builder, *operands)
        return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)

    return generate


def _widest(*operands: Any) -> Any:
    return _COMPLEX if _COMPLEX in operands else _REAL


def _add(builder: Any, a: Any, b: Any) -> Any:
    return [builder.fadd(*pair, flags=_FUSED) for pair in zip(a, b)] + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    terms = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    return terms if len(terms) < 4 else _add(builder, terms[:2], [builder.fneg(terms[3]), terms[2]])


def _divide(builder: Any, a: Any, b: Any) -> Any:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


def _comparison(sign: str) -> Any:
    return lambda builder, a, b: [builder.uitofp(builder.fcmp_ordered(sign, *a, *b), _DOUBLES)]


def _define_operator(function: Any, build: Callable[..., Any]) -> None:
    @type_callable(function)
    def _(_: Any) -> Any:
        return lambda a, b: _widest(a, b) if {a, b} & {_REAL, _COMPLEX} else None

    for operands in ((_Pack, _Pack), (_Pack, types.Number), (types.Number, _Pack)):
        lower_builtin(function, *operands)(_lowering(build))


for _name, _build in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define_operator(getattr(operator, _name), _build)
    _define_operator(getattr(operator, f"i{_name}"), _build)
_define_operator(operator.lt, _comparison("<"))
_define_operator(operator.gt, _comparison(">"))


def _holds(builder: Any, condition: Any) -> Any:
    return builder.fcmp_ordered("!=", *condition, ir.Constant(_DOUBLES, None))


def _where(builder: Any, condition: Any, a: Any, b: Any) -> Any:
    zero = ir.Constant(_DOUBLES, None)
    pairs = list(zip([*a, zero], [*b, zero]))[: max(len(a), len(b))]
    return [builder.select(_holds(builder, condition), *pair) for pair in pairs]


def _any(builder: Any, condition: Any) -> Any:
    bits = builder.bitcast(_holds(builder, condition), ir.IntType(WIDTH))
    return [builder.icmp_unsigned("!=", bits, bits.type(0))]


def _calling(name: str) -> Any:
    def build(builder: Any, a: Any) -> Any:
        shape = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f64")
        return [builder.call(function, a)]

    return build


def _unary(result: Any, build: Callable[..., Any]) -> Any:
    return instructions(lambda _, a: (result(a), _lowering(build)))


#: A number for every problem, or the real part of a complex pack.
real = _unary(_REAL, lambda _, a: a[:1])
as_complex = _unary(_COMPLEX, lambda _, a: [*a, ir.Constant(_DOUBLES, None)][:2])
conjugate = _unary(_COMPLEX, lambda builder, a: [a[0], builder.fneg(a[1])])
sqrt, absolute = _unary(_REAL, _calling("sqrt")), _unary(_REAL, _calling("fabs"))
anywhere = _unary(types.boolean, _any)
where = instructions(lambda _, mask, a, b: (_widest(a, b)(mask, a, b), _lowering(_where)))
