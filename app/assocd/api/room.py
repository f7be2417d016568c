"""The bound on the memory of all the requests that one worker is solving."""

import threading

from assocd.core.budget import Budget, NoRoom
from assocd.pipeline.jobs import Job

_SPARE = 0.25  # of a full size, which requests with a short time limit find even when every solver thread is full


class Room:
    """Keeps the sum of the running jobs' sizes within the number of solver threads and a quarter. Safe from any thread.

    A job's size is the largest share of a size limit that it has announced to its budget, from 0 to 1.
    """

    def __init__(self, threads: int) -> None:
        self._capacity = threads + _SPARE
        self._sizes: dict[Job, float] = {}
        self._freed = threading.Condition()

    def take(self, job: Job, size: float) -> None:
        """Let a job grow to `size` at once, or raise `NoRoom`."""
        with self._freed:
            if (growth := size - self._sizes.get(job, 0.0)) > 0:
                if sum(self._sizes.values()) + growth > self._capacity:
                    raise NoRoom
                self._sizes[job] = size

    def wait_for(self, job: Job, budget: Budget, size: float) -> None:
        """Let a job on a solver thread grow to `size`, once others have left room, unless its `budget` is stopped.

        Such jobs alone always fit, so only those with a short limit can be in the way. The size counts from now on, so
        that no new one takes their place.
        """
        with self._freed:
            self._sizes[job] = max(size, self._sizes.get(job, 0.0))
            while sum(self._sizes.values()) > self._capacity:
                self._freed.wait(0.01)
                budget.check()

    def leave(self, job: Job) -> None:
        if job in self._sizes:
            with self._freed:
                del self._sizes[job]
                self._freed.notify_all()
