"""How one problem's `time_limit_ms` is spent. Without a limit all of this does nothing, and no clock is read.

Work is of three kinds. Without what is *required*, such as reading, there is no answer, so the limit ends it with a
refusal. An *attempt* improves an answer, and is cut off at its share of the time. The rest is short, and is never cut.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from assocd.core.arrays import Integers
from assocd.core.clock import Clock
from assocd.core.errors import DeadlineExceededError

# Cells of a meter: when kernels must stop, or 0; whether that has happened; and the address of the clock.
UNTIL, LATE, CLOCK = 2, 3, 4
_GATHERING = 0.2  # of the time of required work is kept back, to put the answer together
_MARGIN = 0.85  # of the time for an attempt is planned for
_QUICKEST = 0.25  # nanoseconds for an operation, by which work is given up before it starts
_GRACE, _GRACE_SHARE = 500_000, 0.08  # nanoseconds and a share of the limit, by which a first answer may be late
# What to change, where reading or where a method takes too long.
READING = "raise it, or send a smaller problem"
IN_TIME = 'raise it, or use method "auto", which gives the best answer that there is time for'
LAYING_OUT = "splitting this problem into clusters"
RANKING = "a best assignment as well", "raise it, or leave best_assignments out"


class OutOfTime(Exception):
    """Ends required work or an attempt."""


class Attempt:
    """`operations` may be set once they are known."""

    __slots__ = ("operations", "was_cut")

    def __init__(self) -> None:
        self.operations, self.was_cut = 0.0, False


_NOTHING, _UNCUT = nullcontext(), nullcontext(Attempt())


class Deadline:
    """No limit."""

    reached: bool | None = None

    def required(self, task: str, hint: str = READING, then: float = 0.0) -> AbstractContextManager[None]:
        """Refuse if the task outlasts the limit, or if so would a first answer that takes `then` times as long."""
        return _NOTHING

    def attempt(self, share: float = 1.0, work: str = "", operations: float = 0.0) -> AbstractContextManager[Attempt]:
        """Cut the work off after this share of the time that is left. Its `operations` teach the clock its pace."""
        return _UNCUT

    def portion(self, share: float) -> AbstractContextManager[None]:
        """Within it, only this share of the time that is left is there for attempts."""
        return _NOTHING

    def room(self, work: str, share: float = 1.0) -> float:
        """The operations that are predicted to end within such an attempt."""
        return math.inf

    def fit(self, work: str, operations: float, share: float = 1.0) -> float:
        """As many of the operations as there is room for. The caller must then do no more."""
        return operations

    def reserve(self, nanoseconds: float) -> None:
        """Keep time back from attempts."""

    def is_past(self) -> bool:
        """Whether no time is left for attempts, which the caller must then forgo."""
        return False

    def check(self, operations: float) -> None:
        """End required work or an attempt that is out of time, or surely would be after so many more operations."""


NO_LIMIT = Deadline()


class TimeLimit(Deadline):
    """`reached` turns true as soon as the clock changes what is done."""

    def __init__(self, milliseconds: float, began: int, clock: Clock, meter: Integers) -> None:
        self.reached = False
        self._milliseconds, self._began, self._clock, self._meter = milliseconds, began, clock, meter
        self._length = int(min(1e6 * milliseconds, 2.0**60))
        self._horizon = float(began + self._length)
        meter[CLOCK] = clock.address

    @contextmanager
    def required(self, task: str, hint: str = READING, then: float = 0.0) -> Iterator[None]:
        start = self._clock.now()
        with self._cut_off(self._began + self._length) as attempt:
            self.check(0)
            yield
        taken = self._clock.now() - start
        used, latest = start + taken - self._began, (1 + _GRACE_SHARE) * self._length + _GRACE
        if attempt.was_cut or (2 * used > self._length and used + then * taken > latest):
            raise too_late(self._milliseconds, task, hint)
        self.reserve(_GATHERING * taken)

    @contextmanager
    def attempt(self, share: float = 1.0, work: str = "", operations: float = 0.0) -> Iterator[Attempt]:
        start = self._clock.now()
        with self._cut_off(int(start + share * (self._horizon - start))) as attempt:
            attempt.operations = operations
            yield attempt
        taken = float(self._clock.now() - start)
        if attempt.was_cut:  # it would have taken longer
            self.reached, taken = True, 2 * taken
        self._clock.learn(work, attempt.operations, taken)

    @contextmanager
    def portion(self, share: float) -> Iterator[None]:
        withheld = (1 - share) * max(self._horizon - self._clock.now(), 0)
        self._horizon -= withheld
        try:
            yield
        finally:
            self._horizon += withheld

    def room(self, work: str, share: float = 1.0) -> float:
        return _MARGIN * share * max(self._horizon - self._clock.now(), 0) / self._clock.pace(work)

    def fit(self, work: str, operations: float, share: float = 1.0) -> float:
        if (room := self.room(work, share)) >= operations:
            return operations
        self.reached = True
        self._clock.relax(work)
        return room

    def reserve(self, nanoseconds: float) -> None:
        self._horizon -= nanoseconds

    def is_past(self) -> bool:
        if past := self._clock.now() >= self._horizon:
            self.reached = True
        return past

    def check(self, operations: float) -> None:
        meter = self._meter
        if meter[UNTIL] and (meter[LATE] or self._clock.now() + _QUICKEST * operations > meter[UNTIL]):
            meter[LATE] = 1
            raise OutOfTime

    @contextmanager
    def _cut_off(self, until: int) -> Iterator[Attempt]:
        meter, attempt = self._meter, Attempt()
        outer, was_late = int(meter[UNTIL]), meter[LATE]
        meter[UNTIL] = max(min(until, outer or until), 1)
        try:
            yield attempt
        except OutOfTime:
            pass
        finally:
            attempt.was_cut = bool(meter[LATE])
            meter[UNTIL], meter[LATE] = outer, was_late


def too_late(milliseconds: float, task: str, hint: str = READING) -> DeadlineExceededError:
    return DeadlineExceededError.at("/time_limit_ms", f"{milliseconds:g} ms is too short for {task}; {hint}")
