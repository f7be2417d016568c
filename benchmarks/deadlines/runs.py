"""Calls with a time limit, in process and through a server."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

import assocd
from assocd.core.arrays import Flags, Floats
from assocd.core.budget import Budget
from assocd.pipeline.routes import BATCH, TRACKS
from assocd.wire import cbor
from assocd.wire.encoding import Request, to_cbor
from assocd.wire.limits import RequestLimits
from assocd.wire.tracks import write_request
from benchmarks.accuracy.kinds import Case, check_answer
from benchmarks.deadlines.kinds import largest_error
from benchmarks.load.traffic import ROUTE, connect
from benchmarks.serving import Server
from benchmarks.tracks.speed import drifting_scene

# Makes one call, and gives its milliseconds and its answer, or None for a refusal.
Caller = Callable[[dict[str, Any]], tuple[float, assocd.Result | None]]
ANY_WORK: dict[str, Any] = {"max_operations": 10**16, "deadline_seconds": 600}  # settings for `kept_busy`
# Batches that take many minutes. `mcmc` stays in one kernel, while `auto` takes turns at the interpreter.
_ENDLESS = {
    "mcmc": [{"weights": [[1, 2], [3, 4]], "method": "mcmc", "mcmc_steps": 10**12}],
    "auto": [{"weights": np.ones((20, 20)), "target_error": 0.001}] * 3_000,
}
_LIMITS, _RUNNING = RequestLimits(), "assocd_running_requests"


class Run(NamedTuple):
    """`times` and `answered` are by call, and the rest by answer."""

    limit: float
    times: Floats
    answered: Flags
    errors: Floats
    estimates: Floats
    covered: Floats
    reached: Floats


def punctual(times: Floats | list[float], limit: float) -> float:
    return float(np.mean(np.asarray(times) <= 1.1 * limit + 1))


def answered_in_time(times: Floats, answered: Flags, limit: float) -> float:
    """The share of round trips that bring an answer on time. They are allowed a millisecond more than a call."""
    return punctual(np.where(answered, times - 1, np.inf), limit)


def run(call: Caller, cases: list[Case], limit: float, calls: int) -> Run:
    """The scenes in turn, each time with another seed. A sampled reference's own estimate is added in squares."""
    times, answered, rows = [], [], []
    for index in range(max(calls, len(cases))):
        fields, truth = cases[index % len(cases)]
        taken, result = call(fields | {"time_limit_ms": limit, "seed": 2 + index})
        times.append(taken)
        answered.append(result is not None)
        if result is not None:
            error, estimate = largest_error(result, truth), result.error_estimate or 0
            check_answer(result, truth, error)
            allowed = np.hypot(estimate, truth.error_estimate or 0) + 1e-9
            rows.append([error, estimate, error <= allowed, result.time_limit_reached])
    return Run(limit, np.array(times), np.array(answered), *np.array(rows, np.float64).reshape(-1, 4).T)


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


def timed_post(connection: HTTPConnection, route: str, body: bytes) -> tuple[float, bytes | None]:
    """The milliseconds from the first byte sent to the last received, and the answer in CBOR, or None for a 504."""
    began = time.perf_counter()
    connection.request("POST", route, body, {"Accept": cbor.MEDIA_TYPE})
    reply = (response := connection.getresponse()).read()
    taken = 1e3 * (time.perf_counter() - began)
    if response.status not in (200, 504):
        raise RuntimeError(f"a request got status {response.status}: {reply[:300]!r}")
    return taken, reply if response.status == 200 else None


def _parse(reply: bytes) -> Any:
    return cbor.parse(reply, _LIMITS, Budget(_LIMITS))


@contextmanager
def through(server: Server) -> Iterator[Caller]:
    """Asks a server for marginals, in CBOR."""

    def call(fields: dict[str, Any]) -> tuple[float, assocd.Result | None]:
        request = Request(fields.get("weights"), {name: fields[name] for name in fields.keys() - {"weights"}})
        taken, reply = timed_post(connection, ROUTE, to_cbor(request.document))
        return taken, request.result(_parse(reply)) if reply else None

    with connect(server) as connection:
        yield call


def run_tracker(server: Server, targets: int, limit: float, calls: int) -> tuple[Floats, Flags]:
    """The milliseconds of each call for tracks, and whether it got them. Each sends the last state."""
    model, scans = drifting_scene(targets)
    tracker = assocd.Tracker(**model)
    for detections in scans:
        tracker.update(detections)
    state, times, answered = tracker.state, [], []
    with connect(server) as connection:
        for detections in islice(cycle(scans), calls):
            document = write_request(model, [{"detections": detections}], state, {"time_limit_ms": limit})
            taken, reply = timed_post(connection, TRACKS.path, to_cbor(document))
            times.append(taken)
            answered.append(reply is not None)
            state = _parse(reply)["state"] if reply else state
    return np.array(times), np.array(answered)


@contextmanager
def kept_busy(server: Server, method: str = "mcmc") -> Iterator[None]:
    """Both solver threads work on requests without a limit, until this hangs up on them."""
    with ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(connect(server)).request("POST", BATCH.path, cbor.dumps({"problems": _ENDLESS[method]}))
        server.wait_for(lambda: server.metric(_RUNNING) == 2)
        time.sleep(0.5)  # for the parsing
        yield
        server.wait_for(lambda: server.metric(_RUNNING) == 2)  # which shows that neither has ended
    server.wait_for(lambda: not server.metric(_RUNNING))
