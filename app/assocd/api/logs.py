"""JSON Lines on standard error. A thread does the writing, so that a slow reader cannot stall requests."""

import atexit
import contextlib
import logging
import os
import signal
import threading
import time
import traceback
from collections import deque
from datetime import UTC, datetime
from functools import cache
from typing import Any

import orjson

_FLUSH_SECONDS = 0.05
_BACKLOG = 20_000  # lines; past it the oldest are dropped
_ATOMIC_BYTES = 4096  # a pipe keeps such a write whole, so workers that share one do not mix their lines

logger = logging.getLogger("assocd")


class _Writer(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[tuple[float, str, dict[str, Any]]] = deque(maxlen=_BACKLOG)
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._write, name="logs", daemon=True)
        self._thread.start()
        atexit.register(self.finish)

    def emit(self, record: logging.LogRecord) -> None:
        entry = {"message": record.getMessage().encode(errors="replace").decode()} | getattr(record, "fields", {})
        if record.exc_info and record.exc_info[0]:
            # The exception's own text may quote a payload, so only its type and place are kept.
            entry |= {"exception": record.exc_info[0].__name__, "traceback": traceback.format_tb(record.exc_info[2])}
        self.lines.append((record.created, record.levelname.lower(), entry))

    def finish(self) -> None:
        self._ending.set()
        self._thread.join(1)

    def _write(self) -> None:
        ending = False
        while not ending:
            ending = self._ending.wait(_FLUSH_SECONDS)
            text = b""
            while self.lines:
                line = _format(*self.lines.popleft())
                if len(text) + len(line) > _ATOMIC_BYTES:
                    _put(text)
                    text = b""
                text += line
            _put(text)


def _put(text: bytes) -> None:
    with contextlib.suppress(OSError):
        while text:
            text = text[os.write(2, text) :]


def _format(created: float, level: str, entry: dict[str, Any]) -> bytes:
    line = {"time": datetime.fromtimestamp(created, UTC), "level": level, **entry}
    return orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_UTC_Z)


@cache
def _writer() -> _Writer:
    return _Writer()


def configure(level: str) -> None:
    """Send assocd's and uvicorn's logs, and Python's warnings, to standard error as JSON."""
    logging.getLogger().handlers = [_writer()]
    logging.captureWarnings(True)
    logger.setLevel(level.upper())


def finish() -> None:
    """Write what is pending, and stop."""
    _writer().finish()


def describe_exit(status: int) -> str:
    """What happened to a process, from its exit status."""
    if status >= 0:
        return f"exited with status {status}"
    name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
    return f"was killed by {name}" + ", as happens when memory runs out" * (name == "SIGKILL")


def log_request(entry: dict[str, Any], probe: bool) -> None:
    """Log a request, at `debug` if it is a probe. This skips `logging`, which costs as much as a small solve."""
    if logger.isEnabledFor(logging.DEBUG if probe else logging.INFO):
        _writer().lines.append((time.time(), "debug" if probe else "info", entry))
