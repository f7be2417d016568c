"""The kernels' side of a `Budget`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from assocd.core.arrays import Integers
from assocd.core.budget import LEFT, STOP
from assocd.core.deadline import CLOCK, LATE, UNTIL
from assocd.kernels.jit import leaf


def _stop_flag_definition(typing_context: Any, meter: Any) -> Any:
    # An atomic load, so that the compiler cannot hoist it out of a loop and miss another thread's write.
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(meter)(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [context.get_constant(types.intp, STOP)]), "monotonic", 8)

    return types.int64(meter), generate


def _read_clock_definition(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        written = cgutils.alloca_once_value(builder, word(0))
        function = builder.inttoptr(arguments[0], ir.FunctionType(word, [written.type]).as_pointer())
        returned, value = builder.call(function, [written]), builder.load(written)
        return builder.select(builder.icmp_signed("==", value, word(0)), returned, value)

    return types.int64(address), generate


_stop_flag, _read_clock = intrinsic(_stop_flag_definition), intrinsic(_read_clock_definition)


@leaf
def spend(meter: Integers, operations: int) -> bool:
    """Pay for work that is about to be done. True means: stop now, for the request has ended or the time is up."""
    meter[LEFT] -= operations
    if meter[LEFT] < 0:
        meter[STOP] = 1
    if meter[UNTIL] and _read_clock(meter[CLOCK]) > meter[UNTIL]:
        meter[LATE] = 1
    return bool(_stop_flag(meter) | meter[LATE])
