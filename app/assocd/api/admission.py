"""Where a job runs: cheap ones on the event loop, costly ones on a bounded pool. Past the bounds, none at all."""

import asyncio
import gc
import math
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from time import perf_counter

from assocd.api.metrics import Metrics
from assocd.api.readers import Readers
from assocd.core.budget import Budget, Interrupted
from assocd.core.deadline import too_late
from assocd.core.errors import AssocdError, DeadlineExceededError, OverloadedError
from assocd.core.team import Team
from assocd.pipeline.jobs import PARSING, Job, Reader
from assocd.settings import Settings

# Once a turn of the event loop has spent this long on jobs, only tiny ones stay on it; the rest join the queue.
_BUSY_TURN = 0.010
_TINY_OPERATIONS = 200_000
_URGENT_MILLISECONDS = 1_000
_QUEUED = "the wait for a solver thread", f"a limit of at most {_URGENT_MILLISECONDS} ms skips the queue"
_READER_GRACE = 0.3  # seconds in which a parse that missed its time limit may still end, which spares a new reader
# Bodies up to this size may pass the byte limit by a quarter, so that large requests cannot shut them out.
_SMALL_BODY = 1 << 16
# A full garbage collection would hold the interpreter for long while an answer describes a million clusters.
_USUAL_COLLECTION = gc.get_threshold()
_RARE_COLLECTION = (*_USUAL_COLLECTION[:2], 2_000)
_NO_ROOM = "the server holds as many bytes as it may (ASSOCD_MAX_QUEUE_BYTES); retry shortly"


class Disconnected(Exception):
    """The client hung up."""


class Admission:
    """Used from the event loop only, but for `lend`."""

    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._settings, self._metrics = settings, metrics
        self._pool = ThreadPoolExecutor(settings.threads, "solve")
        # Threads of their own, so that a new job need not wait even for the task that a recalled helper has in hand.
        self._helpers = ThreadPoolExecutor(settings.threads, "help")
        # A job with a short time limit cannot wait for a thread, and soon gives its own back.
        self._urgent = ThreadPoolExecutor(settings.threads + settings.max_queue_requests, "urgent")
        self._lending = threading.Lock()
        self.readers = Readers(settings.limits, settings.threads)
        self._turn = 0.0
        self._jobs = self._urgent_jobs = self._lent = self._bodies = self._answers = 0

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._urgent.shutdown(cancel_futures=True)
        self._helpers.shutdown()
        self.readers.close()

    def reserve(self, size: int, already: int) -> None:
        """Make room for `size` more bytes of a body that has `already` so many."""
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
        """The answer, or None as soon as the job turns out to be costly."""
        operations = self._settings.inline_operations
        if self._turn > _BUSY_TURN or _is_urgent(job):  # which has no time to do anything twice
            operations = min(operations, _TINY_OPERATIONS)
        if not operations:
            return None
        began = perf_counter()
        try:
            return job.run_in_chunks(Budget(self._settings.limits, operations))
        except Interrupted:
            return None
        finally:
            if (spent := perf_counter() - began) > 0.0005:
                if not self._turn:
                    asyncio.get_running_loop().call_soon(setattr, self, "_turn", 0.0)
                self._turn += spent

    async def run_pooled(self, job: Job, hung_up: Callable[[], Awaitable[object]]) -> list[bytes]:
        """Wait for a thread and the answer. The deadline and a hang-up both stop the kernel."""
        settings, loop = self._settings, asyncio.get_running_loop()
        if self._jobs >= settings.threads + settings.max_queue_requests:
            raise OverloadedError("the queue is full (ASSOCD_MAX_QUEUE_REQUESTS); retry shortly")
        if self._answers > settings.max_queue_bytes:  # a small body can ask for a large answer
            raise OverloadedError(_NO_ROOM)
        budget = Budget(settings.limits)
        if settings.threads > 1:
            budget.team = Team(settings.threads - 1, self.lend)
        limit, is_urgent = (job.time_limit_ms or math.inf) / 1000, _is_urgent(job)
        self._count(1, is_urgent)
        work = (self._urgent if is_urgent else self._pool).submit(_run, job, budget, self.readers.read)
        finished: asyncio.Future[object] = loop.create_future()

        def finish(_: Future[list[bytes] | Exception]) -> None:
            # The place is free only when the thread is, even if the caller has long had its error.
            loop.call_soon_threadsafe(lambda: (self._count(-1, is_urgent), finished.set_result(None)))  # type: ignore[func-returns-value]

        work.add_done_callback(finish)
        watch, grace = asyncio.ensure_future(hung_up()), 0.0
        try:
            wait = partial(asyncio.wait, (finished, watch), return_when=asyncio.FIRST_COMPLETED)
            # Once it is parsed and running, a job keeps its own time limit, and an answer is better than a refusal.
            if limit < settings.deadline_seconds and not (is_urgent and job.parse_time):
                await wait(timeout=max(limit - job.seconds_waited, 0))
                if not (work.running() or work.done() or is_urgent):
                    raise too_late(1000 * limit, *_QUEUED)
                if not (job.parse_time or work.done()):
                    grace = _READER_GRACE
                    raise too_late(1000 * limit, *PARSING)
            await wait(timeout=max(settings.deadline_seconds - job.seconds_waited, 0))
            if work.done():
                outcome = work.result()
                if isinstance(outcome, Exception):
                    raise outcome
                return outcome
            if watch.done():
                raise Disconnected
            raise DeadlineExceededError(
                f"no answer within the deadline of {settings.deadline_seconds:g} s (ASSOCD_DEADLINE_SECONDS), so the "
                "solve was stopped; ask for less effort or fewer iterations, or split the request"
            )
        finally:
            watch.cancel()
            if work.cancel():
                job.forget()  # the pool keeps cancelled work until a thread is free
            budget.stop()
            if grace:
                loop.call_later(grace, self.readers.stop, budget)
            else:
                self.readers.stop(budget)

    def lend(self, work: Callable[[Callable[[], bool]], None]) -> Future[None] | None:
        """Let a running job use the share of a solver thread that is idle, until another job needs it."""
        with self._lending:
            if self._jobs + self._lent >= self._settings.threads:
                return None
            try:
                helper = self._helpers.submit(work, lambda: self._jobs + self._lent > self._settings.threads)
            except RuntimeError:  # the system has no more threads to give
                return None
            self._lent += 1
        helper.add_done_callback(self._take_back)
        return helper

    def _take_back(self, _helper: Future[None]) -> None:
        with self._lending:
            self._lent -= 1

    def _count(self, change: int, is_urgent: bool) -> None:
        self._jobs += change
        self._urgent_jobs += change * is_urgent
        running = min(self._jobs, self._settings.threads + self._urgent_jobs)
        self._metrics.show_jobs(running, self._jobs - running)
        gc.set_threshold(*_RARE_COLLECTION if self._jobs else _USUAL_COLLECTION)


def _is_urgent(job: Job) -> bool:
    return (job.time_limit_ms or math.inf) <= _URGENT_MILLISECONDS


def _run(job: Job, budget: Budget, reader: Reader) -> list[bytes] | Exception:
    try:
        return job.run_in_chunks(budget, reader)
    except (AssocdError, Interrupted, MemoryError) as error:
        # Its traceback would hold the whole parsed request until the next full garbage collection.
        error.__context__ = None
        return error.with_traceback(None)
    finally:
        job.forget()
