"""Time limits on a real server. Those here are so long, or so short, that no machine's speed decides."""

import asyncio
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

import assocd
from assocd.client import AsyncClient, Client
from tests.servers import ANY_WORK, ENDLESS, QUEUED, ROUTE, RUNNING, SMALL, post, running_server, sent, wait_for_gauge

HARD = {"weights": (1e3 * np.random.default_rng(0).random((40, 40)) ** 8).tolist(), "target_error": 1e-5}
REACHED = "assocd_time_limits_reached_total"


def test_an_answer_that_was_cut_short_is_counted(server):
    before = server.metric(REACHED)
    with Client(server.url) as client:
        assert client.solve(**SMALL, time_limit_ms=20_000).time_limit_reached is False
        assert client.solve(**SMALL).time_limit_reached is None
        result = client.solve(**HARD, time_limit_ms=600)
        assert (result.time_limit_reached, result.target_met, result.error_estimate < 0.5) == (True, False, True)
        results = client.solve_batch([SMALL, HARD, HARD], time_limit_ms=1_500)
        assert [result.time_limit_reached for result in results] == [False, True, True]
    assert server.metric(REACHED) == before + 3


def test_the_async_client_sends_a_batchs_limit(server):
    async def main():
        async with AsyncClient(server.url) as client:
            with pytest.raises(assocd.InvalidProblemError, match="/time_limit_ms"):
                await client.solve_batch([SMALL], time_limit_ms=0)
            return await client.solve_batch([SMALL], time_limit_ms=20_000)

    assert asyncio.run(main())[0].time_limit_reached is False


def test_no_answer_in_time_is_a_504(http):
    for document in (HARD | {"time_limit_ms": 1e-4}, ENDLESS | {"mcmc_steps": 4 * 10**8, "time_limit_ms": 20}):
        error = (response := http.post(ROUTE, json=document)).json()
        assert (response.status_code, error["code"]) == (504, "deadline_exceeded")
        assert error["errors"][0]["pointer"] == "/time_limit_ms"
        assert "queue" not in error["detail"]


def test_a_short_limit_skips_the_queue_and_a_long_one_counts_it():
    with running_server(**ANY_WORK) as server, ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(sent(server, post(ENDLESS)))
        wait_for_gauge(server, RUNNING, 2)
        assert httpx.post(server.url + ROUTE, json=HARD | {"time_limit_ms": 1_000}).json()["time_limit_reached"]
        error = httpx.post(server.url + ROUTE, json=HARD | {"time_limit_ms": 1_100}, timeout=20).json()
        assert "1100 ms is too short for the wait for a solver thread" in error["detail"]
        wait_for_gauge(server, QUEUED, 0)
        wait_for_gauge(server, RUNNING, 2)


def test_a_limit_past_the_servers_deadline_still_gets_an_answer():
    with running_server(deadline_seconds=4, **ANY_WORK) as server:
        assert httpx.post(server.url + ROUTE, json=HARD | {"time_limit_ms": 1e9}, timeout=30).json()[
            "time_limit_reached"
        ]
