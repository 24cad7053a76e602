"""Sixteen single-precision numbers as one value, which LLVM maps to any processor's vectors.

The annealing's loops are short and full of minima, exponentials and logarithms, which Numba does
not vectorise by itself. Arithmetic takes plain numbers on either side.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from mbqcqp._kernels.compiling import inlined, instructions

WIDTH = 16
# exp(-x) is lost in single precision beyond this, and denormal numbers are very slow.
_LEAST_EXPONENT = -60.0
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, type_: Any) -> None:
        super().__init__(manager, type_, _FLOATS)


def _each(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _as_lanes(context: Any, builder: Any, value: Any, type_: Any) -> Any:
    if type_ == _LANES:
        return value
    value = context.cast(builder, value, type_, types.float32)
    first = builder.insert_element(ir.Constant(_FLOATS, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _each(0))


def _lowering(build: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args)
        return build(builder, *(_as_lanes(context, builder, *pair) for pair in pairs))

    return generate


def _define_operator(function: Any, instruction: str) -> None:
    @type_callable(function)
    def _(_: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    def build(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *operands)(_lowering(build))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _unary(build: Callable[..., Any], result: Any = _LANES) -> Any:
    return instructions(lambda _, a: (result(a), _lowering(build)))


def _binary(build: Callable[..., Any]) -> Any:
    return instructions(lambda _, a, b: (_LANES(a, b), _lowering(build)))


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(join: Callable[..., Any]) -> Any:
    def build(builder: Any, a: Any) -> Any:
        for distance in (8, 4, 2, 1):
            partners = ir.Constant(_INTEGERS, [lane ^ distance for lane in range(WIDTH)])
            a = join(builder, a, builder.shuffle_vector(a, a, partners))
        return builder.fpext(builder.extract_element(a, ir.IntType(32)(0)), ir.DoubleType())

    return _unary(build, types.float64)


def _neighbours(builder: Any, a: Any) -> Any:
    return builder.shuffle_vector(a, a, ir.Constant(_INTEGERS, [k ^ 1 for k in range(WIDTH)]))


def _alternating(builder: Any, a: Any) -> Any:
    return builder.fmul(a, ir.Constant(_FLOATS, [-1.0, 1.0] * (WIDTH // 2)))


def _two_to_the(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTEGERS), _each(127))
    return builder.bitcast(builder.shl(biased, _each(23)), _FLOATS)


def _exponent(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _INTEGERS), _each(23))
    return builder.sitofp(builder.sub(biased, _each(127)), _FLOATS)


def _mantissa(builder: Any, a: Any) -> Any:
    digits = builder.and_(builder.bitcast(a, _INTEGERS), _each(2**23 - 1))
    return builder.bitcast(builder.or_(digits, _each(127 << 23)), _FLOATS)


fill = _unary(lambda _, a: a)
minimum, maximum = _binary(_lesser), _binary(_greater)
#: 1 where a <= b, and 0 elsewhere.
at_most = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<=", a, b), _FLOATS))
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
least = _reduction(_lesser)
#: Lanes 0 and 1 exchanged, 2 and 3, and so on: the other part of each complex number.
neighbours = _unary(_neighbours)
#: The even lanes negated, which hold the real parts.
alternating = _unary(_alternating)
_power, _whole_log, _fraction = _unary(_two_to_the), _unary(_exponent), _unary(_mantissa)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    builder.store(values[2], _address(context, builder, signature, values), align=4)


#: Both count the entries of an array in C order, whatever its shape.
load: Any = instructions(lambda _, array, at: (_LANES(array, types.intp), _load))
store: Any = instructions(
    lambda _, array, at, value: (types.none(array, types.intp, _LANES), _store)
)


@inlined
def exp(x: Any) -> Any:
    """To 1e-4, for x up to 80."""
    t = maximum(x, _LEAST_EXPONENT) * 1.442695041
    whole = (t + 12582912.0) - 12582912.0  # adding 1.5 * 2^23 rounds to a whole number
    f = t - whole
    return _power(whole) * (0.99992807 + f * (0.69326099 + f * (0.24261112 + f * 0.05517162)))


@inlined
def log(x: Any) -> Any:
    """To 2e-5, for positive x."""
    f = _fraction(x) - 1.0
    series = 0.99949556 + f * (-0.49190896 + f * (0.28947478 + f * (-0.13606275 + f * 0.03215845)))
    return _whole_log(x) * 0.693147181 + f * series
