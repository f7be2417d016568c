"""How one problem's `time_limit_ms` is spent. Without a limit all of this does nothing, and no clock is read.

Work is of three kinds. Without what is *required*, such as reading, there is no answer, so the limit ends it with a
refusal. An *attempt* improves an answer, and is cut off at its share of the time. The rest is short, and is never cut.
`time_shares.py` has the shares.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from assocd.core import time_shares
from assocd.core.arrays import Integers
from assocd.core.clock import Clock
from assocd.core.errors import DeadlineExceededError

# Cells of a meter: when kernels must stop, or 0; whether that has happened; and the address of the clock.
UNTIL, LATE, CLOCK = 2, 3, 4
_QUICKEST = 0.25  # nanoseconds for an operation, by which work is given up before it starts
_GRACE = 500_000  # nanoseconds by which a first answer may be late, on top of `time_shares.LATENESS`
# Hints for the error, where reading or a method takes too long.
READING = "raise it, or send a smaller problem"
IN_TIME = 'raise it, or use method "auto", which gives the best answer that there is time for'
LAYING_OUT = "splitting this problem into clusters"
RANKING = "a best assignment as well", "raise it, or leave best_assignments out"


class OutOfTime(Exception):
    """Raised when the time is up. The `required` or `attempt` block around the work catches it."""


class Attempt:
    """The record of one `Deadline.attempt` block.

    Attributes:
        operations: the work in the block. Set it inside the block if it is known only afterwards.
        was_cut: after the block, whether the time ran out in it.
    """

    __slots__ = ("operations", "was_cut")

    def __init__(self) -> None:
        self.operations, self.was_cut = 0.0, False


_NOTHING, _UNCUT = nullcontext(), nullcontext(Attempt())


class Deadline:
    """What a solver asks before and during each step, so that it keeps the problem's time limit.

    This base class serves a problem without a limit: it allows everything, and reads no clock. `TimeLimit` serves one
    with a limit. In every method, `share` is a fraction of the time that is left, and `work` names a kind of work,
    such as "patches", whose speed the clock learns.

    Attributes:
        reached: whether the limit has changed what was done. None without a limit.
    """

    reached: bool | None = None

    def required(self, task: str, hint: str = READING, then: float = 0.0) -> AbstractContextManager[None]:
        """Run a block without which there is no answer, and raise `DeadlineExceededError` if it is too slow.

        Args:
            task: what the block does, for the error's message.
            hint: what the caller could change, for the same.
            then: the time that a first answer will still need, as a multiple of the block's own time. If the block ends
                past half the limit and that answer would be late, the error is raised at once.
        """
        return _NOTHING

    def attempt(self, share: float = 1.0, work: str = "", operations: float = 0.0) -> AbstractContextManager[Attempt]:
        """Run a block that improves an answer, and cut it off after `share` of the time.

        The clock learns the speed of `work` from the block's time and its `operations`.
        """
        return _UNCUT

    def portion(self, share: float) -> AbstractContextManager[None]:
        """Run a block in which the attempts together have only `share` of the time."""
        return _NOTHING

    def room(self, work: str, share: float = 1.0) -> float:
        """Predict how many operations of `work` would end within `share` of the time."""
        return math.inf

    def fit(self, work: str, operations: float, share: float = 1.0) -> float:
        """Return `operations`, or the `room` if that is less. In that case set `reached`; the caller does no more."""
        return operations

    def reserve(self, nanoseconds: float) -> None:
        """Keep time back from all later attempts, for work that must follow them."""

    def is_past(self) -> bool:
        """Whether no time is left for attempts. If so set `reached`; the caller makes no more."""
        return False

    def check(self, operations: float) -> None:
        """Raise `OutOfTime` if the current block's time is up, or surely would be after `operations` more."""


NO_LIMIT = Deadline()


class TimeLimit(Deadline):
    """The deadline of a problem that has `time_limit_ms`.

    Args:
        milliseconds: the limit.
        began: the reading of `clock`, in nanoseconds, from which it counts.
        meter: the budget's meter, through which kernels learn when to stop.
    """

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
        used, latest = start + taken - self._began, (1 + time_shares.LATENESS) * self._length + _GRACE
        if attempt.was_cut or (2 * used > self._length and used + then * taken > latest):
            raise too_late(self._milliseconds, task, hint)
        self.reserve(time_shares.KEPT_FOR_GATHERING * taken)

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
        return (
            time_shares.PREDICTION_MARGIN * share * max(self._horizon - self._clock.now(), 0) / self._clock.pace(work)
        )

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
