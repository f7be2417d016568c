"""The child processes that parse large bodies, one for each body being parsed. `assocd.wire.reader` says why.

A body goes to a reader if parsing it takes over 8 million operations (`assocd.pipeline.jobs`). That is JSON of over 320
kB, or less if it needs lenient reading; a batch of over 160 problems; or large CBOR that is not nearly all typed
arrays. A worker starts with one reader, and keeps at most one idle for each solver thread.

A reader that dies is logged and replaced. Its request gets 422 `too_costly` after SIGKILL, whose usual cause is a lack
of memory, and otherwise 503. If no reader starts, the solver thread parses the body, which delays the worker's other
requests. It also does so for up to 2 MiB with a time limit, rather than wait for a reader to start.
"""

import math
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress

from assocd.api.logs import describe_exit, logger
from assocd.core.budget import Budget, Interrupted, NoRoom
from assocd.core.deadline import NO_LIMIT
from assocd.core.errors import OverloadedError
from assocd.wire.decoding import Decoder
from assocd.wire.limits import RequestLimits
from assocd.wire.reader import READY, PackedProblem

# The decoders are imported first, so that no request waits for that.
_COMMAND = "import assocd.wire.problems, assocd.wire.scans; from assocd.wire.reader import serve; serve()"
_KILLED = -9  # as the system does when memory runs out
_MODEST = 2 << 20  # bytes of a body that is far sooner parsed than a reader is started


class _Reader:
    """One reader process. A thread follows it, so that its death is logged at once and it is never left a zombie."""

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
        self.is_ready = self._is_unwanted = False
        self._started = threading.Event()  # or failed to
        self._watch = threading.Thread(target=self._follow, name="reader", daemon=True)
        try:
            self._watch.start()
        except RuntimeError as error:  # the system has no more threads to give
            self.end()
            raise OSError(error) from None

    def becomes_ready(self, budget: Budget) -> bool:
        while not self._started.wait(0.005):
            budget.check()
        return self.is_ready

    def ask(self, *request: object) -> list[PackedProblem] | Exception | None:
        """Send a request to the process, and return its problems or its error. Returns None if the process dies."""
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

    def _follow(self) -> None:
        """Wait for the process to be ready, ignoring anything that Python prints as it starts, and then for its end."""
        assert self.process.stdout
        said = b""
        with suppress(OSError, ValueError):  # `end` closes the stream
            while not self.is_ready and (line := self.process.stdout.readline(1 << 16)):
                self.is_ready, said = line.endswith(READY), line.strip() or said
        if self.is_ready:
            self._started.set()
        status = self.process.wait()
        if not self._is_unwanted:
            logger.warning("reader %s %s", self.process.pid, describe_exit(status))
            if not self.is_ready:
                last = f"; its last line was {said[:200].decode(errors='replace')!r}" if said else ""
                logger.warning("reader %s did not start, so a solver thread parses the body%s", self.process.pid, last)
        self._started.set()


class Readers:
    """A worker's pool of reader processes. Safe from any thread."""

    def __init__(self, limits: RequestLimits, max_idle: int = 1) -> None:
        self._limits, self._max_idle, self._lock = limits, max_idle, threading.Lock()
        self._idle: list[_Reader] = []
        self._busy: dict[Budget, _Reader] = {}

    def prepare(self) -> None:
        """Start a reader if there is none, so that the next large body need not wait for its imports."""
        if not (self._idle or self._busy):
            with suppress(OSError):
                self._release(_Reader(), is_sound=True)

    def read(self, body: bytes, decoder: Decoder, budget: Budget) -> list[PackedProblem] | None:
        """Parse a body in a reader. Returns None if none can be started, or if a time limit cannot wait for one."""
        if (reader := self._ready_reader(budget, budget.deadline is NO_LIMIT or len(body) > _MODEST)) is None:
            return None
        with self._lock:
            self._busy[budget] = reader
        outcome = None
        try:
            budget.check()  # since `stop` may have come just before
            outcome = reader.ask(body, decoder, self._limits, budget.size)
            if isinstance(outcome, NoRoom):  # CBOR can state millions of empty rows in a few bytes
                budget.occupy("max_body_values", math.inf)  # how many is not known, so take the full size
                outcome = reader.ask(body, decoder, self._limits, math.inf)
            status = reader.process.returncode
        finally:
            with self._lock:
                spared = self._busy.pop(budget, None)
            self._release(reader, is_sound=spared is not None and outcome is not None)
        budget.check()
        if outcome is None:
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

    def _ready_reader(self, budget: Budget, may_wait: bool) -> _Reader | None:
        if (reader := self._take(may_wait)) is None and not may_wait:
            self.prepare()
            return None
        try:
            reader = reader or _Reader()
        except OSError as error:
            logger.warning("no reader can be started (%s), so a solver thread parses the body", error)
            return None
        try:
            is_ready = reader.becomes_ready(budget)
            budget.check()
        except Interrupted:
            # Were it ended, a run of short time limits would let no reader ever finish starting.
            self._release(reader, is_sound=True)
            raise
        if is_ready:
            return reader
        reader.end()
        return None

    def _take(self, may_wait: bool) -> _Reader | None:
        with self._lock:
            for dead in [reader for reader in self._idle if reader.process.returncode is not None]:
                self._idle.remove(dead)
                dead.end()
            self._idle.sort(key=lambda reader: reader.is_ready)
            return self._idle.pop() if self._idle and (may_wait or self._idle[-1].is_ready) else None

    def _release(self, reader: _Reader, is_sound: bool) -> None:
        with self._lock:
            if is_sound and len(self._idle) < self._max_idle:
                self._idle.append(reader)
                return
        reader.end()
        self.prepare()
