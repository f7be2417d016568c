"""The kernels' side of a `Budget`."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from assocd.core.arrays import Integers
from assocd.core.budget import LEFT, STOP
from assocd.kernels.jit import leaf


def _stop_flag_definition(typing_context: Any, meter: Any) -> Any:
    # An atomic load, so that the compiler cannot hoist it out of a loop and miss another thread's write.
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(meter)(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [context.get_constant(types.intp, STOP)]), "monotonic", 8)

    return types.int64(meter), generate


_stop_flag = intrinsic(_stop_flag_definition)


@leaf
def spend(meter: Integers, operations: int) -> bool:
    """Pay for work that is about to be done. True means: stop now."""
    meter[LEFT] -= operations
    if meter[LEFT] < 0:
        meter[STOP] = 1
    return bool(_stop_flag(meter) != 0)
