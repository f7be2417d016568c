"""Start a real server on loopback, and read its log, metrics and memory."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import httpx
import psutil

_Value = TypeVar("_Value")

# Long enough to compile every kernel on a slow, busy machine.
START_SECONDS = 900


class Server:
    def __init__(self, process: "subprocess.Popen[bytes]", log_file: Path) -> None:
        self.process, self._log_file = process, log_file
        self.url = ""

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return str(parts.hostname).replace("0.0.0.0", "127.0.0.1"), int(parts.port or 0)

    def listens(self) -> bool:
        if self.url.startswith("unix:"):  # it is announced only once it does
            return True
        with suppress(OSError), socket.create_connection(self.address):
            return True
        return False

    def log_text(self) -> str:
        return self._log_file.read_text()

    def log_lines(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.log_text().splitlines(keepends=True) if line.endswith("\n")]

    def wait_for(self, condition: Callable[[], _Value], seconds: float = 30) -> _Value:
        """The first true value of `condition()`."""
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"waited in vain (exit status {self.process.poll()}):\n{self.log_text()[-4000:]}")
            time.sleep(0.02)
        return value

    def metric(self, sample: str) -> float:
        """The value of a sample such as 'assocd_clusters_total{method="bp"}'; 0 if it is absent."""
        # Plain HTTP has no use for certificates, and loading them would take longer than the request.
        response = httpx.get(f"{self.url}/metrics", verify=self.url.startswith("https"), timeout=60)
        lines = response.raise_for_status().text.splitlines()
        return next((float(line.split()[-1]) for line in lines if line.startswith(sample + " ")), 0)

    def processes(self) -> list[psutil.Process]:
        first = psutil.Process(self.process.pid)
        return [first, *first.children(recursive=True)]

    def memory(self) -> int:
        """Resident bytes now, summed over the processes."""
        return sum(process.memory_info().rss for process in self.processes())

    def peak_memory(self) -> int:
        """The most resident bytes since the start or `reset_peak_memory`. Linux only.

        Each process's own peak is summed, which overstates: a reader's has passed before its solver's comes.
        """
        statuses = "".join(Path(f"/proc/{process.pid}/status").read_text() for process in self.processes())
        return 1024 * sum(map(int, re.findall(r"VmHWM:\s*(\d+)", statuses)))

    def reset_peak_memory(self) -> None:
        for process in self.processes():
            Path(f"/proc/{process.pid}/clear_refs").write_text("5")


@contextmanager
def starting_server(
    *flags: str,
    command: Sequence[str] = (sys.executable, "-m", "assocd"),
    preexec_fn: Callable[[], object] | None = None,
    environment: Mapping[str, str] | None = None,
    **settings: object,
) -> Iterator[Server]:
    """`assocd serve` on a free port, as soon as it has logged its address. `max_pairs=5` is ASSOCD_MAX_PAIRS=5."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("ASSOCD_")}
    variables |= {f"ASSOCD_{name.upper()}": str(value) for name, value in settings.items()} | dict(environment or {})
    with tempfile.TemporaryDirectory() as folder, (Path(folder) / "log").open("ab") as log:
        process = subprocess.Popen(
            [*command, "serve", "--port", "0", *flags], env=variables, stderr=log, cwd=folder, preexec_fn=preexec_fn
        )
        server = Server(process, Path(log.name))
        try:
            server.url = server.wait_for(lambda: re.findall(r'"url":"(.*?)"', server.log_text()), START_SECONDS)[0]
            yield server
        finally:
            process.terminate()
            try:
                process.wait(40)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


@contextmanager
def running_server(*flags: str, **settings: Any) -> Iterator[Server]:
    """The same as `starting_server`, once every worker is ready."""
    workers = int(flags[flags.index("--workers") + 1] if "--workers" in flags else settings.get("workers", 1))
    with starting_server(*flags, **settings) as server:
        server.wait_for(lambda: server.log_text().count('"ready: ') >= workers, START_SECONDS)
        server.wait_for(server.listens)
        yield server
