"""The service over loopback, with metrics and default logging on. The client is `http.client`, kept alive."""

import json
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

import numpy as np
import orjson

import assocd
from assocd.client import Client
from benchmarks import scenes
from benchmarks.serving import running_server
from benchmarks.speed.measure import Row, duration, faster, in_turn, megabytes, multiple

_WRK_SCRIPT = """
wrk.method, wrk.body = "POST", io.open("%s"):read("*a")
done = function(summary, latency)
  local faults = summary.errors.status + summary.errors.timeout
  print(summary.requests / summary.duration * 1e6, latency:percentile(50), latency:percentile(99), faults)
end
"""


def _encode(fields: dict[str, Any]) -> bytes:
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)


def _post(connection: HTTPConnection, path: str, body: bytes) -> bytes:
    connection.request("POST", path, body, {"Content-Type": "application/json"})
    response = connection.getresponse()
    reply = response.read()
    if response.status != 200:
        raise RuntimeError(f"{path} answered {response.status}: {reply[:300]!r}")
    return reply


@contextmanager
def _baseline_server() -> Iterator[tuple[str, int]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    command = [sys.executable, "-m", "uvicorn", "benchmarks.speed.baseline:app", "--port", str(address[1])]
    with subprocess.Popen([*command, "--log-level", "warning", "--timeout-keep-alive", "600"]) as process:
        try:
            while process.poll() is None:
                with socket.socket() as attempt:
                    if attempt.connect_ex(address) == 0:
                        break
                time.sleep(0.05)
            yield address
        finally:
            process.terminate()


def _wrk(work: str, url: str, body: bytes, connections: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        body_file, script = Path(folder, "body"), Path(folder, "script.lua")
        body_file.write_bytes(body)
        script.write_text(_WRK_SCRIPT % body_file)
        command = ["wrk", "-t1", f"-c{connections}", "-d4s", "-s", str(script), url]
        output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    rate, median, slow, faults = map(float, output.split()[-4:])
    if faults:
        raise RuntimeError(f"wrk, {work}: {faults:.0f} requests got an error status or timed out")
    figures = f"{rate:,.0f} a second; p50 {duration(median / 1e6)}, p99 {duration(slow / 1e6)}"
    return Row(f"wrk, {work}, {connections} connection{'s' * (connections > 1)}", figures)


def service() -> Iterator[Row]:
    small = [{"weights": scenes.grid(2, 3, seed).dense()} for seed in range(1000)]
    singles, batch = [_encode(problem) for problem in small], _encode({"problems": small})
    hundred = _encode({"weights": scenes.grid(10, 10, 0).dense(), "method": "bp"})
    with (
        running_server() as server,
        _baseline_server() as address,
        closing(HTTPConnection(*server.address)) as ours,
        closing(HTTPConnection(*address)) as theirs,
    ):
        solve, solve_batch = partial(_post, ours, "/v1/marginals"), partial(_post, ours, "/v1/marginals/batch", batch)
        usual = partial(_post, theirs, "/usual", hundred)
        np.testing.assert_allclose(json.loads(solve(hundred))["marginals"], json.loads(usual())["marginals"], atol=2e-3)
        if [entry["result"] for entry in json.loads(solve_batch())["results"]] != [
            json.loads(solve(b)) for b in singles
        ]:
            raise RuntimeError("a batch and its single problems disagree")

        alone, empty, together = in_turn(
            lambda: [solve(body) for body in singles],
            lambda: [_post(theirs, "/empty", body) for body in singles],
            solve_batch,
            rounds=15,
        )
        yield multiple("six targets, against an empty FastAPI route", alone / 1000, empty / 1000)
        yield faster("six targets in a batch of 1,000, against one alone", together / 1000, alone / 1000)
        dense, wrapped = in_turn(partial(solve, hundred), usual, rounds=15, seconds=0.1)
        yield faster("`bp`, 100 targets dense, against FastAPI around Stone Soup", dense, wrapped)

        if shutil.which("wrk"):
            for connections in (1, 16):
                yield _wrk("empty FastAPI route", f"http://{address[0]}:{address[1]}/empty", singles[0], connections)
                yield _wrk("six targets", f"{server.url}/v1/marginals", singles[0], connections)
                yield _wrk("`bp`, 100 targets dense", f"{server.url}/v1/marginals", hundred, connections)
        else:
            yield Row("wrk", "not installed")

        large = _encode(scenes.grid(400, 250, 0).edge_fields())
        solve(large)
        yield Row("100,000 targets as edges: the server's peak memory", megabytes(server.peak_memory()))


def client() -> Iterator[Row]:
    """`assocd.client` against the same call in process."""
    problems: dict[str, dict[str, Any]] = {
        "100,000 targets as edges": scenes.grid(400, 250, 0).edge_fields(),
        "1,024 targets as a matrix": {"weights": scenes.grid(32, 32, 0).dense()},
    }
    with running_server() as server, Client(server.url) as remote:
        for work, fields in problems.items():
            calls = [partial(solve, **fields | {"method": "bp"}) for solve in (remote.solve, assocd.solve)]
            np.testing.assert_array_equal(calls[0]().miss_probabilities, calls[1]().miss_probabilities)
            through, direct = in_turn(*calls, rounds=9, seconds=0.1)
            yield multiple(f"`bp` through the client, {work}, against in process", through, direct)


def _time_to_ready(cache: str) -> float:
    began = time.perf_counter()
    with running_server(environment={"NUMBA_CACHE_DIR": cache}):
        return time.perf_counter() - began


def start() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        yield Row("start to ready, nothing cached", duration(_time_to_ready(cache)))
        seconds = statistics.median(_time_to_ready(cache) for _ in range(5))
    yield Row("start to ready, kernels cached", duration(seconds))
