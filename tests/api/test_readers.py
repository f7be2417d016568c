"""Large bodies are parsed in another process, which changes no answer, and which the server can stop."""

import gzip
import json
import select
import signal
from contextlib import closing

import cbor2
import httpx
import numpy as np
import pytest

from assocd.api import readers
from assocd.core.budget import Budget, Interrupted
from assocd.core.errors import AssocdError
from assocd.pipeline import jobs
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH, SOLVE
from assocd.wire import cbor
from assocd.wire.limits import RequestLimits
from assocd.wire.reader import read_packed
from tests.problems import FORMS, plain
from tests.servers import (
    ROUTE,
    RUNNING,
    SMALL,
    SMALL_MARGINALS,
    has_ended,
    post,
    reply,
    running_server,
    sent,
    wait_for_gauge,
    wait_until,
)

LIMITS = RequestLimits()
PADDED = json.dumps(SMALL).encode().ljust(1 << 20)
ODD = [
    {"weights": [[1, 2], [3]]},
    {"weights": [[1, -2]]},
    {"weights": [[1, "2"]]},
    {"weights": [[], []], "miss_weights": [[1], [2]]},
    {"weights": [[10**30, "-Inf"]], "scale": ["LOG"]},
    {"weights": [[1]], "track_ids": ["a", "b"]},
    {"edges": {"tracks": [2], "measurements": [0], "weights": [1]}, "track_count": 2, "measurement_count": 1},
    {"hypotheses": {"tracks": [0], "measurements": [[0, 0]], "weights": [1]}, "track_count": 1, "measurement_count": 1},
    {"gaussian": {"means": [[0, 0]], "covariances": [[[1, 0], [0]]], "measurements": []}},
    {"weigths": []},
    [],
]


def outcome(body, route=SOLVE, reader=None):
    try:
        return Job(body, route, LIMITS).run(Budget(LIMITS), reader)
    except AssocdError as error:
        return type(error), error.detail, error.errors


@pytest.fixture(scope="module")
def reader():
    processes = readers.Readers(LIMITS)
    yield processes.read
    processes.close()


@pytest.mark.parametrize("encode", [lambda value: json.dumps(value).encode(), cbor2.dumps], ids=["json", "cbor"])
def test_a_reader_changes_no_answer_and_no_error(monkeypatch, reader, encode):
    problems = [*plain(FORMS).values(), *ODD, {"weights": np.eye(60).tolist(), "track_ids": list(map(str, range(60)))}]
    requests = [(encode(problem), SOLVE) for problem in problems] + [(encode({"problems": problems}), BATCH)]
    requests.append((requests[0][0][:-3], SOLVE))
    expected = [outcome(*request) for request in requests]
    spent = Budget(LIMITS)
    spent.stop()
    monkeypatch.setattr(jobs, "Budget", lambda limits, _: spent)  # nothing is light
    assert [outcome(*request, reader) for request in requests] == expected


@pytest.mark.parametrize(
    ("body", "route", "heavy"),
    [
        (PADDED, SOLVE, True),
        (gzip.compress(PADDED), SOLVE, True),
        (json.dumps({"weights": [[["0"]]] * 20_000}).encode(), SOLVE, True),
        (json.dumps({"problems": [{"a": 1}] * 1_000}).encode(), BATCH, True),
        (cbor2.dumps({"weights": [[0] * 500] * 500}), SOLVE, True),
        (cbor2.dumps({"weights": [[1]], "track_ids": ["a" * 10**6]}), SOLVE, True),
        (cbor.dumps({"weights": np.zeros((500, 500)), "scale": "LINEAR"}), SOLVE, True),
        (cbor.dumps({"weights": np.zeros((500, 500))}), SOLVE, False),
        (json.dumps(SMALL).encode(), SOLVE, False),
    ],
    ids=["long", "gzip", "lenient", "many", "plain cbor", "long text", "lenient cbor", "typed", "small"],
)
def test_only_light_bodies_are_parsed_in_the_server(body, route, heavy):
    asked = []
    assert outcome(body, route, lambda *given: asked.append(given)) == outcome(body, route)
    assert bool(asked) == heavy


def test_a_reader_waits_for_the_memory_of_rows_that_a_short_body_states(reader):
    body, budget, sizes = cbor2.dumps({"weights": cbor2.CBORTag(40, [[100_000, 0], []])}), Budget(LIMITS), []
    budget.make_room = sizes.append
    (packed,) = reader(body, SOLVE.decoder, budget)
    assert (packed.open(budget)["weights"].shape, sizes) == ((100_000, 0), [np.inf])


def test_a_packed_problem_holds_arrays_and_not_lists():
    part = {"tracks": [0] * 9_000, "measurements": [[0, 1], []] * 4_500, "weights": [1] * 9_000}
    (packed,) = read_packed(json.dumps({"problems": [{"hypotheses": part}]}).encode(), BATCH.decoder, LIMITS)
    assert len(packed.data) < 1_000
    assert packed.open(Budget(LIMITS))["hypotheses"]["measurements"].sizes.tolist() == [2, 0] * 4_500


@pytest.mark.parametrize("python", ["/no/such/python", "false"])
def test_a_body_is_read_in_place_where_no_reader_can_start(monkeypatch, python):
    monkeypatch.setattr(readers.sys, "executable", python)
    with closing(readers.Readers(LIMITS)) as processes:
        assert json.loads(outcome(PADDED, SOLVE, processes.read))["marginals"] == SMALL_MARGINALS


NOISY = """
import atexit, os, sys, threading, time
print("hello")
os.write(1, b"\\x80 no line end" * 20_000)
print("on the other stream", file=sys.stderr)
def chatter():
    while not time.sleep(0.001):
        print("later", flush=True)
threading.Thread(target=chatter, daemon=True).start()
"""


@pytest.fixture
def customised(monkeypatch, tmp_path):
    """Readers whose Python runs this code as it starts."""
    monkeypatch.syspath_prepend(tmp_path)
    with closing(readers.Readers(LIMITS)) as processes:
        yield lambda code: (tmp_path / "sitecustomize.py").write_text(code) and processes


def test_what_a_reader_prints_stays_out_of_its_data(customised):
    processes = customised(NOISY)
    for _ in range(3):
        (packed,) = processes.read(PADDED, SOLVE.decoder, Budget(LIMITS))
        assert packed.open(Budget(LIMITS))["weights"].tolist() == SMALL["weights"]


@pytest.mark.parametrize(("end", "cause"), [("os.kill(os.getpid(), 15)", "SIGTERM"), ("os._exit(7)", "status 7")])
def test_a_reader_that_ends_while_importing_is_logged_and_costs_no_answer(customised, caplog, end, cause):
    processes = customised(f"import os; print('last words', flush=True); {end}")
    assert json.loads(outcome(PADDED, SOLVE, processes.read))["marginals"] == SMALL_MARGINALS
    assert all(words in caplog.text for words in (cause, "did not start", "last words"))


@pytest.fixture
def held_back(customised, tmp_path):
    """Readers that do not finish starting until the second value is called."""
    gate = tmp_path / "gate"
    return customised(f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.01)"), gate.touch


def test_a_reader_that_is_starting_outlasts_the_requests_that_gave_up_on_it(monkeypatch, held_back):
    (processes, let_go), made = held_back, []
    start = readers._Reader
    monkeypatch.setattr(readers, "_Reader", lambda: made.append(start()) or made[-1])
    for _ in range(5):
        (budget := Budget(LIMITS)).stop()
        with pytest.raises(Interrupted):
            processes.read(PADDED, SOLVE.decoder, budget)
    let_go()
    assert len(processes.read(PADDED, SOLVE.decoder, Budget(LIMITS))) == 1
    assert len(made) == 1


@pytest.mark.parametrize("encode", [lambda value: json.dumps(value).encode(), cbor2.dumps], ids=["json", "cbor"])
def test_a_time_limit_does_not_wait_for_a_reader_to_start(held_back, encode):
    body = encode({"time_limit_ms": 20_000, "problems": [SMALL] * 200})
    results = json.loads(outcome(body, BATCH, held_back[0].read))["results"]
    assert results[199]["result"]["marginals"] == SMALL_MARGINALS


@pytest.fixture(scope="module")
def lone():
    with running_server(threads=1, deadline_seconds=600) as server:
        yield server


@pytest.fixture
def hasty():
    with running_server(threads=1, deadline_seconds=2) as server:
        yield server


def reader_of(server):
    """Once it has shown that it works. On a busy machine, its start may outlast a short deadline."""
    answers = (httpx.post(server.url + ROUTE, content=PADDED, timeout=60) for _ in range(30))
    assert next(answer for answer in answers if answer.status_code != 504).json()["marginals"] == SMALL_MARGINALS
    (process,) = server.processes()[1:]
    return process


@pytest.mark.parametrize("end", ["hang-up", "deadline", "time limit", "death", "other death"])
def test_a_parse_that_never_ends_delays_nobody_and_is_stopped(request, end):
    server = request.getfixturevalue("hasty" if end == "deadline" else "lone")
    process = reader_of(server)
    process.suspend()
    body = json.dumps(SMALL | {"time_limit_ms": 2_000}).encode().ljust(1 << 20) if end == "time limit" else PADDED
    with sent(server, post(body)) as connection:
        # On a busy machine the time may be up, and the refusal sent, before the request is seen to run.
        server.wait_for(lambda: server.metric(RUNNING) == 1 or select.select([connection], [], [], 0)[0])
        assert httpx.post(server.url + ROUTE, json=SMALL, timeout=60).json()["marginals"] == SMALL_MARGINALS
        if end == "death":
            process.kill()
        elif end == "other death":
            process.send_signal(signal.SIGUSR1)
            process.resume()
        if end != "hang-up":
            codes = {"death": "too_costly", "other death": "overloaded"}
            assert reply(connection)[1]["code"] == codes.get(end, "deadline_exceeded")
    wait_for_gauge(server, RUNNING, 0)
    assert not process.is_running()
    assert reader_of(server) != process


def test_a_reader_that_died_while_idle_is_replaced_and_none_outlives_its_server():
    with running_server(threads=1) as server:
        (process := reader_of(server)).kill()
        server.wait_for(lambda: not process.is_running())  # and so is no zombie either
        server.wait_for(lambda: f"reader {process.pid} was killed by SIGKILL" in server.log_text())
        process = reader_of(server)
        server.process.kill()
        wait_until(lambda: has_ended(process))
