"""The clock of time limits, which both Python and the kernels read."""

import ctypes
import sys
import time
from collections.abc import Callable

_FIRST_PACE = 1.5  # nanoseconds for an operation
_LEAST_LESSON = 1e5  # operations; the time of fewer says more about the calls around them
_FORGETTING = 0.98


class Clock:
    """`now` gives nanoseconds. So does the C function at `address`, through its one argument or else as its value.

    It also learns how long each kind of work takes on this machine.
    """

    def __init__(self, now: Callable[[], int], address: int) -> None:
        self.now, self.address = now, address
        self._paces: dict[str, float] = {}

    def pace(self, work: str) -> float:
        """The nanoseconds that one operation of this kind of `work` is expected to take."""
        return self._paces.get(work, _FIRST_PACE)

    def learn(self, work: str, operations: float, nanoseconds: float) -> None:
        """Move the pace toward a measured one. Only part of the way, since the thread may have waited for a core."""
        if operations >= _LEAST_LESSON:
            pace = self.pace(work)
            self._paces[work] = pace * min(max(nanoseconds / operations / pace, 0.25), 3.0) ** 0.5

    def relax(self, work: str) -> None:
        """Lower a slow pace a little, after `work` was cut down for want of time.

        Work that is never begun teaches nothing, so a pace from a busy spell would otherwise last for ever.
        """
        if (pace := self.pace(work)) > _FIRST_PACE:
            self._paces[work] = _FORGETTING * pace


def _system_clock() -> Clock:
    # The function behind `time.perf_counter_ns`, which needs no lock on the interpreter.
    name = "PyTime_PerfCounterRaw" if sys.version_info >= (3, 13) else "_PyTime_GetPerfCounter"
    return Clock(time.perf_counter_ns, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0)


CLOCK = _system_clock()
