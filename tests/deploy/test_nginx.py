"""The shipped nginx.conf, unchanged, in a private network with two real replicas and a stand-in for Docker's DNS."""

import os
import socket
import socketserver
import struct
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import numpy as np
import pytest
import yaml

import assocd
from tests.servers import ROUTE, SMALL, Server, head, reply, running_server, sent, solves

ROOT = Path(__file__).parents[2]
ADDRESSES = "127.0.0.2", "127.0.0.3"
ANSWERED = 'assocd_requests_total{route="/v1/marginals",status="200"}'
TRACKED = ANSWERED.replace(ROUTE, "/v1/tracks")
PROBLEMS = SMALL, SMALL | {"method": "mcmc", "mcmc_steps": 2 * 10**6}


class NameServer(socketserver.BaseRequestHandler):
    """Names both replicas even when one is down, which is the harder case for nginx."""

    def handle(self):
        query, link = self.request
        records = [struct.pack(">HHHIH", 0xC00C, 1, 1, 600, 4) + socket.inet_aton(address) for address in ADDRESSES]
        header = query[:2] + struct.pack(">5H", 0x8180, 1, len(records), 0, 0)
        link.sendto(header + query[12:] + b"".join(records), self.client_address)


@pytest.fixture
def nginx(private_network):
    service = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["nginx"]
    user, group = map(int, service["user"].split(":"))
    with tempfile.TemporaryDirectory() as name, socketserver.UDPServer(("127.0.0.11", 53), NameServer) as names:
        threading.Thread(target=names.serve_forever, daemon=True).start()
        folder = Path(name)
        os.chown(folder, user, group)
        (folder / "nginx.conf").write_text((ROOT / "deploy/nginx.conf").read_text())
        places = {"/tmp": folder, "/etc/nginx/nginx.conf": folder / "nginx.conf"}
        command = [places.get(word, word) for word in service["entrypoint"]]
        with (
            (folder / "log").open("w") as log,
            subprocess.Popen(command, user=user, group=group, stderr=log) as process,
        ):
            proxy = Server(process, folder / "log")
            proxy.url = "http://127.0.0.1:8080"
            try:
                proxy.wait_for(proxy.listens)
                yield proxy
            finally:
                process.terminate()
                names.shutdown()


@pytest.fixture
def start_replica(nginx):
    with ExitStack() as stack:
        yield lambda address, **settings: stack.enter_context(
            running_server("--host", address, "--port", "8000", **settings)
        )


@contextmanager
def load_that_loses_nothing(proxy):
    """Eight callers that never retry, of cheap and of costly problems."""
    done, end = threading.Event(), time.monotonic() + 300

    def call(problem):
        with httpx.Client(base_url=proxy.url, timeout=60) as client:
            expected = client.post(ROUTE, json=problem)
            assert expected.json()["miss_probabilities"] == pytest.approx([0.25], abs=0.01)
            for _ in range(50_000):
                response = client.post(ROUTE, json=problem)
                assert (response.status_code, response.content) == (200, expected.content)
                if done.wait(0.002):
                    return
                assert time.monotonic() < end
        pytest.fail("the load ended before the test")

    with ThreadPoolExecutor(8) as pool:
        callers = [pool.submit(call, problem) for problem in PROBLEMS * 4]
        try:
            yield
        finally:
            done.set()
            for caller in callers:
                caller.result()


def wait_until_busy(replica):
    before = replica.metric(ANSWERED)
    replica.wait_for(lambda: replica.metric(ANSWERED) > before + 200, 120)
    replica.wait_for(lambda: replica.metric("assocd_running_requests"))


def test_killing_a_replica_loses_no_request(nginx, start_replica):
    victim, survivor = map(start_replica, ADDRESSES)
    with load_that_loses_nothing(nginx):
        wait_until_busy(victim)
        victim.process.kill()
        wait_until_busy(survivor)
    assert "while reading response header" in nginx.log_text(), "no request was in flight"


def test_tracks_go_on_unchanged_when_a_replica_is_killed(nginx, start_replica):
    victim, survivor = map(start_replica, ADDRESSES)
    model = {"region": [[0, 100], [0, 50]], "speed": 2, "velocity_walk": 0.2, "lifetime": 100}
    model["sensors"] = [{"noise": 0.5, "false_alarms": 2}]
    tracker, state, random = assocd.Tracker(**model), None, np.random.default_rng(0)
    with httpx.Client(base_url=nginx.url, timeout=60) as client:
        for step in range(80):
            if step == 40:
                assert min(victim.metric(TRACKED), survivor.metric(TRACKED)), "one replica had every scan"
                victim.process.kill()
                victim.process.wait()
            crossing = random.normal([[10 + step, 5 + step / 2], [10 + step, 45 - step / 2]], 0.5)
            detections = [*crossing.tolist(), *random.uniform(0, [100, 50], (2, 2)).tolist()]
            request = {"model": model, "scans": [{"detections": detections}], "state": state}
            answer = client.post("/v1/tracks", json=request).raise_for_status().json()
            (found,), state, expected = answer["results"], answer["state"], tracker.update(detections)
            assert (found["ids"], found["positions"]) == (expected.ids.tolist(), expected.positions.tolist())
    assert (found["ids"], state) == ([1, 2], tracker.state)
    assert f"http://{ADDRESSES[0]}:8000/v1/tracks" in nginx.log_text(), "no scan was tried on the dead replica"


def test_restarting_each_replica_loses_no_request(nginx, start_replica):
    replicas = {address: start_replica(address) for address in ADDRESSES}
    with load_that_loses_nothing(nginx):
        for address, replica in replicas.items():
            wait_until_busy(replica)
            replica.process.terminate()
            assert replica.process.wait(60) == 0
            wait_until_busy(start_replica(address))


def test_errors_are_problem_documents_and_the_largest_body_passes(nginx, start_replica):
    for request, status, code in [
        (head(0), 503, "overloaded"),
        (head((64 << 20) + 1), 413, "too_large"),
        (head(0, "Long: " + "a" * 70_000), 400, "bad_request"),
        (head(0, route="/" + "a" * 70_000), 400, "bad_request"),
        (head(0).replace(b"1.1", b"2.0"), 400, "bad_request"),
        (head(None).replace(b"chunked", b"gzip"), 400, "bad_request"),
        (head(0).replace(b"POST", b"TRACE"), 405, "method_not_allowed"),
        (head(0, route="/.errors/too_large"), 404, "not_found"),
    ]:
        with sent(nginx, request) as connection:
            got, error, headers = reply(connection)
        assert (got, error["status"], error["code"]) == (status, status, code)
        assert headers["content-type"] == "application/problem+json"
        assert headers["retry-after"] == ("1" if status == 503 else None)

    start_replica(ADDRESSES[0])
    with httpx.Client(base_url=nginx.url, timeout=60) as client:
        assert solves(client)
        assert client.post(ROUTE, content=b'{"weights": [[1]]}'.ljust(64 << 20)).status_code == 200
        for sizes, status in [([9_000], 200), ([64_000], 200), ([900, 32_000, 31_000], 200), ([40_000] * 2, 400)]:
            long = {f"Long-{index}": "a" * size for index, size in enumerate(sizes)}
            assert client.post(ROUTE, json={"weights": [[1]]}, headers=long).status_code == status
        response = client.post(ROUTE, json={"weights": [[-1]]}, headers={"X-Request-ID": "mine"})
        assert (response.json()["code"], response.headers["x-request-id"]) == ("invalid_problem", "mine")


def test_a_wrong_key_with_a_large_body_is_always_a_401(nginx, start_replica):
    for address in ADDRESSES:
        start_replica(address, api_keys="right")
    with httpx.Client(base_url=nginx.url, timeout=60) as client:
        assert {client.post(ROUTE, content=bytes(3 << 20)).status_code for _ in range(40)} == {401}
    assert nginx.log_text() == ""
