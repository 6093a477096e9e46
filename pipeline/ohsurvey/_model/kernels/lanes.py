"""`Lanes`: eight numbers that a kernel treats as one, in the processor's vector registers.

They are eight channels of a spectrum, or one quantity of eight draws. Arithmetic on them reads like
arithmetic on floats, and may mix the two. The compiler would not vectorise such short loops itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ohsurvey._model.kernels.arrays import LANES
from ohsurvey._model.kernels.compiled import inline

Lanes = Any  # for annotations: the type exists only in compiled code
LN_2 = 0.6931471805599453

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR, _WORDS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(ir.IntType(64), LANES)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _VectorType(types.Type):
    def __init__(self, name: str, machine_type: ir.VectorType) -> None:
        super().__init__(name)
        self.machine_type = machine_type


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.machine_type)


_LANES = _VectorType("Lanes", _VECTOR)
_CHOICE = _VectorType("Choice", ir.VectorType(ir.IntType(1), LANES))  # true or false in each lane


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [x if kind == _CHOICE else _as_vector(context, builder, x, kind) for x, kind in pairs]


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, values)


def _define_operator(symbol: Any, result: Any, build: Callable[[Any, Any, Any], Any]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: result if _LANES in (a, b) else None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature, values))

    for kinds in (
        (_VectorType, _VectorType),
        (_VectorType, types.Number),
        (types.Number, _VectorType),
    ):
        lower_builtin(symbol, *kinds)(lower)


for _name, _build in {
    "add": ir.IRBuilder.fadd,
    "sub": ir.IRBuilder.fsub,
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
}.items():
    _define_operator(getattr(operator, _name), _LANES, _build)
    _define_operator(getattr(operator, f"i{_name}"), _LANES, _build)
_define_operator(operator.lt, _CHOICE, lambda builder, a, b: builder.fcmp_ordered("<", a, b))


def _unary(result: Any, build: Callable[[Any, Any], Any]) -> Callable[[Lanes], Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature, values))

    return _intrinsic(lambda _context, x: (result(x), lower))


def _power_of_two(builder: Any, whole: Any) -> Any:
    """Adding 2⁵² puts a whole number in the lowest bits, which are then shifted to the exponent."""
    biased = builder.fadd(whole, _VECTOR([2.0**52 + 1023] * LANES))
    bits = builder.shl(builder.bitcast(biased, _WORDS), _WORDS([52] * LANES))
    return builder.bitcast(bits, _VECTOR)


every = _unary(_LANES, lambda _, x: x)  # one number in every lane
sqrt = _unary(_LANES, lambda builder, x: _call(builder, "sqrt", _VECTOR, x))
log = _unary(_LANES, lambda builder, x: _call(builder, "log", _VECTOR, x))
magnitude = _unary(_LANES, lambda builder, x: _call(builder, "fabs", _VECTOR, x))
largest = _unary(types.float64, lambda b, x: _call(b, "vector.reduce.fmax", _DOUBLE, x))
smallest = _unary(types.float64, lambda b, x: _call(b, "vector.reduce.fmin", _DOUBLE, x))
total = _unary(types.float64, lambda b, x: _call(b, "vector.reduce.fadd", _DOUBLE, _DOUBLE(0), x))
_rounded = _unary(_LANES, lambda builder, x: _call(builder, "rint", _VECTOR, x))
_two_to_the = _unary(_LANES, _power_of_two)


@_intrinsic
def where(_context: Any, choice: Any, yes: Any, no: Any) -> Any:
    """``yes`` in the lanes where a comparison holds, and ``no`` in the others."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*_vectors(context, builder, signature, values))

    return _LANES(choice, yes, no), lower


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of the element of a contiguous array that some leading indices reach; the rest are zero."""
    kind, index = signature.args[:2]
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError(f"lanes need a contiguous array of float64, not {kind}")
    array = context.make_array(kind)(context, builder, values[0])
    given = [(values[1], index)]
    if isinstance(index, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True))
    offset = context.get_constant(types.intp, 0)
    for axis, length in enumerate(cgutils.unpack_tuple(builder, array.shape)):
        offset = builder.mul(offset, length)
        if axis < len(given):
            offset = builder.add(offset, context.cast(builder, *given[axis], types.intp))
    return builder.gep(array.data, [offset])


@_intrinsic
def load(_context: Any, array: Any, index: Any) -> Any:
    """Eight neighbouring elements, from this index on. No index is checked, or may be negative."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _LANES(array, index), lower


@_intrinsic
def element(_context: Any, array: Any, index: Any) -> Any:
    """One element, without the test for a negative index, which would slow an inner loop."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values))

    return types.float64(array, index), lower


@_intrinsic
def store(_context: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, signature, values), _VECTOR.as_pointer()
        )
        builder.store(_as_vector(context, builder, values[2], signature.args[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), lower


@inline
def exp(x: Lanes) -> Lanes:
    """exp(x) to 1e-11, held between e^-200 and e^200."""
    x = where(every(-200.0) < x, x, -200.0)
    x = where(x < 200.0, x, 200.0)
    whole = _rounded(x * (1 / LN_2))
    r = x - whole * LN_2
    tail = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    return (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * tail))))) * _two_to_the(whole)


@inline
def erf(x: Lanes) -> Lanes:
    """erf(x) to 1e-10, from a least-squares polynomial in t for exp(x²) erfc(x)."""
    t = 1 / (1 + 0.4 * magnitude(x))
    high = 0.5723165905752 + t * (-0.5385730548715 + t * (0.221135113498 - t * 0.03465462412402))
    middle = 0.156172625183 + t * (0.2372359560611 + t * (-0.2707204431302 + t * high))
    scaled = t * (0.2255192433475 + t * (0.2271262247467 + t * (0.2044423686228 + t * middle)))
    tail = scaled * exp(0 - x * x)
    return where(x < 0.0, tail - 1, 1 - tail)
