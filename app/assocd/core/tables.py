"""The memory for tables that the threads of one request share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from assocd.core.budget import Budget


class SharedTables:
    """For tasks of `Budget.run` that each need a table. They take turns where they would pass `max_table_bytes`."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._held, self._turns = budget, 0, threading.Condition()

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Wait until `size` bytes fit beside those of the other tasks, or none has any, and announce the sum."""
        with self._turns:
            while self._held and self._held + size > self._budget.limits.max_table_bytes:
                self._turns.wait()
            self._budget.occupy("max_table_bytes", self._held + size)
            self._held += size
        try:
            yield
        finally:
            with self._turns:
                self._held -= size
                self._turns.notify_all()
