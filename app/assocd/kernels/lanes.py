"""Eight floats as one value of a kernel, for loops that vectorise only across nodes or patches.

Lanes take `+`, `*`, `/`, `max` and `min`. LLVM maps them to whatever registers the processor has. An array of wide
numbers has one lane, whose value is just the number, so one source serves singles, doubles and wide numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
LINE = 64  # bytes that the processor fetches at once; a load across two lines costs double


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")


@register_model(LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), LANES))


def _count(array: Any) -> int:
    return LANES if isinstance(array.dtype, types.Float) else 1


def _kind(array: Any) -> Any:
    return LanesType(array.dtype) if _count(array) > 1 else array.dtype


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int = 1) -> Any:
    """The address of `count` entries of `array` from `index`. They are checked where Numba checks indices."""
    parts = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for offset in (0, count - 1):
            cgutils.do_boundscheck(context, builder, builder.add(index, index.type(offset)), parts.nitems, 0)
    return builder.gep(parts.data, [index])


def _pack(context: Any, builder: Any, kind: Any, values: list[Any]) -> Any:
    if len(values) == 1:
        return values[0]
    packed = context.get_value_type(kind)(ir.Undefined)
    for lane, value in enumerate(values):
        packed = builder.insert_element(packed, value, cgutils.int32_t(lane))
    return packed


@intrinsic  # type: ignore[untyped-decorator]
def lane_count(_typing: Any, array: Any) -> Any:
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, _count(array))


@intrinsic  # type: ignore[untyped-decorator]
def to_line(_typing: Any, array: Any) -> Any:
    """How many entries to skip so that the rest starts on a line, as nearly as whole entries can."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        parts = context.make_array(array)(context, builder, arguments[0])
        gap = builder.and_(builder.neg(builder.ptrtoint(parts.data, cgutils.intp_t)), cgutils.intp_t(LINE - 1))
        return builder.udiv(gap, parts.itemsize)

    return types.intp(array), generate


@intrinsic  # type: ignore[untyped-decorator]
def load(_typing: Any, array: Any, _index: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments, count=_count(array))  # type: ignore[misc]
        return builder.load(address, align=4, typ=context.get_value_type(_kind(array)))

    return _kind(array)(array, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(_typing: Any, array: Any, _index: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        target, index, value = arguments
        address = _address(context, builder, array, target, index, _count(array))
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, _kind(array)), generate


@intrinsic  # type: ignore[untyped-decorator]
def gather(_typing: Any, array: Any, indices: Any, _index: Any) -> Any:
    """`array[indices[index + lane]]`, by plain loads: on many processors the gather instruction is slower."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first, values = _address(context, builder, indices, arguments[1], arguments[2], _count(array)), []
        for lane in range(_count(array)):
            place = builder.zext(builder.load(builder.gep(first, [cgutils.int32_t(lane)])), cgutils.intp_t)
            values.append(builder.load(_address(context, builder, array, arguments[0], place)))
        return _pack(context, builder, _kind(array), values)

    return _kind(array)(array, indices, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def spread(_typing: Any, array: Any, _value: Any) -> Any:
    """The value in every lane, in the number type of the array."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _pack(context, builder, _kind(array), [arguments[1]] * _count(array))

    return _kind(array)(array, array.dtype), generate


def _choose(comparison: str) -> Callable[..., Any]:
    return lambda builder, one, other: builder.select(builder.fcmp_ordered(comparison, one, other), one, other)


@intrinsic  # type: ignore[untyped-decorator]
def highest(_typing: Any, lanes: Any) -> Any:
    """The largest lane, as a double or a wide number."""
    if not isinstance(lanes, LanesType):
        return lanes(lanes), lambda _context, _builder, _signature, arguments: arguments[0]

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], cgutils.int32_t(lane)) for lane in range(LANES)]
        while len(values) > 1:
            values = [_choose(">")(builder, *two) for two in zip(values[::2], values[1::2])]
        return context.cast(builder, values[0], lanes.element, types.float64)

    return types.float64(lanes), generate


def _define(function: Any, generate: Callable[..., Any]) -> None:
    def typer(one: Any, other: Any) -> Any:
        return one if isinstance(one, LanesType) and one == other else None

    type_callable(function)(lambda _context: typer)
    lower_builtin(function, LanesType, LanesType)(lambda _context, builder, _signature, two: generate(builder, *two))


_define(operator.add, lambda builder, one, other: builder.fadd(one, other, flags=["contract"]))
_define(operator.mul, lambda builder, one, other: builder.fmul(one, other, flags=["contract"]))
_define(operator.truediv, lambda builder, one, other: builder.fdiv(one, other))
_define(max, _choose(">"))
_define(min, _choose("<"))
