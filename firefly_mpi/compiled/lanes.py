"""A SIMD vector for numba kernels: WIDTH floats that add, multiply and divide like one.

Kernels written with it are vectorised whatever their loop bounds, and LLVM maps it onto whichever registers the
processor has. It is read from and written to C-contiguous arrays whose last axis has length WIDTH. Scalars mix
freely with it, and take its precision.

A complex number is a pair of vectors. An array of them has the two parts along its last axis but one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from firefly_mpi.compiled.cache import helper

WIDTH = 16
Vector = Any
_MANTISSA_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}
_LN_2 = math.log(2)

Complex = tuple[Vector, Vector]


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if isinstance(kind, _Lanes):
        return value
    index = ir.IntType(32)
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), index(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, WIDTH), None))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [_spread(context, builder, value, kind, signature.return_type) for value, kind in pairs]


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an operation on vectors and scalars, of which one at least is a vector."""
    lanes = next(kind for kind in kinds if isinstance(kind, _Lanes))
    return lanes(*kinds), lambda context, builder, *call: emit(builder, *_operands(context, builder, *call))


def _define_operator(instruction: str, *operators: Any) -> None:
    """By its instruction. An `overload` would compile a function for each pair of types, which takes seconds in all."""

    def result(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, _Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, values), flags=("contract",))

    for each in operators:
        type_callable(each)(lambda _: result)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(each, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True))
    else:
        given = [(values[1], index_kind)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    array = context.make_array(array_kind)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, array_kind, array, [*indices, cgutils.intp_t(0)])
    return builder.bitcast(first, context.get_value_type(_Lanes(array_kind.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index]``, where the index covers every axis but the last."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=4)

    return (_Lanes(array.dtype)(array, index), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index] = value``, where the index covers every axis but the last."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=4)

    return (types.void(array, index, value), generate) if array.layout == "C" and value.dtype == array.dtype else None


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """A vector with this float in every lane."""
    lanes = _Lanes(value)
    return lanes(value), lambda context, builder, _, values: _spread(context, builder, values[0], value, lanes)


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then`` in the lanes where ``left < right``, and ``otherwise`` in the rest."""

    def emit(builder: Any, a: Any, b: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), x, y)

    return _lanewise(emit, left, right, then, otherwise)


def _call(builder: Any, name: str, value: Any) -> Any:
    full_name = f"llvm.{name}.v{WIDTH}{value.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(value.type, [value.type]), full_name)
    return builder.call(function, [value])


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: _call(builder, "sqrt", x), value)


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: _call(builder, "floor", x), value)


def _integers(bits: int, value: int) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(bits), WIDTH), [value] * WIDTH)


@intrinsic
def _power_of_two(_: Any, whole_number: Any) -> Any:
    bits = whole_number.dtype.bitwidth

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.add(builder.fptosi(x, _integers(32, 0).type), _integers(32, _EXPONENT_BIAS[bits]))
        wide = builder.sext(biased, _integers(bits, 0).type) if bits > 32 else biased
        return builder.bitcast(builder.shl(wide, _integers(bits, _MANTISSA_BITS[bits])), x.type)

    return _lanewise(emit, whole_number)


@intrinsic
def _binary_exponent(_: Any, positive: Any) -> Any:
    bits = positive.dtype.bitwidth

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _integers(bits, 0).type), _integers(bits, _MANTISSA_BITS[bits]))
        narrow = builder.trunc(biased, _integers(32, 0).type) if bits > 32 else biased
        return builder.sitofp(builder.sub(narrow, _integers(32, _EXPONENT_BIAS[bits])), x.type)

    return _lanewise(emit, positive)


@intrinsic
def at_least(_: Any, value: Any, bound: Any) -> Any:
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x), value, bound)


@intrinsic
def at_most(_: Any, value: Any, bound: Any) -> Any:
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y), value, bound)


@helper
def exp(x: Vector) -> Vector:
    """e^x to 2e-7 of itself. The caller keeps x within the range of the precision in use."""
    twos = floor(x * (1 / _LN_2) + 0.5)
    r = x - twos * _LN_2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * _power_of_two(twos)


@helper
def log(x: Vector) -> Vector:
    """ln x to 1e-7, for positive normal x, by the series of 2 artanh((m − 1)/(m + 1)) with m near 1."""
    twos = _binary_exponent(x * math.sqrt(2))
    mantissa = x * _power_of_two(0 - twos)
    s = (mantissa - 1) / (mantissa + 1)
    square = s * s
    return twos * _LN_2 + s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


def work_space(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeroed vectors that start on a cache line: a load that straddles two lines costs double."""
    size = math.prod(shape) * WIDTH
    padded: np.ndarray = np.zeros(size + WIDTH, dtype)
    skip = -padded.ctypes.data % 64 // padded.itemsize
    return padded[skip : skip + size].reshape(*shape, WIDTH)


@helper
def load_complex(array: np.ndarray, index: tuple[int, ...]) -> Complex:
    return load(array, index + (0,)), load(array, index + (1,))  # noqa: RUF005  # numba cannot unpack here.


@helper
def store_complex(array: np.ndarray, index: tuple[int, ...], value: Complex) -> None:
    store(array, index + (0,), value[0])  # noqa: RUF005
    store(array, index + (1,), value[1])  # noqa: RUF005


@helper
def gather(vector: np.ndarray, values: np.ndarray, first: int) -> None:
    """Fill one vector's two parts with complex numbers from `first` on. The lanes beyond the last repeat it."""
    for lane in range(WIDTH):
        value = values[min(first + lane, len(values) - 1)]
        vector[0, lane] = value.real
        vector[1, lane] = value.imag


@helper
def constant(real: float) -> Complex:
    return spread(real), spread(0.0)


@helper
def conjugate(z: Complex) -> Complex:
    return z[0], 0 - z[1]


@helper
def scaled(z: Complex, factor: Vector) -> Complex:
    return z[0] * factor, z[1] * factor


@helper
def plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@helper
def minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@helper
def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@helper
def squared_modulus(z: Complex) -> Vector:
    return z[0] * z[0] + z[1] * z[1]
