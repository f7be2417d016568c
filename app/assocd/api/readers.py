"""The processes that parse large bodies: at most one for each solver thread. `assocd.wire.parcels` says why."""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress

from assocd.core.budget import Budget
from assocd.wire.limits import RequestLimits
from assocd.wire.parcels import Parcel

_Process = subprocess.Popen[bytes]
_COMMAND = "from assocd.wire.parcels import serve; serve()"


class Readers:
    """Safe from any thread."""

    def __init__(self, limits: RequestLimits) -> None:
        self._limits, self._lock = limits, threading.Lock()
        self._idle: list[_Process] = []
        self._busy: dict[Budget, _Process] = {}

    def prepare(self) -> None:
        """Have one running, so that the next large body need not wait for its imports."""
        if not (self._idle or self._busy):
            with suppress(OSError):
                self._idle.append(_start())

    def read(self, body: bytes, batch: bool, budget: Budget) -> list[Parcel] | None:
        """The body's problems; None if no reader can be made to run."""
        try:
            process = self._take()
        except OSError:
            return None
        assert process.stdin
        assert process.stdout
        with self._lock:
            self._busy[budget] = process
        outcome = None
        try:
            budget.check()
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                pickle.dump((body, batch, self._limits), process.stdin, 5)
                process.stdin.flush()
                outcome = pickle.load(process.stdout)
        finally:
            with self._lock:
                spared = self._busy.pop(budget, None)
            if spared and outcome is not None:
                self._idle.append(process)
            else:
                _end(process)
                self.prepare()
        budget.check()
        if outcome is None:
            if process.returncode < 0:
                raise MemoryError  # for which the system kills a process
            return None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome  # type: ignore[no-any-return]

    def stop(self, budget: Budget) -> None:
        """End the parsing for a request whose budget has been stopped."""
        with self._lock:
            if process := self._busy.pop(budget, None):
                process.kill()

    def close(self) -> None:
        while self._idle:
            _end(self._idle.pop())

    def _take(self) -> _Process:
        with suppress(IndexError):
            while (process := self._idle.pop()).poll() is not None:
                _end(process)
            return process
        return _start()


def _start() -> _Process:
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith("ASSOCD_")}
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _COMMAND],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
        start_new_session=True,  # out of reach of a terminal's Ctrl-C
    )


def _end(process: _Process) -> None:
    with suppress(OSError), process:
        process.kill()
