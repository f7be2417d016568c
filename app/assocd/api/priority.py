"""Makes long solves give way to requests with a short time limit, but never lets them starve.

Only the solve is lowered; parsing keeps the usual priority. A starved solve starts again at the usual priority, which
the solves of the next 5 s keep too, so urgent requests beside them are late more often. The restart can make a solve
that needs much of the server's deadline miss it.
"""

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
_NICEST = 19
_POLL = 0.01  # seconds between looks at a solve
_LEAST_SHARE = 0.2  # of a core; a lowered solve that gets less falls behind
# Seconds by which it may fall behind before it is starved. The more work it would lose, the longer it is given: the
# scheduler can leave a lowered thread beside an urgent one for over a second before it moves it to a free core.
_PATIENCE, _MOST_PATIENCE = 0.1, 2.0
_EARNED_PATIENCE = 2.0  # seconds more for each second of processor time
_RESPITE = 5.0  # seconds after a solve was starved, in which new ones keep the usual priority
_Solve = Callable[[Budget], list[bytes]]


class Priority:
    """Runs long solves at a lower priority while urgent requests are expected.

    Only Linux gives each thread a niceness of its own, and only a privileged process may take it back. So a long solve
    runs on a thread that is made for it, while the job's own thread watches. The solve's helpers inherit its niceness.
    If it starves, it is stopped, and the watching thread solves the problem again.
    """

    def __init__(self, niceness: int) -> None:
        self._niceness = min(niceness, _NICEST - os.nice(0)) if sys.platform == "linux" else 0
        self._wanted_until = self._crowded_until = self._respite_until = -math.inf

    def note_urgent_request(self) -> None:
        """Lower long solves for the next `_RECENT` seconds. Until this is called, no solve is slowed."""
        self._wanted_until = time.monotonic() + _RECENT

    def note_crowding(self, is_crowded: bool) -> None:
        """Record whether urgent jobs take every core. No solve is lowered while they do, since it would starve."""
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
        own_budget = Budget(budget.limits)  # which can be stopped without ending the request
        own_budget.team, own_budget.make_room = budget.team, budget.make_room
        identity: futures.Future[tuple[int, int]] = futures.Future()

        def work() -> list[bytes] | None:
            identity.set_result((threading.get_native_id(), time.pthread_getcpuclockid(threading.get_ident())))
            with suppress(Interrupted):
                return solve(own_budget)
            return None

        if (solving := start_thread(work)) is None:
            return None

        def goes_on() -> bool:
            return not (futures.wait([solving], _POLL).done or budget.is_stopped)

        with suppress(OSError):  # the thread has just ended, or a sandbox forbids a call
            if self._lowered_and_starved(*identity.result(), goes_on):
                logger.info("a solve was starved at low priority (ASSOCD_NICENESS), so it starts again without")
                self._respite_until = time.monotonic() + _RESPITE
                own_budget.stop()
        while goes_on():
            pass
        own_budget.stop()
        return solving.result()

    def _lowered_and_starved(self, thread_id: int, processor_clock: int, goes_on: Callable[[], bool]) -> bool:
        """Lower a thread's priority when that is wanted, and say whether it starves before it ends.

        `goes_on` waits a moment, and says whether the thread is still at work.
        """
        while not self._crowded_until < time.monotonic() < self._wanted_until:
            if not goes_on():
                return False
        os.setpriority(os.PRIO_PROCESS, thread_id, os.nice(0) + self._niceness)
        behind, then, used_then = 0.0, time.monotonic(), time.clock_gettime(processor_clock)
        while goes_on():
            now, used = time.monotonic(), time.clock_gettime(processor_clock)
            behind = max(behind + (now - then) - (used - used_then) / _LEAST_SHARE, 0.0)
            if behind > min(_PATIENCE + _EARNED_PATIENCE * used, _MOST_PATIENCE):
                return True
            then, used_then = now, used
        return False
