"""The queue's bounds, the deadline and hang-ups."""

import json
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

from assocd.core.budget import Budget, Interrupted
from assocd.core.methods import METHODS
from assocd.pipeline import pairs
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH
from assocd.wire.limits import RequestLimits
from tests.servers import (
    ANY_WORK,
    ENDLESS,
    HELD,
    QUEUED,
    ROUTE,
    RUNNING,
    SMALL,
    SMALL_MARGINALS,
    crowd,
    head,
    post,
    reply,
    running_server,
    sent,
    solves,
    wait_for_gauge,
)

MIB = 1 << 20
LARGE = json.dumps(SMALL).encode().ljust(8 * MIB)


def dense(rows, columns):
    return np.ones((rows, columns)).tolist()


def ring(size):
    """High weights round one long loop, on which messages settle very slowly."""
    tracks = np.repeat(np.arange(size), 2)
    weights = 1e30 * np.random.default_rng(0).uniform(1, 2, 2 * size)
    edges = {"tracks": tracks, "measurements": (tracks + np.tile([0, 1], size)) % size, "weights": weights}
    fields = {"edges": {name: array.tolist() for name, array in edges.items()}}
    return fields | {"track_count": size, "measurement_count": size, "tolerance": 1e-300, "max_iterations": 10**7}


# Each runs for many minutes, so that it can end within a test's wait only by being stopped.
LONG = {
    "auto": [{"weights": dense(60, 60), "effort": 10_000}] * 30,
    "exact": [{"weights": dense(18, 200), "method": "exact", "effort": 10_000}] * 400,
    "bp": [ring(5_000) | {"method": "bp"}],
    "bp_plain": [ring(5_000) | {"method": "bp_plain"}],
    "fractional_bp": [ring(5_000) | {"method": "fractional_bp", "bethe_fraction": 1}],
    "mcmc": [ENDLESS],
    "correlation_decay": [{"weights": dense(30, 30), "method": "correlation_decay", "decay_depth": 7}],
    "jpda_star": [{"weights": dense(14, 18), "method": "jpda_star", "effort": 10_000}] * 1_000,
    "sample": [{"weights": dense(60, 60), "method": "sample", "target_error": 1e-6, "effort": 10_000}] * 30,
}
ONE_PASS = ["lmipda", "baa", "cheap_jpda"]  # which cannot be made to run so long
LONG_BODIES = {name: post({"problems": problems}, route=ROUTE + "/batch") for name, problems in LONG.items()}
UNLIMITED = ANY_WORK | {"max_pairs": 10**9, "threads": 1}


@pytest.fixture(scope="module")
def narrow():
    bounds = {"max_queue_requests": 2, "max_body_bytes": 8 * MIB, "max_queue_bytes": 9 * MIB}
    with running_server(deadline_seconds=600, **bounds, **UNLIMITED) as server:
        yield server


@pytest.fixture
def client(narrow):
    with httpx.Client(base_url=narrow.url, timeout=60, verify=False) as client:
        yield client
    for gauge in (RUNNING, QUEUED, HELD):
        wait_for_gauge(narrow, gauge, 0)


@pytest.fixture(scope="module")
def hasty():
    with running_server(deadline_seconds=0.4, **UNLIMITED) as server:
        yield server


def assert_overloaded(response, setting):
    assert (response.status_code, response.json()["code"]) == (503, "overloaded")
    assert response.headers["retry-after"] == "1"
    assert setting in response.json()["detail"]


def test_a_full_queue_refuses_costly_work_answers_cheap_work_and_recovers(narrow, client):
    costly = SMALL | {"method": "mcmc", "mcmc_steps": 10**6}
    with ExitStack() as stack:
        with sent(narrow, post(ENDLESS)):
            wait_for_gauge(narrow, RUNNING, 1)
            waiting = [stack.enter_context(sent(narrow, post(costly))) for _ in range(2)]
            wait_for_gauge(narrow, QUEUED, 2)
            assert_overloaded(client.post(ROUTE, json=costly), "ASSOCD_MAX_QUEUE_REQUESTS")
            assert solves(client)
            assert client.get("/health/ready").status_code == 200
        for connection in waiting:
            assert np.allclose(reply(connection)[1]["marginals"], SMALL_MARGINALS, atol=0.01)
    assert client.post(ROUTE, json=costly).status_code == 200


def test_held_bodies_refuse_large_ones_but_not_small_ones(narrow, client):
    with sent(narrow, head(len(LARGE)) + LARGE[:-1]) as slow:
        wait_for_gauge(narrow, HELD, len(LARGE) - 1)
        assert_overloaded(client.post(ROUTE, content=LARGE), "ASSOCD_MAX_QUEUE_BYTES")
        assert solves(client)
        slow.sendall(LARGE[-1:])
        assert reply(slow)[0] == 200
    assert client.post(ROUTE, content=LARGE).status_code == 200


def test_an_unread_answer_refuses_costly_work_but_not_cheap_work(narrow, client):
    with sent(narrow, post(crowd(1_000) | {"method": "baa"})):
        narrow.wait_for(lambda: narrow.metric(HELD) > 20 * MIB)
        assert_overloaded(client.post(ROUTE, json=ENDLESS), "ASSOCD_MAX_QUEUE_BYTES")
        assert solves(client)


def test_requests_abandoned_in_the_queue_leave_no_memory_behind(narrow, client):
    with sent(narrow, post(ENDLESS)):
        wait_for_gauge(narrow, RUNNING, 1)
        before = narrow.memory()
        for _ in range(12):
            with sent(narrow, post(LARGE)):
                wait_for_gauge(narrow, QUEUED, 1)
            wait_for_gauge(narrow, QUEUED, 0)
        assert narrow.memory() - before < 6 * len(LARGE)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ONE_PASS])
def test_a_hang_up_stops_the_solve(narrow, method):
    process = narrow.processes()[0]
    with sent(narrow, LONG_BODIES[method]):
        wait_for_gauge(narrow, RUNNING, 1)
        before = sum(process.cpu_times()[:2])
        narrow.wait_for(lambda: sum(process.cpu_times()[:2]) - before > 0.4)  # by when it is inside the method
        assert narrow.metric(RUNNING) == 1
    wait_for_gauge(narrow, RUNNING, 0)


@pytest.mark.parametrize("method", LONG)
def test_the_deadline_stops_the_solve(hasty, method):
    with sent(hasty, LONG_BODIES[method]) as connection:
        status, error, _ = reply(connection)
        assert (status, error["code"]) == (504, "deadline_exceeded")
        wait_for_gauge(hasty, RUNNING, 0)


@pytest.mark.parametrize("method", ONE_PASS)
def test_a_stopped_batch_solves_no_further_problem(monkeypatch, method):
    budget, solver, solved = Budget(RequestLimits()), pairs.solver_for(method), []

    def solve_and_stop(*arguments):
        solved.append(solver(*arguments))
        budget.stop()
        return solved[-1]

    monkeypatch.setattr(pairs, "solver_for", lambda _: solve_and_stop)
    with pytest.raises(Interrupted):
        Job(json.dumps({"problems": [crowd(3) | {"method": method}] * 5}).encode(), BATCH, budget.limits).run(budget)
    assert len(solved) == 1


def test_the_deadline_counts_time_in_the_queue(hasty):
    with sent(hasty, post(ENDLESS)) as first, sent(hasty, post(ENDLESS)) as second:
        assert (reply(first)[0], reply(second)[0]) == (504, 504)
    wait_for_gauge(hasty, RUNNING, 0)
