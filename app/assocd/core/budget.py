"""One request's account against the limits, and the means to stop its kernels from another thread."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from assocd.core import clock
from assocd.core.deadline import NO_LIMIT, Deadline, TimeLimit
from assocd.core.errors import TooCostlyError, TooLargeError
from assocd.core.limits import Limits
from assocd.core.team import Team

# Cells of a meter: whether the work must stop, and the operations that are left.
STOP, LEFT = 0, 1
_ENDLESS = 1 << 62
_FRESH_METER = np.array([0, _ENDLESS, 0, 0, 0])  # the last three cells are a deadline's
_SLIGHT = 1 / 1024  # a size that is not worth making room for


class Interrupted(Exception):
    """The work was stopped, or used up the operations that it was given."""


class NoRoom(Exception):
    """`Budget.make_room` refuses the memory for now. Unlike an `AssocdError`, this ends a whole batch."""


class BatchTooLargeError(TooLargeError):
    """Each problem fits the limits, but their sum does not."""


class Cost(NamedTuple):
    """The measured cost of a step in NumPy, in operations: a fixed part, and a part for each value."""

    fixed: float
    each: float  # for each value that the step goes over

    def of(self, count: float) -> float:
        return self.fixed + self.each * count


class Budget:
    """One request's account of work, sizes and time. All problems of a batch share it.

    An operation is about one multiply-add on a table: roughly a nanosecond. Kernels pass `meter` to
    `assocd.kernels.meter.spend` before each piece of work and return at once when it says so; the caller then calls
    `check`, which raises. Python calls `Budget.spend` or `pay`.

    Args:
        operations: the work after which it raises `Interrupted`. The server first runs a request on the event loop with
            a small number, and starts it again on a thread if that runs out. Its deadline or a hang-up calls `stop`.
    """

    __slots__ = (
        "_used",
        "approximated",
        "deadline",
        "earlier",
        "limits",
        "make_room",
        "meter",
        "problems",
        "size",
        "team",
        "waiting",
    )

    def __init__(self, limits: Limits, operations: int | None = None) -> None:
        self.limits = limits
        self.meter = _FRESH_METER.copy()
        self.problems = 1  # that share the request's time
        self.waiting = 1  # those of them that may still sample, this one included
        # Operations spent on clusters that are too wide to sweep: so far, and before this problem of a batch began.
        self.approximated = self.earlier = 0.0
        self.team: Team | None = None
        # The most that `make_room` has allowed of anything that a size limit counts, as a share of its default.
        self.size = 0.0
        # Set by a server. It is told each size that the request is about to grow to, and may wait or raise.
        self.make_room: Callable[[float], None] | None = None
        self.deadline: Deadline = NO_LIMIT  # of the problem in hand
        self._used: dict[str, float] = {}
        if operations is not None:
            self.meter[LEFT] = operations

    def limit_time(self, milliseconds: float | None, began: int | None = None) -> None:
        """Set the next problem's time limit. It counts from the clock's reading `began` (nanoseconds), or from now."""
        if milliseconds is None:
            self.deadline = NO_LIMIT
        else:
            self.deadline = TimeLimit(milliseconds, began or clock.CLOCK.now(), clock.CLOCK, self.meter)

    def stop(self) -> None:
        """Make the work end soon. Safe from any thread."""
        self.meter[STOP] = 1

    @property
    def is_stopped(self) -> bool:
        return bool(self.meter[STOP])

    def check(self, operations: float = 0.0) -> None:
        """Raise if the work has been stopped, or if `operations` more would surely pass the time limit."""
        if self.meter[STOP]:
            raise Interrupted
        if self.deadline is not NO_LIMIT:
            self.deadline.check(operations)

    def spend(self, operations: float) -> None:
        """Pay for work that is about to be done in Python."""
        if operations > self.meter[LEFT]:
            self.stop()
        self.check(operations)
        self.meter[LEFT] -= int(operations)

    def pay(self, cost: Cost, count: float) -> None:
        self.spend(cost.of(count))

    def run(self, tasks: Sequence[Callable[[], object]]) -> None:
        """Run tasks that do not depend on one another, on as many threads as are to be had."""
        if self.team is None or len(tasks) < 2:
            for task in tasks:
                task()
        else:
            self.team.run(tasks)
        self.check()

    @contextmanager
    def counting_afresh(self) -> Iterator[None]:
        """Count against the limits from 0 within the block, for a problem that is solved a second time."""
        used, self._used = self._used, {}
        try:
            yield
        finally:
            self._used = used

    def left(self, limit: str) -> int:
        """What is still unclaimed under a limit such as `max_pairs`."""
        return int(getattr(self.limits, limit) - self._used.get(limit, 0))

    def claim(self, limit: str, count: int, field: str) -> None:
        """Count tracks, pairs or the like against a limit, before memory is spent on them."""
        total = self._used.get(limit, 0) + count
        allowed = getattr(self.limits, limit)
        if total <= allowed:
            self._used[limit] = total
            self.occupy(limit, total)
            return
        if count > allowed:
            raise self.past_limit(limit, field)
        raise BatchTooLargeError.at("/problems", f"together the problems pass {self.name(limit)}; split the batch")

    def occupy(self, limit: str, amount: float) -> None:
        """Announce that the request is about to hold so much of what a size limit counts, such as pairs or bytes.

        This checks no limit. It lets a server bound the memory of all the requests that it is solving.
        """
        if self.make_room:
            default = getattr(type(self.limits), limit)
            if (size := amount / default) > max(self.size, _SLIGHT):
                self.make_room(size)
                self.size = size

    def allot(self, size: float, work: str, hint: str, pointer: str) -> None:
        """Refuse work whose arrays would take more bytes than `max_table_bytes`, before they are made.

        The error names the `work`, ends with the `hint`, and points at the field `pointer`.
        """
        if size > self.limits.max_table_bytes:
            raise TooCostlyError.at(
                pointer, f"{work} needs about {size:,.0f} bytes, more than {self.name('max_table_bytes')}; {hint}"
            )
        self.occupy("max_table_bytes", size)

    def past_limit(self, limit: str, field: str) -> TooLargeError:
        return TooLargeError.at(f"/{field}", f"more than {self.name(limit)}; ask for fewer, or raise the limit")

    def name(self, limit: str) -> str:
        """Describe a limit for a message: its size, what it counts, and its setting."""
        return f"the limit of {getattr(self.limits, limit):,} {limit[4:].replace('_', ' ')} (ASSOCD_{limit.upper()})"

    def afford(self, operations: float, work: str, hint: str, pointer: str = "/method") -> None:
        """Refuse predicted work that would pass `max_operations`, before it starts."""
        left = self.left("max_operations")
        if operations > left:
            raise TooCostlyError.at(
                pointer,
                f"{work} needs about {operations:.2g} operations, and the request has {left:.2g} left "
                f"(ASSOCD_MAX_OPERATIONS); {hint}",
            )
        self._used["max_operations"] = self._used.get("max_operations", 0) + operations
