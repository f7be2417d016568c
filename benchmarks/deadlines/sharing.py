"""Requests with and without a time limit on one server: what each kind costs the other, at each niceness."""

import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from assocd.wire import cbor
from benchmarks.accuracy.kinds import Case
from benchmarks.deadlines.runs import ANY_WORK, answered_in_time, kept_busy, run, through, timed_post
from benchmarks.load.traffic import ROUTE, connect
from benchmarks.report import Rows
from benchmarks.serving import Server, running_server

_NICENESSES = 0, 10, 15, 19
_FLOODERS = 32  # clients, each of which sends its next request as soon as it has an answer
_WEIGHTS = 1e3 * np.random.default_rng(0).random((40, 40)) ** 8
# A short solve with many turns at the interpreter, and a long one in one kernel.
_UNTIMED = {
    "short": {"weights": _WEIGHTS, "target_error": 0.01},
    "long": {"weights": _WEIGHTS, "method": "mcmc", "mcmc_steps": 5 * 10**7},
}


@contextmanager
def _flood(server: Server, limit: float) -> Iterator[None]:
    """Each request uses all of its `limit`, in milliseconds."""
    body, stop = cbor.dumps({"weights": _WEIGHTS, "target_error": 1e-6, "time_limit_ms": limit}), threading.Event()

    def send() -> None:
        with connect(server) as connection:
            while not stop.is_set():
                connection.request("POST", ROUTE, body)
                connection.getresponse().read()  # an answer, or a refusal

    with ThreadPoolExecutor(_FLOODERS) as pool:
        clients = [pool.submit(send) for _ in range(_FLOODERS)]
        try:
            time.sleep(0.3)
            yield
        finally:
            stop.set()
    for client in clients:
        client.result()


@contextmanager
def _other_processes(server: Server) -> Iterator[None]:
    """Two busy processes of the usual priority, after one request with a short limit."""
    with connect(server) as connection:
        timed_post(connection, ROUTE, cbor.dumps({"weights": [[1]], "time_limit_ms": 10}))
    with ExitStack() as stack:
        for _ in range(2):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        yield


def _milliseconds(server: Server, kind: str) -> list[float]:
    with connect(server) as connection:
        calls = [timed_post(connection, ROUTE, cbor.dumps(_UNTIMED[kind])) for _ in range(9 if kind == "short" else 1)]
    if not all(answer for _, answer in calls):
        raise RuntimeError("a request without a time limit passed the server's deadline")
    return [taken for taken, _ in calls]


def on_time(cases: list[Case], calls: int) -> Rows:
    """The share of calls that are answered on time while both solver threads are busy with each of two methods."""
    trials = [(method, limit) for method in ("mcmc", "auto") for limit in (3, 10)]
    yield ["niceness", *(f"{limit} ms beside `{method}`" for method, limit in trials)]
    for niceness in _NICENESSES:
        row = [str(niceness)]
        with running_server(niceness=niceness, **ANY_WORK) as server, through(server) as call:
            for method, limit in trials:
                with kept_busy(server, method):
                    ours = run(call, cases, limit, calls)
                row.append(f"{answered_in_time(ours.times, ours.answered, limit):.1%}")
        yield row


def slowdown() -> Rows:
    """The slowest call without a limit, over the median on an idle server. Each figure has a new server."""
    rivals = {f"a flood at {limit:,} ms": partial(_flood, limit=limit) for limit in (3, 50, 1_000)}
    yield ["request", "beside", *(f"niceness {niceness}" for niceness in _NICENESSES)]
    for kind in _UNTIMED:
        for name, rival in (rivals | {"two busy processes": _other_processes}).items():
            row = [kind, name]
            for niceness in _NICENESSES:
                with running_server(niceness=niceness) as server:
                    alone = np.median(_milliseconds(server, kind))
                    with rival(server):
                        row.append(f"{max(_milliseconds(server, kind)) / alone:.1f}")
            yield row
