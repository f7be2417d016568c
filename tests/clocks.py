"""Clocks that a test controls. Python and the kernels read the same one."""

import ctypes
import sys

import pytest

import assocd
from assocd import cli
from assocd.core import clock
from assocd.core.budget import LEFT, Budget
from assocd.core.deadline import CLOCK

_IN_C = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_START = 10**15


class _Controlled:
    def __init__(self, monkeypatch):
        assocd.warm_up()
        self._monkeypatch, self._in_c = monkeypatch, _IN_C(lambda _: self.now())
        self.forget()

    def forget(self):
        """What has been learned of the pace of work."""
        self._monkeypatch.setattr(clock, "CLOCK", clock.Clock(self.now, ctypes.cast(self._in_c, ctypes.c_void_p).value))


class LeapingClock(_Controlled):
    """It stands still, but for one leap. `reads` counts the looks at it."""

    def __init__(self, monkeypatch):
        self.leap(None)
        super().__init__(monkeypatch)

    def leap(self, at, milliseconds=0):
        self.reads, self._at, self._by = 0, at, int(1e6 * milliseconds)

    def now(self):
        self.reads += 1
        return _START + (self._by if self._at is not None and self.reads > self._at else 0)


class WorkClock(_Controlled):
    """Time passes only as work is paid for, by `pace` nanoseconds for each operation."""

    def __init__(self, monkeypatch, pace=1.0):
        self.pace, self._meters, make = pace, [], Budget.__init__

        def watch(budget, *arguments):
            make(budget, *arguments)
            self._meters.append((budget.meter, int(budget.meter[LEFT])))

        super().__init__(monkeypatch)
        monkeypatch.setattr(Budget, "__init__", watch)

    def now(self):
        return _START + int(self.pace * sum(first - int(meter[LEFT]) for meter, first in self._meters))

    def time(self, call):
        """The call's value, or its refusal for want of time; and its milliseconds."""
        self._meters.clear()
        try:
            outcome = call()
        except assocd.DeadlineExceededError as refusal:
            outcome = refusal
        return outcome, (self.now() - _START) / 1e6


class ServerClock(WorkClock):
    """Only work under a time limit counts, so that other requests can keep threads busy while it stands still."""

    def now(self):
        return _START + int(self.pace * sum(first - int(meter[LEFT]) for meter, first in self._meters if meter[CLOCK]))


if __name__ == "__main__":  # the `assocd` command, as on a machine so slow that limits of seconds are soon reached
    ServerClock(pytest.MonkeyPatch(), pace=100)
    sys.exit(cli.main())
