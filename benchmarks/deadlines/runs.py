"""Calls with a time limit, in process and through a server."""

import json
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection
from typing import Any, NamedTuple

import httpx
import numpy as np

import assocd
from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.wire import cbor
from assocd.wire.encoding import Request, to_cbor
from assocd.wire.limits import RequestLimits
from benchmarks.accuracy.kinds import Case, check_answer
from benchmarks.deadlines.kinds import largest_error
from benchmarks.serving import Server

# Makes one call, and gives its milliseconds and its answer, or None for a refusal.
Caller = Callable[[dict[str, Any]], tuple[float, assocd.Result | None]]
_ENDLESS = json.dumps({"weights": [[1, 2], [3, 4]], "method": "mcmc", "mcmc_steps": 10**12}).encode()


class Run(NamedTuple):
    """The times are by call, and the rest by answer."""

    limit: float
    times: Floats
    errors: Floats
    estimates: Floats
    covered: Floats
    reached: Floats


def punctual(times: Floats | list[float], limit: float) -> float:
    return float(np.mean(np.asarray(times) <= 1.1 * limit + 1))


def run(call: Caller, cases: list[Case], limit: float, calls: int) -> Run:
    """The scenes in turn, each time with another seed. A sampled reference's own estimate is added in squares."""
    times, rows = [], []
    for index in range(max(calls, len(cases))):
        fields, truth = cases[index % len(cases)]
        taken, result = call(fields | {"time_limit_ms": limit, "seed": 2 + index})
        times.append(taken)
        if result is not None:
            error, estimate = largest_error(result, truth), result.error_estimate or 0
            check_answer(result, truth, error)
            allowed = np.hypot(estimate, truth.error_estimate or 0) + 1e-9
            rows.append([error, estimate, error <= allowed, result.time_limit_reached])
    return Run(limit, np.array(times), *np.array(rows, np.float64).reshape(-1, 4).T)


def in_process(fields: dict[str, Any]) -> tuple[float, assocd.Result | None]:
    began, result = time.perf_counter(), None
    with suppress(assocd.DeadlineExceededError):
        result = assocd.solve(**fields)
    return 1e3 * (time.perf_counter() - began), result


def with_control(stalls: list[float]) -> Caller:
    """After each call, a bare loop watches the clock for 2 ms. How late that ends shows what the machine adds."""

    def call(fields: dict[str, Any]) -> tuple[float, assocd.Result | None]:
        outcome, end = in_process(fields), time.perf_counter() + 0.002
        while (now := time.perf_counter()) < end:
            pass
        stalls.append(1e3 * (now - end))
        return outcome

    return call


def logged_times(server: Server, count: int) -> list[float]:
    """The server's own milliseconds for its latest calls, from the headers to the answer."""
    httpx.get(server.url + (mark := f"/{time.time_ns()}"), verify=False)  # which is logged after them
    server.wait_for(lambda: mark in server.log_text())
    solves = (line for line in server.log_lines() if line.get("path") == "/v1/marginals" and line["status"] != 499)
    return [line["duration_ms"] for line in solves][-count:]


@contextmanager
def through(server: Server) -> Iterator[Caller]:
    """In CBOR, timed from the first byte sent to the last received."""
    connection, limits = HTTPConnection(*server.address), RequestLimits()

    def call(fields: dict[str, Any]) -> tuple[float, assocd.Result | None]:
        request = Request(fields.get("weights"), {name: fields[name] for name in fields.keys() - {"weights"}})
        body, began = to_cbor(request.document), time.perf_counter()
        connection.request("POST", "/v1/marginals", body, {"Accept": cbor.MEDIA_TYPE})
        reply = (response := connection.getresponse()).read()
        taken = 1e3 * (time.perf_counter() - began)
        if response.status not in (200, 504):
            raise RuntimeError(f"a request with a time limit got status {response.status}: {reply[:300]!r}")
        return taken, request.result(cbor.parse(reply, limits, Budget(limits))) if response.status == 200 else None

    try:
        yield call
    finally:
        connection.close()


@contextmanager
def kept_busy(server: Server) -> Iterator[None]:
    """Both solver threads work on requests without a limit, until this hangs up on them."""
    head = b"POST /v1/marginals HTTP/1.1\r\nHost: assocd\r\nContent-Length: %d\r\n\r\n" % len(_ENDLESS)
    with ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(socket.create_connection(server.address)).sendall(head + _ENDLESS)
        server.wait_for(lambda: server.metric("assocd_running_requests") == 2)
        yield
        if (running := server.metric("assocd_running_requests")) != 2:
            raise RuntimeError(f"{running:.0f} requests are running, where only the two without a limit should be")
