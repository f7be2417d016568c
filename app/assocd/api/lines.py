"""A line of jobs, each of which gets a thread when its turn comes."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from assocd.core.errors import OverloadedError

# Resolves to what a job's function returned, or to the exception that it raised.
Ticket = asyncio.Future[Any]
_NO_THREAD = "the system refused to start a thread, as it does at a limit on processes; retry shortly"


class Line:
    """Runs `width` jobs at a time, in order of arrival. Used from the event loop only.

    Threads are reused, since on busy cores a new one takes milliseconds to start. Each is in a pool of its own, because
    a pool that cannot start a thread keeps the work queued, and must then be thrown away.
    """

    def __init__(self, width: int, changed: Callable[[], None]) -> None:
        """`changed` is called whenever a job joins, starts, ends or leaves."""
        self.width, self._changed = width, changed
        self._idle: list[ThreadPoolExecutor] = []
        self._limits: dict[Ticket, float] = {}
        self.running: set[Ticket] = set()
        self.waiting: dict[Ticket, Callable[[], object]] = {}

    def __len__(self) -> int:
        return len(self.running) + len(self.waiting)

    def join(self, work: Callable[[], object], limit: float | None = None) -> Ticket:
        """Queue `work`. With a `limit`, in seconds, it starts in time even if its turn has not come.

        Such a job waits for 1 - `width` / n of its limit at most, where n jobs in the line have limits that are no
        longer. With 2 cores and 8 jobs it runs for the last quarter, in place of having a quarter of a core.
        """
        loop = asyncio.get_running_loop()
        ticket = loop.create_future()
        self.waiting[ticket] = work
        self._advance()
        if limit is not None:
            self._limits[ticket] = limit
            self._start_when_due(ticket, time.monotonic())
        return ticket

    def leave(self, ticket: Ticket) -> bool:
        """Give up a job's place, as every job must. Returns whether it was still waiting.

        The next job starts once this one's thread has ended, and the caller has had its turn to deal with the answer.
        """
        self._limits.pop(ticket, None)
        if self.waiting.pop(ticket, None) is None:
            ticket.add_done_callback(lambda _: self._advance())
            return False
        self._changed()
        return True

    async def close(self) -> None:
        """Wait for the running jobs, and end the threads."""
        await asyncio.gather(*self.running)
        while self._idle:
            self._idle.pop().shutdown()

    def _advance(self) -> None:
        while self.waiting and len(self.running) < self.width:
            self.start(next(iter(self.waiting)))
        self._changed()

    def _start_when_due(self, ticket: Ticket, joined: float) -> None:
        if ticket in self.waiting:
            limit = self._limits[ticket]
            share = self.width / sum(other <= limit for other in self._limits.values())
            if (wait := joined + limit * (1 - share) - time.monotonic()) > 0.001:
                ticket.get_loop().call_later(wait, self._start_when_due, ticket, joined)
            else:
                self.start(ticket)

    def start(self, ticket: Ticket) -> None:
        """Start a job now, whether or not it is its turn. Nothing happens if it is no longer waiting."""
        if (work := self.waiting.get(ticket)) is None:
            return
        self.running.add(ticket)  # before the job can ask whether a thread is idle
        del self.waiting[ticket]
        thread = self._idle.pop() if self._idle else ThreadPoolExecutor(1, "solve")
        try:
            outcome = thread.submit(work)
        except RuntimeError:
            self.running.remove(ticket)
            ticket.set_result(OverloadedError(_NO_THREAD))
        else:
            loop = ticket.get_loop()
            outcome.add_done_callback(lambda _: loop.call_soon_threadsafe(self._end, ticket, thread, outcome))
        self._changed()

    def _end(self, ticket: Ticket, thread: ThreadPoolExecutor, outcome: Future[object]) -> None:
        self._idle.append(thread)
        self.running.remove(ticket)
        ticket.set_result(outcome.exception() or outcome.result())
        self._changed()
