"""Threads that help one request. Kernels release the interpreter, so tasks that are kernels run side by side."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import TypeVar

_Value = TypeVar("_Value")
_Task = Callable[[], object]
# Starts a function on a spare thread; None if no thread is spare. The function asks its argument, before each task,
# whether the thread is wanted back.
Lender = Callable[[Callable[[Callable[[], bool]], None]], Future[None] | None]


class Team:
    """The caller's thread, and up to `helpers` more for as long as a list of tasks lasts."""

    def __init__(self, helpers: int, lend: Lender | None = None) -> None:
        self._helpers, self._lend = helpers, lend or _lend_for_good

    def run(self, tasks: Sequence[_Task]) -> None:
        waiting = deque(tasks)

        def work(recalled: Callable[[], bool]) -> None:
            try:
                while not recalled() and (task := _next(waiting)):
                    task()
            except BaseException:
                waiting.clear()
                raise

        lent = [self._lend(work) for _ in range(min(self._helpers, len(tasks) - 1))]
        try:
            work(lambda: False)
        finally:
            started = [helper for helper in lent if helper is not None and not helper.cancel()]
            wait(started)  # for all, so that none outlives its request even if another has failed
            for helper in started:
                helper.result()


def usable_cores() -> int:
    """The cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _next(waiting: deque[_Task]) -> _Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _lend_for_good(work: Callable[[Callable[[], bool]], None]) -> Future[None] | None:
    return start_thread(lambda: work(lambda: False))


def start_thread(work: Callable[[], _Value]) -> Future[_Value] | None:
    """Call `work` on a new thread, which inherits this one's priority. None if the system has no more to give.

    A pool's threads would not survive a fork, and a pool keeps work queued when it cannot start a thread for it.
    """
    future: Future[_Value] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                value = work()
            except BaseException as error:
                future.set_exception(error)
            else:
                future.set_result(value)

    try:
        threading.Thread(target=run, name="assocd", daemon=True).start()
    except RuntimeError:
        return None
    return future
