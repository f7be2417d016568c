"""The processes that parse large bodies: one for each body in hand. `assocd.wire.parcels` says why."""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress

from assocd.api.logs import describe_exit, logger
from assocd.core.budget import Budget
from assocd.core.errors import OverloadedError
from assocd.wire.limits import RequestLimits
from assocd.wire.parcels import READY, Parcel

_COMMAND = "from assocd.wire.parcels import serve; serve()"
_KILLED = -9  # as the system does when memory runs out


class _Reader:
    """A thread waits for the process, so that its death is logged at once and it is never left a zombie."""

    def __init__(self) -> None:
        environment = {name: value for name, value in os.environ.items() if not name.upper().startswith("ASSOCD_")}
        environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _COMMAND],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            start_new_session=True,  # out of reach of a terminal's Ctrl-C
        )
        self._is_ready = self._is_unwanted = False
        self._watch = threading.Thread(target=self._await_death, name="reader", daemon=True)
        try:
            self._watch.start()
        except RuntimeError as error:  # the system has no more threads to give
            self.end()
            raise OSError(error) from None

    def becomes_ready(self) -> bool:
        """Pass over whatever Python, or a `sitecustomize`, has printed on the way."""
        assert self.process.stdout
        said = b""
        while not self._is_ready and (line := self.process.stdout.readline(1 << 16)):
            self._is_ready, said = line.endswith(READY), line.strip() or said
        if not self._is_ready:
            self._watch.join(1)
            if not self._is_unwanted:
                last = f"; its last line was {said[:200].decode(errors='replace')!r}" if said else ""
                logger.warning("reader %s did not start, so a solver thread parses the body%s", self.process.pid, last)
        return self._is_ready

    def ask(self, *request: object) -> list[Parcel] | Exception | None:
        """None if it dies."""
        assert self.process.stdin
        assert self.process.stdout
        try:
            pickle.dump(request, self.process.stdin, 5)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)  # type: ignore[no-any-return]
        except (OSError, EOFError, pickle.UnpicklingError):
            self._watch.join(5)
            return None

    def kill(self) -> None:
        self._is_unwanted = True
        self.process.kill()

    def end(self) -> None:
        with suppress(OSError), self.process:
            self.kill()

    def _await_death(self) -> None:
        status = self.process.wait()
        if not self._is_unwanted:
            logger.warning("reader %s %s", self.process.pid, describe_exit(status))


class Readers:
    """Safe from any thread."""

    def __init__(self, limits: RequestLimits, most_idle: int = 1) -> None:
        self._limits, self._most_idle, self._lock = limits, most_idle, threading.Lock()
        self._idle: list[_Reader] = []
        self._busy: dict[Budget, _Reader] = {}

    def prepare(self) -> None:
        """Have one running, so that the next large body need not wait for its imports."""
        if not (self._idle or self._busy):
            with suppress(OSError):
                self._idle.append(_Reader())

    def read(self, body: bytes, batch: bool, budget: Budget) -> list[Parcel] | None:
        """The body's problems; None if no reader can be made to run."""
        try:
            reader = self._take()
        except OSError as error:
            logger.warning("no reader can be started (%s), so a solver thread parses the body", error)
            return None
        with self._lock:
            self._busy[budget] = reader
        outcome, was_ready, status = None, False, None
        try:
            budget.check()
            if was_ready := reader.becomes_ready():
                outcome, status = reader.ask(body, batch, self._limits), reader.process.returncode
        finally:
            with self._lock:
                spared = self._busy.pop(budget, None)
            if spared and outcome is not None and len(self._idle) < self._most_idle:
                self._idle.append(reader)
            else:
                reader.end()
                self.prepare()
        budget.check()
        if outcome is None and was_ready:
            if status == _KILLED:
                raise MemoryError
            raise OverloadedError("the process that was parsing this request has ended; retry shortly")
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def stop(self, budget: Budget) -> None:
        """End the parsing for a request whose budget has been stopped."""
        with self._lock:
            if reader := self._busy.pop(budget, None):
                reader.kill()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().end()

    def _take(self) -> _Reader:
        with suppress(IndexError):
            while (reader := self._idle.pop()).process.returncode is not None:
                reader.end()
            return reader
        return _Reader()
