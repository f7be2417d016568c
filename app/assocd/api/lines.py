"""A line of jobs, each of which gets a thread when its turn comes."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from assocd.core.errors import OverloadedError
from assocd.core.team import start_thread

# Resolves to what a job's function returned, or to the exception that it raised.
Ticket = asyncio.Future[Any]
_NO_THREAD = "the system refused to start a thread, as it does at a limit on processes; retry shortly"


class Line:
    """Runs `width` jobs at a time, in order of arrival. Used from the event loop only.

    Each job has a new thread, so a thread that the system refuses costs only that job.
    """

    def __init__(self, width: int, changed: Callable[[], None]) -> None:
        """`changed` is called whenever a job joins, starts, ends or leaves."""
        self._width, self._changed = width, changed
        self.running: set[Ticket] = set()
        self.waiting: dict[Ticket, Callable[[], object]] = {}

    def __len__(self) -> int:
        return len(self.running) + len(self.waiting)

    def join(self, work: Callable[[], object], seconds: float | None = None) -> Ticket:
        """Queue `work`. If it must end within so many `seconds`, it starts in time even if its turn has not come.

        It then still gets the part of those seconds that would be its share, were all the jobs to take turns.
        """
        loop = asyncio.get_running_loop()
        ticket = loop.create_future()
        self.waiting[ticket] = work
        self._advance()
        if seconds is not None and ticket in self.waiting:
            loop.call_later(seconds * (1 - self._width / len(self)), self._start, ticket)
        return ticket

    def leave(self, ticket: Ticket) -> bool:
        """Give up a job's place, as every job must. Returns whether it was still waiting.

        The next job starts once this one's thread has ended, and the caller has had its turn to deal with the answer.
        """
        if self.waiting.pop(ticket, None) is None:
            ticket.add_done_callback(lambda _: self._advance())
            return False
        self._changed()
        return True

    def _advance(self) -> None:
        while self.waiting and len(self.running) < self._width:
            self._start(next(iter(self.waiting)))
        self._changed()

    def _start(self, ticket: Ticket) -> None:
        if (work := self.waiting.get(ticket)) is None:
            return
        self.running.add(ticket)  # before the job can ask whether a thread is idle
        del self.waiting[ticket]
        if thread := start_thread(work):
            thread.add_done_callback(lambda ended: ticket.get_loop().call_soon_threadsafe(self._end, ticket, ended))
        else:
            self.running.remove(ticket)
            ticket.set_result(OverloadedError(_NO_THREAD))
        self._changed()

    def _end(self, ticket: Ticket, thread: Future[object]) -> None:
        self.running.remove(ticket)
        ticket.set_result(thread.exception() or thread.result())
        self._changed()
