"""Decide where a job runs: a cheap one on the event loop, a costly one on a thread, and none past the queue's bounds.

A job is *urgent* if it has a short time limit. Urgent jobs have a queue (a `Line`) and a share of the readers of their
own, and the others give way to them, so that neither kind can shut the other out. While other costly jobs run, and for
a while after, only as many urgent jobs start at once as there are cores, or solver threads if those are more.

While solver threads are idle, a running job borrows their share for work that can run side by side. A new job still
starts at once, and the helper thread leaves when it has finished its task.
"""

import asyncio
import gc
import math
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import partial
from time import perf_counter

from assocd.api.lines import Line, Ticket
from assocd.api.metrics import Metrics
from assocd.api.priority import Priority
from assocd.api.readers import Readers
from assocd.api.room import Room
from assocd.core.budget import Budget, Interrupted, NoRoom
from assocd.core.deadline import too_late
from assocd.core.errors import AssocdError, DeadlineExceededError, OverloadedError
from assocd.core.team import Team, start_thread, usable_cores
from assocd.pipeline.jobs import PARSING, Job
from assocd.settings import Settings
from assocd.wire.decoding import Decoder
from assocd.wire.reader import PackedProblem

# Once a turn of the event loop has spent this many seconds on jobs, only tiny ones stay on it; the rest join the queue.
_BUSY_TURN = 0.010
_TINY_OPERATIONS = 200_000
_URGENT_MILLISECONDS = 1_000
_QUEUED = "the wait for a solver thread", f"a limit of at most {_URGENT_MILLISECONDS} ms skips the queue"
_CROWDED = "the wait for a turn among the other requests with a short limit", "raise it, or give the server more cores"
# After the last other job has ended, urgent jobs go on taking turns for this many times their own limit, in case
# another comes. A flood of them that did not take turns would hold that job back until they had ended.
_SHARING = 60
_READER_GRACE = 0.3  # seconds in which a parse that missed its time limit may still end, which spares a new reader
# Bodies of up to this many bytes may pass `max_queue_bytes` by a quarter, so that large requests cannot shut them out.
_SMALL_BODY = 1 << 20
# A full garbage collection would hold the interpreter for long while an answer describes a million clusters.
_USUAL_COLLECTION = gc.get_threshold()
_RARE_COLLECTION = (*_USUAL_COLLECTION[:2], 2_000)
_NO_ROOM = "the server holds as many bytes as it may (ASSOCD_MAX_QUEUE_BYTES); retry shortly"
_NO_MEMORY = "other requests hold the memory that this one needs, and its time limit cannot wait for it; retry shortly"


class Disconnected(Exception):
    """The client hung up."""


class Admission:
    """Runs one worker's jobs within its bounds on threads, queues and bytes.

    It is used from the event loop only, except for `lend` and the methods that run a job on its thread.
    """

    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._settings, self._metrics = settings, metrics
        self._usual = Line(settings.threads, self._count_usual_jobs)
        self._urgent = Line(max(settings.threads, usable_cores()), self._count_jobs)
        self._room, self._priority = Room(settings.threads, settings.limits), Priority(settings.niceness)
        self.readers = Readers(settings.limits, settings.threads)
        self._urgent_readers = threading.Semaphore(settings.threads)
        self._lending = threading.Lock()
        self._turn, self._usual_left_at = 0.0, -math.inf
        self._lent = self._bodies = self._answers = 0

    async def close(self) -> None:
        """Wait for the threads of jobs that have been stopped, and end the readers."""
        await asyncio.gather(self._usual.close(), self._urgent.close())
        self.readers.close()

    def reserve(self, size: int, already: int) -> None:
        """Count `size` more bytes of a body of which `already` bytes have come, or raise `OverloadedError`."""
        limit = self._settings.max_queue_bytes
        if self._bodies + size > (limit - self._answers if size + already > _SMALL_BODY else limit + limit // 4):
            raise OverloadedError(_NO_ROOM)
        self.hold(bodies=size)

    def hold(self, bodies: int = 0, answers: int = 0) -> None:
        """Count bytes that are in memory whether there is room or not. A negative size gives them back."""
        self._bodies += bodies
        self._answers += answers
        self._metrics.show_bytes(self._bodies + self._answers)

    def run_inline(self, job: Job) -> list[bytes] | None:
        """Run a job on the event loop. Returns the answer's chunks, or None as soon as it turns out to be costly."""
        operations = self._settings.inline_operations
        if is_urgent := _is_urgent(job):
            self._priority.note_urgent_request()
        if self._turn > _BUSY_TURN or is_urgent:  # an urgent job has no time to start again on a thread
            operations = min(operations, _TINY_OPERATIONS)
        if not operations:
            return None
        began, budget = perf_counter(), Budget(self._settings.limits, operations)
        budget.make_room = partial(self._room.take, job)
        try:
            return job.run_in_chunks(budget)
        except (Interrupted, NoRoom):
            return None
        finally:
            self._room.leave(job)
            if (spent := perf_counter() - began) > 0.0005:
                if not self._turn:
                    asyncio.get_running_loop().call_soon(setattr, self, "_turn", 0.0)
                self._turn += spent

    async def run_pooled(self, job: Job, hung_up: Callable[[], Awaitable[object]]) -> list[bytes]:
        """Run a job on a thread in its turn, and return the answer's chunks. The deadline and a hang-up stop it."""
        settings, line = self._settings, self._urgent if _is_urgent(job) else self._usual
        if len(line) >= settings.threads + settings.max_queue_requests:
            raise OverloadedError("the queue is full (ASSOCD_MAX_QUEUE_REQUESTS); retry shortly")
        self._check_answers()
        budget = Budget(settings.limits)
        if settings.threads > 1:
            budget.team = Team(settings.threads - 1, self.lend)
        ticket = self._join(job, partial(self._run, job, budget))
        watch, grace, takes_turns = asyncio.ensure_future(hung_up()), 0.0, ticket in self._urgent.waiting
        try:
            return await self._answer(job, ticket, watch)
        except DeadlineExceededError:
            grace = _READER_GRACE if job.seconds_waited < settings.deadline_seconds else 0.0
            if takes_turns and job.wait_time > _limit(job) / 2:
                raise too_late(1000 * _limit(job), *_CROWDED) from None
            raise
        finally:
            watch.cancel()
            if line.leave(ticket):
                job.forget()
            budget.stop()
            if grace:
                asyncio.get_running_loop().call_later(grace, self.readers.stop, budget)
            else:
                self.readers.stop(budget)

    def lend(self, work: Callable[[Callable[[], bool]], None]) -> Future[None] | None:
        """Let a running job use the share of a solver thread that is idle, until another job needs it."""
        with self._lending:
            if self._idle_threads() <= 0:
                return None
            self._lent += 1
        if helper := start_thread(partial(work, lambda: self._idle_threads() < 0)):
            helper.add_done_callback(self._take_back)
        else:
            self._take_back()
        return helper

    def _join(self, job: Job, work: Callable[[], object]) -> Ticket:
        """Put a job in its line. An urgent one starts at once, unless other jobs are running or have run lately."""
        if not _is_urgent(job):
            return self._usual.join(work)
        ticket = self._urgent.join(work, _limit(job))
        if not self._usual and perf_counter() - self._usual_left_at > _SHARING * _limit(job):
            self._urgent.start(ticket)
        return ticket

    async def _answer(self, job: Job, ticket: Ticket, hung_up: asyncio.Future[object]) -> list[bytes]:
        """Wait for a job's answer, or raise its refusal.

        A job must have been started and parsed by its time limit. From then on it keeps that limit itself, and an
        answer that is a little late is better than a refusal.
        """
        limit, deadline = _limit(job), self._settings.deadline_seconds

        async def ends_by(seconds: float) -> bool:
            if not ticket.done():
                timeout = max(seconds - job.seconds_waited, 0)
                await asyncio.wait((ticket, hung_up), timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
            if hung_up.done() and not ticket.done():
                raise Disconnected
            return ticket.done()

        if limit < deadline and not (_is_urgent(job) and job.is_parsed) and not await ends_by(limit):
            if ticket in self._usual.waiting:
                raise too_late(1000 * limit, *_QUEUED)
            if not job.is_parsed:
                raise too_late(1000 * limit, *PARSING)
        if not await ends_by(deadline):
            raise DeadlineExceededError(
                f"no answer within the deadline of {deadline:g} s (ASSOCD_DEADLINE_SECONDS), so the "
                "solve was stopped; ask for less effort or fewer iterations, or split the request"
            )
        outcome: list[bytes] | Exception = ticket.result()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _take_back(self, _helper: object = None) -> None:
        with self._lending:
            self._lent -= 1

    def _idle_threads(self) -> int:
        return self._settings.threads - len(self._usual) - len(self._urgent) - self._lent

    def _count_usual_jobs(self) -> None:
        self._usual_left_at = perf_counter()  # which is read only when none is left
        self._count_jobs()

    def _count_jobs(self) -> None:
        jobs, running = len(self._usual) + len(self._urgent), len(self._usual.running) + len(self._urgent.running)
        self._metrics.show_jobs(running, jobs - running)
        self._priority.note_crowding(len(self._urgent) >= self._urgent.width)
        gc.set_threshold(*_RARE_COLLECTION if jobs else _USUAL_COLLECTION)

    def _check_answers(self) -> None:
        """A small body can ask for a large answer, so no job joins a line or starts while too many are unread."""
        if self._answers > self._settings.max_queue_bytes:
            raise OverloadedError(_NO_ROOM)

    def _run(self, job: Job, budget: Budget) -> list[bytes] | Exception:
        """Do a job on its thread, and return the answer's chunks or the refusal."""
        job.wait_time = job.seconds_waited
        try:
            self._check_answers()
            if _is_urgent(job):
                budget.make_room = partial(self._room.take, job)
                return job.run_in_chunks(budget, partial(self._read_urgently, job))
            budget.make_room = partial(self._room.wait_for, job, budget)
            job.parse(budget, self.readers.read)  # at the usual priority, which any reader that it starts inherits
            if job.time_limit_ms:  # it would have no time to start again
                return job.run_in_chunks(budget)
            return self._priority.run(job.run_in_chunks, budget)
        except NoRoom:
            return OverloadedError(_NO_MEMORY)
        except (AssocdError, Interrupted, MemoryError) as error:
            # Its traceback would hold the whole parsed request until the next full garbage collection.
            error.__context__ = None
            return error.with_traceback(None)
        finally:
            budget.make_room = None
            job.forget()
            self._room.leave(job)

    def _read_urgently(self, job: Job, body: bytes, decoder: Decoder, budget: Budget) -> list[PackedProblem] | None:
        """Parse in one of the readers that urgent jobs share, if one comes free within half the job's limit."""
        if not self._urgent_readers.acquire(timeout=max(_limit(job) / 2 - job.seconds_waited, 0)):
            raise OverloadedError("the processes that parse large bodies are busy (ASSOCD_THREADS); retry shortly")
        try:
            return self.readers.read(body, decoder, budget)
        finally:
            self._urgent_readers.release()


def _limit(job: Job) -> float:
    """The job's time limit in seconds."""
    return (job.time_limit_ms or math.inf) / 1000


def _is_urgent(job: Job) -> bool:
    return _limit(job) <= _URGENT_MILLISECONDS / 1000
