import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.servers import (
    ANY_WORK,
    ENDLESS,
    RUNNING,
    SMALL,
    START_SECONDS,
    post,
    reply,
    running_server,
    sent,
    wait_for_gauge,
    wait_until,
)

ANSWERED = 'assocd_requests_total{route="/v1/marginals",status="200"}'


@pytest.fixture
def pair():
    with running_server("--workers", "2", deadline_seconds=3_600, **ANY_WORK) as server:
        yield server


def workers_of(server):
    return [process for process in server.processes()[1:] if "--multiprocessing-fork" in process.cmdline()]


def connect_to_each(server, stack):
    """A connection that has had one answer from each worker. The other is paused meanwhile."""
    workers, connections = workers_of(server), {}
    for worker, other in zip(workers, reversed(workers)):
        other.suspend()
        try:
            server.wait_for(lambda other=other: other.status() == "stopped")
            connections[worker] = stack.enter_context(sent(server, post(SMALL)))
            assert reply(connections[worker])[0] == 200
        finally:
            other.resume()
    return connections


def test_metrics_are_summed_and_outlive_a_killed_worker_which_is_replaced(pair):
    with ExitStack() as stack:
        connections = connect_to_each(pair, stack)
        for connection in connections.values():
            connection.sendall(post(ENDLESS))
        wait_for_gauge(pair, RUNNING, 2)
        wait_for_gauge(pair, ANSWERED, 2)  # an answer is counted after it is sent
        assert [pair.metric(ANSWERED) for _ in range(5)] == [2] * 5

        (victim := next(iter(connections))).kill()
        pair.wait_for(lambda: pair.log_text().count('"ready: ') == 3, START_SECONDS)
        wait_for_gauge(pair, RUNNING, 1)
        assert pair.metric(ANSWERED) == 2
        pair.wait_for(lambda: f"worker {victim.pid} was killed by SIGKILL" in pair.log_text())
    wait_for_gauge(pair, RUNNING, 0)


SERVE = [str(Path(sys.executable).with_name("assocd")), "serve", "--workers", "2", "--port", "0"]


def in_namespaces(*flags):
    if subprocess.run(["sh", "-c", f"unshare {' '.join(flags)} true"], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces")
    return ["unshare", *flags]


def test_a_full_tmpdir_stops_the_start_with_its_cause(tmp_path):
    script = 'mount -t tmpfs -o size=16k full "$TMPDIR" && exec "$@"'
    command = [*in_namespaces("--mount"), "sh", "-c", script, "sh", *SERVE]
    done = subprocess.run(
        command, env=os.environ | {"TMPDIR": str(tmp_path)}, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, "No space left on device); set TMPDIR" in done.stderr) == (2, True)


def test_workers_that_cannot_start_end_the_server(tmp_path):
    code = "import os, sys\nif '--multiprocessing-fork' in sys.orig_argv: os.kill(os.getpid(), 7)"
    (tmp_path / "sitecustomize.py").write_text(code)
    settings = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(SERVE, env=settings, capture_output=True, text=True, timeout=START_SECONDS)
    assert (done.returncode, "SIGBUS; stopping, since workers cannot start" in done.stderr) == (3, True)


def test_nothing_is_imported_from_the_current_folder(tmp_path):
    for name in ("secrets", "random", "signal", "pickle", "socket"):
        (tmp_path / f"{name}.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    with running_server("--workers", "2", command=["sh", "-c", f'cd "{tmp_path}" && exec "$@"', "sh", SERVE[0]]):
        assert not (tmp_path / "imported").exists()


def test_as_process_1_it_reaps_the_readers_of_a_dead_worker():
    with running_server("--workers", "2", command=[*in_namespaces("--pid", "--kill-child"), SERVE[0]]) as server:
        worker = workers_of(server)[0]
        (reader,) = worker.children()
        worker.kill()
        server.wait_for(lambda: not reader.is_running(), 120)
        server.processes()[1].terminate()


def test_workers_end_when_their_supervisor_is_killed(pair):
    pair.process.kill()
    pair.process.wait()
    wait_until(lambda: not pair.listens())
