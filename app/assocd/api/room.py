"""The bound on the memory of all the requests that one worker is solving."""

import threading

from assocd.core.budget import Budget, NoRoom
from assocd.pipeline.jobs import Job
from assocd.wire.limits import RequestLimits

_SPARE = 0.25  # the share of the full size that is left for urgent requests when every solver thread is full
_SIZE_LIMITS = (
    *("max_body_bytes", "max_body_values", "max_tracks", "max_measurements", "max_pairs", "max_hypotheses"),
    *("max_assignment_entries", "max_table_bytes"),
)


class Room:
    """Keeps the sum of the running jobs' sizes within the full size for each solver thread, and a quarter more.

    `Budget.size` says what a size is. The full size is the largest that the limits allow: 1, by default. Safe from any
    thread.
    """

    def __init__(self, threads: int, limits: RequestLimits) -> None:
        self._full: float = max(getattr(limits, name) / getattr(RequestLimits, name) for name in _SIZE_LIMITS)
        self._capacity = threads + _SPARE
        self._shares: dict[Job, float] = {}  # of the full size
        self._freed = threading.Condition()

    def take(self, job: Job, size: float) -> None:
        """Let a job grow to `size` at once, or raise `NoRoom`."""
        share = self._share_of(size)
        with self._freed:
            if (growth := share - self._shares.get(job, 0.0)) > 0:
                if sum(self._shares.values()) + growth > self._capacity:
                    raise NoRoom
                self._shares[job] = share

    def wait_for(self, job: Job, budget: Budget, size: float) -> None:
        """Let a job on a solver thread grow to `size`, once others have left room, unless its `budget` is stopped.

        Such jobs alone always fit, so only those with a short limit can be in the way. The size counts from now on, so
        that no new one takes their place.
        """
        with self._freed:
            self._shares[job] = max(self._share_of(size), self._shares.get(job, 0.0))
            while sum(self._shares.values()) > self._capacity:
                self._freed.wait(0.01)
                budget.check()

    def leave(self, job: Job) -> None:
        if job in self._shares:
            with self._freed:
                del self._shares[job]
                self._freed.notify_all()

    def _share_of(self, size: float) -> float:
        """A size as a share of the full size, up to 1. A job that knows only a loose bound may announce more."""
        return min(size / self._full, 1.0)
