"""A light client, and problems whose answers are known in closed form."""

import math
from contextlib import closing
from functools import cache
from http.client import HTTPConnection
from typing import NamedTuple

import numpy as np
import orjson

from benchmarks.serving import Server

ROUTE = "/v1/marginals"


class Case(NamedTuple):
    body: bytes
    marginal: float


@cache
def uniform(size: int, weight: int, padding: int = 0) -> Case:
    """Every pair has the same weight, so the events can be counted by how many pairs they use."""

    def total(count: int) -> int:
        return sum(math.comb(count, used) * math.perm(count, used) * pow(weight, used) for used in range(count + 1))

    body = orjson.dumps({"weights": [[weight] * size] * size, "method": "exact"})
    return Case(body.ljust(padding), weight * total(size - 1) / total(size))


def connect(server: Server) -> "closing[HTTPConnection]":
    return closing(HTTPConnection(*server.address, timeout=120))


def status_of(server: Server, route: str, body: bytes) -> int:
    """Post on a new connection, and read the answer to its end without keeping it."""
    with connect(server) as connection:
        connection.request("POST", route, body)
        response = connection.getresponse()
        while response.read(1 << 20):
            pass
        return response.status


def outcome(connection: HTTPConnection, case: Case) -> str:
    """Says right, refused (a 503 with Retry-After), or what else happened."""
    try:
        connection.request("POST", ROUTE, case.body)
        response = connection.getresponse()
        answer = orjson.loads(response.read())
    except OSError as error:
        connection.close()
        return type(error).__name__
    if response.status == 200:
        return "right" if np.abs(np.subtract(answer["marginals"], case.marginal)).max() < 1e-12 else "wrong"
    return "refused" if response.status == 503 and response.getheader("Retry-After") else f"status {response.status}"
