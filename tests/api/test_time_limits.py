"""Time limits on a real server, whose clock counts work, so that no machine's speed decides."""

import asyncio
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

import assocd
from assocd.client import AsyncClient, Client
from tests.servers import ENDLESS, QUEUED, ROUTE, RUNNING, SMALL, post, sent, wait_for_gauge

HARD = {"weights": (1e3 * np.random.default_rng(0).random((40, 40)) ** 8).tolist(), "target_error": 1e-5}
# The event loop parses so short a body itself. A longer one must be parsed within its limit by the real clock.
SHORT_BUT_HARD = {"weights": [[1, 2], [3, 4]], "method": "sample", "target_error": 1e-6}
REACHED = "assocd_time_limits_reached_total"


def ask(server, document):
    return httpx.post(server.url + ROUTE, json=document, timeout=120)


def test_an_answer_that_was_cut_short_is_counted(clocked_server):
    before = clocked_server.metric(REACHED)
    with Client(clocked_server.url) as client:
        assert client.solve(**SMALL, time_limit_ms=20_000).time_limit_reached is False
        assert client.solve(**SMALL).time_limit_reached is None
        result = client.solve(**HARD, time_limit_ms=20_000)
        assert (result.time_limit_reached, result.target_met, result.error_estimate < 0.5) == (True, False, True)
        results = client.solve_batch([SMALL, HARD, HARD], time_limit_ms=40_000)
        assert [result.time_limit_reached for result in results] == [False, True, True]
    assert clocked_server.metric(REACHED) == before + 3


def test_the_async_client_sends_a_batchs_limit(clocked_server):
    async def main():
        async with AsyncClient(clocked_server.url) as client:
            with pytest.raises(assocd.InvalidProblemError, match="/time_limit_ms"):
                await client.solve_batch([SMALL], time_limit_ms=0)
            return await client.solve_batch([SMALL], time_limit_ms=20_000)

    assert asyncio.run(main())[0].time_limit_reached is False


def test_no_answer_in_time_is_a_504(clocked_server):
    for document in (HARD | {"time_limit_ms": 1e-4}, ENDLESS | {"mcmc_steps": 4 * 10**8, "time_limit_ms": 20}):
        error = (response := ask(clocked_server, document)).json()
        assert (response.status_code, error["code"]) == (504, "deadline_exceeded")
        assert error["errors"][0]["pointer"] == "/time_limit_ms"
        assert "queue" not in error["detail"]


def test_a_short_limit_skips_the_queue_and_a_long_one_counts_it(clocked_server):
    with ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(sent(clocked_server, post(ENDLESS)))
        wait_for_gauge(clocked_server, RUNNING, 2)
        assert ask(clocked_server, SHORT_BUT_HARD | {"time_limit_ms": 1_000}).json()["time_limit_reached"]
        error = ask(clocked_server, HARD | {"time_limit_ms": 1_100}).json()
        assert "1100 ms is too short for the wait for a solver thread" in error["detail"]
        wait_for_gauge(clocked_server, QUEUED, 0)
        wait_for_gauge(clocked_server, RUNNING, 2)
    wait_for_gauge(clocked_server, RUNNING, 0)


def test_a_limit_past_the_servers_deadline_still_gets_an_answer(clocked_server):
    assert ask(clocked_server, HARD | {"time_limit_ms": 1e9}).json()["time_limit_reached"]
