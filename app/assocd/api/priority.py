"""Makes long solves give way to requests with a short time limit, but never lets them starve."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress

from assocd.api.logs import logger
from assocd.core.budget import Budget, Interrupted
from assocd.core.team import start_thread

_RECENT = 60.0  # seconds after a request with a short limit, for which more are expected
_POLL = 0.01  # seconds between looks at a solve
# A solve is starved once its time at low priority passes `_SLOWDOWN` times its processor time by `_PATIENCE` seconds.
_SLOWDOWN, _PATIENCE = 5.0, 0.1
_RESPITE = 5.0  # seconds after a solve was starved, in which new ones keep the usual priority
_Solve = Callable[[Budget], list[bytes]]


class Priority:
    """Only Linux gives each thread a niceness of its own, and only a privileged process may take it back.

    So a long solve runs on a thread that is made for it, while the job's own thread watches. The solve's helpers
    inherit its niceness. If it starves, it is stopped, and the watching thread solves the problem again.
    """

    def __init__(self, niceness: int) -> None:
        self._niceness = niceness if sys.platform == "linux" else 0
        self._wanted_until = self._crowded_until = self._respite_until = -math.inf

    def note_urgent_request(self) -> None:
        """Without any request that has a short time limit, no solve is ever slowed."""
        self._wanted_until = time.monotonic() + _RECENT

    def note_crowding(self, is_crowded: bool) -> None:
        """While urgent jobs take every core, no solve's priority is lowered, since it would surely starve."""
        self._crowded_until = math.inf if is_crowded else min(self._crowded_until, time.monotonic() + _POLL)

    def run(self, solve: _Solve, budget: Budget) -> list[bytes]:
        """Call `solve`, which must bear being interrupted and called again. Stopping `budget` stops it."""
        if self._niceness and time.monotonic() > self._respite_until:
            if (answer := self._run_watched(solve, budget)) is not None:
                return answer
            budget.check()
        return solve(budget)

    def _run_watched(self, solve: _Solve, budget: Budget) -> list[bytes] | None:
        """Call `solve` on a new thread. None if it was stopped or starved, or if no thread could be started."""
        own_budget = Budget(budget.limits)
        own_budget.team, own_budget.make_room = budget.team, budget.make_room
        identity: futures.Future[tuple[int, int]] = futures.Future()

        def work() -> list[bytes] | None:
            identity.set_result((threading.get_native_id(), time.pthread_getcpuclockid(threading.get_ident())))
            with suppress(Interrupted):
                return solve(own_budget)
            return None

        if (solving := start_thread(work)) is None:
            return None
        (thread_id, processor_clock), lowered_at = identity.result(), math.inf
        while not (solving.done() or budget.is_stopped):
            now = time.monotonic()
            with suppress(OSError):  # the thread has just ended, or a sandbox forbids the call
                if lowered_at == math.inf and self._crowded_until < now < self._wanted_until:
                    os.setpriority(os.PRIO_PROCESS, thread_id, os.nice(0) + self._niceness)
                    lowered_at = now
                if now - lowered_at > _PATIENCE + _SLOWDOWN * time.clock_gettime(processor_clock):
                    logger.info("a solve was starved at low priority (ASSOCD_NICENESS), so it starts again without")
                    self._respite_until = now + _RESPITE
                    break
            futures.wait([solving], _POLL)
        own_budget.stop()
        return solving.result()
