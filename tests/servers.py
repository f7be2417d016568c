"""Real servers on loopback, for tests that need a process or a socket."""

import json
import socket
import time
from contextlib import contextmanager
from http.client import HTTPResponse

import numpy as np
import psutil

from benchmarks.serving import START_SECONDS, Server, running_server, starting_server

__all__ = ["START_SECONDS", "Server", "running_server", "starting_server"]

ROUTE = "/v1/marginals"
RUNNING, QUEUED, HELD = "assocd_running_requests", "assocd_queued_requests", "assocd_queue_bytes"

# Its events weigh 1, 1 and 2.
SMALL, SMALL_MARGINALS = {"weights": [[1, 2]]}, [[0.25, 0.5]]
# Runs for hours, on a server with the settings in ANY_WORK.
ENDLESS = {"weights": [[1, 2], [3, 4]], "method": "mcmc", "mcmc_steps": 10**12}
ANY_WORK = {"max_operations": 10**16}
# What the `locked_server` fixture lets in.
KEY, FRIEND = "first-secret", "http://localhost:3000"


def crowd(size, **fields):
    """Every measurement is in every gate."""
    scene = {"means": [[0]] * size, "covariances": [[[1]]] * size, "measurements": [[0]] * size}
    return {"gaussian": scene | {"detection_probability": 0.5, "clutter_density": 1, **fields}}


def solves(client):
    """Whether an httpx client gets the right answer to a small problem."""
    response = client.post(ROUTE, json=SMALL)
    return response.status_code == 200 and np.allclose(response.json()["marginals"], SMALL_MARGINALS)


def head(length, *lines, route=ROUTE):
    """The head of a POST. Without a length, the body is chunked."""
    framing = "Transfer-Encoding: chunked" if length is None else f"Content-Length: {length}"
    return "\r\n".join([f"POST {route} HTTP/1.1", "Host: assocd", framing, *lines, "", ""]).encode("latin-1")


def post(document, *lines, route=ROUTE):
    """The bytes of a whole request."""
    body = document if isinstance(document, bytes) else json.dumps(document).encode()
    return head(len(body), *lines, route=route) + body


@contextmanager
def sent(server, data):
    """A connection on which `data` has been sent. Leaving the block hangs up."""
    with socket.create_connection(server.address, timeout=60) as connection:
        connection.sendall(data)
        yield connection


def reply(connection):
    """The status, document and headers of the next response."""
    with HTTPResponse(connection) as response:
        response.begin()
        return response.status, json.loads(response.read()), response.headers


def wait_until(condition):
    """For what happens after a server has ended, when its own `wait_for` gives up."""
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def has_ended(process):
    """A zombie has, since nobody may be left to reap it."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for_gauge(server, gauge, value):
    server.wait_for(lambda: server.metric(gauge) == value)
