import json
import signal

import httpx
import pytest

from tests.servers import (
    ANY_WORK,
    ENDLESS,
    HELD,
    ROUTE,
    RUNNING,
    SMALL,
    has_ended,
    head,
    post,
    reply,
    running_server,
    sent,
    solves,
    starting_server,
    wait_for_gauge,
    wait_until,
)

BODY = json.dumps(SMALL | {"method": "mcmc", "mcmc_steps": 10**7}).encode()


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_turns_readiness_off_finishes_what_was_accepted_and_exits_0(workers):
    with (
        running_server(workers=workers) as server,
        httpx.Client(base_url=server.url, timeout=60) as client,
        sent(server, head(len(BODY)) + BODY[:-1]) as accepted,
    ):
        wait_for_gauge(server, HELD, len(BODY) - 1)
        processes = server.processes()
        server.process.terminate()
        server.wait_for(lambda: server.log_text().count("draining") == workers)
        if workers == 2:
            server.wait_for(lambda: '"stopped"' in server.log_text())  # the idle one
        assert client.get("/health/ready").status_code == 503
        assert client.get("/health/live").status_code == 200
        refusal = client.post(ROUTE, json=SMALL)
        assert (refusal.status_code, refusal.headers["connection"]) == (503, "close")

        accepted.sendall(BODY[-1:])
        assert reply(accepted)[1]["miss_probabilities"] == pytest.approx([0.25], abs=0.01)
        assert server.process.wait(30) == 0
        assert {line["level"] for line in server.log_lines()} == {"info"}
        assert server.log_lines()[-1]["message"] == "stopped"
        wait_until(lambda: all(map(has_ended, processes)))


def test_new_work_is_taken_during_the_drain_time_and_a_second_interrupt_ends_it():
    with (
        running_server(drain_seconds=600, **ANY_WORK) as server,
        httpx.Client(base_url=server.url, timeout=60) as client,
        sent(server, post(ENDLESS)),
    ):
        wait_for_gauge(server, RUNNING, 1)
        server.process.send_signal(signal.SIGINT)
        server.wait_for(lambda: client.get("/health/ready").status_code == 503)
        assert solves(client)
        server.process.send_signal(signal.SIGINT)
        assert server.process.wait(30) == 130


@pytest.mark.slow
def test_a_cold_server_is_live_but_not_ready_and_stops_cleanly(tmp_path):
    with (
        starting_server(drain_seconds=600, environment={"NUMBA_CACHE_DIR": str(tmp_path)}) as server,
        httpx.Client(base_url=server.url, timeout=60) as client,
    ):
        server.wait_for(server.listens)
        assert client.get("/health/live").status_code == 200
        for response in (client.get("/health/ready"), client.post(ROUTE, json=SMALL)):
            assert (response.status_code, response.headers["retry-after"]) == (503, "1")
            assert "compiling" in response.json()["detail"]
        server.process.terminate()
        assert server.process.wait(30) == 0
        assert '"ready: ' not in server.log_text()


@pytest.mark.slow
def test_stopping_cold_workers_leaves_no_compiler_running(tmp_path):
    with starting_server(workers=2, environment={"NUMBA_CACHE_DIR": str(tmp_path)}) as server:
        compiler = server.wait_for(lambda: server.processes()[1:])[0]
        server.wait_for(lambda: compiler.cpu_times().user > 0.2)
        server.process.terminate()
        assert server.process.wait(30) == 0
        wait_until(lambda: not compiler.is_running())
