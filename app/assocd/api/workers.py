"""Several worker processes: their start, their deaths, and the folder that their metrics share."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from multiprocessing.connection import wait

from uvicorn import Config
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors.multiprocess import Multiprocess, Process

from assocd.api.logs import describe_exit, logger
from assocd.settings import SettingsError

_METRICS_BYTES = 1 << 18  # for each worker
_FALSE_STARTS = 3  # deaths in a row before being ready, for each worker, at which the server gives up


def run_workers(config: Config, listener: socket.socket) -> None:
    """Run the workers until a signal, and replace any that dies. The port opens when the first is warm.

    Raises `SettingsError` if there is no room in TMPDIR at the start. If that fills later, or workers keep dying before
    they are ready, the process logs the cause and exits with status 3.
    """
    with ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="assocd-"))
        except OSError as error:
            raise SettingsError(_no_room(error)) from None
        if fault := _try_writing(folder, config.workers):
            raise SettingsError(fault)
        # A new Python would otherwise look in the current folder first, where a secrets.py takes the library's place.
        os.environ.update(PROMETHEUS_MULTIPROC_DIR=folder, PYTHONSAFEPATH="1")
        logger.info("compiling or loading the kernels once, before the workers start")
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        warming = subprocess.run([sys.executable, "-m", "assocd.warmup"], stdout=subprocess.DEVNULL, env=settings)
        if warming.returncode:
            logger.error("the kernels could not be compiled: that process %s", describe_exit(warming.returncode))
            sys.exit(STARTUP_FAILURE)
        supervisor = _Supervisor(config, listener, folder)
        supervisor.run()
        if supervisor.has_failed:
            sys.exit(STARTUP_FAILURE)


class _Supervisor(Multiprocess):
    has_failed = False

    def __init__(self, config: Config, listener: socket.socket, folder: str) -> None:
        super().__init__(config, [listener])
        self._folder, self._false_starts = folder, 0
        self._started: set[Process] = set()

    def keep_subprocess_alive(self) -> None:
        for index, worker in enumerate(self.processes):
            if not self.should_exit.is_set() and not self._answers(worker) and self._may_replace(worker):
                self.processes[index] = Process(self.config, self.sockets)
                self.processes[index].start()
        if os.getpid() == 1:
            self._reap_orphans()

    def _answers(self, worker: Process) -> bool:
        pipe = worker.parent_conn
        with suppress(OSError, EOFError):
            pipe.send(b"ping")
            if wait([pipe, worker.process.sentinel], self.config.timeout_worker_healthcheck) == [pipe]:
                if pipe.recv() and worker not in self._started:
                    self._started.add(worker)
                    self._false_starts = 0
                return True
        return False

    def _may_replace(self, worker: Process) -> bool:
        """End a worker that does not answer, log why, and return whether to start another. If not, the server ends."""
        worker.process.join(1)
        cause = "stopped answering, and was killed" if worker.exitcode is None else describe_exit(worker.exitcode)
        worker.kill()
        worker.join()
        self.handle_signals()
        if self.should_exit.is_set():  # a signal to the whole group has reached it too
            return False
        self._false_starts += worker not in self._started
        self._started.discard(worker)
        fault = _try_writing(self._folder, 1)
        if fault or worker.exitcode == STARTUP_FAILURE or self._false_starts >= _FALSE_STARTS * self.processes_num:
            logger.error("worker %s %s; stopping, since %s", worker.pid, cause, fault or "workers cannot start")
            self.has_failed = True
            self.should_exit.set()
        else:
            logger.warning("worker %s %s; starting another", worker.pid, cause)
        return not self.has_failed

    def _reap_orphans(self) -> None:
        """Collect the readers of a worker that has died, which process 1 of a container inherits."""
        workers = {worker.pid for worker in self.processes}
        with suppress(ChildProcessError):
            while (dead := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)) and dead.si_pid not in workers:
                os.waitpid(dead.si_pid, 0)


def _try_writing(folder: str, workers: int) -> str | None:
    """Return a message if `folder` has no room for the metrics of so many workers.

    Metrics are mapped files, so on a full disk a worker would be killed by SIGBUS as it wrote one.
    """
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(workers * _METRICS_BYTES))
    except OSError as error:
        return _no_room(error)
    return None


def _no_room(error: OSError) -> str:
    return f"several workers share their metrics through a writable folder with room ({error.strerror}); set TMPDIR"
