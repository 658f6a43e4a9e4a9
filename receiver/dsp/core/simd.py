"""Sixteen float32 lanes as one numba value.

The hot loops run over one slot of q bins. That is too short for the auto-vectoriser, whose alias
checks and remainders would cost more than the work. LLVM maps these lanes onto whatever vector
unit the machine has. `load` and `store` take a flat index into a C-ordered array, unchecked.

AVX2 and NEON have registers for only eight such values. A loop that needs more uses `load_half`,
whose values take the four operators and `store` too.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import NDArray

from comma_sdr.jit import inline

LANES = 16  # divides q at every spreading factor
HALF = LANES // 2

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"float32x{count}")


_lanes, _half = _Lanes(LANES), _Lanes(HALF)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.count))


def _shuffle(builder: Any, value: Any, order: list[int], other: Any = None) -> Any:
    indices = ir.Constant(ir.VectorType(_INTS.element, len(order)), order)
    return builder.shuffle_vector(value, other or value, indices)


def _vector(*kinds: Any) -> Any:
    return _half if _half in kinds else _lanes


def _widen(context: Any, builder: Any, kind: Any, value: Any, count: int = LANES) -> Any:
    if isinstance(kind, _Lanes):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_FLOATS, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * count)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.data_model_manager[kind].get(builder, array, "data")


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    data = _data(context, builder, signature.args[0], args[0])
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(kind).as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _load(kind: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, kind), align=4)

    return intrinsic(lambda _, a, at: (kind(a, types.intp), build) if _is_flat(a) else None)


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, value), align=4)

    return (types.void(array, types.intp, _vector(value)), build) if _is_flat(array) else None


@intrinsic
def _repeat(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, signature.args[0], args[0])
        return _widen(context, builder, types.float32, builder.load(builder.gep(data, [args[1]])))

    return (_lanes(array, types.intp), build) if _is_flat(array) else None


def _rows(context: Any, builder: Any, kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
    """The addresses of LANES vectors, `step` floats apart."""
    data = builder.gep(_data(context, builder, kind, array), [first])
    starts = (builder.gep(data, [builder.mul(step, step.type(n))]) for n in range(LANES))
    return [builder.bitcast(start, _FLOATS.as_pointer()) for start in starts]


def _alternate(builder: Any, rows: list[Any], first: int) -> list[Any]:
    """Every other lane of each pair of vectors."""
    order = list(range(first, 2 * LANES, 2))
    return [_shuffle(builder, a, order, b) for a, b in zip(rows[::2], rows[1::2], strict=True)]


@intrinsic
def _transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, stride: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _rows(context, builder, signature.args[0], *args[:3])
        rows = [builder.load(place, align=4) for place in places]
        for _ in range(4):  # each pass rotates the bits of (row, lane) by one
            rows = _alternate(builder, rows, 0) + _alternate(builder, rows, 1)
        places = _rows(context, builder, signature.args[3], *args[3:])
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)

    kinds = source, types.intp, types.intp, target, types.intp, types.intp
    return (types.void(*kinds), build) if _is_flat(source) and _is_flat(target) else None


@intrinsic
def _row_sums(_: Any, array: Any, at: Any, step: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _rows(context, builder, signature.args[0], *args)
        rows = [builder.load(place, align=4) for place in places]
        while len(rows) > 1:
            rows = list(map(builder.fadd, *(_alternate(builder, rows, n) for n in (0, 1))))
        return rows[0]

    return (_lanes(array, types.intp, types.intp), build) if _is_flat(array) else None


def _widened(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Any operand may be a plain number."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs, count = zip(signature.args, args, strict=True), _vector(*signature.args).count
        return emit(builder, *(_widen(context, builder, kind, x, count) for kind, x in pairs))

    return build


def _lanewise(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (_vector(a, b)(a, b), _widened(emit)))


def _unary(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    return intrinsic(lambda _, a: (result(a), _widened(emit)))


def _reduction(emit: Callable[..., Any]) -> Any:
    def fold(builder: Any, value: Any) -> Any:
        for step in (8, 4, 2, 1):
            value = emit(builder, value, _shuffle(builder, value, [i ^ step for i in range(LANES)]))
        return builder.extract_element(value, ir.IntType(32)(0))

    return _unary(fold, types.float32)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract", "nsz"))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _at_least(builder: Any, a: Any, b: Any) -> Any:
    one, zero = (ir.Constant(_FLOATS, [value] * LANES) for value in (1.0, 0.0))
    return builder.select(builder.fcmp_ordered(">=", a, b), one, zero)


def picking(*order: int) -> Any:
    """A function of two halves: these of their lanes, counted through the first and the second."""
    return _lanewise(lambda builder, a, b: _shuffle(builder, a, list(order), b))


def _after(lanes: int) -> Any:
    """Lane i takes lane i − `lanes`, or zero."""
    order = ir.Constant(_INTS, [i - lanes if i >= lanes else LANES for i in range(LANES)])
    return _unary(lambda builder, a: builder.shuffle_vector(a, ir.Constant(_FLOATS, None), order))


def _counting(builder: Any, first: Any) -> Any:
    return builder.fadd(first, ir.Constant(_FLOATS, [float(i) for i in range(LANES)]))


def _builtin(name: str) -> Callable[..., Any]:
    def call(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v16f32")
        return builder.call(function, [a])

    return call


def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTS), ir.Constant(_INTS, [127] * LANES))
    return builder.bitcast(builder.shl(biased, ir.Constant(_INTS, [23] * LANES)), _FLOATS)


def _bind(symbols: tuple[Any, ...], name: str) -> None:
    """An operator. As an `overload`, each pair of types would be compiled as a function."""

    class Typing(AbstractTemplate):
        def generic(self, given: Any, _: Any) -> Any:
            return _vector(*given)(*given) if (_lanes in given) != (_half in given) else None

    for symbol in symbols:
        infer_global(symbol)(type(name, (Typing,), {}))
        for kinds in (_Lanes, _Lanes), (_Lanes, types.Any), (types.Any, _Lanes):
            lower_builtin(symbol, *kinds)(_widened(_arithmetic(name)))


_bind((operator.add, operator.iadd), "fadd")
_bind((operator.sub, operator.isub), "fsub")
_bind((operator.mul, operator.imul), "fmul")
_bind((operator.truediv,), "fdiv")

load, load_half = _load(_lanes), _load(_half)
store: Any = _store
repeat: Any = _repeat  # one value of an array, in all lanes
transpose: Any = _transpose  # LANES vectors, each `step` on, into as many, each `stride` on
row_sums: Any = _row_sums  # lane i is the sum of vector i, each `step` on
splat = _unary(lambda _, a: a)
sqrt = _unary(_builtin("sqrt"))
log = _unary(_builtin("log"))
maximum = _lanewise(_larger)
minimum = _lanewise(_smaller)
at_least = _lanewise(_at_least)  # 1 where a ≥ b, and 0 elsewhere
counting = _unary(_counting)  # a, a + 1, …, a + 15
swap1 = _unary(lambda builder, a: _shuffle(builder, a, [i ^ 1 for i in range(LANES)]))  # in pairs
lane_sum = _reduction(_arithmetic("fadd"))
lane_max = _reduction(_larger)
_first = _unary(lambda builder, a: builder.extract_element(a, ir.IntType(32)(0)), types.float32)
_after1, _after2, _after4, _after8 = map(_after, (1, 2, 4, 8))
nearest = _unary(_builtin("rint"))
_exp2_whole = _unary(_power_of_two)


@inline
def on_a_line(room: NDArray[np.float32]) -> NDArray[np.float32]:
    """`room`, less LANES values, from a cache line's start. A vector across two takes two loads."""
    first = -np.int64(room.ctypes.data) // 4 % LANES
    return room[first : first + len(room) - LANES]


def aligned(*shape: int, make: Callable[..., Any] = np.zeros) -> NDArray[np.float32]:
    """A new array that starts on a cache line."""
    room = make(math.prod(shape) + LANES, np.float32)
    return cast(Any, on_a_line).py_func(room).reshape(shape)


@inline
def running_sum(x: Any) -> Any:
    """Each lane plus all before it."""
    for_pairs = _after1(x) + x
    for_fours = _after2(for_pairs) + for_pairs
    for_eights = _after4(for_fours) + for_fours
    return _after8(for_eights) + for_eights


@inline
def exp(x: Any) -> Any:
    """e^x for x ≤ 0, within 0.01%. It stops at e^-30, well above the slow denormals."""
    y = maximum(x, -30.0) * 1.44269504
    whole = nearest(y)
    f = y - whole
    return _exp2_whole(whole) * (
        1.0 + f * (0.69314718 + f * (0.24022651 + f * (0.05550411 + f * 0.00961813)))
    )


@inline
def cis(cycles: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of exp(j2π·cycles), within 5·10⁻⁵, by minimax polynomials."""
    x = cycles - nearest(cycles)
    y = x * x
    cos = 1.0 + y * (-19.733349 + y * (64.707724 + y * (-82.589753 + y * 45.981434)))
    return cos, x * (
        6.283054 + y * (-41.331123 + y * (81.365499 + y * (-74.470978 + y * 32.768902)))
    )


@inline
def phasor(cycles: float) -> complex:
    """One value of `cis`, which is several times quicker than the C library's."""
    re, im = cis(splat(cycles - np.rint(cycles)))
    return complex(_first(re), _first(im))


@inline
def times(a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> tuple[Any, Any]:
    """a·b"""
    return a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re


@inline
def times_conj(a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> tuple[Any, Any]:
    """a·conj(b)"""
    return a_re * b_re + a_im * b_im, a_im * b_re - a_re * b_im
